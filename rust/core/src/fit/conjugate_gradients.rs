//! The interpolation system by block conjugate gradients, which never stores the kernel matrix.
//!
//! The matrix is scaled to a unit diagonal, and preconditioned by a randomly pivoted Cholesky factor.

use super::{Interpolant, Knots};
use crate::context::Context;
use crate::error::Result;
use crate::kernel::{PivotedFactor, SteinKernel};
use crate::linalg::{
    Cholesky, Matrix, View, add_gram, add_product, first_unit_vector, orthonormalise, product, scale_rows,
};
use crate::simd::dot;
use crate::split::blocks;

pub(crate) struct Iterative {
    pub interpolant: Interpolant,
    pub ridge: f64,
    /// The rank of the preconditioner.
    pub rank: usize,
    pub iterations: usize,
    /// The largest relative residual of any right-hand side.
    pub residual: f64,
}

impl Iterative {
    pub const TOLERANCE: f64 = 1e-7;
    const MOST_ITERATIONS: usize = 1000;

    /// The memory, in numbers, with `columns` in the basis and the values.
    pub fn storage(knots: usize, dimension: usize, columns: f64, rank: usize) -> f64 {
        (knots as f64 + 2.0 * rank as f64) * rank as f64
            + knots as f64 * (6.0 * dimension as f64 + 24.0 * columns + 80.0)
    }

    /// Solves with K + ridge · diag(K). The default ridge is the least that the preconditioner copes with quickly.
    pub fn solve(
        kernel: &SteinKernel,
        knots: &Knots,
        ridge: Option<f64>,
        rank: usize,
        context: &Context,
    ) -> Result<Self> {
        let (len, width) = knots.basis.shape();
        let scale: Vec<f64> = kernel.diagonal(&knots.points)?.iter().map(|entry| entry.sqrt().recip()).collect();
        context.expect(len as f64 * (rank * rank) as f64 * 2.0);
        let pivoted = PivotedFactor::new(kernel, &knots.points, &scale, rank.min(len), context)?;
        let ridge = ridge.unwrap_or((1e-2 * pivoted.unexplained).max(1e-10));
        let preconditioner = Preconditioner::new(pivoted.factor, (ridge + pivoted.unexplained).max(1e-11), context)?;
        let multiply = |vectors: View<'_>| {
            let mut scaled = vectors.to_owned();
            scale_rows(scaled.as_mut(), &scale);
            let mut image = kernel.multiply(&knots.points, scaled.as_ref(), context)?;
            scale_rows(image.as_mut(), &scale);
            Ok(image + vectors * ridge)
        };

        // Taking out the basis first keeps the estimate exact on it, however early the iteration stops.
        let (mut basis, mut values) = (knots.basis.clone(), knots.values.clone());
        scale_rows(basis.as_mut(), &scale);
        scale_rows(values.as_mut(), &scale);
        let to_given = orthonormalise(basis.as_mut(), context)?;
        let projections = product(basis.transpose(), values.as_ref());
        add_product(values.as_mut(), -1.0, basis.as_ref(), projections.as_ref());
        let right = faer::concat![[basis, values]];
        let (solved, iterations, residual) = iterate(&multiply, &preconditioner, &right, context)?;

        let (solved_basis, solved_values) = solved.as_ref().split_at_col(width);
        let normal = Cholesky::new(product(basis.transpose(), solved_basis), 1e-14, context)?;
        let fitted = normal.solve(product(basis.transpose(), solved_values).as_ref());
        let mut coefficients = solved_values.to_owned();
        add_product(coefficients.as_mut(), -1.0, solved_basis, fitted.as_ref());
        let norms = (0..values.ncols())
            .map(|j| dot(coefficients.col_as_slice(j), values.col_as_slice(j)).abs().sqrt())
            .collect();
        let intercept = normal.solve(product(to_given.transpose(), first_unit_vector(width).as_ref()).as_ref());
        let mut weights = product(solved_basis, intercept.as_ref());
        scale_rows(coefficients.as_mut(), &scale);
        scale_rows(weights.as_mut(), &scale);
        let interpolant = Interpolant {
            basis: product(to_given.as_ref(), (fitted + projections).as_ref()),
            kernel: coefficients,
            norms,
            weights: weights.col_as_slice(0).to_vec(),
            intercept_covariances: product(to_given.as_ref(), intercept.as_ref()).col_as_slice(0).to_vec(),
        };
        Ok(Self { interpolant, ridge, rank: preconditioner.factor.ncols(), iterations, residual })
    }
}

/// The solution, the number of iterations and the true relative residual.
///
/// All right-hand sides share their search directions. Those are orthonormalised, and dropped when they become
/// redundant, which is what keeps the block method from breaking down (Ji and Li, 2017).
fn iterate(
    multiply: &impl Fn(View<'_>) -> Result<Matrix>,
    preconditioner: &Preconditioner,
    right: &Matrix,
    context: &Context,
) -> Result<(Matrix, usize, f64)> {
    let norms: Vec<f64> = right.col_iter().map(|column| column.norm_l2().max(f64::MIN_POSITIVE)).collect();
    let worst =
        |residuals: &Matrix| residuals.col_iter().zip(&norms).map(|(r, norm)| r.norm_l2() / norm).fold(0.0, f64::max);
    let (mut solution, mut residuals) = (Matrix::zeros(right.nrows(), right.ncols()), right.clone());
    let (mut directions, mut iterations, mut least) = (preconditioner.solve(right.as_ref()), 0, 1.0f64);
    while worst(&residuals) > Iterative::TOLERANCE / 2.0 && iterations < Iterative::MOST_ITERATIONS {
        least = least.min(worst(&residuals));
        context.set_progress(least.ln() / Iterative::TOLERANCE.ln());
        orthonormalise(directions.as_mut(), context)?;
        let kept: Vec<usize> = (0..directions.ncols()).filter(|&j| directions.col(j).norm_l2() > 0.5).collect();
        let basis = Matrix::from_fn(right.nrows(), kept.len(), |i, j| directions[(i, kept[j])]);
        let images = multiply(basis.as_ref())?;
        let curvature = Cholesky::new(product(basis.transpose(), images.as_ref()), 1e-14, context)?;
        let steps = curvature.solve(product(basis.transpose(), residuals.as_ref()).as_ref());
        add_product(solution.as_mut(), 1.0, basis.as_ref(), steps.as_ref());
        add_product(residuals.as_mut(), -1.0, images.as_ref(), steps.as_ref());
        directions = preconditioner.solve(residuals.as_ref());
        let overlaps = curvature.solve(product(images.transpose(), directions.as_ref()).as_ref());
        add_product(directions.as_mut(), -1.0, basis.as_ref(), overlaps.as_ref());
        iterations += 1;
    }
    let residual = worst(&(right - multiply(solution.as_ref())?));
    Ok((solution, iterations, residual))
}

/// A multiple of (F Fᵀ + shift · I)⁻¹, by Woodbury's identity.
struct Preconditioner {
    factor: Matrix,
    inner: Cholesky,
}

impl Preconditioner {
    fn new(factor: Matrix, shift: f64, context: &Context) -> Result<Self> {
        let mut inner = Matrix::identity(factor.ncols(), factor.ncols()) * shift;
        for rows in blocks(0..factor.nrows(), 512) {
            add_gram(inner.as_mut(), 1.0, factor.get(rows.clone(), ..));
            context.advance((rows.len() * factor.ncols().pow(2)) as f64)?;
        }
        Ok(Self { inner: Cholesky::new(inner, 1e-16, context)?, factor })
    }

    fn solve(&self, vectors: View<'_>) -> Matrix {
        let explained = self.inner.solve(product(self.factor.transpose(), vectors).as_ref());
        let mut rest = vectors.to_owned();
        add_product(rest.as_mut(), -1.0, self.factor.as_ref(), explained.as_ref());
        rest
    }
}
