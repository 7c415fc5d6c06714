//! Each integrand's plain distribution, and the answers of the kinked controls to questions about it.

use rayon::prelude::*;

use super::convergence::{Convergence, Halves};
use super::link::Link;
use super::ordered::{Ordered, Ranking};
use super::plain::PlainQuantile;
use crate::auto::Prepared;
use crate::context::Context;
use crate::data::{Sample, read_columns};
use crate::elimination::{Pass, Question, Questions, Totals};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun};
use crate::split::{blocks, in_waves};

/// Enough to learn an indicator's effective sample size to a tenth.
const BATCHES: usize = 1024;
/// The numbers for each draw that one column takes while it is sorted and ranked.
const WORKSPACE: f64 = 16.0;
/// Single precision leaves an error of about this, in standard deviations.
const ROUNDING: f64 = 3e-6;

/// One integrand on all draws.
pub(super) struct Column<'a> {
    pub values: &'a [f64],
    pub weights: Option<&'a [f64]>,
    pub ordered: Ordered,
    pub convergence: Convergence,
    /// Unless it hardly varies.
    pub link: Option<Link>,
    batches: &'a Batches,
}

impl Column<'_> {
    /// The share of the weight on the values that are in an event, and the series of that indicator.
    pub fn share(&self, is_in: impl Fn(f64) -> bool) -> LongRun {
        let weight = |row: usize| self.weights.map_or(1.0, |weights| weights[row]);
        let term = |row: usize| if is_in(self.values[row]) { weight(row) } else { 0.0 };
        let sums: Vec<f64> = self.batches.edges.windows(2).map(|edges| (edges[0]..edges[1]).map(term).sum()).collect();
        let share = sums.iter().sum::<f64>() / self.batches.total_weight;
        let squares = (0..self.values.len()).map(|row| (term(row) - share * weight(row)).powi(2)).sum::<f64>();
        LongRun::new(self.batches, &sums, squares + share * share * self.batches.squared_weights)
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
    look: impl Fn(usize, &Column<'_>) -> T + Sync,
    context: &Context,
) -> Result<Vec<T>> {
    let len = sample.len() as f64;
    let width = (1e6 / len).clamp(1.0, 8.0) as usize;
    let each = len * (WORKSPACE + width as f64);
    context.admit(each + 4.0 * len, format!("Sorting {len} draws"), "estimate(), which sorts nothing")?;
    let rows = sample.all_rows();
    let weights = sample.weights(&rows);
    let halves = Halves::of(&sample.chain_ranges());
    let batches = Batches::about(sample, BATCHES);
    let look_at_some = |integrands: &std::ops::Range<usize>| {
        let table = read_columns(sample.table(), &rows, &integrands.clone().collect::<Vec<_>>());
        let look_at = |j: usize| {
            context.advance(0.0)?;
            let values = table.col_as_slice(j - integrands.start);
            let ranking = Ranking::of(values);
            let ordered = Ordered::new(&ranking, weights.as_deref());
            let convergence = halves.diagnose(values, &ranking);
            let link = Link::fit(&ordered);
            Ok(look(j, &Column { values, weights: weights.as_deref(), ordered, convergence, link, batches: &batches }))
        };
        integrands.clone().map(look_at).collect::<Result<Vec<T>>>()
    };
    let mut found = Vec::new();
    let groups: Vec<_> = blocks(0..sample.integrands(), width).collect();
    in_waves(&groups, context.concurrency(4.0 * len, each), look_at_some, |_, some| found.extend(some))?;
    Ok(found)
}

/// The questions about one integrand, on the scale of its link.
pub(super) struct Inquiry {
    pub link: Option<Link>,
    pub questions: Vec<Question>,
}

/// An estimate with its error, both NaN if there is none.
#[derive(Clone, Copy)]
pub(super) struct Answer {
    pub estimate: f64,
    pub mcse: f64,
    /// A bias from unvisited tails, which the plain estimate has too.
    pub doubt: f64,
}

/// The answers for each integrand. Where Stein elimination does not apply there are none.
pub(super) fn ask(prepared: &Prepared<'_>, inquiries: &[Inquiry], context: &Context) -> Result<Vec<Vec<Answer>>> {
    let sample = &prepared.problem.sample;
    let mut count = 0;
    let number = |Inquiry { link, questions }: &Inquiry| {
        let list = if link.is_some() { questions.clone() } else { Vec::new() };
        count += list.len();
        Questions { first: count - list.len(), list }
    };
    let questions: Vec<Questions> = inquiries.iter().map(number).collect();
    let Some(passes) = prepared.passes().filter(|_| count > 0) else { return Ok(vec![Vec::new(); inquiries.len()]) };

    let batches = Batches::about(sample, Batches::count_for(count));
    context.admit((count * batches.len()) as f64, format!("Summing {count} series"), "fewer `values` at a time")?;
    context.expect(passes.flops(count));
    let mut totals = Totals::new(&batches, count);
    let mut add = |pass: &Pass| {
        let own = sample.subset(&pass.positions);
        let read = |integrands: &[usize]| {
            let table = read_columns(sample.table(), &own.all_rows(), integrands);
            // Draws with no weight may hold anything.
            let linked = |k: usize, link: Link| {
                table.col_as_slice(k).iter().map(|&x| link.apply(x).clamp(-30.0, 30.0)).collect()
            };
            integrands.iter().enumerate().filter_map(|(k, &j)| Some(linked(k, inquiries[j].link?))).collect()
        };
        pass.add_answers(&questions, &read, &mut totals, context)
    };
    add(passes.first(prepared.problem, context)?)?;
    passes.for_the_rest(prepared.problem, add, context)?;
    let doubts = totals.doubts();
    let fit = totals.finish();
    let answer = |index: usize| {
        let variance = fit.held_out().long_run(&batches, index).cautious_variance();
        let is_known = fit.mean[index].is_finite() && fit.held_out().squares[index].is_finite();
        let mcse = (variance + ROUNDING.powi(2)).sqrt();
        Answer { estimate: fit.mean[index], mcse: if is_known { mcse } else { f64::NAN }, doubt: doubts[index] }
    };
    Ok(questions.par_iter().map(|own| (own.first..own.first + own.list.len()).map(answer).collect()).collect())
}
