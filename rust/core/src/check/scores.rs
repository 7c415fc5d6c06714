//! Whether the scores are those of the distribution that the draws came from.

use super::burn_in::{endless_climbs, far_starts};
use super::causes::{Cause, diagnose};
use super::identities::{Identity, IdentityTests};
use super::implied_law::{Departure, departures};
use super::rows::are_out_of_step;
use crate::context::Context;
use crate::data::thinning::grid_len;
use crate::data::{ColumnSummary, Problem, Sample, Space};
use crate::error::Result;
use crate::error_bar::{LongRun, Uncertainty, p_value};
use crate::report::{Warning, list};

/// The nominal chance that valid scores fail each family of tests. It is far below the 1 in 1,000 that is promised,
/// because a skewed score that has not yet reached its long tail looks wrong far more often than its p-value says.
const LEVEL: f64 = 1e-6;
/// Scores that fail only at this level keep their controls, with a warning.
const BORDERLINE: f64 = 1e-4;
/// The tests of the Gaussian that linear scores imply are nearly exact, so this level is their true one.
const IMPLIED_LEVEL: f64 = 4e-4;
/// The test of the rows' order is on bounded series, and so nearly exact.
const ORDER_LEVEL: f64 = 1e-4;
/// Pairs of coordinates that are tested in full, after a cheap screening of all.
const PAIRS: usize = 8;
/// Screening takes n d² operations.
const MOST_SCREENED: usize = 1000;

/// A likely fault in the scores.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Finding {
    /// What seems to be wrong.
    pub cause: Cause,
    /// The columns of the draws that show it.
    pub coordinates: Vec<usize>,
}

/// The outcome of testing Stein's identities.
#[derive(Debug, Clone, PartialEq)]
pub struct ScoreCheck {
    /// Empty if the scores passed.
    pub findings: Vec<Finding>,
    /// What these kinds of scores add to the likely causes.
    advice: &'static str,
    /// The coordinates of each finding, in words.
    places: Vec<String>,
    /// The coordinates that nearly failed, in words.
    borderline: Option<String>,
    /// The share of the Gaussian that linear scores imply which the draws seem to lack.
    pub(crate) unreached: f64,
}

impl ScoreCheck {
    /// Whether nothing was found.
    pub fn passed(&self) -> bool {
        self.findings.is_empty()
    }

    /// Of a failure, or else of a near one.
    pub(crate) fn warning(&self) -> Option<Warning> {
        let nearly = |place: &String| {
            Warning::reliability(format!(
                "The check of `scores` is borderline in coordinate {place}. Most likely the chains have seen too little \
                 of a long tail, and the control variates were kept. If you wrote the gradient yourself, compare it \
                 with finite differences, since the error bars assume that it is right."
            ))
        };
        self.message().map(Warning::scores).or_else(|| self.borderline.as_ref().map(nearly))
    }

    /// The findings in words, if there are any.
    pub fn message(&self) -> Option<String> {
        let describe = |(Finding { cause, coordinates }, place): (&Finding, &String)| {
            let (name, remedy) = cause.words();
            let plural = if coordinates.len() > 1 { "s" } else { "" };
            format!(" Likely cause: {name}, in coordinate{plural} {place}. {remedy}")
        };
        let advice = self.advice;
        let described: String = self.findings.iter().zip(&self.places).map(describe).collect();
        (!described.is_empty()).then(|| format!("`scores` fails Stein's identities on these draws.{described}{advice}"))
    }
}

/// Tests whether the scores are the gradients of the log density that the draws came from.
///
/// It tests Stein's (1981) identities E\[s\] = 0 and E\[ψ(xᵢ)sⱼ\] = −δᵢⱼ E\[ψ′(xᵢ)\] for a bounded ψ, on about a million
/// numbers at most. Every estimator runs it. It cannot see errors that are smaller than the Monte Carlo noise.
///
/// ```
/// # use zerovar::{Cause, Context, Inputs, Problem, check_scores};
/// # let draws = zerovar::internal::example_draws(500, 2);
/// let context = Context::default();
/// // For a standard Gaussian the scores are minus the draws, not the draws.
/// let check = check_scores(&Problem::new(Inputs::new(&draws, &draws), &context)?, &context)?;
/// assert_eq!(check.findings[0].cause, Cause::FlippedSign);
/// # Ok::<(), zerovar::Error>(())
/// ```
pub fn check_scores(problem: &Problem<'_>, context: &Context) -> Result<ScoreCheck> {
    check_on(problem, draws_to_check(problem, context), context)
}

/// The most draws that the memory budget lets the check read.
pub(crate) fn draws_to_check(problem: &Problem<'_>, context: &Context) -> usize {
    let numbers = (context.capacity() / 16.0).min((1 << 20) as f64) as usize;
    let most = if problem.sample.is_long() { grid_len(problem.space.given_dimension()) } else { usize::MAX };
    (numbers / problem.space.dimension().max(1)).clamp(1000, most)
}

/// As [`check_scores`], in `whitened` coordinates that are known already.
pub(crate) fn check_whitened(problem: &Problem<'_>, whitened: &Space<'_>, context: &Context) -> Result<ScoreCheck> {
    let sample = problem.sample_of_the_scores().thinned(draws_to_check(problem, context));
    Ok(gather(problem, faults(problem, sample, whitened, context)?))
}

/// Tests the scores on at most `draws` evenly spaced draws.
pub(crate) fn check_on(problem: &Problem<'_>, draws: usize, context: &Context) -> Result<ScoreCheck> {
    let sample = problem.sample_of_the_scores().thinned(draws);
    let whitened = problem.space.whitened(&sample);
    Ok(gather(problem, faults(problem, sample, &whitened, context)?))
}

/// Tests only whether the scores belong to their own rows, which thinned draws cannot show.
pub(crate) fn check_order(problem: &Problem<'_>, context: &Context) -> Result<ScoreCheck> {
    Ok(gather(problem, out_of_step(problem, &problem.space.whitened(&problem.sample), context)?.into()))
}

fn out_of_step(problem: &Problem<'_>, whitened: &Space<'_>, context: &Context) -> Result<Vec<(Cause, usize)>> {
    let fails = whitened.dimension() > 0 && are_out_of_step(&problem.sample, whitened, ORDER_LEVEL, context)?;
    Ok((0..whitened.dimension()).filter(|_| fails).map(|j| (Cause::RowsOutOfStep, j)).collect())
}

/// What the tests found, by the axes of the space.
#[derive(Default)]
struct Faults {
    clear: Vec<(Cause, usize)>,
    borderline: Vec<usize>,
    unreached: f64,
}

impl From<Vec<(Cause, usize)>> for Faults {
    fn from(clear: Vec<(Cause, usize)>) -> Self {
        Self { clear, ..Self::default() }
    }
}

fn gather(problem: &Problem<'_>, Faults { clear: mut faults, borderline, unreached }: Faults) -> ScoreCheck {
    faults.sort_unstable();
    faults.dedup();
    let finding = |group: &[(Cause, usize)]| Finding {
        cause: group[0].0,
        coordinates: group.iter().map(|&(_, j)| problem.space.axes[j].column).collect(),
    };
    let advice = if problem.space.ratios.is_some() {
        " These scores are a surrogate's, so look for that fault in `log_density` first."
    } else if problem.noisy_scores {
        " With stochastic gradients, a step size that is too large shows like this too. No error bar covers its bias."
    } else {
        ""
    };
    let findings: Vec<Finding> = faults.chunk_by(|a, b| a.0 == b.0).map(finding).collect();
    let place =
        |own: &Finding| list(&own.coordinates.iter().map(|&column| problem.names.of(column)).collect::<Vec<_>>());
    let names: Vec<String> = borderline.iter().map(|&j| problem.names.of(problem.space.axes[j].column)).collect();
    let borderline = (!names.is_empty()).then(|| list(&names));
    ScoreCheck { places: findings.iter().map(place).collect(), findings, advice, borderline, unreached }
}

fn faults(problem: &Problem<'_>, sample: Sample<'_>, whitened: &Space<'_>, context: &Context) -> Result<Faults> {
    let not_converged =
        |axes: Vec<usize>| axes.into_iter().map(|j| (Cause::NotConverged, j)).collect::<Vec<_>>().into();
    let shifted = out_of_step(problem, whitened, context)?;
    if whitened.dimension() == 0 || !shifted.is_empty() {
        return Ok(shifted.into());
    }
    let tests = IdentityTests::new(sample.clone(), &problem.space.standardised(&sample));
    let far = far_starts(&tests);
    if !far.is_empty() {
        return Ok(not_converged(far));
    }
    let given = PValues::of(&tests, context)?;
    if !given.failures(LEVEL).is_empty() {
        return diagnose(&tests, &given.failures(BORDERLINE), context).map(Into::into);
    }
    let climbing = endless_climbs(&tests);
    if !climbing.is_empty() {
        return Ok(not_converged(climbing));
    }
    let departures = departures(&sample, whitened);
    let fault = |(j, &Departure { extremes, bulk, .. }): (usize, &Departure)| {
        (extremes.min(bulk) < IMPLIED_LEVEL).then_some((if extremes < bulk { Cause::Boundary } else { Cause::Jump }, j))
    };
    let departed: Vec<_> = departures.iter().enumerate().filter_map(fault).collect();
    if !departed.is_empty() {
        return Ok(departed.into());
    }
    let mut borderline = given.failures(BORDERLINE);
    if whitened.is_mixed() {
        // Where coordinates are strongly correlated, the identities of each are noisy and those of mixtures are not.
        let tests = IdentityTests::new(sample, whitened);
        let mixed = PValues::of(&tests, context)?;
        if !mixed.failures(LEVEL).is_empty() {
            return diagnose(&tests, &mixed.failures(BORDERLINE), context).map(Into::into);
        }
        borderline = if borderline.is_empty() { mixed.failures(BORDERLINE) } else { borderline };
    }
    let unreached = departures.iter().map(|own| own.unreached).fold(0.0, f64::max);
    Ok(Faults { clear: Vec::new(), borderline, unreached })
}

/// The p-value of each identity.
struct PValues {
    dimension: usize,
    all: Vec<(Identity, f64)>,
}

impl PValues {
    fn of(tests: &IdentityTests<'_>, context: &Context) -> Result<Self> {
        let dimension = tests.dimension();
        let own = (0..dimension).flat_map(|j| [Identity::Centred(j), Identity::own(j, 1.0)]);
        let mut identities: Vec<_> = own.chain([Identity::Trace { factor: 1.0 }]).collect();
        if dimension <= MOST_SCREENED {
            identities.extend(tests.most_related(PAIRS));
        }
        Ok(Self { dimension, all: identities.iter().copied().zip(tests.p_values(&identities, context)?).collect() })
    }

    /// The coordinates with an identity that fails at this `level`, after Bonferroni's correction.
    fn failures(&self, level: f64) -> Vec<usize> {
        let dimension = self.dimension;
        let mut own = Vec::new();
        let mut shared = Vec::new();
        for &(identity, p) in &self.all {
            match identity {
                Identity::Centred(j) | Identity::Paired { draw: j, .. } if p < level / (2 * dimension) as f64 => {
                    own.push(j)
                }
                Identity::Unrelated { draw, score } if p < level / dimension.pow(2) as f64 => {
                    shared.extend([draw, score])
                }
                Identity::Trace { .. } if p < level / 2.0 && own.is_empty() => shared.extend(0..dimension),
                _ => {}
            }
        }
        let mut failed = if own.is_empty() { shared } else { own };
        failed.sort_unstable();
        failed.dedup();
        failed
    }
}

/// A warning if any estimate lies further from the plain average than their errors allow.
///
/// `means` and `uncertainties` are those of the estimates, in the units of `plain`.
pub(crate) fn contradicted(
    summaries: &[ColumnSummary],
    plain: &[LongRun],
    means: &[f64],
    uncertainties: &[Uncertainty],
) -> Option<Warning> {
    let is_too_far = |&j: &usize| {
        // The plain error bar of a rare event is no yardstick until a few have been seen.
        let rare = plain[j].cautious_variance() - plain[j].variance;
        let p = p_value(&plain[j], plain[j].mean - means[j], uncertainties[j].variance + rare);
        !summaries[j].is_constant && p < LEVEL / plain.len() as f64
    };
    let message = "The control variates moved some estimates further from the plain average than its error allows. \
                   Likely cause: wrong `scores`, or a chain that has not converged. Compare the scores with finite \
                   differences, and discard the warm-up.";
    Warning::scores(message).about((0..plain.len()).filter(is_too_far).collect())
}
