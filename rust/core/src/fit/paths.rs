//! Penalised minimisers of a quadratic objective, with the penalty's strength chosen on held-out folds.
//!
//! With controls and integrands of unit variance, they minimise ½θᵀGθ − θᵀc + λ(α|θ|₁ + ½(1 − α)|θ|²).

use rayon::prelude::*;

use super::objectives::Quadratic;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, product};
use crate::simd::{dot, vectorised};

/// A path stops once this many strengths in a row have not improved on the best.
const PATIENCE: usize = 4;

/// The whole objective, and the part of it that each fold contributes.
pub(super) struct Folded {
    pub total: Quadratic,
    pub folds: Vec<Quadratic>,
}

/// For each integrand, the chosen strength; and the coefficients without each fold in turn, then with all.
pub(super) struct Chosen {
    pub strengths: Vec<f64>,
    pub coefficients: Vec<Matrix>,
}

impl Folded {
    fn skips(&self) -> Vec<Option<usize>> {
        (0..self.folds.len()).map(Some).chain([None]).collect()
    }

    /// The minimisers with the same ridge for all integrands.
    fn ridge_fits(&self, strength: f64, context: &Context) -> Result<Vec<Matrix>> {
        let solve = |skipped: Option<usize>| {
            let Quadratic { mut gram, mut cross } = self.total.clone();
            if let Some(k) = skipped {
                gram -= &self.folds[k].gram;
                cross -= &self.folds[k].cross;
            }
            (0..gram.nrows()).for_each(|j| gram[(j, j)] += strength * self.share(skipped));
            Ok(Cholesky::unscaled(gram, 1e-13, context)?.solve(cross.as_ref()))
        };
        self.skips().into_iter().map(solve).collect()
    }

    /// The share of the draws that a fit sees. Its penalty shrinks in step, so that a strength means the same.
    fn share(&self, skipped: Option<usize>) -> f64 {
        skipped.map_or(1.0, |_| 1.0 - 1.0 / self.folds.len() as f64)
    }

    pub fn unpenalised(&self, context: &Context) -> Result<Chosen> {
        Ok(Chosen { strengths: vec![0.0; self.total.cross.ncols()], coefficients: self.ridge_fits(0.0, context)? })
    }

    pub fn ridge(&self, context: &Context) -> Result<Chosen> {
        let (count, integrands) = self.total.cross.shape();
        let mut chosen = Chosen {
            strengths: vec![0.0; integrands],
            coefficients: vec![Matrix::zeros(count, integrands); self.folds.len() + 1],
        };
        let mut least = vec![f64::INFINITY; integrands];
        let mut idle = 0;
        // Large systems take longer steps, since each needs its own factorisations.
        let (ratio, patience) = if count > 1000 { (10.0, 2) } else { (10f64.sqrt(), 2 * PATIENCE) };
        for strength in std::iter::successors(Some(1e3), |strength| Some(strength / ratio)).take_while(|&s| s > 1e-12) {
            let fits = self.ridge_fits(strength, context)?;
            let mut losses = vec![0.0; integrands];
            for (fold, fit) in self.folds.iter().zip(&fits) {
                let slope = product(fold.gram.as_ref(), fit.as_ref()) - &fold.cross * 2.0;
                losses
                    .iter_mut()
                    .enumerate()
                    .for_each(|(j, loss)| *loss += dot(fit.col_as_slice(j), slope.col_as_slice(j)));
            }
            idle += 1;
            for j in (0..integrands).filter(|&j| losses[j] < least[j]).collect::<Vec<_>>() {
                (least[j], chosen.strengths[j], idle) = (losses[j], strength, 0);
                chosen.coefficients.iter_mut().zip(&fits).for_each(|(best, fit)| best.col_mut(j).copy_from(fit.col(j)));
            }
            if idle >= patience {
                break;
            }
        }
        Ok(chosen)
    }

    /// The elastic net with `mixing` α above zero; 1 is the lasso.
    pub fn sparse(&self, mixing: f64, context: &Context) -> Result<Chosen> {
        let (count, integrands) = self.total.cross.shape();
        let paths: Vec<_> =
            (0..integrands).into_par_iter().map(|j| self.sparse_path(j, mixing, context)).collect::<Result<_>>()?;
        let coefficients = (0..=self.folds.len()).map(|k| Matrix::from_fn(count, integrands, |i, j| paths[j].1[k][i]));
        Ok(Chosen { coefficients: coefficients.collect(), strengths: paths.iter().map(|path| path.0).collect() })
    }

    fn sparse_path(&self, integrand: usize, mixing: f64, context: &Context) -> Result<(f64, Vec<Vec<f64>>)> {
        let mut fits: Vec<_> = self.skips().into_iter().map(|skipped| Descent::new(self, skipped, integrand)).collect();
        let snapshot = |fits: &[Descent<'_>]| fits.iter().map(|fit| fit.coefficients.clone()).collect::<Vec<_>>();
        // At this strength every coefficient is zero.
        let largest = self.total.cross.col(integrand).norm_max() / mixing;
        let mut best = (largest, snapshot(&fits));
        let mut least = 0.0;
        let mut idle = 0;
        for strength in (1..=60).map(|step| largest * 0.8f64.powi(step)) {
            fits.par_iter_mut().try_for_each(|fit| fit.descend(strength, mixing, context))?;
            let loss: f64 = fits.iter().zip(&self.folds).map(|(fit, fold)| fit.loss_on(fold)).sum();
            idle += 1;
            if loss < least {
                (best, least, idle) = ((strength, snapshot(&fits)), loss, 0);
            } else if idle >= PATIENCE {
                break;
            }
        }
        Ok(best)
    }
}

/// Coordinate descent with warm starts and an active set (Friedman, Hastie and Tibshirani, 2010).
struct Descent<'a> {
    objective: &'a Folded,
    skipped: Option<usize>,
    integrand: usize,
    coefficients: Vec<f64>,
    /// c − Gθ
    slopes: Vec<f64>,
    active: Vec<usize>,
}

impl<'a> Descent<'a> {
    /// How far the conditions for a minimum may be off, as a share of the penalty.
    const TOLERANCE: f64 = 1e-3;
    /// Any coefficients give a valid estimate, so a fit that converges slowly is cut short.
    const MOST_SWEEPS: usize = 500;

    fn new(objective: &'a Folded, skipped: Option<usize>, integrand: usize) -> Self {
        let mut slopes = objective.total.cross.col_as_slice(integrand).to_vec();
        skipped.iter().for_each(|&k| subtract(&mut slopes, 1.0, objective.folds[k].cross.col_as_slice(integrand)));
        Self { objective, skipped, integrand, coefficients: vec![0.0; slopes.len()], slopes, active: Vec::new() }
    }

    fn descend(&mut self, strength: f64, mixing: f64, context: &Context) -> Result<()> {
        let strength = strength * self.objective.share(self.skipped);
        let threshold = strength * mixing;
        let ridge = strength * (1.0 - mixing);
        let total = &self.objective.total.gram;
        let fold = self.skipped.map(|k| &self.objective.folds[k].gram);
        for round in 0..10 {
            let wants_in =
                |j: &usize| self.coefficients[*j] == 0.0 && self.slopes[*j].abs() > threshold * (1.0 + Self::TOLERANCE);
            if round > 0 && !(0..self.slopes.len()).any(|j| wants_in(&j)) {
                break;
            }
            self.active = (0..self.slopes.len()).filter(|j| self.coefficients[*j] != 0.0 || wants_in(j)).collect();
            let active = &self.active;
            let entry = |i: usize, j: usize| {
                total[(active[i], active[j])] - fold.map_or(0.0, |fold| fold[(active[i], active[j])])
            };
            let gram = Matrix::from_fn(active.len(), active.len(), entry);
            let (mut own, mut slopes): (Vec<f64>, Vec<f64>) =
                active.iter().map(|&j| (self.coefficients[j], self.slopes[j])).unzip();
            for _ in 0..Self::MOST_SWEEPS {
                context.advance(0.0)?;
                if sweep(&gram, &mut own, &mut slopes, threshold, ridge) <= Self::TOLERANCE * threshold {
                    break;
                }
            }
            for (&j, new) in active.iter().zip(own) {
                let change = new - std::mem::replace(&mut self.coefficients[j], new);
                subtract(&mut self.slopes, change, total.col_as_slice(j));
                fold.iter().for_each(|fold| subtract(&mut self.slopes, -change, fold.col_as_slice(j)));
            }
        }
        Ok(())
    }

    fn loss_on(&self, fold: &Quadratic) -> f64 {
        let times = |column: &[f64]| self.active.iter().map(|&i| self.coefficients[i] * column[i]).sum::<f64>();
        let quadratic: f64 = self.active.iter().map(|&j| self.coefficients[j] * times(fold.gram.col_as_slice(j))).sum();
        quadratic - 2.0 * times(fold.cross.col_as_slice(self.integrand))
    }
}

/// Minimises over each coefficient in turn, and returns the largest change in a slope's units.
fn sweep(gram: &Matrix, coefficients: &mut [f64], slopes: &mut [f64], threshold: f64, ridge: f64) -> f64 {
    let mut largest: f64 = 0.0;
    for (j, coefficient) in coefficients.iter_mut().enumerate() {
        let curvature = gram[(j, j)];
        let pull = slopes[j] + gram[(j, j)] * *coefficient;
        let new = if curvature > 1e-12 {
            (pull.abs() - threshold).max(0.0).copysign(pull) / (curvature + ridge)
        } else {
            0.0
        };
        let change = new - std::mem::replace(coefficient, new);
        subtract(slopes, change, gram.col_as_slice(j));
        largest = largest.max(change.abs() * curvature);
    }
    largest
}

fn subtract(target: &mut [f64], factor: f64, column: &[f64]) {
    if factor != 0.0 {
        vectorised(
            #[inline(always)]
            || target.iter_mut().zip(column).for_each(|(target, entry)| *target -= factor * entry),
        );
    }
}
