//! From standardised fits to an [`Estimate`], with the checks that every method shares.

use crate::check::{Mixing, check_on, check_scores, contradicted};
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, variances};
use crate::fit::Fit;
use crate::report::{Estimate, Notes, Warning};

/// The draws on which scores are checked when the caller wants speed rather than an error bar.
const QUICK_CHECK_DRAWS: usize = 1000;

/// Estimates in the standardised units of a sample.
pub(super) struct Outcome {
    pub means: Vec<f64>,
    /// Their variances, if an error bar was asked for.
    pub variances: Option<Vec<f64>>,
    pub method: String,
    pub notes: Notes,
}

impl Outcome {
    /// The outcome of a single fit. `batches` are those of its held-out residuals.
    pub fn of(fit: Fit, batches: Option<&Batches>, method: String, notes: Notes, context: &Context) -> Result<Self> {
        let variances = batches.map(|batches| variances(&fit, batches, context)).transpose()?;
        Ok(Self { means: fit.mean, variances, method, notes })
    }

    /// Reports a method that the user named. It is computed whatever the checks find, since correcting a biased
    /// chain is one of its uses.
    pub fn report_named(mut self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        let sample = &problem.sample;
        let (check, mixing) = match self.variances {
            Some(_) => (check_scores(problem, context)?, Some(Mixing::of(sample, &Batches::of(sample), context)?)),
            None => (check_on(problem, QUICK_CHECK_DRAWS, context)?, None),
        };
        let contradiction = || contradicted(sample, &mixing.as_ref()?.plain, &self.means, self.variances.as_ref()?);
        let warning = check.message().map(Warning::scores).or_else(contradiction);
        self.notes.warnings.extend(warning);
        self.report(sample, mixing, &problem.notes)
    }

    /// `mixing` is given exactly when there are variances.
    pub fn report(self, sample: &Sample<'_>, mixing: Option<Mixing>, earlier: &Notes) -> Result<Estimate> {
        let Self { means, variances, method, notes: later } = self;
        let (count, mut notes) = (sample.integrands(), earlier.clone());
        notes.diagnostics.extend(later.diagnostics);
        notes.warnings.extend(later.warnings);
        let unknown = || vec![f64::NAN; count];
        let mut estimate = Estimate {
            mean: sample.summaries.iter().zip(means).map(|(summary, mean)| summary.restore(mean)).collect(),
            mcse: unknown(),
            plain_mean: sample.summaries.iter().map(|summary| summary.restore(0.0)).collect(),
            plain_mcse: unknown(),
            variance_reduction: unknown(),
            ess: unknown(),
            constant: (0..count).filter(|&j| sample.summaries[j].is_constant).collect(),
            method,
            notes,
        };
        let mut is_finite = estimate.mean.iter().all(|mean| mean.is_finite());
        if let Some((variances, mixing)) = variances.zip(mixing) {
            for (j, summary) in sample.summaries.iter().enumerate() {
                let plain = &mixing.plain[j];
                // No estimate is better than the arithmetic behind it, or than the digits of its inputs.
                let rounding =
                    1e-28 * mixing.variances[j] + (0.25 * f64::EPSILON * summary.mean / summary.scale).powi(2);
                let disagreement = if mixing.disputed.contains(&j) { plain.between_chains } else { 0.0 };
                let (variance, plain_variance) =
                    (variances[j].max(rounding).max(disagreement), plain.variance.max(rounding));
                is_finite &= summary.is_constant || (variances[j].sqrt() * summary.scale).is_finite();
                (estimate.mcse[j], estimate.plain_mcse[j], estimate.variance_reduction[j], estimate.ess[j]) =
                    if summary.is_constant || variance == 0.0 {
                        (0.0, 0.0, 1.0, sample.len() as f64)
                    } else {
                        let (error, plain_error) =
                            (variance.sqrt() * summary.scale, plain_variance.sqrt() * summary.scale);
                        (error, plain_error, plain_variance / variance, mixing.variances[j] / variance)
                    };
            }
            estimate.notes.warnings.extend(mixing.warnings);
        }
        if is_finite { Ok(estimate) } else { Err(Error::overflow("An estimate from these `values`")) }
    }
}
