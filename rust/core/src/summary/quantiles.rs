//! Quantiles: the plain ones, moved to where the controls put each probability.

use statrs::distribution::{ContinuousCDF, Normal};

use super::answers::{Questions, ask};
use super::convergence::Convergence;
use super::figure::{Answer, Figure};
use super::link::Link;
use super::marginals::{Marginal, survey};
use super::plain::{Obstacle, PlainQuantile};
use crate::auto::Prepared;
use crate::context::Context;
use crate::data::Ordered;
use crate::elimination::Question;
use crate::error::{Error, Result};
use crate::report::{Notes, Topic, Warning};

/// An estimate that lies so many errors from the plain one rests on controls that are wrong there.
const MOST_ERRORS: f64 = 6.0;

const FAR_OUT: &str = "Too few effective draws lie beyond some quantiles. They are the plain ones, with \
                                  error bars that reach past the outermost draw. Draw more, or ask for `probs` nearer \
                                  the middle.";

/// What is known of one integrand.
pub(super) struct Quantiles {
    /// For each probability.
    pub quantiles: Vec<Figure>,
    pub convergence: Convergence,
}

struct Plain {
    quantiles: Vec<PlainQuantile>,
    /// How far a neck may have moved each. It counts where the controls give no better answer.
    shifts: Vec<f64>,
    link: Option<Link>,
    range: [f64; 2],
    convergence: Convergence,
}

pub(super) fn require_probs(probs: &[f64]) -> Result<()> {
    let Some(prob) = probs.iter().find(|&&prob| !(prob > 0.0 && prob < 1.0)) else { return Ok(()) };
    Err(Error::Input(format!("`probs` has {prob}, but each must lie strictly between 0 and 1. For 5%, pass 0.05.")))
}

/// With no controls unless `is_reduced`. The `notes` say which quantiles are the plain ones, and why.
pub(super) fn quantiles(
    prepared: &Prepared<'_>,
    probs: &[f64],
    is_reduced: bool,
    notes: &mut Notes,
    context: &Context,
) -> Result<Vec<Quantiles>> {
    let strands = prepared.strands().filter(|_| is_reduced);
    let neck = strands.map_or(Ok(None), |strands| strands.neck(prepared.problem, context))?;
    let missing = neck.map_or(0.0, |neck| neck.missing);
    let look = |_, column: &Marginal<'_>| Plain {
        quantiles: probs.iter().map(|&prob| column.quantile(prob)).collect(),
        shifts: probs.iter().map(|&prob| shift(&column.ordered, prob, missing)).collect(),
        link: column.link.filter(|_| is_reduced),
        range: [column.ordered.least(), column.ordered.most()],
        convergence: column.convergence,
    };
    let plain = survey(&prepared.problem.sample, look, context)?;
    let answers = ask(prepared, &plain.iter().map(Plain::questions).collect::<Vec<_>>(), context)?;

    let with = |obstacle: Obstacle| {
        let has = |own: &Plain| own.quantiles.iter().any(|quantile| quantile.obstacle == Some(obstacle));
        (0..plain.len()).filter(|&j| has(&plain[j])).collect::<Vec<_>>()
    };
    notes.add("tied_quantiles", with(Obstacle::Ties));
    notes.warnings.extend(Warning::reliability(FAR_OUT).on(Topic::FarQuantiles).about(with(Obstacle::FarOut)));
    Ok(plain.iter().zip(answers).map(|(plain, answers)| plain.improved(&answers)).collect())
}

/// How far the quantile at `prob` would move if a Gaussian as wide as these draws lacked so much mass in that tail.
///
/// Their own spacing there would not do, since the true quantile may lie beyond them all.
fn shift(ordered: &Ordered, prob: f64, missing: f64) -> f64 {
    let (tail, z) = (prob.min(1.0 - prob), |level: f64| Normal::standard().inverse_cdf(level));
    let sd = (ordered.quantile(0.95) - ordered.quantile(0.05)) / (2.0 * z(0.95));
    if missing > 0.0 { sd * (z(tail + missing * (1.0 - tail)) - z(tail)) } else { 0.0 }
}

impl Plain {
    fn open(&self) -> impl Iterator<Item = (usize, &PlainQuantile)> {
        self.quantiles.iter().enumerate().filter(|(_, quantile)| quantile.obstacle.is_none())
    }

    fn questions(&self) -> Questions {
        let question = |(_, own): (usize, &PlainQuantile)| {
            Some(Question::Quantile { prob: own.prob, guess: self.link?.apply(own.value) })
        };
        Questions { link: self.link, list: self.open().filter_map(question).collect() }
    }

    fn improved(&self, answers: &[Option<Answer>]) -> Quantiles {
        let mut figures: Vec<Figure> = self.quantiles.iter().map(PlainQuantile::figure).collect();
        for ((k, plain), answer) in self.open().zip(answers) {
            let Some((link, answer)) = self.link.zip(*answer) else { continue };
            let value = link.invert(answer.estimate);
            let inside = value.clamp(self.range[0], self.range[1]);
            figures[k].improve(Answer {
                estimate: if (inside - plain.value).abs() < MOST_ERRORS * plain.mcse { inside } else { f64::NAN },
                mcse: (answer.mcse / link.slope(value)).hypot(value - inside).hypot(plain.rounding().sqrt()),
                missed: answer.missed / link.slope(plain.value),
                smoothing: answer.smoothing / link.slope(value),
                batch_sums: answer.batch_sums.times(link.slope(value).recip()),
            });
        }
        for (figure, &shift) in figures.iter_mut().zip(&self.shifts).filter(|(own, _)| own.estimate == own.plain) {
            figure.mcse = figure.mcse.max(figure.plain_mcse.hypot(shift));
        }
        uncross(&mut figures, &self.quantiles.iter().map(|own| (own.prob, own.obstacle.is_some())).collect::<Vec<_>>());
        Quantiles { quantiles: figures, convergence: self.convergence }
    }
}

/// Puts the estimates in the order of their probabilities. Where two cross, one that is said to be the plain one
/// stays, or else the more certain one.
pub(super) fn uncross(figures: &mut [Figure], probs_and_plainness: &[(f64, bool)]) {
    let prob = |k: usize| probs_and_plainness[k].0;
    let uncertainty = |k: usize| if probs_and_plainness[k].1 { -1.0 } else { figures[k].mcse };
    let mut by_certainty: Vec<usize> = (0..figures.len()).collect();
    by_certainty.sort_by(|&a, &b| uncertainty(a).total_cmp(&uncertainty(b)));
    for (place, &k) in by_certainty.iter().enumerate() {
        let mut estimate = figures[k].estimate;
        for &settled in &by_certainty[..place] {
            let other = figures[settled].estimate;
            estimate = if prob(settled) <= prob(k) { estimate.max(other) } else { estimate };
            estimate = if prob(settled) >= prob(k) { estimate.min(other) } else { estimate };
        }
        figures[k].estimate = estimate;
    }
}

#[test]
fn the_more_certain_of_two_crossed_quantiles_stays() {
    let mut figures = [(1.2, 0.01), (0.0, 0.1), (1.1, 0.2), (1.3, 0.3)].map(|(q, mcse)| Figure::plain(q, mcse, 100.0));
    uncross(&mut figures, &[0.5, 0.1, 0.51, 0.49].map(|prob| (prob, false)));
    assert_eq!(figures.map(|figure| figure.estimate), [1.2, 0.0, 1.2, 1.2]);
}
