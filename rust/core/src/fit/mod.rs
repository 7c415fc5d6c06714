//! Rules that choose the coefficients of controls.

mod conjugate_gradients;
mod folds;
mod interpolation;
mod interpolator;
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
mod projection;
mod residuals;
mod rules;
mod single;
mod surrogate;
mod tasks;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use conjugate_gradients::Iterative;
pub(crate) use interpolation::{Factored, Interpolant};
pub(crate) use interpolator::Interpolator;
pub(crate) use knots::Knots;
pub(crate) use least_squares::{FoldFactors, Known, Regression};
pub(crate) use minibatch::Minibatch;
pub(crate) use nested::{Model, Nested, Penalty, Solution};
pub(crate) use normal_equations::{EquationsByFold, NormalEquations, control_means};
pub(crate) use objectives::Criterion;
pub(crate) use projection::Projection;
pub(crate) use residuals::{FoldFits, ResidualsByFold, tally_folds, tally_residuals};
pub(crate) use rules::Rule;
pub use rules::{Shrinkage, Splitting};
pub(crate) use single::{allow_for_second_opinion, uncertainties};
pub use surrogate::fit_surrogate;
pub(crate) use tasks::{Task, Tasks};

use crate::context::Context;
use crate::controls::Design;
use crate::data::Sample;
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Matrix, row_to_vec};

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

    /// An integrand's estimates with each fold left out.
    pub fn left_out(&self, integrand: usize) -> Vec<f64> {
        self.fold_means.iter().map(|means| means[integrand]).collect()
    }

    /// The fit with these `coefficients`, given those that were found without each fold.
    fn with_folds(
        sample: &Sample<'_>,
        batches: Option<&Batches>,
        design: &Design<'_>,
        coefficients: &Matrix,
        without: Vec<(Range<usize>, Matrix)>,
        context: &Context,
    ) -> Result<Self> {
        let fold_means = without.iter().map(|(_, own)| row_to_vec(own.as_ref(), 0)).collect();
        let hold_out = |batches: &Batches| {
            let mut tally = Tally::zeros(batches, sample.integrands());
            for (fold, mut own) in without {
                own.row_mut(0).copy_from(coefficients.row(0));
                tally.join(&tally_residuals(sample, batches, fold, design, &[own], context)?[0]);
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

/// Averages f − u over draws that u was not fitted on. The first coefficient is the fit's own estimate.
pub(crate) fn average_over(
    sample: &Sample<'_>,
    batches: &Batches,
    design: &Design<'_>,
    coefficients: Matrix,
    context: &Context,
) -> Result<Fit> {
    let intercepts = row_to_vec(coefficients.as_ref(), 0);
    let tally = tally_residuals(sample, batches, 0..sample.len(), design, &[coefficients], context)?.swap_remove(0);
    Ok(Fit::shifted(&intercepts, &tally.means(batches), tally, batches))
}
