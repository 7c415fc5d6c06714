//! When a long sample's kernel columns may be multiplied with each other in single precision.
//!
//! Any coefficients give a valid control, so rounding them adds no bias, and here a negligible variance. Products with
//! the polynomial and the integrands stay in double precision, so the fit is still exact on that polynomial.

use super::normal_equations::NormalEquations;
use crate::context::Context;
use crate::controls::Design;
use crate::data::Sample;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix};

/// Fewer columns are as quick in double precision.
const LEAST_COLUMNS: usize = 200;
/// The draws for each column: in the pilot, and the fewest for which that is worth its time.
const PILOT_DRAWS: usize = 4;
const LEAST_DRAWS: usize = 128;
/// The scaled Gram matrix is off by some 10⁻⁷ in norm, which must be small beside its least eigenvalue.
const MOST_INVERSE: f64 = 2e5;

/// The last columns of a design, from `first` on.
pub(super) struct SingleColumns {
    pub first: usize,
    /// The typical size of each one's entries.
    pub norms: Vec<f64>,
}

impl SingleColumns {
    /// Those from `first` on, if a pilot says that the design is conditioned well enough.
    pub fn of(sample: &Sample<'_>, design: &Design<'_>, first: usize, context: &Context) -> Result<Option<Self>> {
        let width = design.width();
        if width - first < LEAST_COLUMNS || sample.len() < LEAST_DRAWS * width || sample.workers().is_some() {
            return Ok(None);
        }
        let some = sample.thinned(PILOT_DRAWS * width);
        let all = 0..some.len();
        let gram =
            NormalEquations::by_fold(&some, design, None, std::slice::from_ref(&all), context)?.swap_remove(0).gram;
        let norms = (first..width).map(|j| (gram[(j, j)] / some.len() as f64).sqrt()).collect();
        Ok(is_well_conditioned(gram, context)?.then_some(Self { first, norms }))
    }

    /// Whether the sums that came of them bear the pilot out.
    pub fn have_served(folds: &[NormalEquations], context: &Context) -> Result<bool> {
        is_well_conditioned(NormalEquations::total(folds, None).gram, context)
    }
}

fn is_well_conditioned(gram: Matrix, context: &Context) -> Result<bool> {
    match Cholesky::new(gram, 0.0, context) {
        Ok(factor) => Ok(factor.inverse_norm() < MOST_INVERSE),
        // An outlier has overflowed in single precision.
        Err(_) => context.advance(0.0).map(|()| false),
    }
}
