//! The error bar of one fit.
//!
//! Held-out residuals alone understate the error of a flexible fit, since much of it comes from tails that the chain
//! never visited. Each allowance here is for one way in which that shows.

use super::Fit;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Uncertainty, Variance, jackknife};

/// For [`Variance::of_residuals`]. No other fit shows how this one fares in the unvisited tails.
const UNSEEN_BLOCKS: f64 = 12.0;

/// That of each of the fit's estimates.
pub(crate) fn uncertainties(fit: &Fit, batches: &Batches, context: &Context) -> Result<Vec<Uncertainty>> {
    let series = fit.held_out().long_runs(batches, context)?;
    let of_one = |(j, series): (usize, &LongRun)| {
        // The residuals' mean is the gap between the estimate and its cross-fitted version: the bias of overfitting.
        let bias = series.mean;
        let seen = Variance::of_residuals(series, jackknife([(1.0, fit.left_out(j))]), UNSEEN_BLOCKS);
        let batch_sums = batches.condense(fit.held_out().sums.col_as_slice(j));
        Uncertainty { variance: seen.total() + bias * bias, batch_sums }
    };
    Ok(series.iter().enumerate().map(of_one).collect())
}

/// A smooth kernel can fit every draw and still be wrong beyond them. Another fit is wrong in another way, so the
/// distance between the two counts, as far as `other` is as good.
pub(crate) fn allow_for_second_opinion(uncertainties: &mut [Uncertainty], fit: &Fit, other: &Fit) {
    for (j, Uncertainty { variance, .. }) in uncertainties.iter_mut().enumerate() {
        let merit = (fit.held_out().squares[j] / other.held_out().squares[j]).sqrt().min(1.0);
        *variance += merit * (fit.mean[j] - other.mean[j]).powi(2);
    }
}
