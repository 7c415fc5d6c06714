//! The weighted average of several fits, and the error bar of any estimate.

use rayon::prelude::*;

use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Tally};
use crate::fit::Fit;

/// One integrand's average over the fits.
pub(super) struct Combined {
    pub mean: f64,
    pub variance: f64,
    pub weights: Vec<f64>,
}

pub(super) fn combine(fits: &[Fit], plain: &Tally, batches: &Batches, j: usize) -> Combined {
    let tallies: Vec<&Tally> = fits.iter().flat_map(|fit| &fit.held_out).collect();
    let losses: Vec<f64> = tallies.iter().map(|tally| tally.squares[j] + 1e-300).collect();
    let least = losses.iter().copied().fold(f64::INFINITY, f64::min);
    let ratios: Vec<f64> = losses.iter().map(|loss| least / loss).collect();
    let total: f64 = ratios.iter().map(|ratio| ratio.powi(4)).sum();
    let weights: Vec<f64> = ratios.iter().map(|ratio| ratio.powi(4) / total).collect();
    let mean: f64 = fits.iter().zip(&weights).map(|(fit, weight)| weight * fit.mean[j]).sum();
    let spread = fits.iter().zip(&ratios).map(|(fit, ratio)| ratio * (fit.mean[j] - mean).powi(2)).sum::<f64>()
        / ratios.iter().sum::<f64>();
    let mut sums = plain.sums.col(j) - tallies[0].sums.col(j);
    tallies.iter().zip(&weights).for_each(|(tally, &weight)| sums += tally.sums.col(j) * weight);
    let sums: Vec<f64> = sums.iter().copied().collect();
    Combined { mean, variance: LongRun::new(batches, &sums, least).variance + spread, weights }
}

pub(super) fn single_variances(fit: &Fit, batches: &Batches, context: &Context) -> Result<Vec<f64>> {
    let series = fit.held_out.as_ref().map_or(Ok(Vec::new()), |tally| tally.long_runs(batches, context))?;
    Ok(series.par_iter().map(|series| series.variance).collect())
}
