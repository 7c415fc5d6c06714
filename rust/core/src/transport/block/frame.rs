//! The regression of one effect's score, in which the natural parameters are the coefficients.
//!
//! With w = D u, and t the score without its prior, tₖ = Dₖ Σᵢ φᵢ (hᵢₖ − Σₗ Hᵢₖₗ wₗ). That is linear in h and H.

use std::collections::BTreeMap;

use super::columns::{LeastSquares, Spread, add, matrix, mean, mean_square, times};
use super::features::Dictionary;
use super::multipliers::Multipliers;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::Matrix;
use crate::simd::extremes;
use crate::transport::Points;

/// The share of a score's mean square below which a fit is exact. Scores in single precision are a little closer.
pub(super) const EXACT: f64 = 1e-9;

/// What stands for an effect that has a multiplier.
struct Rescaled {
    multiplier: Vec<f64>,
    /// w
    effect: Vec<f64>,
    /// t
    score: Vec<f64>,
    prior_precision: f64,
}

/// Some points, with the columns that all regressions on them share.
pub(super) struct Frame<'a> {
    pub points: &'a Points,
    pub features: Vec<Vec<f64>>,
    rescaled: BTreeMap<usize, Rescaled>,
    /// Of each w.
    means: Vec<f64>,
    /// On a constant and the scales.
    trend: LeastSquares,
}

/// One effect's regression.
#[derive(Clone)]
pub(super) struct Row {
    pub own: usize,
    /// The effects in its score, with itself.
    pub neighbours: Vec<usize>,
    /// Whether it has so many that it should take all.
    pub is_hub: bool,
    /// The roots of the draws' weights.
    pub roots: Vec<f64>,
}

/// All of it is weighted.
pub(super) struct Fitted {
    pub regression: LeastSquares,
    pub coefficients: Vec<f64>,
    pub residual: Vec<f64>,
    /// The mean square of the whole score.
    total: f64,
}

impl Fitted {
    pub fn share_left(&self) -> f64 {
        mean_square(&self.residual) / self.total
    }

    pub fn criterion(&self) -> f64 {
        criterion(self.share_left(), self.coefficients.len(), self.residual.len())
    }
}

/// The logarithm of the share that would be left on new draws, by generalised cross-validation.
pub(super) fn criterion(share_left: f64, coefficients: usize, draws: usize) -> f64 {
    (share_left.max(0.0) / (1.0 - coefficients as f64 / draws as f64).powi(2) + EXACT).ln()
}

impl<'a> Frame<'a> {
    pub fn new(
        points: &'a Points,
        multipliers: &Multipliers,
        dictionary: &Dictionary,
        context: &Context,
    ) -> Result<Self> {
        let indices = multipliers.index_values(&points.draws);
        let mut means: Vec<f64> = points.draws.iter().map(|x| mean(x)).collect();
        let mut rescaled = BTreeMap::new();
        for (&k, scaled) in &multipliers.effects {
            let (x, multiplier, prior) = (&points.draws[k], scaled.multiplier(&indices), scaled.prior);
            let effect: Vec<f64> = x.iter().zip(&multiplier).map(|(x, factor)| (x - prior.origin) * factor).collect();
            means[k] = mean(&effect);
            let score = prior.likelihood_scores(x, &points.scores[k]);
            rescaled.insert(k, Rescaled { multiplier, effect, score, prior_precision: prior.precision });
        }
        let scales = dictionary.scales.iter().map(|scale| &points.draws[scale.coordinate]);
        let mut trend = vec![vec![1.0; points.log_jacobians.len()]];
        trend.extend(scales.map(|x| Spread::of(x).standardised(x)));
        let trend = LeastSquares::new(matrix(&trend), context)?;
        Ok(Self { points, features: dictionary.columns(&points.draws), rescaled, means, trend })
    }

    pub fn len(&self) -> usize {
        self.points.log_jacobians.len()
    }

    /// The mean of an effect's w, or of the coordinate itself if it has no multiplier.
    pub fn mean(&self, k: usize) -> f64 {
        self.means[k]
    }

    /// w, less its mean.
    pub fn centred(&self, k: usize) -> Vec<f64> {
        let effect = self.rescaled.get(&k).map_or(&self.points.draws[k], |own| &own.effect);
        effect.iter().map(|w| w - self.means[k]).collect()
    }

    /// Roots of weights that make these effects' scores equally variable at all draws, so that a funnel's neck does not
    /// decide alone. The effects share their multiplier.
    pub fn roots(&self, effects: &[usize]) -> Vec<f64> {
        let mut known = vec![0.0; self.len()];
        let mut logarithms = known.clone();
        for k in effects {
            let score = &self.points.scores[*k];
            let least = 1e-6 * mean_square(score) + f64::MIN_POSITIVE;
            logarithms.iter_mut().zip(score).for_each(|(sum, s)| *sum += (s * s + least).ln() / effects.len() as f64);
            if let Some(Rescaled { multiplier, score, prior_precision, .. }) = self.rescaled.get(k) {
                let information = mean_square(score) / mean_square(multiplier);
                let precisions = multiplier.iter().map(|d| prior_precision.max(least) + information * d * d);
                known.iter_mut().zip(precisions).for_each(|(sum, own)| *sum += own.ln() / effects.len() as f64);
            }
        }
        add(&mut logarithms, -1.0, &known);
        let unexplained = self.trend.residual(&logarithms);
        (0..self.len()).map(|i| ((unexplained[i] - logarithms[i] - known[i]) / 2.0).exp()).collect()
    }

    /// The least variance of an effect's score at any draw, if these `roots` even it out.
    pub fn least_precision(&self, own: usize, roots: &[f64]) -> f64 {
        mean_square(&times(&self.points.scores[own], roots)) / extremes(roots).1.powi(2)
    }

    /// t, weighted.
    pub fn response(&self, own: usize, roots: &[f64]) -> Vec<f64> {
        times(self.rescaled.get(&own).map_or(&self.points.scores[own], |own| &own.score), roots)
    }

    /// D, weighted.
    pub fn multiplier(&self, own: usize, roots: &[f64]) -> Vec<f64> {
        self.rescaled.get(&own).map_or_else(|| roots.to_vec(), |own| times(&own.multiplier, roots))
    }

    /// For each of the `features` in turn, the column of h and then that of each neighbour's H.
    pub fn design(&self, row: &Row, features: &[Vec<f64>]) -> Matrix {
        let (multiplier, width) = (self.multiplier(row.own, &row.roots), row.neighbours.len() + 1);
        let leading: Vec<Vec<f64>> = features.iter().map(|feature| times(feature, &multiplier)).collect();
        let mut design = Matrix::zeros(self.len(), features.len() * width);
        for (i, leading) in leading.iter().enumerate() {
            design.col_as_slice_mut(i * width).copy_from_slice(leading);
        }
        for (position, &neighbour) in row.neighbours.iter().enumerate() {
            let effect = self.centred(neighbour);
            for (i, leading) in leading.iter().enumerate() {
                let column = design.col_as_slice_mut(i * width + 1 + position);
                column.iter_mut().zip(leading.iter().zip(&effect)).for_each(|(entry, (a, w))| *entry = -a * w);
            }
        }
        design
    }

    /// Columns for the second and third Hermite polynomials of the row's own effect.
    pub fn bends(&self, row: &Row) -> [Vec<f64>; 2] {
        let (effect, multiplier) = (self.centred(row.own), self.multiplier(row.own, &row.roots));
        let variance = mean_square(&effect);
        let column =
            |bend: &dyn Fn(f64) -> f64| effect.iter().zip(&multiplier).map(|(&w, factor)| bend(w) * factor).collect();
        [column(&|w| w * w - variance), column(&|w| w * (w * w - 3.0 * variance))]
    }

    /// The mean square of the row's weighted score.
    pub fn total(&self, row: &Row) -> f64 {
        mean_square(&times(&self.points.scores[row.own], &row.roots)) + f64::MIN_POSITIVE
    }

    pub fn fit(&self, row: &Row, features: &[Vec<f64>], context: &Context) -> Result<Fitted> {
        context.advance(0.0)?;
        let regression = LeastSquares::new(self.design(row, features), context)?;
        let response = self.response(row.own, &row.roots);
        let coefficients = regression.coefficients(&response);
        let residual = regression.less(&response, &coefficients);
        Ok(Fitted { regression, coefficients, residual, total: self.total(row) })
    }
}
