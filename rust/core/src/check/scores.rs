//! Whether the scores are those of the distribution that the draws came from.

use super::burn_in::{endless_climbs, far_starts};
use super::causes::{Cause, diagnose};
use super::identities::{Evidence, Identity};
use super::rows::are_out_of_step;
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::Result;
use crate::error_bar::{LongRun, p_value};
use crate::report::{Warning, list};

/// The nominal chance that valid scores fail each family of tests. It is well below the 1% that is promised,
/// because there are several families and skewed series make the tests inexact.
const LEVEL: f64 = 5e-4;
/// Pairs of coordinates that are tested in full, after a cheap screening of all.
const PAIRS: usize = 8;
/// Screening takes n d² operations.
const MOST_SCREENED: usize = 1000;

/// A likely fault in the scores.
#[derive(Debug, Clone, PartialEq)]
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
}

impl ScoreCheck {
    /// The findings in words, if there are any.
    pub fn message(&self) -> Option<String> {
        let describe = |Finding { cause, coordinates }: &Finding| {
            let (name, remedy) = cause.words();
            let plural = if coordinates.len() > 1 { "s" } else { "" };
            format!(" Likely cause: {name}, in coordinate{plural} {}. {remedy}", list(coordinates))
        };
        let described: String = self.findings.iter().map(describe).collect();
        (!described.is_empty()).then(|| format!("`scores` fails Stein's identities on these draws.{described}"))
    }
}

/// Tests the scores on as many draws as fit in a few tens of megabytes.
pub fn check_scores(problem: &Problem<'_>, context: &Context) -> Result<ScoreCheck> {
    let numbers = (context.capacity() / 16.0).min((1 << 20) as f64) as usize;
    check_on(problem, (numbers / problem.space.dimension().max(1)).max(1000), context)
}

/// Tests the scores on at most `draws` evenly spaced draws.
pub(crate) fn check_on(problem: &Problem<'_>, draws: usize, context: &Context) -> Result<ScoreCheck> {
    let mut faults = faults(problem, problem.sample.thinned(draws), context)?;
    faults.sort_unstable();
    faults.dedup();
    let finding = |group: &[(Cause, usize)]| Finding {
        cause: group[0].0,
        coordinates: group.iter().map(|&(_, j)| problem.space.axes[j].column).collect(),
    };
    Ok(ScoreCheck { findings: faults.chunk_by(|a, b| a.0 == b.0).map(finding).collect() })
}

/// Pairs of a cause and a coordinate.
fn faults(problem: &Problem<'_>, sample: Sample<'_>, context: &Context) -> Result<Vec<(Cause, usize)>> {
    let (dimension, whitened) = (problem.space.dimension(), problem.space.whitened(&sample));
    if dimension == 0 || are_out_of_step(&problem.sample, &whitened, LEVEL, context)? {
        return Ok((0..dimension).map(|j| (Cause::RowsOutOfStep, j)).collect());
    }
    let evidence = Evidence::new(sample.clone(), &problem.space.standardised(&sample));
    let far = far_starts(&evidence);
    if !far.is_empty() {
        return Ok(far.into_iter().map(|j| (Cause::NotConverged, j)).collect());
    }
    let failed = failures(&evidence, context)?;
    let climbing = if failed.is_empty() { endless_climbs(&evidence) } else { Vec::new() };
    if !climbing.is_empty() {
        return Ok(climbing.into_iter().map(|j| (Cause::NotConverged, j)).collect());
    }
    if failed.is_empty() && whitened.is_mixed() {
        // Where coordinates are strongly correlated, the identities of each are noisy and those of mixtures are not.
        let mixed = Evidence::new(sample, &whitened);
        return diagnose(&mixed, &failures(&mixed, context)?, context);
    }
    diagnose(&evidence, &failed, context)
}

/// The coordinates with an identity that fails, after Bonferroni's correction.
fn failures(evidence: &Evidence<'_>, context: &Context) -> Result<Vec<usize>> {
    let dimension = evidence.dimension();
    let mut identities: Vec<_> = (0..dimension).flat_map(|j| [Identity::Centred(j), Identity::own(j, 1.0)]).collect();
    identities.push(Identity::Trace { factor: 1.0 });
    if dimension <= MOST_SCREENED {
        identities.extend(evidence.most_related(PAIRS));
    }
    let (mut own, mut shared) = (Vec::new(), Vec::new());
    for (identity, p) in identities.iter().zip(evidence.p_values(&identities, context)?) {
        match *identity {
            Identity::Centred(j) | Identity::Paired { draw: j, .. } if p < LEVEL / (2 * dimension) as f64 => {
                own.push(j)
            }
            Identity::Unrelated { draw, score } if p < LEVEL / dimension.pow(2) as f64 => shared.extend([draw, score]),
            Identity::Trace { .. } if p < LEVEL / 2.0 && own.is_empty() => shared.extend(0..dimension),
            _ => {}
        }
    }
    let mut failed = if own.is_empty() { shared } else { own };
    failed.sort_unstable();
    failed.dedup();
    Ok(failed)
}

/// A warning if any estimate lies further from the plain average than their errors allow.
///
/// `means` and `variances` are those of the estimates, in the units of `plain`.
pub(crate) fn contradicted(
    sample: &Sample<'_>,
    plain: &[LongRun],
    means: &[f64],
    variances: &[f64],
) -> Option<Warning> {
    let is_too_far = |&j: &usize| {
        // The plain error bar of a rare event is no yardstick until a few have been seen.
        let rare = plain[j].cautious_variance() - plain[j].variance;
        let p = p_value(&plain[j], plain[j].mean - means[j], variances[j] + rare);
        !sample.summaries[j].is_constant && p < LEVEL / 10.0 / plain.len() as f64
    };
    let message = "The control variates moved some estimates further from the plain average than its error allows. \
                   Likely cause: wrong `scores`, or a chain that has not converged. Compare the scores with finite \
                   differences, and discard the warm-up.";
    Warning::scores(message).about((0..plain.len()).filter(is_too_far).collect())
}
