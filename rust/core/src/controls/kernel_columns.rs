//! The controls k₀(·, z) for some centres z.

use super::{Controls, Kind, Recipe};
use crate::context::Context;
use crate::data::{Distinct, RowSelection, Sample, Space};
use crate::error::Result;
use crate::kernel::{PivotedFactor, Points, SteinKernel};
use crate::linalg::{Matrix, View, ViewMut, with_scratch};
use crate::split::blocks;

pub(crate) struct KernelColumns<'a> {
    pub kernel: SteinKernel,
    pub space: &'a Space<'a>,
    pub centres: &'a Points,
}

impl KernelColumns<'_> {
    /// Candidates for each centre that pivoting chooses.
    pub const POOL_PER_CENTRE: usize = 4;

    /// At most `rank` distinct draws to serve as centres, by randomly pivoted Cholesky on an evenly spaced pool.
    /// That spreads them out, and stops early once a further column would be redundant.
    pub fn choose_centres(
        kernel: &SteinKernel,
        space: &Space<'_>,
        sample: &Sample<'_>,
        rank: usize,
        context: &Context,
    ) -> Result<Points> {
        let pool = Distinct::spread(sample, space, rank.saturating_mul(Self::POOL_PER_CENTRE), context)?;
        let pool = space.points(&sample.subset(&pool).all_rows());
        if pool.len() <= rank {
            return Ok(pool);
        }
        let scale: Vec<f64> = kernel.diagonal(&pool)?.iter().map(|entry| entry.sqrt().recip()).collect();
        Ok(pool.select(&PivotedFactor::new(kernel, &pool, &scale, rank, context)?.pivots))
    }

    /// The matrix of the squared norm aᵀKa, times the mean of K's diagonal. With that factor a ridge means what
    /// it means for the exact solver.
    pub fn penalty(&self) -> Result<Matrix> {
        let mut matrix = Matrix::zeros(self.count(), self.count());
        self.kernel.fill((self.centres, 0), (self.centres, 0), matrix.as_mut())?;
        let typical = matrix.diagonal().column_vector().sum() / self.count() as f64;
        Ok(matrix * typical)
    }
}

impl Controls for KernelColumns<'_> {
    fn count(&self) -> usize {
        self.centres.len()
    }

    fn fill(&self, rows: &RowSelection<'_>, out: ViewMut<'_>) -> Result<()> {
        self.kernel.fill((&self.space.points(rows), 0), (self.centres, 0), out)
    }

    fn visit(&self, rows: &RowSelection<'_>, visit: &mut dyn FnMut(usize, View<'_>)) -> Result<()> {
        /// So many entries stay in the second-level cache.
        const TILE: usize = 24_000;
        let points = self.space.points(rows);
        let width = (TILE / rows.len().max(1)).next_multiple_of(6).clamp(48, 960);
        with_scratch(rows.len(), width, |mut storage| {
            blocks(0..self.count(), width).try_for_each(|centres| {
                let mut tile = storage.as_mut().get_mut(.., ..centres.len());
                self.kernel.fill((&points, 0), (self.centres, centres.start), tile.as_mut())?;
                visit(centres.start, tile.as_ref());
                Ok(())
            })
        })
    }

    fn row_flops(&self) -> f64 {
        self.count() as f64 * SteinKernel::entry_flops(self.space.dimension())
    }

    fn recipe(&self) -> Option<Recipe> {
        Recipe::new(self.space, Kind::KernelColumns { kernel: self.kernel, centres: self.centres.clone() })
    }
}
