//! The results of the contests of all blocks, as one estimate.

use super::combination::Combined;
use crate::check::{PlainAverage, contradicted};
use crate::data::{Problem, Sample};
use crate::error::Result;
use crate::error_bar::Uncertainty;
use crate::estimators::Outcome;
use crate::report::{Estimate, Notes, Warning};

/// What the contest of one block found.
pub(super) struct Verdicts {
    /// Of its fits.
    pub names: Vec<String>,
    /// For each of its integrands, the average, and the index of the fit for each weight in that.
    pub averages: Vec<(Combined, Vec<usize>)>,
    pub notes: Notes,
    pub was_limited: bool,
}

/// In the standardised units of a sample.
pub(super) struct Standings<'a> {
    sample: &'a Sample<'a>,
    /// For each integrand, once its block has been held. Its weights have gone into the `shares`.
    averages: Vec<Option<Combined>>,
    names: Vec<String>,
    /// Each fit's weight, summed over the integrands that are not constant.
    shares: Vec<f64>,
    pub notes: Notes,
    pub was_limited: bool,
}

impl<'a> Standings<'a> {
    pub fn new(sample: &'a Sample<'a>) -> Self {
        let (averages, notes) = ((0..sample.integrands()).map(|_| None).collect(), Notes::default());
        Self { sample, averages, names: Vec::new(), shares: Vec::new(), notes, was_limited: false }
    }

    /// Takes in the `verdicts` on these `integrands`. The factors of products may come more than once.
    pub fn add(&mut self, integrands: &[usize], verdicts: Verdicts) {
        let mut places = Vec::new();
        for name in verdicts.names {
            // A caller may list a candidate twice, and kernels that differ in their knots have one name.
            let known = (0..self.names.len()).find(|k| self.names[*k] == name && !places.contains(k));
            places.push(known.unwrap_or(self.names.len()));
            self.names.extend(known.is_none().then_some(name));
        }
        self.shares.resize(self.names.len(), 0.0);
        for (&j, (mut average, fits)) in integrands.iter().zip(verdicts.averages) {
            let weights = std::mem::take(&mut average.weights);
            if self.averages[j].replace(average).is_none() && !self.sample.summaries[j].is_constant {
                fits.iter().zip(weights).for_each(|(&fit, weight)| self.shares[places[fit]] += weight);
            }
        }
        self.notes.merge(verdicts.notes);
        self.was_limited |= verdicts.was_limited;
    }

    /// After all blocks, for draws in so many `modes`.
    pub fn finish(self, problem: &Problem<'_>, modes: usize, plain: PlainAverage) -> Result<Estimate> {
        let Self { sample, averages, names, mut shares, mut notes, was_limited } = self;
        let means: Vec<f64> = averages.iter().flatten().map(|own| own.mean).collect();
        let uncertainties: Vec<Uncertainty> = averages.iter().flatten().map(|own| own.uncertainty).collect();
        // Products are too skewed for the plain average to be their yardstick.
        if let Some(warning) = contradicted(&sample.summaries, &plain.plain[..sample.watched()], &means, &uncertainties)
        {
            return fall_back(problem, sample, Some(warning), plain);
        }
        let moving = sample.summaries.iter().filter(|summary| !summary.is_constant).count().max(1);
        shares.iter_mut().for_each(|share| *share /= moving as f64);
        let leader = (0..names.len()).rev().max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0);
        let mut method = format!("average of {} fits, led by {}", names.len(), names[leader]);
        if modes > 1 {
            method += &format!("; {modes} separated modes keep the weights that the draws gave them");
        }
        if was_limited {
            notes.add("limited_by_memory", true);
        }
        notes.add("candidates", names);
        notes.add("candidate_weights", shares);
        notes.add("modes", modes);
        let mut outcome = Outcome { means, uncertainties: Some(uncertainties), method, notes };
        outcome.allow_for_surrogate(problem, &plain.plain);
        outcome.report(&sample.summaries, sample.len(), Some(plain), &problem.notes)
    }
}

/// The `plain` average, with any `fault` in the scores as the reason.
pub(super) fn fall_back(
    problem: &Problem<'_>,
    sample: &Sample<'_>,
    mut fault: Option<Warning>,
    plain: PlainAverage,
) -> Result<Estimate> {
    let reason = if fault.is_some() { "the scores failed their check" } else { "the draws support no control variate" };
    fault.iter_mut().for_each(|warning| warning.message += " The plain average is returned.");
    let outcome = Outcome {
        means: vec![0.0; sample.integrands()],
        uncertainties: Some(plain.plain.iter().map(Uncertainty::of).collect()),
        method: format!("plain average, because {reason}"),
        notes: Notes { diagnostics: Vec::new(), warnings: fault.into_iter().collect() },
    };
    outcome.report(&sample.summaries, sample.len(), Some(plain), &problem.notes)
}
