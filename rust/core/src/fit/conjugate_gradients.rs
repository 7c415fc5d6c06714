//! The interpolation system by block conjugate gradients, which never stores the kernel matrix.
//!
//! The matrix is scaled to a unit diagonal.

use super::preconditioner::{MOST_NEIGHBOURS, Preconditioner};
use super::{Interpolant, Knots};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::kernel::{PivotedFactor, SteinKernel};
use crate::linalg::{Cholesky, Matrix, View, add_product, orthonormalise, product, scale_rows, thin_qr};
use crate::simd::dot;

/// The relative residual at which the iteration stops.
const TARGET: f64 = 1e-7;
const MOST_ITERATIONS: usize = 1000;
/// A solve is refused if it is on course for more iterations than this, and for more work: about twenty minutes on two
/// cores. Its rate shows after a few.
const MANY_ITERATIONS: f64 = 150.0;
const MUCH_WORK: f64 = 8e13;
const TRIAL_ITERATIONS: usize = 8;
/// With more knots an iteration takes seconds, so the default ridge bounds the condition number, and with it their number.
const MANY_KNOTS: usize = 20_000;
const MOST_CONDITION: f64 = 25.0;
/// Random right-hand sides fill the block to this width. They cost little beside the kernel, and widen the search.
const LEAST_BLOCK: usize = 32;

pub(crate) struct Iterative {
    pub interpolant: Interpolant,
    pub ridge: f64,
    /// The rank of the preconditioner.
    pub rank: usize,
    pub iterations: usize,
    /// The largest relative residual of any right-hand side, computed afresh.
    pub residual: f64,
}

impl Iterative {
    /// The memory, in numbers, with `columns` in the basis and the values.
    pub fn storage(knots: usize, dimension: usize, columns: f64, rank: usize) -> f64 {
        (knots as f64 + 3.0 * rank as f64) * rank as f64
            + knots as f64
                * (6.0 * dimension as f64
                    + 2.0 * MOST_NEIGHBOURS.min(rank) as f64
                    + 20.0 * columns.max(LEAST_BLOCK as f64))
    }

    /// Rounding keeps the true residual somewhat above the one that the iteration tracks.
    pub fn has_converged(&self) -> bool {
        self.residual <= 10.0 * TARGET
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
        // The condition number is about len / rank times what is unexplained, over the ridge.
        let share = if len > MANY_KNOTS { len as f64 / rank.max(1) as f64 / MOST_CONDITION } else { 0.0 };
        let ridge = ridge.unwrap_or((share.clamp(1e-2, 1.0) * pivoted.unexplained).max(2e-12 * len as f64));
        let rank = pivoted.pivots.len();
        let block = LEAST_BLOCK.max(width + knots.values.ncols());
        let flops = (len as f64).powi(2) / 2.0 * SteinKernel::product_flops(&knots.points, block);
        let root = Preconditioner::new(kernel, &knots.points, &scale, pivoted, ridge, flops, context)?;
        let multiply = |vectors: View<'_>| {
            let mut scaled = vectors.to_owned();
            scale_rows(scaled.as_mut(), &scale);
            let mut image = kernel.multiply(&knots.points, scaled.as_ref(), context)?;
            scale_rows(image.as_mut(), &scale);
            Ok(image + vectors * ridge)
        };

        // Taking out the basis first keeps the estimate exact on it, however early the iteration stops.
        let mut basis = knots.basis.clone();
        let mut values = knots.values.clone();
        scale_rows(basis.as_mut(), &scale);
        scale_rows(values.as_mut(), &scale);
        let sizes: Vec<f64> = std::iter::repeat_n(1.0, width).chain(values.col_iter().map(|f| f.norm_l2())).collect();
        let to_given = orthonormalise(basis.as_mut(), context)?;
        let projections = product(basis.transpose(), values.as_ref());
        add_product(values.as_mut(), -1.0, basis.as_ref(), projections.as_ref());
        let mut rng = context.rng();
        let extra = LEAST_BLOCK.saturating_sub(sizes.len());
        let right = faer::concat![[basis, values, Matrix::from_fn(len, extra, |_, _| rng.f64() - 0.5)]];
        let (solved, iterations, residual) = iterate(&multiply, flops, &root, &right, &sizes, context)?;

        let (solved_basis, solved_values) = solved.get(.., ..sizes.len()).split_at_col(width);
        let normal = Cholesky::new(product(basis.transpose(), solved_basis), 1e-14, context)?;
        let fitted = normal.solve(product(basis.transpose(), solved_values).as_ref());
        let mut coefficients = solved_values.to_owned();
        add_product(coefficients.as_mut(), -1.0, solved_basis, fitted.as_ref());
        let norms = (0..values.ncols())
            .map(|j| dot(coefficients.col_as_slice(j), values.col_as_slice(j)).abs().sqrt())
            .collect();
        let intercept = normal.solve(to_given.get(..1, ..).transpose());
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
        Ok(Self { interpolant, ridge, rank, iterations, residual })
    }
}

/// The solution, the number of iterations, and the largest residual relative to `sizes`, of the columns that have one.
///
/// All right-hand sides share their search directions. The preconditioned residuals are kept as an orthonormal
/// matrix times a small one, so nothing breaks down when they become dependent (Dubrulle, 2001).
fn iterate(
    multiply: &impl Fn(View<'_>) -> Result<Matrix>,
    iteration_flops: f64,
    root: &Preconditioner,
    right: &Matrix,
    sizes: &[f64],
    context: &Context,
) -> Result<(Matrix, usize, f64)> {
    let worst = |residuals: &Matrix| {
        residuals
            .col_iter()
            .zip(sizes)
            .map(|(residual, size)| residual.norm_l2() / size.max(1e-300))
            .fold(0.0, f64::max)
    };
    let mut solution = Matrix::zeros(right.nrows(), right.ncols());
    let mut residuals = right.clone();
    let (mut orthonormal, mut amounts) = thin_qr(root.transposed_times(right.as_ref()));
    let mut directions = root.times(orthonormal.as_ref());
    let mut iterations = 0;
    let mut least = 1.0f64;
    let mut history = vec![amounts.norm_l2()];
    while least > TARGET && iterations < MOST_ITERATIONS {
        context.set_progress(least.ln() / TARGET.ln());
        let images = multiply(directions.as_ref())?;
        let curvature = Cholesky::new(product(directions.transpose(), images.as_ref()), 1e-15, context)?;
        if curvature.has_dropped() {
            // To working precision the matrix is singular.
            break;
        }
        let steps = curvature.solve(amounts.as_ref());
        add_product(solution.as_mut(), 1.0, directions.as_ref(), steps.as_ref());
        add_product(residuals.as_mut(), -1.0, images.as_ref(), steps.as_ref());
        let change = curvature.solve(root.transposed_times(images.as_ref()).transpose());
        let (next, shrinkage) = thin_qr(orthonormal - change.transpose());
        directions = root.times(next.as_ref()) + product(directions.as_ref(), shrinkage.transpose());
        (orthonormal, amounts) = (next, product(shrinkage.as_ref(), amounts.as_ref()));
        (iterations, least) = (iterations + 1, least.min(worst(&residuals)));
        history.push(amounts.norm_l2());
        if least > TARGET {
            require_progress(&history, iteration_flops)?;
        }
    }
    let residual = worst(&(right - multiply(solution.as_ref())?));
    Ok((solution, iterations, residual))
}

/// Refuses a hopeless solve, from the `history` of the preconditioned residuals' norm, which falls geometrically.
fn require_progress(history: &[f64], iteration_flops: f64) -> Result<()> {
    let done = history.len() - 1;
    if done != TRIAL_ITERATIONS {
        return Ok(());
    }
    let rate = (history[done] / history[0]).ln() / done as f64;
    let needed = if rate < 0.0 { TARGET.ln() / rate } else { f64::INFINITY }.min(MOST_ITERATIONS as f64);
    if needed <= MANY_ITERATIONS || needed * iteration_flops <= MUCH_WORK {
        return Ok(());
    }
    Err(Error::Input(format!(
        "solver=\"iterative\" is on course for {needed:.0} or more passes over all pairs of draws, since `ridge` is too \
         small for a preconditioner of this `rank`. Raise either, leave `ridge` out, or use solver=\"low_rank\"."
    )))
}

#[test]
fn only_a_solve_that_is_both_slow_and_large_is_refused() {
    let history = |factor: f64| (0..=TRIAL_ITERATIONS).map(|k| factor.powi(k as i32)).collect::<Vec<_>>();
    assert!(require_progress(&history(0.8), 1e13).is_ok());
    assert!(require_progress(&history(1.01), 1e10).is_ok());
    assert!(require_progress(&history(0.97), 4e11).is_err_and(|error| error.to_string().contains("529 or more")));
    assert!(require_progress(&history(1.01), 4e11).is_err());
}
