//! A square root of an approximate inverse of a kernel matrix with a unit diagonal, plus a ridge.
//!
//! A pivoted Cholesky factor F takes the smooth part. What that leaves is local, so its inverse is nearly WᵀW for a
//! sparse triangular W, whose row for each point regresses it on a few earlier ones (Zhao, Xu, Huang,
//! Chow and Xi, 2024). Then (FFᵀ + (WᵀW)⁻¹)⁻¹ = Wᵀ (I + GGᵀ)⁻¹ W, with G = WF.

use rayon::prelude::*;

use crate::context::Context;
use crate::error::Result;
use crate::kernel::{PivotedFactor, Points, SteinKernel};
use crate::linalg::{Cholesky, InverseRoot, Matrix, View, add_gram, column_mut, product, with_scratch};
use crate::split::blocks;

/// More would cost more than the iterations that they save.
pub(super) const MOST_NEIGHBOURS: usize = 96;
/// The iterations whose work may go into the neighbours' regressions.
const AFFORDABLE_ITERATIONS: f64 = 8.0;
/// Unless what F leaves is this many times the ridge, a multiple of the identity serves as well as W, or better.
const LEAST_EXCESS: f64 = 8.0;
/// The points whose rows are found side by side.
const WAVE: usize = 256;

/// One row of W. Its last member is the point itself.
struct Row {
    members: Vec<usize>,
    weights: Vec<f64>,
}

pub(super) struct Preconditioner {
    rows: Vec<Row>,
    smooth: InverseRoot,
}

impl Preconditioner {
    /// `scale` gives the kernel's matrix its unit diagonal. One product with that takes `iteration_flops`.
    pub fn new(
        kernel: &SteinKernel,
        points: &Points,
        scale: &[f64],
        PivotedFactor { transposed: mut factor, unexplained, .. }: PivotedFactor,
        ridge: f64,
        iteration_flops: f64,
        context: &Context,
    ) -> Result<Self> {
        let (rank, len) = factor.shape();
        let ridge = ridge.max(1e-14 * len as f64);
        let affordable = (AFFORDABLE_ITERATIONS * iteration_flops / (len * rank.max(1)) as f64).sqrt() as usize;
        if rank == 0 || unexplained < LEAST_EXCESS * ridge {
            let weight = (ridge + unexplained).sqrt().recip();
            let rows = (0..len).map(|point| Row { members: vec![point], weights: vec![weight] }).collect();
            factor *= weight;
            return Ok(Self { rows, smooth: InverseRoot::new(factor, context)? });
        }
        let count = affordable.min(MOST_NEIGHBOURS).min(rank);
        context.expect(iteration_flops + (len * rank * (count * count + rank)) as f64);
        let mut neighbours = kernel.earlier_neighbours((points, scale), count, context)?;

        // A point's row needs F at earlier points only, so from the last point on G can take the place of F.
        let mut rows = Vec::with_capacity(len);
        for wave in blocks(0..len, WAVE).collect::<Vec<_>>().into_iter().rev() {
            let regress = |(mut members, point): (Vec<usize>, usize)| {
                members.reserve_exact(1);
                members.push(point);
                context.advance((members.len().pow(2) * rank) as f64)?;
                Row::new(kernel, points, scale, members, &factor, ridge, context)
            };
            let own = neighbours.split_off(wave.start).into_par_iter().zip(wave.clone());
            let found: Vec<(Row, Matrix)> = own.map(regress).collect::<Result<_>>()?;
            for (point, (row, image)) in wave.zip(found).rev() {
                factor.col_mut(point).copy_from(image.col(0));
                rows.push(row);
            }
        }
        rows.reverse();
        Ok(Self { rows, smooth: InverseRoot::new(factor, context)? })
    }

    pub fn times(&self, vectors: View<'_>) -> Matrix {
        let inner = self.smooth.times(vectors);
        let mut image = Matrix::zeros(vectors.nrows(), vectors.ncols());
        for j in 0..vectors.ncols() {
            let out = image.col_as_slice_mut(j);
            for (Row { members, weights }, entry) in self.rows.iter().zip(inner.col_as_slice(j)) {
                members.iter().zip(weights).for_each(|(&member, weight)| out[member] += weight * entry);
            }
        }
        image
    }

    pub fn transposed_times(&self, vectors: View<'_>) -> Matrix {
        let entry = |i: usize, j: usize| {
            let Row { members, weights } = &self.rows[i];
            members.iter().zip(weights).map(|(&member, weight)| weight * vectors[(member, j)]).sum()
        };
        self.smooth.transposed_times(Matrix::from_fn(vectors.nrows(), vectors.ncols(), entry).as_ref())
    }
}

impl Row {
    /// With its row of G, as a column. `factor` is Fᵀ.
    fn new(
        kernel: &SteinKernel,
        points: &Points,
        scale: &[f64],
        members: Vec<usize>,
        factor: &Matrix,
        ridge: f64,
        context: &Context,
    ) -> Result<(Self, Matrix)> {
        let size = members.len();
        let own = points.select(&members);
        let mut left = Matrix::zeros(size, size);
        kernel.fill((&own, 0), (&own, 0), left.as_mut())?;
        for (j, &member) in members.iter().enumerate() {
            let column = left.col_as_slice_mut(j);
            column.iter_mut().zip(&members).for_each(|(entry, &other)| *entry *= scale[member] * scale[other]);
            column[j] += ridge;
        }
        with_scratch(factor.nrows(), size, |mut smooth| {
            for (j, &member) in members.iter().enumerate() {
                column_mut(smooth.as_mut(), j).copy_from_slice(factor.col_as_slice(member));
            }
            add_gram(left.as_mut(), -1.0, smooth.as_ref());
            let cholesky = Cholesky::unscaled(left, ridge / 2.0, context)?;
            let mut weights = Matrix::from_fn(size, 1, |i, _| f64::from(i == size - 1));
            // Where rounding has taken even the ridge, the point stands alone.
            match cholesky.is_dropped(size - 1) {
                true => weights *= ridge.sqrt().recip(),
                false => cholesky.backward(weights.as_mut()),
            }
            let image = product(smooth.as_ref(), weights.as_ref());
            Ok((Self { members, weights: weights.col_as_slice(0).to_vec() }, image))
        })
    }
}
