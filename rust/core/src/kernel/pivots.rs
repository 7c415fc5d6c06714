//! Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022), a block of pivots at a time.

use rayon::prelude::*;

use super::{Points, SteinKernel};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, ReborrowMut, add_product, row_chunks, scale_columns, scale_rows, take_rows};
use crate::split::blocks;

const BLOCK: usize = 64;
/// A pivot must leave this much of its unit diagonal entry unexplained.
const LEAST_PIVOT: f64 = 1e-12;

/// A low-rank approximation F Fᵀ of a kernel matrix that is scaled to a unit diagonal.
pub(crate) struct PivotedFactor {
    /// Fᵀ, so that each point has its entries together.
    pub transposed: Matrix,
    /// The mean diagonal entry that F Fᵀ leaves unexplained.
    pub unexplained: f64,
    pub pivots: Vec<usize>,
}

impl PivotedFactor {
    /// `scale` holds k₀(x, x)^−½. The rank is lower than asked for if nothing is left to explain.
    pub fn new(kernel: &SteinKernel, points: &Points, scale: &[f64], rank: usize, context: &Context) -> Result<Self> {
        let n = points.len();
        // Touching all of its memory at once would take too long to interrupt.
        let mut factor = Matrix::with_capacity(rank, n);
        for some in blocks(0..n, 1024) {
            factor.resize_with(rank, some.end, |_, _| 0.0);
            context.advance(0.0)?;
        }
        let mut pivots = Vec::new();
        let mut unexplained = vec![1.0; n];
        let mut rng = context.rng();
        while pivots.len() < rank {
            let done = pivots.len();
            let proposed = propose(&unexplained, BLOCK.min(rank - pivots.len()), &mut rng);
            if proposed.is_empty() {
                break;
            }
            let chosen = points.select(&proposed);
            let known = Matrix::from_fn(done, proposed.len(), |k, j| factor[(k, proposed[j])]);
            let mut columns = Matrix::zeros(n, proposed.len());
            row_chunks(columns.as_mut(), 1024).into_par_iter().try_for_each(|(first, mut part)| {
                let rows = first..first + part.nrows();
                kernel.fill((points, first), (&chosen, 0), part.rb_mut())?;
                scale_rows(part.rb_mut(), &scale[rows.clone()]);
                scale_columns(part.rb_mut(), &proposed.iter().map(|&pivot| scale[pivot]).collect::<Vec<_>>());
                add_product(part, -1.0, factor.get(..done, rows.clone()).transpose(), known.as_ref());
                context.advance(2.0 * (rows.len() * done * proposed.len()) as f64)
            })?;
            // Proposals of one block do not see each other, so some repeat another's information.
            let typical = proposed.iter().map(|&i| unexplained[i]).sum::<f64>() / proposed.len() as f64;
            let tolerance = LEAST_PIVOT.max(1e-3 * typical);
            let block = Cholesky::unscaled(take_rows(columns.as_ref(), &proposed), tolerance, context)?;
            block.forward(columns.as_mut().transpose_mut());
            let kept: Vec<usize> = (0..proposed.len()).filter(|&j| !block.is_dropped(j)).collect();
            for (i, left) in unexplained.iter_mut().enumerate() {
                for (entry, &j) in factor.col_as_slice_mut(i)[done..].iter_mut().zip(&kept) {
                    *entry = columns[(i, j)];
                    *left -= *entry * *entry;
                }
            }
            pivots.extend(kept.iter().map(|&j| proposed[j]));
            if pivots.len() == done {
                break;
            }
        }

        let unexplained = unexplained.iter().map(|left| left.max(0.0)).sum::<f64>() / n as f64;
        factor.truncate(pivots.len(), n);
        Ok(Self { transposed: factor, unexplained, pivots })
    }
}

/// Up to `count` different indices, drawn in proportion to what is unexplained.
fn propose(unexplained: &[f64], count: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
    // The first arrivals of exponential clocks are a weighted sample without replacement.
    let open = unexplained.iter().enumerate().filter(|&(_, &left)| left > LEAST_PIVOT);
    let mut clocks: Vec<(f64, usize)> = open.map(|(i, left)| (-(1.0 - rng.f64()).ln() / left, i)).collect();
    clocks.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    clocks.iter().take(count).map(|&(_, i)| i).collect()
}
