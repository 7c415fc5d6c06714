//! Solving normal equations for several ridges, and for several leading parts of one design.

use rayon::prelude::*;

use super::normal_equations::NormalEquations;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, Orthogonaliser, View};

/// The least ridge on a penalised column, as a share of its squared norm. Below it, rounding decides the fit.
pub(super) const LEAST_RIDGE: f64 = 1e-13;

/// A fit on the first `width` columns of the design.
#[derive(Debug, Clone, Copy, PartialEq)]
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

    pub fn ridges(&self) -> Vec<f64> {
        let mut ridges: Vec<f64> = self.models.iter().map(|model| model.ridge).collect();
        ridges.sort_by(f64::total_cmp);
        ridges.dedup();
        ridges
    }

    /// Each model's solution, from one factorisation for each ridge.
    pub fn solve(
        &self,
        sums: &NormalEquations,
        mapping: Option<&Orthogonaliser>,
        context: &Context,
    ) -> Result<Vec<Solution>> {
        self.factor(&sums.gram, mapping.is_some(), context)?.solve(&self.models, sums.cross.as_ref(), mapping, context)
    }

    /// The part of that which does not depend on the values. An orthogonaliser's `gram` `is_mapped`.
    pub(super) fn factor(&self, gram: &Matrix, is_mapped: bool, context: &Context) -> Result<Factors> {
        let factor = |ridge: f64| {
            let widest = widest(&self.models, ridge).unwrap_or(1);
            let gram = self.penalised(gram.get(..widest, ..widest).to_owned(), ridge);
            let factor = match is_mapped {
                true => Orthogonaliser::factor(gram, context)?,
                false => Cholesky::new(gram, LEAST_RIDGE / 10.0, context)?,
            };
            Ok((ridge, factor))
        };
        self.ridges().into_par_iter().map(factor).collect::<Result<_>>().map(Factors)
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

/// One model's coefficients.
pub(crate) struct Solution {
    pub coefficients: Matrix,
    /// The number of columns that others made redundant.
    pub collinear: usize,
}

/// Each ridge, with the factor of its penalised Gram matrix.
pub(super) struct Factors(Vec<(f64, Cholesky)>);

impl Factors {
    pub fn of(&self, model: Model) -> &Cholesky {
        &self.0.iter().find(|(ridge, _)| *ridge == model.ridge).expect("each ridge was factored").1
    }

    /// For any of the `models` that were factored, and the products `cross` of the design with the values.
    pub fn solve(
        &self,
        models: &[Model],
        cross: View<'_>,
        mapping: Option<&Orthogonaliser>,
        context: &Context,
    ) -> Result<Vec<Solution>> {
        let solve_ridge = |(ridge, factor): &(f64, Cholesky)| {
            let Some(widest) = widest(models, *ridge) else { return Ok(Vec::new()) };
            let mut rotated = cross.get(..widest, ..).to_owned();
            factor.forward(rotated.as_mut());
            let solve_model = |(index, model): (usize, &Model)| {
                context.advance(0.0)?;
                let mut coefficients = rotated.get(..model.width, ..).to_owned();
                factor.backward(coefficients.as_mut());
                mapping.iter().for_each(|mapping| mapping.restore(coefficients.as_mut()));
                let collinear = (0..model.width).filter(|&j| factor.is_dropped(j)).count();
                Ok((index, Solution { coefficients, collinear }))
            };
            models.iter().enumerate().filter(|(_, model)| model.ridge == *ridge).map(solve_model).collect()
        };
        let by_ridge: Vec<Vec<_>> = self.0.par_iter().map(solve_ridge).collect::<Result<_>>()?;
        let mut solved: Vec<_> = by_ridge.into_iter().flatten().collect();
        solved.sort_by_key(|&(index, _)| index);
        Ok(solved.into_iter().map(|(_, solution)| solution).collect())
    }
}

fn widest(models: &[Model], ridge: f64) -> Option<usize> {
    models.iter().filter(|model| model.ridge == ridge).map(|model| model.width).max()
}
