//! The default estimator's means.

use super::options::Auto;
use super::prepared::Prepared;
use super::subsample::Subsample;
use crate::context::Context;
use crate::data::Problem;
use crate::error::Result;
use crate::report::Estimate;

impl Auto {
    /// The expectation of each integrand.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        let method = |auto: &Self, problem: &Problem<'_>| {
            Prepared::new(problem, auto, context)?.estimate(&problem.sample, &[], context)
        };
        Subsample::beside(self, problem, method, context)
    }
}
