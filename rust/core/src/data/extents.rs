//! One pass over a table: each column's range and mean, and the first entry that is not finite.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::column_summary::describe_row;
use super::table::{RowSelection, Table, block_height, read};
use super::weights::{WeightSums, exponentials};
use super::workers::{HeldRows, Order, Reduction, Remote, Workers};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::linalg::{Matrix, row_to_vec};
use crate::simd::{extremes, sum_of, vectorised};
use crate::split::{blocks, map_reduce};

/// One column over some of its rows. Its mean is `origin` + 2 `half_shift`, which cannot overflow.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Extent {
    pub least: f64,
    pub most: f64,
    /// One of its entries. Summing differences from that keeps a large offset from costing digits.
    pub origin: f64,
    pub half_shift: f64,
}

/// All columns over some rows; none if those have no weight.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Extents {
    pub(super) columns: Vec<Extent>,
    /// The logarithm of the rows' total weight.
    log_weight: f64,
}

impl Extents {
    fn merged(self, other: Self) -> Self {
        if self.columns.is_empty() || other.columns.is_empty() {
            return if self.columns.is_empty() { other } else { self };
        }
        let [large, small] = if other.log_weight > self.log_weight { [other, self] } else { [self, other] };
        let ratio = (small.log_weight - large.log_weight).exp();
        let share = ratio / (1.0 + ratio);
        let merge = |(own, other): (&Extent, &Extent)| Extent {
            least: own.least.min(other.least),
            most: own.most.max(other.most),
            origin: own.origin,
            half_shift: (1.0 - share) * own.half_shift
                + share * (other.half_shift + (other.origin / 2.0 - own.origin / 2.0)),
        };
        let columns = large.columns.iter().zip(&small.columns).map(merge).collect();
        Self { columns, log_weight: large.log_weight + ratio.ln_1p() }
    }
}

/// What the errors of a pass over one argument say of it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Scan {
    pub(super) name: String,
    pub(super) chains: Vec<usize>,
}

/// The range of a column, and the weighted sum of its differences from the origin, times a small factor.
#[derive(Clone, Copy)]
struct Running {
    least: f64,
    most: f64,
    shrunk_sum: f64,
}

impl Running {
    const EMPTY: Self = Self { least: f64::INFINITY, most: f64::NEG_INFINITY, shrunk_sum: 0.0 };

    fn merge(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            shrunk_sum: self.shrunk_sum + other.shrunk_sum,
        }
    }
}

impl Reduction for Scan {
    const NAME: &'static str = "extents";
    type Sums = Extents;

    fn of_chunk(self, chunk: &HeldRows<'_>, context: &Context) -> Result<Extents> {
        let (table, HeldRows { first_row, log_weights, .. }) = (chunk.sample.table(), chunk);
        let log_len = (table.shape().0 as f64).ln();
        let sums = log_weights.map(|logs| WeightSums::of(logs, *first_row, &self.chains)).transpose()?;
        let log_weight = sums.map_or(log_len, |sums| sums.log_total());
        if log_weight == f64::NEG_INFINITY {
            return Ok(Extents::default());
        }
        let weights = log_weights.map(|logs| exponentials(logs, log_weight - log_len));
        Ok(Extents { columns: self.run((table, *first_row), weights.as_deref(), context)?, log_weight })
    }

    fn merged(early: Extents, late: Extents) -> Extents {
        early.merged(late)
    }
}

impl Scan {
    /// The weights need not be normalised yet, so this can share the pass that does that.
    pub(super) fn order<'a>(&self, remote: &'a dyn Remote, len: usize, is_weighted: bool) -> Order<'a, Self> {
        let mut order = Workers::of(remote).order(self, 0..len);
        order.request.needs_log_weights = is_weighted;
        order
    }

    /// Of a `table` that holds the argument's rows from `first_row` on, for `weights` with mean one.
    pub(super) fn run(
        &self,
        (table, first_row): (&dyn Table, usize),
        weights: Option<&[f64]>,
        context: &Context,
    ) -> Result<Vec<Extent>> {
        let (len, width) = table.shape();
        // A row with some weight, which also stands in for those with none.
        let first = weights.and_then(|weights| weights.iter().position(|&weight| weight > 0.0)).unwrap_or(0);
        let origin = row_to_vec(read(table, &RowSelection::Run(first..first + 1)).as_ref(), 0);
        self.require_finite(&origin, first_row + first)?;
        // It rules out overflow.
        let shrink = 0.25 / len.next_power_of_two() as f64;
        let height = block_height(width).min(len);
        let scan = |range: Range<usize>| {
            let mut columns = vec![Running::EMPTY; width];
            let mut storage = Matrix::zeros(height, width);
            let ones = vec![1.0; height];
            for rows in blocks(range, height) {
                table.copy(&RowSelection::Run(rows.clone()), 0, storage.get_mut(..rows.len(), ..));
                let weights = weights.map_or(&ones[..rows.len()], |weights| &weights[rows.clone()]);
                for i in (0..rows.len()).filter(|&i| weights[i] == 0.0) {
                    origin.iter().enumerate().for_each(|(j, &entry)| storage[(i, j)] = entry);
                }
                for (j, running) in columns.iter_mut().enumerate() {
                    let column = &storage.col_as_slice(j)[..rows.len()];
                    let origin = origin[j] * shrink;
                    *running = running.merge(vectorised(
                        #[inline(always)]
                        || {
                            let (least, most) = extremes(column);
                            let shrunk_sum = sum_of(column, weights, |x, w| (x * shrink - origin) * w);
                            Running { least, most, shrunk_sum }
                        },
                    ));
                }
                if columns.iter().any(|running| !running.shrunk_sum.is_finite()) {
                    for (i, row) in rows.enumerate() {
                        self.require_finite(&row_to_vec(storage.as_ref(), i), first_row + row)?;
                    }
                    return Err(Error::overflow(&format!("The sum of `{}`", self.name)));
                }
                context.advance(0.0)?;
            }
            Ok(columns)
        };
        let merge = |some: Vec<Running>, others: Vec<Running>| {
            some.into_iter().zip(others).map(|(own, other)| own.merge(other)).collect()
        };
        let extent = |(Running { least, most, shrunk_sum }, &origin)| Extent {
            least,
            most,
            origin,
            half_shift: shrunk_sum / (2.0 * shrink * len as f64),
        };
        Ok(map_reduce(0..len, 64 * height, &scan, &merge)?.into_iter().zip(&origin).map(extent).collect())
    }

    fn require_finite(&self, entries: &[f64], row: usize) -> Result<()> {
        let Some(column) = entries.iter().position(|entry| !entry.is_finite()) else { return Ok(()) };
        Err(Error::Input(format!(
            "`{}` is {} at {}, column {column}. Every entry must be finite: fix what computed it, or remove that draw \
             from all arguments.",
            self.name,
            entries[column],
            describe_row(row, &self.chains)
        )))
    }
}
