//! Solving normal equations for several ridges, and for several leading parts of one design.

use rayon::prelude::*;

use super::normal_equations::NormalEquations;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, Orthogonaliser};

/// The least ridge on a penalised column, as a share of its squared norm. Below it, rounding decides the fit.
pub(super) const LEAST_RIDGE: f64 = 1e-13;

/// A fit on the first `width` columns of the design.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Model {
    pub width: usize,
    pub ridge: f64,
}

/// What a model's ridge multiplies. The first `free` columns are not penalised.
pub(crate) enum Penalty {
    /// Nothing: plain least squares, as accurate as by a QR factorisation.
    None,
    /// Σ (cⱼ |column j|)²
    Columns { free: usize },
    /// cᵀ `matrix` c
    Quadratic { free: usize, matrix: Matrix },
}

pub(crate) struct Nested {
    pub penalty: Penalty,
    pub models: Vec<Model>,
}

impl Nested {
    pub fn one(penalty: Penalty, width: usize, ridge: f64) -> Self {
        Self { penalty, models: vec![Model { width, ridge }] }
    }

    pub(super) fn ridges(&self) -> Vec<f64> {
        let mut ridges: Vec<f64> = self.models.iter().map(|model| model.ridge).collect();
        ridges.sort_by(f64::total_cmp);
        ridges.dedup();
        ridges
    }

    /// Each model's coefficients and number of collinear columns, from one factorisation for each ridge.
    pub fn solve(
        &self,
        sums: &NormalEquations,
        mapping: Option<&Orthogonaliser>,
        context: &Context,
    ) -> Result<Vec<(Matrix, usize)>> {
        let solve_ridge = |ridge: f64| {
            let models = || self.models.iter().enumerate().filter(|(_, model)| model.ridge == ridge);
            let widest = models().map(|(_, model)| model.width).max().unwrap_or(1);
            let gram = self.penalised(sums.gram.get(..widest, ..widest).to_owned(), ridge);
            let factor = match mapping {
                Some(_) => Orthogonaliser::factor(gram, context)?,
                None => Cholesky::new(gram, LEAST_RIDGE / 10.0, context)?,
            };
            let mut rotated = sums.cross.get(..widest, ..).to_owned();
            factor.forward(rotated.as_mut());
            let solve_model = |(index, model): (usize, &Model)| {
                context.advance(0.0)?;
                let mut coefficients = rotated.get(..model.width, ..).to_owned();
                factor.backward(coefficients.as_mut());
                mapping.iter().for_each(|mapping| mapping.restore(coefficients.as_mut()));
                Ok((index, (coefficients, (0..model.width).filter(|&j| factor.is_dropped(j)).count())))
            };
            models().map(solve_model).collect::<Result<Vec<_>>>()
        };
        let by_ridge: Vec<_> = self.ridges().into_par_iter().map(solve_ridge).collect::<Result<_>>()?;
        let mut solved: Vec<_> = by_ridge.into_iter().flatten().collect();
        solved.sort_by_key(|&(index, _)| index);
        Ok(solved.into_iter().map(|(_, solution)| solution).collect())
    }

    fn penalised(&self, mut gram: Matrix, ridge: f64) -> Matrix {
        let width = gram.nrows();
        match &self.penalty {
            Penalty::None => {}
            Penalty::Columns { free } => (*free..width).for_each(|j| gram[(j, j)] *= 1.0 + ridge.max(LEAST_RIDGE)),
            Penalty::Quadratic { free, matrix } => {
                for j in *free..width {
                    gram[(j, j)] *= 1.0 + LEAST_RIDGE;
                    let entries =
                        gram.col_as_slice_mut(j)[j..].iter_mut().zip(&matrix.col_as_slice(j - free)[j - free..]);
                    entries.for_each(|(entry, penalty)| *entry += ridge * penalty);
                }
            }
        }
        gram
    }
}
