//! A smooth map of one coordinate that draws in a long tail.
//!
//! Kernels and polynomials extrapolate badly along the exponential tail that a bounded parameter has on the
//! unconstrained scale, and on long chains that is most of their error. Stein's identity holds in any coordinates.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal};

use crate::simd::dot;

/// The normal scores whose quantiles the map is fitted to.
const SCORES: [f64; 13] = [-3.0, -2.5, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0];
/// The centres and widths that are tried, in standard deviations of the bulk. A narrower map would squeeze the bulk.
const CENTRES: [f64; 11] = [-3.0, -2.0, -1.4, -0.9, -0.4, 0.0, 0.4, 0.9, 1.4, 2.0, 3.0];
const WIDTHS: [f64; 5] = [1.65, 2.1, 2.8, 4.0, 6.0];
/// A map must lower the share of the quantiles' variance that is not Gaussian by this much.
const LEAST_IMPROVEMENT: f64 = 1e-3;

/// y = asinh((x − centre)/width) (Johnson, 1949)
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Warp {
    pub centre: f64,
    pub width: f64,
}

impl Warp {
    /// The map under which `draws` look most Gaussian; `None` if they already do.
    pub fn fit(draws: &[f64]) -> Option<Self> {
        let mut sorted = draws.to_vec();
        sorted.sort_unstable_by(f64::total_cmp);
        let last = sorted.len() - 1;
        // Both tails are counted from their own end, so that a change of sign changes nothing.
        let beyond = |score: f64| (Normal::standard().cdf(-score.abs()) * last as f64).round() as usize;
        let quantiles = SCORES.map(|score| match score.total_cmp(&0.0) {
            Ordering::Less => sorted[beyond(score)],
            Ordering::Equal => f64::midpoint(sorted[last / 2], sorted[last - last / 2]),
            Ordering::Greater => sorted[last - beyond(score)],
        });
        let middle = SCORES.len() / 2;
        let (median, sd) = (quantiles[middle], quantiles[middle + 2] / 2.0 - quantiles[middle - 2] / 2.0);
        let standardised = quantiles.map(|quantile| (quantile - median) / sd);
        let straightness = |quantiles| NormalLine::through(quantiles, SCORES).straightness;
        let fit_of = |(centre, width): (f64, f64)| {
            let warp = Self { centre: median + centre * sd, width: width * sd };
            (straightness(standardised.map(|quantile| Self { centre, width }.at(quantile))), warp)
        };
        let trials = CENTRES.into_iter().flat_map(|centre| WIDTHS.map(|width| (centre, width))).map(fit_of);
        let (best, warp) = trials.max_by(|a, b| a.0.total_cmp(&b.0))?;
        (best > straightness(standardised) + LEAST_IMPROVEMENT && warp.width.is_normal()).then_some(warp)
    }

    /// Values that are infinite stay so.
    pub fn at(&self, x: f64) -> f64 {
        let z = (x - self.centre) / self.width;
        // The library's asinh takes several times as long, to be exact near zero.
        match z.abs() {
            ..1e-4 => z,
            ..1e100 => (z.abs() + (z * z + 1.0).sqrt()).ln().copysign(z),
            _ => z.asinh(),
        }
    }

    pub fn invert(&self, y: f64) -> f64 {
        self.centre + self.width * y.sinh()
    }

    /// Moves `draws` to the new coordinate. Their `scores` gain the derivative of the map's log Jacobian.
    pub fn apply(&self, draws: &mut [f64], scores: &mut [f64]) {
        for (x, score) in draws.iter_mut().zip(scores) {
            let z = (*x - self.centre) / self.width;
            let stretch = (z * z + 1.0).sqrt();
            *x = self.at(*x);
            *score = *score * self.width * stretch + z / stretch;
        }
    }
}

/// The line that takes some normal scores nearest to their quantiles.
pub(crate) struct NormalLine {
    pub shift: f64,
    pub spread: f64,
    /// The squared correlation of the two.
    pub straightness: f64,
}

impl NormalLine {
    /// The `scores` are symmetric about zero.
    pub fn through<const COUNT: usize>(quantiles: [f64; COUNT], scores: [f64; COUNT]) -> Self {
        let shift = quantiles.iter().sum::<f64>() / COUNT as f64;
        let centred = quantiles.map(|quantile| quantile - shift);
        let spread = dot(&centred, &scores) / dot(&scores, &scores);
        Self { shift, spread, straightness: spread * dot(&centred, &scores) / dot(&centred, &centred) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quantiles_of(quantile: impl Fn(f64) -> f64) -> Vec<f64> {
        (0..4000).map(|k| quantile((k as f64 + 0.5) / 4000.0)).collect()
    }

    #[test]
    fn only_a_long_tail_is_warped() {
        assert!(Warp::fit(&quantiles_of(|prob| 5.0 + Normal::standard().inverse_cdf(prob))).is_none());
        assert!(Warp::fit(&[1.0; 100]).is_none());
        assert!(Warp::fit(&quantiles_of(|prob| (prob / (1.0 - prob)).ln())).is_some());
    }

    #[test]
    fn the_new_score_is_the_slope_of_the_new_log_density() {
        let warp = Warp { centre: 0.7, width: 1.9 };
        // x has the density exp(2x − eˣ).
        let log_density = |y: f64| {
            let x = warp.centre + warp.width * y.sinh();
            2.0 * x - x.exp() + y.cosh().ln()
        };
        for x in [-9.0, -1.0, 0.7, 2.0] {
            let (mut y, mut score) = ([x], [2.0 - f64::exp(x)]);
            warp.apply(&mut y, &mut score);
            assert!((score[0] - (log_density(y[0] + 1e-6) - log_density(y[0] - 1e-6)) / 2e-6).abs() < 1e-7);
        }
    }
}
