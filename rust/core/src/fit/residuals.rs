//! Tallies of what given coefficients leave of the integrands.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::WIDE_ENOUGH;
use crate::context::Context;
use crate::controls::{Design, Recipe};
use crate::data::workers::{HeldRows, Reduction};
use crate::data::{RowSelection, Sample, block_height};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Matrix, View};
use crate::split::blocks;
use crate::stored::Stored;

/// Tallies f − design · c over `positions`, for each c in `coefficients`. A short c uses the first columns.
pub(crate) fn tally_residuals(
    sample: &Sample<'_>,
    batches: &Batches,
    positions: Range<usize>,
    design: &Design<'_>,
    coefficients: &[Matrix],
    context: &Context,
) -> Result<Vec<Tally>> {
    let all = sample.workers().map(|_| [FoldFits { draws: positions.clone(), coefficients: coefficients.into() }]);
    if let Some(tallies) = all.and_then(|all| ResidualsByFold::remotely(sample, batches, design, &all)) {
        return tallies;
    }
    let products: usize = coefficients.iter().map(|c| 2 * c.nrows() * c.ncols()).sum();
    // One wide product is much faster than several narrow ones.
    let count = sample.integrands();
    let alike =
        coefficients.chunk_by(|a, b| a.nrows() == b.nrows()).flat_map(|run| run.chunks((WIDE_ENOUGH / count).max(1)));
    let joined: Vec<Cow<'_, Matrix>> = alike.map(side_by_side).collect();
    let joined: Vec<View<'_>> = joined.iter().map(|own| own.as_ref().as_ref()).collect();
    let residuals = |_, rows: &RowSelection<'_>| {
        context.advance(rows.len() as f64 * (design.row_flops() + products as f64))?;
        let values = sample.values(rows);
        let mut residuals = Vec::with_capacity(coefficients.len());
        for fitted in design.times(rows, &joined)? {
            if fitted.ncols() == count {
                residuals.push(subtracted(&values, fitted));
            } else {
                residuals.extend(blocks(0..fitted.ncols(), count).map(|fit| &values - fitted.get(.., fit)));
            }
        }
        Ok(residuals)
    };
    let height = block_height(design.width().max(sample.integrands())).min(block_height(1));
    Tally::stream(sample, batches, positions, height, residuals)
}

/// `values` − `fitted`, in the place of the latter.
fn subtracted(values: &Matrix, mut fitted: Matrix) -> Matrix {
    for j in 0..fitted.ncols() {
        fitted.col_as_slice_mut(j).iter_mut().zip(values.col_as_slice(j)).for_each(|(own, value)| *own = value - *own);
    }
    fitted
}

/// Matrices of one shape.
fn side_by_side(parts: &[Matrix]) -> Cow<'_, Matrix> {
    let (height, width) = parts[0].shape();
    match parts {
        [only] => Cow::Borrowed(only),
        _ => Cow::Owned(Matrix::from_fn(height, width * parts.len(), |i, j| parts[j / width][(i, j % width)])),
    }
}

/// The coefficients that several fits have on some draws.
pub(crate) struct FoldFits {
    pub draws: Range<usize>,
    pub coefficients: Vec<Matrix>,
}

/// Each fit's tally over consecutive `folds`, in one pass. There is at least one, and none is empty.
pub(crate) fn tally_folds(
    sample: &Sample<'_>,
    batches: &Batches,
    design: &Design<'_>,
    folds: &[FoldFits],
    context: &Context,
) -> Result<Vec<Tally>> {
    if let Some(tallies) = ResidualsByFold::remotely(sample, batches, design, folds) {
        return tallies;
    }
    let tally =
        |fold: &FoldFits| tally_residuals(sample, batches, fold.draws.clone(), design, &fold.coefficients, context);
    folds[1..].iter().try_fold(tally(&folds[0])?, |earlier, fold| Ok(ResidualsByFold::merged(earlier, tally(fold)?)))
}

/// The job of [`tally_folds`].
#[derive(Serialize, Deserialize)]
pub(crate) struct ResidualsByFold {
    recipes: Vec<Recipe>,
    edges: Vec<usize>,
    folds: Vec<(Range<usize>, Vec<Stored>)>,
}

impl ResidualsByFold {
    /// `None` unless workers hold the sample, and can build the design.
    fn remotely(
        sample: &Sample<'_>,
        batches: &Batches,
        design: &Design<'_>,
        folds: &[FoldFits],
    ) -> Option<Result<Vec<Tally>>> {
        let workers = sample.workers()?;
        let rows = folds[0].draws.start..folds[folds.len() - 1].draws.end;
        let stored = |fold: &FoldFits| (fold.draws.clone(), fold.coefficients.iter().cloned().map(Stored).collect());
        let job = Self {
            recipes: design.recipes()?,
            edges: batches.edges.clone(),
            folds: folds.iter().map(stored).collect(),
        };
        Some(workers.order(&job, rows).run())
    }
}

impl Reduction for ResidualsByFold {
    const NAME: &'static str = "residuals";
    const NEEDS_POINTS: bool = true;
    type Sums = Vec<Tally>;

    fn of_chunk(self, chunk: &HeldRows<'_>, context: &Context) -> Result<Vec<Tally>> {
        let batches = Batches::within(chunk, &self.edges);
        let own = |(draws, stored): (Range<usize>, Vec<Stored>)| FoldFits {
            draws: chunk.positions(&draws),
            coefficients: stored.into_iter().map(|own| own.0).collect(),
        };
        let folds: Vec<_> = self.folds.into_iter().map(own).filter(|fold| !fold.draws.is_empty()).collect();
        let tally = |design: &Design<'_>| tally_folds(&chunk.sample, &batches, design, &folds, context);
        Recipe::follow(&self.recipes, chunk.draws, chunk.scores, tally)
    }

    fn merged(early: Vec<Tally>, late: Vec<Tally>) -> Vec<Tally> {
        early.into_iter().zip(late).map(|(own, next)| own.merged(next)).collect()
    }
}
