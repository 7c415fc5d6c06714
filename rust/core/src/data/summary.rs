//! One pass over a table: each column's mean and range, and the first entry that is not finite.

use std::ops::Range;

use super::table::{Rows, Table, block_height};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::simd::{extremes, sum_of, vectorised};
use crate::split::{blocks, map_reduce};

/// The location and scale of one column.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Summary {
    pub mean: f64,
    /// What rounding took from `mean`, in units of `scale`. It matters under a large offset.
    pub remainder: f64,
    /// A power of two near the range, so that dividing by it is exact.
    pub scale: f64,
    pub is_constant: bool,
}

#[derive(Clone, Copy)]
struct Partial {
    least: f64,
    most: f64,
    shrunk_sum: f64,
}

impl Partial {
    const EMPTY: Self = Self { least: f64::INFINITY, most: f64::NEG_INFINITY, shrunk_sum: 0.0 };

    fn merge(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            shrunk_sum: self.shrunk_sum + other.shrunk_sum,
        }
    }
}

impl Summary {
    /// Summarises each column of the argument `name`. `weights` have mean one.
    pub fn of(
        table: &dyn Table,
        name: &str,
        chains: &[usize],
        weights: Option<&[f64]>,
        context: &Context,
    ) -> Result<Vec<Self>> {
        let (len, width) = table.shape();
        let first = super::read(table, &Rows::Run(0..1));
        // Summing differences keeps a large offset from costing digits; shrinking them rules out overflow.
        let shrink = 0.25 / len.next_power_of_two() as f64;
        let height = block_height(width);
        let scan = |range: Range<usize>| {
            let (mut partials, mut storage) = (vec![Partial::EMPTY; width], Matrix::zeros(height, width));
            let ones = vec![1.0; height];
            for rows in blocks(range, height) {
                table.copy(&Rows::Run(rows.clone()), 0, storage.get_mut(..rows.len(), ..));
                let weights = weights.map_or(&ones[..rows.len()], |weights| &weights[rows.clone()]);
                for (j, partial) in partials.iter_mut().enumerate() {
                    let (column, origin) = (&storage.col_as_slice(j)[..rows.len()], first[(0, j)] * shrink);
                    *partial = partial.merge(vectorised(
                        #[inline(always)]
                        || {
                            let (least, most) = extremes(column);
                            Partial {
                                least,
                                most,
                                shrunk_sum: sum_of(column, weights, |x, w| (x * shrink - origin) * w),
                            }
                        },
                    ));
                }
                if partials.iter().any(|partial| !partial.shrunk_sum.is_finite()) {
                    return Err(first_bad_entry(table, name, chains, rows));
                }
                context.advance(0.0)?;
            }
            Ok(partials)
        };
        let merge = |a: Vec<Partial>, b: Vec<Partial>| a.iter().zip(b).map(|(a, b)| a.merge(b)).collect();
        let partials = map_reduce(0..len, 64 * height, &scan, &merge)?;
        let summarise = |(partial, &origin): (&Partial, &f64)| {
            let half_shift = partial.shrunk_sum / (2.0 * shrink * len as f64);
            let mean = (origin + half_shift + half_shift).clamp(partial.least, partial.most);
            let is_constant = partial.least == partial.most;
            let half_range = if is_constant { 1.0 } else { partial.most / 2.0 - partial.least / 2.0 };
            let scale = half_range.log2().ceil().clamp(-1000.0, 1000.0).exp2();
            let remainder = 2.0 * (half_shift / scale) - (mean / scale - origin / scale);
            Self { mean, remainder, scale, is_constant }
        };
        Ok(partials.iter().zip(first.row(0).iter()).map(summarise).collect())
    }

    /// Shifts and scales `column` to mean zero and a range near one.
    pub fn standardise(&self, column: &mut [f64]) {
        let (factor, centre) = (self.scale.recip(), self.mean / self.scale);
        column.iter_mut().for_each(|entry| *entry = (*entry * factor - centre) - self.remainder);
    }

    /// The inverse of [`Summary::standardise`].
    pub fn restore(&self, standardised: f64) -> f64 {
        if self.is_constant { self.mean } else { self.mean + (standardised + self.remainder) * self.scale }
    }
}

fn first_bad_entry(table: &dyn Table, name: &str, chains: &[usize], rows: Range<usize>) -> Error {
    // A bad first row spoils every block, since it is the origin of the sums.
    for row in std::iter::once(0).chain(rows) {
        let entries = super::read(table, &Rows::Run(row..row + 1));
        if let Some((column, entry)) = entries.row(0).iter().enumerate().find(|(_, entry)| !entry.is_finite()) {
            return Error::Input(format!(
                "`{name}` is {entry} at {}, column {column}. Every entry must be finite: fix what computed it, or \
                 remove that draw from all arguments.",
                describe_row(row, chains)
            ));
        }
    }
    Error::overflow(&format!("The sum of `{name}`"))
}

/// Where a row of the stacked chains is, counting from zero.
pub(crate) fn describe_row(mut row: usize, chains: &[usize]) -> String {
    let mut chain = 0;
    while row >= chains[chain] {
        (row, chain) = (row - chains[chain], chain + 1);
    }
    if chains.len() == 1 { format!("row {row}") } else { format!("row {row} of chain {chain}") }
}
