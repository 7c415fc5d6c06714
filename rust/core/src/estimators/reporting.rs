//! From standardised fits to an [`Estimate`], with the checks that every method shares.

use crate::check::{PlainAverage, ScoreCheck, check_on, check_scores, contradicted};
use crate::context::Context;
use crate::data::{ColumnSummary, Problem, Sample};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, LongRun, Uncertainty};
use crate::fit::{Fit, uncertainties};
use crate::report::{Estimate, Notes, Warning};

/// The check of the scores for a method that the user named. With no error bar the caller wants speed.
pub(super) fn named_check(problem: &Problem<'_>, has_error_bar: bool, context: &Context) -> Result<ScoreCheck> {
    const QUICK_DRAWS: usize = 1000;
    if has_error_bar { check_scores(problem, context) } else { check_on(problem, QUICK_DRAWS, context) }
}

/// Estimates in the standardised units of a sample.
pub(crate) struct Outcome {
    pub means: Vec<f64>,
    /// If an error bar was asked for.
    pub uncertainties: Option<Vec<Uncertainty>>,
    pub method: String,
    pub notes: Notes,
}

impl Outcome {
    /// The outcome of a single fit. `batches` are those of its held-out residuals.
    pub fn of(fit: Fit, batches: Option<&Batches>, method: String, notes: Notes, context: &Context) -> Result<Self> {
        let uncertainties = batches.map(|batches| uncertainties(&fit, batches, context)).transpose()?;
        Ok(Self { means: fit.mean, uncertainties, method, notes })
    }

    /// Reports a method that the user named, with its [`named_check`]. It is computed whatever that finds, since
    /// correcting a biased chain is one of its uses.
    pub fn report_named(mut self, problem: &Problem<'_>, check: &ScoreCheck, context: &Context) -> Result<Estimate> {
        let sample = &problem.sample;
        let average = self.plain_average(sample, context)?;
        average.iter().for_each(|average| self.allow_for_surrogate(problem, &average.plain));
        self.warn_of_the_scores(check, &sample.summaries, average.as_ref());
        self.report(&sample.summaries, sample.len(), average, &problem.notes)
    }

    /// Reports a method that has no scores to check.
    pub fn report_on(self, sample: &Sample<'_>, earlier: &Notes, context: &Context) -> Result<Estimate> {
        let average = self.plain_average(sample, context)?;
        self.report(&sample.summaries, sample.len(), average, earlier)
    }

    fn variances(&mut self) -> impl Iterator<Item = &mut f64> {
        self.uncertainties.iter_mut().flatten().map(|own| &mut own.variance)
    }

    fn plain_average(&self, sample: &Sample<'_>, context: &Context) -> Result<Option<PlainAverage>> {
        self.uncertainties.as_ref().map(|_| PlainAverage::of(sample, &Batches::of(sample), context)).transpose()
    }

    /// Warns if the scores failed their `check`, or if the estimates contradict the plain average.
    pub fn warn_of_the_scores(
        &mut self,
        check: &ScoreCheck,
        summaries: &[ColumnSummary],
        average: Option<&PlainAverage>,
    ) {
        let contradiction = || contradicted(summaries, &average?.plain, &self.means, self.uncertainties.as_ref()?);
        let warning = if check.passed() { contradiction().or_else(|| check.warning()) } else { check.warning() };
        self.notes.warnings.extend(warning);
    }

    /// Nothing shows how a surrogate fares beyond the draws, where about 1/n of the mass lies some three standard
    /// deviations out. Only one that matches the density at every draw is trusted there.
    pub fn allow_for_surrogate(&mut self, problem: &Problem<'_>, plain: &[LongRun]) {
        let Some(ratios) = &problem.space.ratios else { return };
        let mismatch = ratios.iter().map(|ratio| 10.0 * (ratio - 1.0).abs()).fold(0.0, f64::max).min(1.0);
        for (variance, plain) in self.variances().zip(plain) {
            *variance += (3.0 * mismatch).powi(2) * plain.variance / ratios.len() as f64;
        }
    }

    /// An interpolant weighs separated modes by their shapes, not by their masses, and its residuals do not show it.
    pub fn allow_for_modes(&mut self, modes: usize, plain: &[LongRun]) {
        for ((own, mean), plain) in self.uncertainties.iter_mut().flatten().zip(&self.means).zip(plain) {
            own.variance = own.variance.max(plain.variance + mean * mean);
        }
        self.notes.warnings.push(Warning::reliability(format!(
            "The draws fall into {modes} separated modes, whose weights the scores cannot reveal. The error bars were \
             widened to cover the plain average. Use estimate(), which allows for such modes."
        )));
    }

    /// For integrands with these `summaries`, on so many `draws`. `average` is given exactly when there are uncertainties.
    pub fn report(
        self,
        summaries: &[ColumnSummary],
        draws: usize,
        average: Option<PlainAverage>,
        earlier: &Notes,
    ) -> Result<Estimate> {
        let Self { means, uncertainties, method, notes: later } = self;
        let count = summaries.len();
        let mut notes = earlier.clone();
        notes.diagnostics.extend(later.diagnostics);
        notes.warnings.extend(later.warnings);
        let unknown = || vec![f64::NAN; count];
        let mut estimate = Estimate {
            mean: summaries.iter().zip(means).map(|(summary, mean)| summary.restore(mean)).collect(),
            mcse: unknown(),
            plain_mean: summaries.iter().map(|summary| summary.restore(0.0)).collect(),
            plain_mcse: unknown(),
            variance_reduction: unknown(),
            ess: unknown(),
            constant: (0..count).filter(|&j| summaries[j].is_constant).collect(),
            method,
            notes,
            batch_sums: Vec::new(),
        };
        let mut is_finite = estimate.mean.iter().all(|mean| mean.is_finite());
        if let Some((uncertainties, average)) = uncertainties.zip(average) {
            for (j, (summary, own)) in summaries.iter().zip(uncertainties).enumerate() {
                estimate.batch_sums.push(own.batch_sums.times(summary.scale));
                let plain = &average.plain[j];
                // No estimate is better than the arithmetic behind it, or than the digits of its inputs.
                let rounding =
                    1e-28 * average.variances[j] + (0.25 * f64::EPSILON * summary.mean / summary.scale).powi(2);
                let disagreement = if average.is_disputed(j) { plain.between_chains } else { 0.0 };
                let variance = own.variance.max(rounding).max(disagreement);
                let plain_variance = plain.variance.max(rounding);
                is_finite &= summary.is_constant || (own.variance.sqrt() * summary.scale).is_finite();
                (estimate.mcse[j], estimate.plain_mcse[j], estimate.variance_reduction[j], estimate.ess[j]) =
                    if summary.is_constant || variance == 0.0 {
                        (0.0, 0.0, 1.0, draws as f64)
                    } else {
                        let error = variance.sqrt() * summary.scale;
                        let plain_error = plain_variance.sqrt() * summary.scale;
                        (error, plain_error, plain_variance / variance, average.variances[j] / variance)
                    };
            }
            estimate.notes.warnings.extend(average.warnings);
        }
        if is_finite { Ok(estimate) } else { Err(Error::overflow("An estimate from these `values`")) }
    }
}
