//! Whether the draws follow the Gaussian that exactly linear scores imply.
//!
//! The controls then give that Gaussian's figures with no error at all. But a gradient shows neither a bound nor a jump
//! in the density, and Stein's identities feel those only weakly. The draws' own distribution shows them far sooner.

use statrs::distribution::{ContinuousCDF, Normal};

use crate::data::{Sample, Space};
use crate::error_bar::{Batches, DOUBTFUL, LongRun, p_value};
use crate::linalg::{Matrix, column_means};

/// Scores count as linear if they miss this share of their spread. Single precision, or six printed digits, leave less.
const MOST_MISFIT: f64 = 1e-4;
/// The distribution function is tested at so many standard deviations.
const LEVELS: [f64; 9] = [-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0];
/// A jump has a dozen ways to show by chance where a bound has two, and so needs more evidence to count as error.
const DOUBTFUL_BULK: f64 = DOUBTFUL / 5.0;
const BATCHES: usize = 512;

/// The p-values for one coordinate, after Bonferroni's correction for all.
pub(super) struct Departure {
    /// Of its draws ending so soon, as at a bound.
    pub extremes: f64,
    /// Of their distribution function, as with a jump.
    pub bulk: f64,
    /// The share of the Gaussian that the draws lack, unless chance explains that well.
    pub unreached: f64,
}

/// For each coordinate that `whitened` mixes; none unless the scores are linear.
pub(super) fn departures(sample: &Sample<'_>, whitened: &Space<'_>) -> Vec<Departure> {
    let Some(standardised) = implied_scores(sample, whitened) else { return Vec::new() };
    let batches = Batches::about(sample, BATCHES);
    let weights = sample.weights(&sample.all_rows()).unwrap_or_else(|| vec![1.0; sample.len()]);
    let (normal, tests) = (Normal::standard(), standardised.ncols() as f64);
    let departure = |j: usize| {
        let z = standardised.col_as_slice(j);
        let share_below = |level: f64| {
            let term = |i: usize| weights[i] * (f64::from(z[i] <= level) - normal.cdf(level));
            let sums: Vec<f64> = batches.edges.windows(2).map(|edges| (edges[0]..edges[1]).map(term).sum()).collect();
            LongRun::new(&batches, &sums, (0..z.len()).map(|i| term(i).powi(2)).sum())
        };
        let shares = LEVELS.map(share_below);
        let independent = |k: usize| normal.cdf(LEVELS[k]) * normal.sf(LEVELS[k]) / z.len() as f64;
        // A share that came out low also has too low a variance.
        let p = |k: usize| p_value(&shares[k], shares[k].mean, (independent(k) - shares[k].variance).max(0.0));
        let bulk = (0..LEVELS.len()).map(p).fold(1.0, f64::min) * LEVELS.len() as f64;
        // Visits to the far tails cluster no more than those to the near ones. Weights say nothing of where they end.
        let inflation =
            [1, LEVELS.len() - 2].map(|k| shares[k].variance / independent(k)).into_iter().fold(1.0, f64::max);
        let (least, most) = crate::simd::extremes(z);
        let unreached = if sample.is_weighted() { 0.0 } else { normal.cdf(least).max(normal.sf(most)) };
        let extremes = 2.0 * (-unreached * z.len() as f64 / inflation).exp();
        let (extremes, bulk) = (extremes * tests, bulk * tests);
        let moved = shares.iter().map(|share| share.mean.abs()).fold(0.0, f64::max);
        let unreached = (unreached * f64::from(extremes < DOUBTFUL)).max(moved * f64::from(bulk < DOUBTFUL_BULK));
        Departure { extremes, bulk, unreached }
    };
    (0..standardised.ncols()).map(departure).collect()
}

/// Each given coordinate, less the mean and over the sd that the scores imply.
///
/// For a Gaussian the whitened coordinates y are independent with variance one, and y plus its score is their mean.
fn implied_scores(sample: &Sample<'_>, whitened: &Space<'_>) -> Option<Matrix> {
    let rows = sample.all_rows();
    let (draws, scores) = whitened.read(&rows);
    let sums = &draws + &scores;
    let means = column_means(sums.as_ref());
    let is_constant = |j: usize| sums.col(j).iter().all(|sum| (sum - means[j]).abs() < MOST_MISFIT);
    if !(0..means.len()).all(is_constant) {
        return None;
    }
    let centred = Matrix::from_fn(rows.len(), means.len(), |i, j| draws[(i, j)] - means[j]);
    Some(whitened.unmixed(centred))
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;
    use crate::data::{Inputs, Problem};

    /// For the second coordinate of a correlated Gaussian, whose `score` is given, from the draws that are `kept`.
    fn departure(score: fn(f64) -> f64, kept: impl Fn(f64) -> bool) -> Option<Departure> {
        let z = crate::internal::example_draws(5000, 2);
        let rows: Vec<usize> = (0..5000).filter(|&i| kept(0.6 * z[(i, 0)] + 0.8 * z[(i, 1)])).collect();
        let table = |entry: &dyn Fn(f64, f64) -> [f64; 2]| {
            DMatrix::from_fn(rows.len(), 2, |i, j| entry(z[(rows[i], 0)], z[(rows[i], 1)])[j])
        };
        let draws = table(&|u, v| [u, 7.0 + 30.0 * (0.6 * u + 0.8 * v)]);
        let scores = table(&|u, v| [score(u) - 0.75 * score(v), score(v) / 24.0]);
        let problem = Problem::new(Inputs::new(&draws, &scores), &crate::Context::default()).unwrap();
        departures(&problem.sample, &problem.space.whitened(&problem.sample)).pop()
    }

    #[test]
    fn only_a_bound_or_a_jump_departs_from_the_implied_gaussian() {
        let exact = departure(|z| -z, |_| true).unwrap();
        assert!(exact.extremes.min(exact.bulk) > 0.01);
        let bounded = departure(|z| -z, |x| x < 2.5).unwrap();
        assert!(bounded.extremes < 1e-8 && (bounded.unreached - 0.0062).abs() < 1e-3);
        assert!(departure(|z| -z, |x| !(0.0..0.15).contains(&x)).unwrap().bulk < 1e-3);
    }

    #[test]
    fn scores_that_are_not_linear_imply_no_gaussian() {
        assert!(departure(|z| -z - 0.01 * z * z, |_| true).is_none());
    }
}
