//! The probability that each integrand lies between two limits.

use super::KINKED;
use super::answers::{Questions, ask};
use super::figure::{Answer, Figure};
use super::marginals::{Marginal, survey};
use crate::auto::Prepared;
use crate::context::Context;
use crate::data::{RowSelection, Table};
use crate::elimination::Question;
use crate::error::Result;
use crate::error_bar::UNSEEN_DRAWS;
use crate::linalg::{ViewMut, column_mut};
use crate::report::{Estimate, Warning};

/// Beyond a bound an indicator may be off by one, however rare its event is among the draws. That is four times this.
const INDICATOR_SPREAD: f64 = 0.25;

/// The indicators of a table's entries lying strictly between two limits.
struct Within<'a>(&'a dyn Table, [f64; 2]);

impl Table for Within<'_> {
    fn shape(&self) -> (usize, usize) {
        self.0.shape()
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, mut out: ViewMut<'_>) {
        let Self(table, [low, high]) = *self;
        table.copy(rows, first_column, out.as_mut());
        for j in 0..out.ncols() {
            column_mut(out.as_mut(), j).iter_mut().for_each(|x| *x = f64::from(low < *x && *x < high));
        }
    }
}

/// What the draws alone say of one integrand's event.
struct Plain {
    /// The variance that rounded values leave in it.
    rounding: f64,
    effective_draws: f64,
}

/// By the kinked controls, which the diagnostic `"kinked"` lists, or else as the mean of the indicator.
pub(super) fn probabilities(prepared: &Prepared<'_>, limits: [f64; 2], context: &Context) -> Result<Estimate> {
    let sample = &prepared.problem.sample;
    let within = Within(sample.table(), limits);
    let indicators = sample.with_integrands(&within, context)?;
    if prepared.strands().is_none() {
        return prepared.estimate(&indicators, &[], context);
    }
    let look = |_, marginal: &Marginal<'_>| {
        let finite = limits.into_iter().filter(|limit| limit.is_finite());
        let ends: Vec<_> =
            finite.map(|limit| marginal.quantile(marginal.ordered.level_of(limit).clamp(1e-9, 1.0 - 1e-9))).collect();
        let link = marginal.link.filter(|_| ends.iter().all(|end| !end.is_tied));
        let [low, high] = limits.map(|limit| link.map_or(limit, |link| link.apply(limit)));
        let rounding = ends.iter().map(|end| end.rounding() * end.density().powi(2)).sum();
        let plain = Plain { rounding, effective_draws: marginal.effective_draws() };
        (Questions { link, list: vec![Question::Between { low, high }] }, plain)
    };
    let (questions, plain): (Vec<Questions>, Vec<Plain>) = survey(sample, look, context)?.into_iter().unzip();
    let answers = ask(prepared, &questions, context)?;

    let mut frame = prepared.plain(&indicators, context)?;
    let mut figures: Vec<Figure> = (0..answers.len()).map(|j| Figure::of(&frame, j)).collect();
    let (kinked, others): (Vec<usize>, Vec<usize>) = (0..answers.len()).partition(|&j| answers[j][0].is_some());
    for (j, answer) in answers.iter().enumerate().filter_map(|(j, own)| Some((j, own[0]?))) {
        let Plain { rounding, effective_draws } = plain[j];
        if indicators.summaries[j].is_constant {
            figures[j] = Figure::plain(figures[j].plain, UNSEEN_DRAWS / effective_draws, effective_draws);
        }
        figures[j].improve(Answer { mcse: answer.mcse.hypot(rounding.sqrt()), ..answer });
    }
    let mut method = KINKED.to_string();
    if !others.is_empty() {
        let found = prepared.contested(&indicators.picked(&others), &[], context)?;
        others.iter().enumerate().for_each(|(k, &j)| figures[j] = Figure::of(&found, k));
        let faults = found.notes.warnings.into_iter().filter(|warning| warning.about_scores);
        let renumbered = |fault: Warning| fault.clone().about(fault.integrands.iter().map(|&k| others[k]).collect());
        frame.notes.warnings.extend(faults.filter_map(renumbered));
        method = if kinked.is_empty() { found.method } else { method };
    }
    prepared.describe_structure(&mut frame.notes, context)?;
    frame.notes.add("kinked", kinked);
    let mut estimate = Estimate { notes: frame.notes, ..Figure::gather(&figures, frame.constant, &method) };
    prepared.allow_for_unreached(&mut estimate, INDICATOR_SPREAD);
    Ok(estimate)
}
