//! The block jackknife, which sees the noise in the fitted coefficients as well as in the residuals.

use std::collections::BTreeMap;

/// The variance of Σ weight × estimate, from each weight and its fit's estimates with each fold left out, if any.
pub(crate) fn jackknife(fits: impl IntoIterator<Item = (f64, Vec<f64>)>) -> f64 {
    // Only fits with equally many folds leave out the same draws. Any others are taken to err together.
    let mut by_folds: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
    for (weight, estimates) in fits.into_iter().filter(|(weight, estimates)| *weight > 0.0 && !estimates.is_empty()) {
        let sums = by_folds.entry(estimates.len()).or_insert_with_key(|&folds| vec![0.0; folds]);
        sums.iter_mut().zip(estimates).for_each(|(sum, estimate)| *sum += weight * estimate);
    }
    by_folds.values().map(|estimates| standard_error(estimates)).sum::<f64>().powi(2)
}

fn standard_error(estimates: &[f64]) -> f64 {
    let count = estimates.len() as f64;
    let centre = estimates.iter().sum::<f64>() / count;
    ((count - 1.0) / count * estimates.iter().map(|estimate| (estimate - centre).powi(2)).sum::<f64>()).sqrt()
}
