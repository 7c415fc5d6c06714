//! Minimum-norm interpolation by a Stein kernel beside a basis (Oates and others, 2017; South and others, 2022).
//!
//! With K = L Lᵀ and the basis P, this is least squares of L⁻¹F on L⁻¹P = Q R.

use super::Knots;
use crate::context::Context;
use crate::error::Result;
use crate::kernel::SteinKernel;
use crate::linalg::{Matrix, PackedCholesky, View, ViewMut, add_product, orthonormalise, product, row_to_vec};

/// The function P β + K a, for each integrand.
pub(crate) struct Interpolant {
    /// β; its first row is the estimate.
    pub basis: Matrix,
    /// a
    pub kernel: Matrix,
    /// √(aᵀKa)
    pub norms: Vec<f64>,
    /// The weight of each knot in the estimate.
    pub weights: Vec<f64>,
    /// The first column of (PᵀK⁻¹P)⁻¹. Its first entry is wᵀKw, the squared kernel Stein discrepancy.
    pub intercept_covariances: Vec<f64>,
}

impl Interpolant {
    pub fn means(&self) -> Vec<f64> {
        row_to_vec(self.basis.as_ref(), 0)
    }

    /// β, padded with zeros to `width` rows, above a.
    pub fn coefficients(&self, width: usize) -> Matrix {
        let mut all = Matrix::zeros(width + self.kernel.nrows(), self.kernel.ncols());
        all.get_mut(..self.basis.nrows(), ..).copy_from(&self.basis);
        all.get_mut(width.., ..).copy_from(&self.kernel);
        all
    }

    /// Puts the constant in the kernel, as 1 + k₀, rather than in the basis. That shrinks it towards `origins`.
    pub fn shrink_towards(&mut self, origins: &[f64]) {
        let spread = 1.0 + self.intercept_covariances[0];
        for (j, origin) in origins.iter().enumerate() {
            let pull = (self.basis[(0, j)] - origin) / spread;
            self.basis
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(&self.intercept_covariances)
                .for_each(|(b, c)| *b -= pull * c);
            self.kernel.col_as_slice_mut(j).iter_mut().zip(&self.weights).for_each(|(a, w)| *a += pull * w);
            self.norms[j] = self.norms[j].hypot(pull * self.intercept_covariances[0].sqrt());
        }
        self.weights.iter_mut().for_each(|weight| *weight /= spread);
        self.intercept_covariances.iter_mut().for_each(|covariance| *covariance /= spread);
    }
}

/// One factorisation, which serves every integrand, fold and leading part of the basis.
pub(crate) struct Factored {
    pub(super) cholesky: PackedCholesky,
    pub(super) q: Matrix,
    pub(super) r_inverse: Matrix,
}

impl Factored {
    /// The memory for `knots` draws in `dimension` coordinates, with `columns` in the basis and the values.
    pub fn storage(knots: usize, dimension: usize, columns: f64, holds_out: bool) -> f64 {
        let per_knot = 6.0 * (dimension as f64 + columns)
            + if holds_out { 2.0 * super::leave_out::fold_len(knots) as f64 } else { 0.0 };
        PackedCholesky::storage(knots) + knots as f64 * per_knot
    }

    pub fn flops(knots: usize, columns: f64, holds_out: bool) -> f64 {
        let knots = knots as f64;
        let passes = if holds_out { 2.3 } else { 1.0 };
        passes * knots.powi(3) / 3.0 + 2.0 * knots * knots * columns
    }

    /// Factors K + ridge · diag(K).
    pub fn new(kernel: &SteinKernel, knots: &Knots, ridge: f64, context: &Context) -> Result<Self> {
        let points = &knots.points;
        Self::of_matrix(|row, column, out| kernel.fill((points, row), (points, column), out), knots, ridge, context)
    }

    /// The same, for the K of which `block(first_row, first_column, out)` writes any part.
    pub(super) fn of_matrix(
        block: impl Fn(usize, usize, ViewMut<'_>) -> Result<()> + Sync,
        knots: &Knots,
        ridge: f64,
        context: &Context,
    ) -> Result<Self> {
        let fill = |row: usize, column: usize, out: ViewMut<'_>| {
            crate::linalg::row_chunks(out, 512).into_iter().try_for_each(|(offset, part)| {
                context.advance(0.0)?;
                block(row + offset, column, part)
            })
        };
        let cholesky = PackedCholesky::new(knots.len(), ridge, &fill, context)?;
        let mut q = knots.basis.clone();
        cholesky.forward(q.as_mut(), context)?;
        let r_inverse = orthonormalise(q.as_mut(), context)?;
        Ok(Self { cholesky, q, r_inverse })
    }

    /// What had to be added to the ridge, as a share of the diagonal.
    pub fn jitter(&self) -> f64 {
        self.cholesky.jitter
    }

    /// The interpolants of `values` with the first `width` columns of the basis, for each of `widths`.
    pub fn solve(&self, values: View<'_>, widths: &[usize], context: &Context) -> Result<Vec<Interpolant>> {
        let (len, count) = values.shape();
        let mut rotated = values.to_owned();
        self.cholesky.forward(rotated.as_mut(), context)?;
        let projections = product(self.q.transpose(), rotated.as_ref());
        let solve_width = |&width: &usize| {
            let q = self.q.get(.., ..width);
            let r_inverse = self.r_inverse.get(..width, ..width);
            let projections = projections.get(..width, ..);
            let intercept = r_inverse.get(..1, ..).transpose();
            // The weights ride along as one more column.
            let mut solved = Matrix::zeros(len, count + 1);
            let (mut residuals, weights) = solved.as_mut().split_at_col_mut(count);
            residuals.copy_from(&rotated);
            add_product(residuals, -1.0, q, projections);
            add_product(weights, 1.0, q, intercept);
            let norms = (0..count).map(|j| solved.col(j).norm_l2()).collect();
            self.cholesky.backward(solved.as_mut(), context)?;
            let weights = solved.col_as_slice(count).to_vec();
            solved.truncate(len, count);
            let intercept_covariances = product(r_inverse, intercept).col_as_slice(0).to_vec();
            Ok(Interpolant {
                basis: product(r_inverse, projections),
                kernel: solved,
                norms,
                weights,
                intercept_covariances,
            })
        };
        widths.iter().map(solve_width).collect()
    }
}
