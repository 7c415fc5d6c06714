//! Arithmetic on columns, and least squares in double precision.

use crate::context::Context;
use crate::data::centre_and_spread;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, View, gram};
use crate::simd::{dot, vectorised};

/// A column of which less than this share is new gets no coefficient. Rounding in normal equations is not far below.
pub(super) const REDUNDANT: f64 = 1e-13;

#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    pub mean: f64,
    pub sd: f64,
}

impl Spread {
    pub fn of(column: &[f64]) -> Self {
        let (mean, sd) = centre_and_spread(column);
        Self { mean, sd: sd.unwrap_or(1.0) }
    }

    pub fn standardised(self, column: &[f64]) -> Vec<f64> {
        column.iter().map(|x| (x - self.mean) / self.sd).collect()
    }
}

pub(super) fn sigmoid(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

pub(super) fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

pub(super) fn add(sum: &mut [f64], factor: f64, column: &[f64]) {
    vectorised(
        #[inline(always)]
        || sum.iter_mut().zip(column).for_each(|(sum, entry)| *sum += factor * entry),
    );
}

pub(super) fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

pub(super) fn mean(column: &[f64]) -> f64 {
    column.iter().sum::<f64>() / column.len() as f64
}

pub(super) fn mean_square(column: &[f64]) -> f64 {
    dot(column, column) / column.len() as f64
}

/// There is at least one column.
pub(super) fn matrix<C: AsRef<[f64]>>(columns: &[C]) -> Matrix {
    let mut matrix = Matrix::zeros(columns[0].as_ref().len(), columns.len());
    columns.iter().enumerate().for_each(|(j, column)| matrix.col_as_slice_mut(j).copy_from_slice(column.as_ref()));
    matrix
}

pub(super) fn as_column(column: &[f64]) -> View<'_> {
    View::from_column_major_slice(column, column.len(), 1)
}

/// A design matrix, ready for any number of responses.
pub(super) struct LeastSquares {
    pub design: Matrix,
    factor: Cholesky,
}

impl LeastSquares {
    pub fn new(design: Matrix, context: &Context) -> Result<Self> {
        Ok(Self { factor: Cholesky::new(gram(design.as_ref()), REDUNDANT, context)?, design })
    }

    pub fn coefficients(&self, response: &[f64]) -> Vec<f64> {
        let sums = Matrix::from_fn(self.design.ncols(), 1, |j, _| {
            vectorised(
                #[inline(always)]
                || dot(self.design.col_as_slice(j), response),
            )
        });
        self.factor.solve(sums.as_ref()).col_as_slice(0).to_vec()
    }

    /// What these `coefficients` leave of the `response`.
    pub fn less(&self, response: &[f64], coefficients: &[f64]) -> Vec<f64> {
        let mut residual = response.to_vec();
        coefficients.iter().enumerate().for_each(|(j, slope)| add(&mut residual, -slope, self.design.col_as_slice(j)));
        residual
    }

    pub fn residual(&self, response: &[f64]) -> Vec<f64> {
        self.less(response, &self.coefficients(response))
    }

    /// Orthonormal columns with the design's span.
    pub fn into_basis(mut self) -> Matrix {
        self.factor.forward(self.design.as_mut().transpose_mut());
        self.design
    }
}
