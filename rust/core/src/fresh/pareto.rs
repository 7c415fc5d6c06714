//! What a set of importance weights is worth, and how heavy its tail is.

use crate::data::exponentials;
use crate::simd::dot;

/// The fewest distinct weights that make a tail.
const LEAST_TAIL: usize = 5;
/// The shape says nothing of scale, so nearly equal weights can have any. It counts once the largest weight has this
/// share of their sum of squares.
const MATERIAL_SHARE: f64 = 0.01;

/// The shape k of a generalised Pareto fit to the largest weights, or NaN if they are too few or tied.
///
/// The fit is Zhang and Stephens' (2009), with the tail and the prior of Vehtari and others (2024).
pub fn pareto_k(log_weights: &[f64]) -> f64 {
    let len = log_weights.len();
    let size = (len as f64 / 5.0).min(3.0 * (len as f64).sqrt()).ceil() as usize;
    let mut sorted = log_weights.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let Some(&top) = sorted.last() else { return f64::NAN };
    let largest = exponentials(&sorted[len.saturating_sub(size + 1)..], top);
    let excess: Vec<f64> = largest.iter().map(|weight| weight - largest[0]).filter(|&excess| excess > 0.0).collect();
    let size = excess.len();
    if size < LEAST_TAIL || excess[0] == excess[size - 1] {
        return f64::NAN;
    }
    let shape = |rate: f64| excess.iter().map(|excess| (-rate * excess).ln_1p()).sum::<f64>() / size as f64;
    let (points, quartile) = (30 + size.isqrt(), excess[(size + 2) / 4 - 1].max(1e-300));
    let rate =
        |i: usize| excess[size - 1].recip() + (1.0 - (points as f64 / (i as f64 + 0.5)).sqrt()) / (3.0 * quartile);
    let rates: Vec<f64> = (0..points).map(rate).collect();
    let profile: Vec<f64> =
        rates.iter().map(|&rate| size as f64 * ((-rate / shape(rate)).ln() - shape(rate) - 1.0)).collect();
    let best = dot(&Weights::new(&profile).shares, &rates);
    (size as f64 * shape(best) + 10.0 * 0.5) / (size as f64 + 10.0)
}

/// Weights that add up to one, or are all zero.
pub(crate) struct Weights {
    pub shares: Vec<f64>,
    /// The logarithms of the given weights' mean, and of the largest.
    pub log_mean: f64,
    pub log_largest: f64,
    /// The number of equal weights that they are worth (Kong, 1992).
    pub effective: f64,
}

impl Weights {
    /// No logarithm is NaN or +∞.
    pub fn new(logs: &[f64]) -> Self {
        let log_largest = logs.iter().copied().fold(f64::MIN, f64::max);
        let mut shares = exponentials(logs, log_largest);
        let sum: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= sum.max(1.0));
        let effective = if sum > 0.0 { dot(&shares, &shares).recip() } else { 0.0 };
        Self { shares, log_mean: log_largest + (sum / logs.len() as f64).ln(), log_largest, effective }
    }

    pub fn largest_share(&self) -> f64 {
        self.shares.iter().copied().fold(0.0, f64::max)
    }

    /// Whether their Pareto `shape` is beyond the limit of Vehtari and others (2024) for so many, and matters.
    pub fn are_too_heavy(&self, shape: f64) -> bool {
        let limit = (1.0 - (self.shares.len().max(100) as f64).log10().recip()).min(0.7);
        shape > limit && self.largest_share().powi(2) * self.effective > MATERIAL_SHARE
    }
}

/// The entry that has this `level` of the `numbers` below it. There is at least one.
pub(super) fn quantile(mut numbers: Vec<f64>, level: f64) -> f64 {
    let rank = ((level * numbers.len() as f64) as usize).min(numbers.len() - 1);
    *numbers.select_nth_unstable_by(rank, f64::total_cmp).1
}

pub(crate) fn median(numbers: Vec<f64>) -> f64 {
    quantile(numbers, 0.5)
}
