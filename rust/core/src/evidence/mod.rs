//! The marginal likelihood Z from one fit, since the map is a normalised density q close to the posterior p̃/Z.
//!
//! [Stored log densities](reciprocal) give 1/Z = E\[q/p̃\]. A model allows [bridge sampling](bridge) with fresh draws.
//! `docs/bayes-factors.md` describes both.

mod bridge;
mod controls;
mod reciprocal;
mod series;
mod tails;

use crate::auto::Auto;
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::{Error, Result};
use crate::error_bar::Variance;
use crate::fresh::{Model, are_single, require_whole};
use crate::report::{Estimate, Notes};

/// The map's variables are in single precision, and their rounding does not average out below this.
const MAP_ROUNDING: f64 = 1e-6;

/// Where the log densities come from. They must hold every constant of the prior and the likelihood, and the Jacobian.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum LogDensities<'a> {
    /// One for each draw, as the sampler stored them.
    Stored(&'a [f64]),
    /// A model, and the points at which it may be evaluated. `None` allows 3.5 for each draw. It needs no scores, but
    /// they let the map follow a funnel's neck.
    Model(&'a dyn Model, Option<usize>),
}

/// An estimate of log Z.
#[derive(Clone, Copy)]
struct LogEvidence {
    estimate: f64,
    variance: Variance,
    /// With no controls.
    plain: f64,
    plain_variance: Variance,
    /// The independent draws that the plain one is worth.
    effective: f64,
}

impl LogEvidence {
    /// With an error that both estimates have.
    fn widened(self, by: Variance) -> Self {
        Self { variance: self.variance + by, plain_variance: self.plain_variance + by, ..self }
    }

    /// From `log_densities` that may have been rounded to single precision.
    fn report(self, method: &str, log_densities: &[f64], notes: Notes) -> Estimate {
        let precision = if are_single(log_densities) { f32::EPSILON.into() } else { f64::EPSILON };
        let rounding = MAP_ROUNDING.powi(2) + (precision * log_densities[0]).powi(2);
        let own = self.widened(Variance { rounding, ..Variance::default() });
        let reduction = own.plain_variance.total() / own.variance.total();
        Estimate {
            mean: vec![own.estimate],
            mcse: vec![own.variance.total().sqrt()],
            plain_mean: vec![own.plain],
            plain_mcse: vec![own.plain_variance.total().sqrt()],
            variance_reduction: vec![reduction],
            ess: vec![own.effective * reduction],
            constant: Vec::new(),
            method: method.into(),
            notes,
            batch_sums: Vec::new(),
        }
    }
}

/// As [`Posterior::log_marginal_likelihood`](crate::Posterior::log_marginal_likelihood). The values of the `problem`
/// only give variables their names.
pub fn log_marginal_likelihood(
    auto: &Auto,
    problem: &Problem<'_>,
    log_densities: LogDensities<'_>,
    context: &Context,
) -> Result<Estimate> {
    require_whole(problem, 2)?;
    let found = match log_densities {
        LogDensities::Stored(logs) => reciprocal::estimate(auto, problem, logs, context)?,
        LogDensities::Model(model, evaluations) => bridge::estimate(auto, problem, model, evaluations, context)?,
    };
    if [found.mean[0], found.mcse[0], found.plain_mcse[0], found.ess[0]].iter().all(|number| number.is_finite()) {
        return Ok(found);
    }
    Err(Error::Numerical(
        "The marginal likelihood left the range of floating-point numbers. Check that the log densities belong to \
         `draws` and `scores`."
            .into(),
    ))
}

/// This first `share` of the draws, which is that of each chain if it has enough, and the rest.
fn split<'a>(sample: &Sample<'a>, share: f64) -> [Sample<'a>; 2] {
    let (mut parts, mut owed) = ([Vec::new(), Vec::new()], 0.0);
    for chain in sample.chain_ranges() {
        owed += share * chain.len() as f64;
        let middle = chain.start + owed as usize;
        owed = owed.fract();
        parts[0].extend(chain.start..middle);
        parts[1].extend(middle..chain.end);
    }
    parts.map(|positions| sample.subset(&positions))
}
