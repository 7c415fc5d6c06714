//! Rules that choose the coefficients of controls.

mod conjugate_gradients;
mod interpolation;
mod knots;
mod least_squares;
mod leave_out;
mod normal_equations;
mod objectives;
mod paths;
mod rules;

use std::ops::Range;

pub(crate) use conjugate_gradients::Iterative;
pub(crate) use interpolation::{Factored, Interpolant};
pub(crate) use knots::Knots;
pub(crate) use least_squares::{Model, Penalty, Regression};
pub(crate) use objectives::Criterion;
pub(crate) use rules::Rule;
pub use rules::{Shrinkage, Splitting};

use crate::context::Context;
use crate::controls::Design;
use crate::data::{Rows, Sample, block_height};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Matrix, add_product};

/// Contiguous blocks of draws that are held out in turn. Random folds would leak through autocorrelation.
pub(crate) const FOLDS: usize = 10;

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
    let products: usize = coefficients.iter().map(|c| 2 * c.nrows() * c.ncols()).sum();
    let residuals = |_, rows: &Rows<'_>| {
        context.advance(rows.len() as f64 * (design.row_flops() + products as f64))?;
        let (columns, values) = (design.read(rows)?, sample.values(rows));
        let residual = |c: &Matrix| {
            let mut residual = values.clone();
            add_product(residual.as_mut(), -1.0, columns.get(.., ..c.nrows()), c.as_ref());
            residual
        };
        Ok(coefficients.iter().map(residual).collect())
    };
    let height = block_height(design.width().max(sample.integrands()));
    Tally::stream((sample, batches), positions, height, residuals)
}

/// Averages f − u over draws that u was not fitted on. The first coefficient is the fit's own estimate.
pub(crate) fn average_over(
    (sample, batches): (&Sample<'_>, &Batches),
    design: &Design<'_>,
    coefficients: Matrix,
    context: &Context,
) -> Result<Fit> {
    let intercepts = crate::linalg::row_to_vec(coefficients.as_ref(), 0);
    let tally = tally_residuals((sample, batches), 0..sample.len(), design, &[coefficients], context)?.swap_remove(0);
    Ok(Fit::shifted(&intercepts, &tally.means(batches), tally, batches))
}
