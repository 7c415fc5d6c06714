//! Rules that choose the coefficients of controls.

mod conjugate_gradients;
mod interpolation;
mod knots;
mod least_squares;
mod leave_out;
mod minibatch;
mod nested;
mod normal_equations;
mod objectives;
mod paths;
mod precision;
mod preconditioner;
mod rules;
mod surrogate;
mod tasks;

use std::borrow::Cow;
use std::ops::Range;

pub(crate) use conjugate_gradients::Iterative;
pub(crate) use interpolation::{Factored, Interpolant};
pub(crate) use knots::Knots;
pub(crate) use least_squares::Regression;
pub(crate) use minibatch::Minibatch;
pub(crate) use nested::{Model, Nested, Penalty};
pub(crate) use normal_equations::{NormalEquations, control_means};
pub(crate) use objectives::Criterion;
pub(crate) use rules::Rule;
pub use rules::{Shrinkage, Splitting};
pub use surrogate::fit_surrogate;
pub(crate) use tasks::{Task, Tasks};

use crate::context::Context;
use crate::controls::Design;
use crate::data::{RowSelection, Sample, block_height};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Matrix, View, row_to_vec};
use crate::split::blocks;

/// Contiguous blocks of draws that are held out in turn. Random folds would leak through autocorrelation.
pub(crate) const FOLDS: usize = 10;
/// The columns from which a matrix product or a triangular solve runs at full speed.
const WIDE_ENOUGH: usize = 128;

/// One fitted control variate u, in the standardised units of the sample.
pub(crate) struct Fit {
    /// The estimate for each integrand.
    pub mean: Vec<f64>,
    /// f − u − `mean`, at draws that u was not fitted on.
    pub held_out: Option<Tally>,
    /// The estimates with each fold left out, where those are known.
    pub fold_means: Vec<Vec<f64>>,
}

impl Fit {
    pub fn held_out(&self) -> &Tally {
        self.held_out.as_ref().expect("fits that are compared or given an error bar have held-out residuals")
    }

    /// The fit with these `coefficients`, given those that were found without each fold.
    fn with_folds(
        (sample, batches): (&Sample<'_>, Option<&Batches>),
        (design, coefficients): (&Design<'_>, &Matrix),
        without: Vec<(Range<usize>, Matrix)>,
        context: &Context,
    ) -> Result<Self> {
        let fold_means = without.iter().map(|(_, own)| row_to_vec(own.as_ref(), 0)).collect();
        let hold_out = |batches: &Batches| {
            let mut tally = Tally::zeros(batches, sample.integrands());
            for (fold, mut own) in without {
                own.row_mut(0).copy_from(coefficients.row(0));
                tally.join(&tally_residuals((sample, batches), fold, design, &[own], context)?[0]);
            }
            Ok(tally)
        };
        Ok(Self {
            mean: row_to_vec(coefficients.as_ref(), 0),
            held_out: batches.map(hold_out).transpose()?,
            fold_means,
        })
    }

    /// The plain average, which is zero in these units.
    pub fn plain(sample: &Sample<'_>, batches: &Batches, context: &Context) -> Result<Self> {
        let held_out = Some(Tally::plain(sample, batches, context)?);
        Ok(Self { mean: vec![0.0; sample.integrands()], held_out, fold_means: Vec::new() })
    }

    /// With the estimates that average each fold by the fit to the others. A fit cannot bias those by following noise.
    pub fn cross_fitted(self, batches: &Batches) -> Self {
        let Some(residuals) = self.held_out else { return self };
        Self::shifted(&self.mean, &residuals.means(batches), residuals, batches)
    }

    /// The fit whose estimates are `intercepts` plus `shifts`, from residuals about the intercepts.
    fn shifted(intercepts: &[f64], shifts: &[f64], mut residuals: Tally, batches: &Batches) -> Self {
        residuals.recentre(batches, shifts);
        let mean = intercepts.iter().zip(shifts).map(|(intercept, shift)| intercept + shift).collect();
        Self { mean, held_out: Some(residuals), fold_means: Vec::new() }
    }
}

/// Tallies f − design · c over `positions`, for each c in `coefficients`. A short c uses the first columns.
pub(crate) fn tally_residuals(
    (sample, batches): (&Sample<'_>, &Batches),
    positions: Range<usize>,
    design: &Design<'_>,
    coefficients: &[Matrix],
    context: &Context,
) -> Result<Vec<Tally>> {
    if let Some(workers) = sample.workers()
        && let Some(recipes) = design.recipes()
    {
        let all = FoldFits { draws: positions, coefficients: coefficients.into() };
        return workers.residuals(batches, recipes, &[all]).run();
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
            residuals.extend(blocks(0..fitted.ncols(), count).map(|fit| &values - fitted.get(.., fit)));
        }
        Ok(residuals)
    };
    let height = block_height(design.width().max(sample.integrands())).min(block_height(1));
    Tally::stream((sample, batches), positions, height, residuals)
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
    (sample, batches): (&Sample<'_>, &Batches),
    design: &Design<'_>,
    folds: &[FoldFits],
    context: &Context,
) -> Result<Vec<Tally>> {
    if let Some(workers) = sample.workers()
        && let Some(recipes) = design.recipes()
    {
        return workers.residuals(batches, recipes, folds).run();
    }
    let tally =
        |fold: &FoldFits| tally_residuals((sample, batches), fold.draws.clone(), design, &fold.coefficients, context);
    folds[1..].iter().try_fold(tally(&folds[0])?, |earlier, fold| {
        Ok(earlier.into_iter().zip(tally(fold)?).map(|(own, next)| own.merged(next)).collect())
    })
}

/// Averages f − u over draws that u was not fitted on. The first coefficient is the fit's own estimate.
pub(crate) fn average_over(
    (sample, batches): (&Sample<'_>, &Batches),
    design: &Design<'_>,
    coefficients: Matrix,
    context: &Context,
) -> Result<Fit> {
    let intercepts = row_to_vec(coefficients.as_ref(), 0);
    let tally = tally_residuals((sample, batches), 0..sample.len(), design, &[coefficients], context)?.swap_remove(0);
    Ok(Fit::shifted(&intercepts, &tally.means(batches), tally, batches))
}
