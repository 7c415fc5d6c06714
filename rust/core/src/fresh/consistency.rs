//! Whether log densities belong to the scores that a map was fitted on.
//!
//! In the map's variables, log q − log p has the gradient −(y + t), for the scores t. By Poincaré's inequality for the
//! Gaussian, its variance is at most the mean square of that gradient. So a map that fits the scores well also
//! predicts the log densities, and one that lacks a Jacobian or comes from other data stands out.

use super::pareto::{median, quantile};
use super::proposal::mapped;
use crate::context::Context;
use crate::data::{Problem, centre_and_spread};
use crate::error::{Error, Result};
use crate::transport::{Points, Transport};

/// The factor on the bound, since the posterior is only nearly Gaussian there.
const MARGIN: f64 = 10.0;
/// What rounding may add to a log density: a share of its size for six digits, and an amount for the large terms that
/// cancel in single precision. The latter is noise, which no variable explains.
const ROUNDING: f64 = 1e-5;
const CANCELLATION: f64 = 0.03;
/// The squared correlation with a variable that noise does not reach.
const EXPLAINED: f64 = 0.1;

/// Refuses the `log_densities` of some `points` of the `problem`, which came from the argument with this `name`.
pub(crate) fn require_consistency(
    (problem, transport): (&Problem<'_>, &Transport),
    points: &Points,
    (log_densities, name): (&[f64], &str),
    context: &Context,
) -> Result<()> {
    if !problem.has_exact_scores() {
        return Ok(());
    }
    let (mapped, logs) = mapped(transport, points, context)?;
    let mut misfits = vec![0.0; logs.len()];
    for (y, t) in mapped.draws.iter().zip(&mapped.scores) {
        misfits.iter_mut().zip(y.iter().zip(t)).for_each(|(sum, (y, t))| *sum += (y + t).powi(2));
    }
    let rounding = ROUNDING * (median(log_densities.to_vec()).abs() + mapped.draws.len() as f64);
    let bound = MARGIN * quantile(misfits, 0.9) + rounding * rounding;
    let is_off = |sign: f64| {
        let ratios: Vec<f64> = logs.iter().zip(log_densities).map(|(q, p)| q - sign * p).collect();
        let quartiles = quantile(ratios.clone(), 0.75) - quantile(ratios.clone(), 0.25);
        let variance = (quartiles / 1.349).powi(2);
        let is_explained = || mapped.draws.iter().any(|y| squared_correlation(y, &ratios) > EXPLAINED);
        variance > bound + CANCELLATION.powi(2) || variance > bound && is_explained()
    };
    if !is_off(1.0) {
        return Ok(());
    }
    let cause = match is_off(-1.0) {
        false => "Its sign is flipped: pass the log density, not the potential energy.",
        true => {
            "Most likely it lacks the Jacobian of the unconstrained scale, or is of other data, another order of the \
             rows, or another power of the likelihood."
        }
    };
    Err(Error::Input(format!("{name} is not the log density whose gradient is `scores`. {cause}")))
}

fn squared_correlation(first: &[f64], second: &[f64]) -> f64 {
    let ((a, Some(a_spread)), (b, Some(b_spread))) = (centre_and_spread(first), centre_and_spread(second)) else {
        return 0.0;
    };
    let covariance = first.iter().zip(second).map(|(x, y)| (x - a) * (y - b)).sum::<f64>() / first.len() as f64;
    (covariance / a_spread / b_spread).powi(2)
}
