//! Importance weights and density ratios, from their logarithms.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::column_summary::describe_row;
use super::heavy_tails::heavy_tail;
use super::table::{RowSelection, Table, read};
use super::thinning::spaced;
use super::workers::{HeldRows, Order, Reduction, Remote, Workers, appended};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::report::{Notes, Warning};

/// Density ratios are too uneven if, as weights, they would leave less than this share of the draws.
const LEAST_EVENNESS: f64 = 0.5;

/// Enough to see the tail of the weights.
const TAIL_DRAWS: usize = 1 << 15;

/// The logarithms as the caller gave them. −∞ is a weight of zero.
#[derive(Clone, Copy)]
pub(crate) enum LogWeights<'a> {
    Held(&'a [f64]),
    /// One column, which these workers hold.
    Remote(&'a dyn Table, &'a dyn Remote),
}

/// Weights with mean one.
#[derive(Clone)]
pub(crate) enum Weights<'a> {
    Held(Arc<[f64]>),
    /// The exponentials of `logs` less `shift`.
    Remote {
        logs: &'a dyn Table,
        remote: &'a dyn Remote,
        shift: f64,
    },
}

/// The sums of some weights and of their squares, in units of the largest.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct WeightSums {
    largest_log: f64,
    sum: f64,
    squares: f64,
}

impl WeightSums {
    /// Of these `logs`, which start at `first_row`.
    pub fn of(logs: &[f64], first_row: usize, chains: &[usize]) -> Result<Self> {
        require_numbers(logs, first_row, chains)?;
        let largest_log = logs.iter().copied().fold(f64::MIN, f64::max);
        let weights = exponentials(logs, largest_log);
        Ok(Self { largest_log, sum: weights.iter().sum(), squares: crate::simd::dot(&weights, &weights) })
    }

    pub fn log_total(&self) -> f64 {
        self.largest_log + self.sum.ln()
    }

    pub fn merged(self, other: Self) -> Self {
        let [large, small] = if other.largest_log > self.largest_log { [other, self] } else { [self, other] };
        let [sum, squares] = small.less(large.largest_log);
        Self { sum: large.sum + sum, squares: large.squares + squares, ..large }
    }

    /// The two sums, with `shift` taken from every logarithm.
    fn less(&self, shift: f64) -> [f64; 2] {
        let unit = (self.largest_log - shift).exp();
        [self.sum * unit, self.squares * unit * unit]
    }
}

/// The job of summing a table of logarithms as weights, between each two edges.
#[derive(Serialize, Deserialize)]
pub(crate) struct WeightsByBatch {
    edges: Vec<usize>,
    chains: Vec<usize>,
}

impl WeightsByBatch {
    fn order<'a>(remote: &'a dyn Remote, edges: &[usize], chains: &[usize]) -> Order<'a, Self> {
        Workers::of(remote).order(&Self { edges: edges.into(), chains: chains.into() }, 0..edges[edges.len() - 1])
    }
}

impl Reduction for WeightsByBatch {
    const NAME: &'static str = "weights";
    /// Those of each batch that was touched, with its index.
    type Sums = Vec<(usize, WeightSums)>;

    fn of_chunk(self, chunk: &HeldRows<'_>, _: &Context) -> Result<Self::Sums> {
        let logs = read(chunk.sample.table(), &chunk.sample.all_rows());
        let batches = self.edges.windows(2).map(|edges| chunk.positions(&(edges[0]..edges[1]))).enumerate();
        let sum = |(index, rows): (usize, std::ops::Range<usize>)| {
            Ok((
                index,
                WeightSums::of(&logs.col_as_slice(0)[rows.clone()], chunk.first_row + rows.start, &self.chains)?,
            ))
        };
        batches.filter(|(_, rows)| !rows.is_empty()).map(sum).collect()
    }

    fn merged(early: Self::Sums, late: Self::Sums) -> Self::Sums {
        appended(early, late, |own, other| *own = own.merged(other))
    }
}

impl LogWeights<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Held(logs) => logs.len(),
            Self::Remote(logs, _) => logs.shape().0,
        }
    }
}

impl<'a> Weights<'a> {
    /// With a warning if a few draws hold most of them.
    pub(super) fn new(given: LogWeights<'a>, chains: &[usize]) -> Result<(Self, Option<Warning>)> {
        let len = given.len();
        let (weights, effective) = match given {
            LogWeights::Held(logs) => {
                require_numbers(logs, 0, chains)?;
                let (weights, effective) = exponentiate(logs);
                (Self::Held(weights.into()), effective)
            }
            LogWeights::Remote(logs, remote) => {
                let sums = WeightsByBatch::order(remote, &[0, len], chains).run()?[0].1;
                let shift = sums.log_total() - (len as f64).ln();
                (Self::Remote { logs, remote, shift }, sums.sum.powi(2) / sums.squares)
            }
        };
        if effective.is_nan() {
            return Err(Error::Input(
                "`log_weights` is -inf everywhere, so every weight is zero. Check its formula.".into(),
            ));
        }
        let some = spaced(len, TAIL_DRAWS);
        let warning = judge(effective, len as f64, &weights.at(&RowSelection::Listed(&some)))?;
        Ok((weights, warning))
    }

    pub fn at(&self, rows: &RowSelection<'_>) -> Vec<f64> {
        match self {
            Self::Held(weights) => (0..rows.len()).map(|i| weights[rows.get(i)]).collect(),
            Self::Remote { logs, shift, .. } => exponentials(read(*logs, rows).col_as_slice(0), *shift),
        }
    }

    /// All of them, unless the workers hold them.
    pub fn held(&self) -> Option<&[f64]> {
        if let Self::Held(weights) = self { Some(weights) } else { None }
    }

    /// What the workers take from each logarithm, if they hold them.
    pub fn shift(&self) -> Option<f64> {
        if let Self::Remote { shift, .. } = self { Some(*shift) } else { None }
    }

    /// If the workers hold them, lets their sums between these `edges` share the next pass.
    pub(super) fn announce_sums(&self, edges: &[usize]) {
        if let Self::Remote { remote, .. } = self {
            WeightsByBatch::order(*remote, edges, &edges[edges.len() - 1..]).announce();
        }
    }

    /// The sums of the weights and of their squares between these `edges`, if the workers hold them.
    pub(super) fn remote_sums(&self, edges: &[usize]) -> Option<Vec<[f64; 2]>> {
        let Self::Remote { remote, shift, .. } = self else { return None };
        // The logarithms have passed their check, so a failure is the workers' own, and has cancelled the work.
        let sums = WeightsByBatch::order(*remote, edges, &edges[edges.len() - 1..]).run();
        Some(
            sums.map_or(vec![[1.0; 2]; edges.len() - 1], |sums| sums.iter().map(|(_, own)| own.less(*shift)).collect()),
        )
    }
}

fn require_numbers(logs: &[f64], first_row: usize, chains: &[usize]) -> Result<()> {
    let Some(row) = logs.iter().position(|&log| log.is_nan() || log == f64::INFINITY) else { return Ok(()) };
    Err(Error::Input(format!(
        "`log_weights` is {} at {}. Each must be finite, or -inf for a weight of zero.",
        logs[row],
        describe_row(first_row + row, chains)
    )))
}

/// Of `count` weights that are worth `effective` equal ones, given `some` of them.
fn judge(effective: f64, count: f64, some: &[f64]) -> Result<Option<Warning>> {
    let message = format!(
        "`log_weights` leaves the worth of {effective:.1} draws out of {count}: a few weights dominate, so no error \
         bar can be trusted. Draw from a distribution closer to the target."
    );
    if effective < 2.0 {
        return Err(Error::Input(message));
    }
    let is_dominated = effective < (count / 4.0).min(30.0);
    let of_tail = |shape: f64| {
        format!(
            "The weights from `log_weights` have a Pareto tail of shape {shape:.1}, so their variance seems infinite, \
             and no error bar can be trusted. Draw from a distribution that is wider than the target."
        )
    };
    let message = if is_dominated { Some(message) } else { heavy_tail(some, Some(0.0)).map(of_tail) };
    Ok(message.map(Warning::reliability))
}

/// A surrogate's density over the target's, with mean one.
pub(super) fn density_ratios(log_ratios: &[f64], chains: &[usize], notes: &mut Notes) -> Result<Vec<f64>> {
    if log_ratios.len() != chains.iter().sum() || !log_ratios.iter().all(|log| log.is_finite()) {
        return Err(Error::Input("`log_surrogate_ratios` needs one finite number for each draw.".into()));
    }
    let evenness = evenness(log_ratios);
    notes.add("ratio_evenness", evenness);
    if evenness < LEAST_EVENNESS {
        notes.warnings.push(Warning::reliability(format!(
            "The ratios of the surrogate's density to the target's are too uneven: as weights they would leave {:.1}% \
             of the draws. The estimates may be biased beyond their error bars. Draw more, or use a closer `surrogate`.",
            100.0 * evenness
        )));
    }
    Ok(exponentiate(log_ratios).0)
}

/// The share of the draws that these would leave as importance weights.
pub(crate) fn evenness(log_ratios: &[f64]) -> f64 {
    exponentiate(log_ratios).1 / log_ratios.len() as f64
}

pub(crate) fn exponentials(logs: &[f64], shift: f64) -> Vec<f64> {
    logs.iter().map(|log| (log - shift).exp()).collect()
}

/// The exponentials scaled to mean one, and the number of equal weights that they are worth.
fn exponentiate(logs: &[f64]) -> (Vec<f64>, f64) {
    let largest = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let count = logs.len() as f64;
    let mut weights = exponentials(logs, largest);
    let factor = count / weights.iter().sum::<f64>();
    weights.iter_mut().for_each(|weight| *weight *= factor);
    let effective = count * count / crate::simd::dot(&weights, &weights);
    (weights, effective)
}
