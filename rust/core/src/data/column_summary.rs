//! Each column's location and scale.

use serde::{Deserialize, Serialize};

use super::extents::{Extent, Scan};
use super::table::Table;
use super::weights::Weights;
use crate::context::Context;
use crate::error::Result;

/// The location and scale of one column.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ColumnSummary {
    pub mean: f64,
    /// What rounding took from `mean`, in units of `scale`. It matters under a large offset.
    pub remainder: f64,
    /// A power of two near the range, so that dividing by it is exact.
    pub scale: f64,
    pub is_constant: bool,
}

impl ColumnSummary {
    /// For a column that is to be read as it is.
    pub const STANDARD: Self = Self { mean: 0.0, remainder: 0.0, scale: 1.0, is_constant: false };

    /// Summarises each column of the argument `name`. `weights` have mean one.
    pub fn of(
        table: &dyn Table,
        name: &str,
        chains: &[usize],
        weights: Option<&Weights<'_>>,
        context: &Context,
    ) -> Result<Vec<Self>> {
        let scan = Scan { name: name.into(), chains: chains.into() };
        let extents = match table.remote() {
            Some(remote) => scan.order(remote, table.shape().0, weights.is_some()).run()?.columns,
            None => scan.run((table, 0), weights.and_then(Weights::held), context)?,
        };
        let summarise = |extent: &Extent| {
            let Extent { origin, half_shift, .. } = *extent;
            let mean = (origin + half_shift + half_shift).clamp(extent.least, extent.most);
            let is_constant = extent.least == extent.most;
            let scale = if is_constant { 1.0 } else { scale_between(extent.least, extent.most) };
            let remainder = 2.0 * (half_shift / scale) - (mean / scale - origin / scale);
            Self { mean, remainder, scale, is_constant }
        };
        Ok(extents.iter().map(summarise).collect())
    }

    /// If workers hold `table`, lets its summaries share their next pass.
    pub fn announce(table: &dyn Table, name: &str, chains: &[usize], is_weighted: bool) {
        let Some(remote) = table.remote() else { return };
        let scan = Scan { name: name.into(), chains: chains.into() };
        scan.order(remote, table.shape().0, is_weighted).announce();
    }

    /// Gives a column that has been constant so far the scale that `later` rows show. Its centre stays.
    pub fn allow_for(&mut self, later: &Self) {
        if self.is_constant && !(later.is_constant && later.mean == self.mean) {
            let step = scale_between(self.mean, later.mean);
            (self.scale, self.is_constant) = (if later.is_constant { step } else { step.max(later.scale) }, false);
        }
    }

    /// Shifts and scales `column` to mean zero and a range near one.
    pub fn standardise(&self, column: &mut [f64]) {
        let factor = self.scale.recip();
        let centre = self.mean / self.scale;
        column.iter_mut().for_each(|entry| *entry = (*entry * factor - centre) - self.remainder);
    }

    /// The inverse of [`ColumnSummary::standardise`].
    pub fn restore(&self, standardised: f64) -> f64 {
        if self.is_constant { self.mean } else { self.mean + (standardised + self.remainder) * self.scale }
    }
}

fn scale_between(one: f64, other: f64) -> f64 {
    (one / 2.0 - other / 2.0).abs().log2().ceil().clamp(-1000.0, 1000.0).exp2()
}

/// Where a row of the stacked chains is, counting from zero.
pub(crate) fn describe_row(mut row: usize, chains: &[usize]) -> String {
    let mut chain = 0;
    while row >= chains[chain] {
        (row, chain) = (row - chains[chain], chain + 1);
    }
    if chains.len() == 1 { format!("row {row}") } else { format!("row {row} of chain {chain}") }
}
