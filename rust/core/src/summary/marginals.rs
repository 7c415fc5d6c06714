//! Each integrand's plain distribution.

use super::convergence::{Convergence, Halves};
use super::link::Link;
use super::plain::PlainQuantile;
use crate::context::Context;
use crate::data::{Ordered, Ranking, Sample, read_columns};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun};
use crate::simd::dot;
use crate::split::{blocks, in_waves};

/// The numbers for each draw that one column takes while it is sorted and ranked.
const WORKSPACE: f64 = 16.0;

/// One integrand on all draws.
pub(super) struct Marginal<'a> {
    pub values: &'a [f64],
    pub weights: Option<&'a [f64]>,
    pub ordered: Ordered,
    pub convergence: Convergence,
    /// Unless it hardly varies.
    pub link: Option<Link>,
    batches: &'a Batches,
}

impl Marginal<'_> {
    /// The share of the weight on the values that are in an event, and the series of that indicator.
    pub fn share(&self, is_in: impl Fn(f64) -> bool) -> LongRun {
        let mut terms: Vec<f64> = self.values.iter().map(|&value| f64::from(is_in(value))).collect();
        terms.iter_mut().zip(self.weights.unwrap_or_default()).for_each(|(term, weight)| *term *= weight);
        let sums: Vec<f64> = self.batches.edges.windows(2).map(|ends| terms[ends[0]..ends[1]].iter().sum()).collect();
        let share = sums.iter().sum::<f64>() / self.batches.total_weight;
        // The squares about the share, and what the long run takes off them again.
        let squares = (1.0 - 2.0 * share) * dot(&terms, &terms) + 2.0 * share * share * self.batches.squared_weights;
        LongRun::new(self.batches, &sums, squares)
    }

    /// The independent draws that the column is worth in its bulk.
    pub fn effective_draws(&self) -> f64 {
        let even = self.batches.total_weight.powi(2) / self.batches.squared_weights;
        // A share that is NaN, for want of draws, counts as one.
        even * (self.convergence.ess_bulk / self.values.len() as f64).min(1.0)
    }

    pub fn quantile(&self, prob: f64) -> PlainQuantile {
        let rough = self.effective_draws();
        let threshold = self.ordered.quantile(PlainQuantile::measuring_level(prob, rough));
        let is_highest = threshold >= self.ordered.most();
        let series = self.share(|value| value < threshold || (value == threshold && !is_highest));
        let ess = series.mean * (1.0 - series.mean) / series.variance;
        PlainQuantile::new(&self.ordered, prob, if ess.is_normal() { ess } else { rough }, self.values.len())
    }
}

/// Calls `look` on every integrand.
pub(super) fn survey<T: Send>(
    sample: &Sample<'_>,
    look: impl Fn(usize, &Marginal<'_>) -> T + Sync,
    context: &Context,
) -> Result<Vec<T>> {
    let len = sample.len() as f64;
    let width = (1e6 / len).clamp(1.0, 8.0) as usize;
    let each = len * (WORKSPACE + width as f64);
    context.admit(each + 4.0 * len, format!("Sorting {len} draws"), "estimate(), which sorts nothing")?;
    let rows = sample.all_rows();
    let weights = sample.weights(&rows);
    let halves = Halves::of(&sample.chain_ranges());
    let batches = Batches::for_one_series(sample);
    let look_at_some = |integrands: &std::ops::Range<usize>| {
        let table = read_columns(sample.table(), &rows, &integrands.clone().collect::<Vec<_>>());
        let look_at = |j: usize| {
            context.advance(0.0)?;
            let values = table.col_as_slice(j - integrands.start);
            let ranking = Ranking::of(values);
            let ordered = Ordered::new(&ranking, weights.as_deref());
            let convergence = halves.diagnose(values, &ranking);
            let link = Link::fit(&ordered);
            Ok(look(
                j,
                &Marginal { values, weights: weights.as_deref(), ordered, convergence, link, batches: &batches },
            ))
        };
        integrands.clone().map(look_at).collect::<Result<Vec<T>>>()
    };
    let mut found = Vec::new();
    let groups: Vec<_> = blocks(0..sample.integrands(), width).collect();
    in_waves(&groups, context.concurrency(4.0 * len, each), look_at_some, |_, some| found.extend(some))?;
    Ok(found)
}
