//! The error bar of one fit.
//!
//! Held-out residuals alone understate the error of a flexible fit, since much of it comes from tails that the chain
//! never visited. Each allowance here is for one way in which that shows.

use super::Fit;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Variance, jackknife};

/// For [`Variance::of_residuals`]. No other fit shows how this one fares in the unvisited tails.
const UNSEEN_BLOCKS: f64 = 12.0;

/// The variance of each of the fit's estimates.
pub(crate) fn variances(fit: &Fit, batches: &Batches, context: &Context) -> Result<Vec<f64>> {
    let series = fit.held_out().long_runs(batches, context)?;
    let variance = |(j, series): (usize, &LongRun)| {
        // The residuals' mean is the gap between the estimate and its cross-fitted version: the bias of overfitting.
        let bias = series.mean;
        Variance::of_residuals(series, jackknife([(1.0, fit.left_out(j))]), UNSEEN_BLOCKS).total() + bias * bias
    };
    Ok(series.iter().enumerate().map(variance).collect())
}

/// A smooth kernel can fit every draw and still be wrong beyond them. Another fit is wrong in another way, so the
/// distance between the two counts, as far as `other` is as good.
pub(crate) fn allow_for_second_opinion(variances: &mut [f64], fit: &Fit, other: &Fit) {
    for (j, variance) in variances.iter_mut().enumerate() {
        let merit = (fit.held_out().squares[j] / other.held_out().squares[j]).sqrt().min(1.0);
        *variance += merit * (fit.mean[j] - other.mean[j]).powi(2);
    }
}
