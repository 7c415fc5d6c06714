//! Zero-variance control variates: least squares on Stein polynomials.

use super::linear::Coefficients;
use crate::context::Context;
use crate::controls::{Degree, Design, Polynomials};
use crate::data::{Distinct, Problem, Sample, Space};
use crate::error::{Error, Result};
use crate::fit::Splitting;
use crate::report::Estimate;

/// The options of ZV-CV (Mira, Solgi and Imparato, 2013).
#[derive(Debug, Clone)]
pub struct Zvcv {
    /// The highest total power of the polynomial.
    pub order: usize,
    /// The coordinates that the polynomial depends on; all if `None`.
    pub coordinates: Option<Vec<usize>>,
    /// How the coefficients are chosen.
    pub coefficients: Coefficients,
}

impl Zvcv {
    /// Runs the method.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        problem.require_movement()?;
        let (sample, options, degree) = (&problem.sample, &self.coefficients, Degree::full(self.order));
        let (space, rule) = (polynomial_space(problem, self.coordinates.as_deref())?, options.rule(None)?);
        let width = 1.0 + degree.count(space.dimension());
        context.admit(
            rule.storage(width, sample, options.mcse),
            format!("`order` {} in {} coordinates has {width:.0} terms, and", self.order, space.dimension()),
            "a lower `order`, fewer `coordinates` or estimate()",
        )?;
        // Without a penalty any centre and scale give the same fit. With one, they must not see the averaged draws.
        let (fitted, space) = match (&options.splitting, options.penalty) {
            (Splitting::FitRows(rows), _) => {
                sample.split(rows).map(|(fitted, _)| (fitted.clone(), space.standardised(&fitted)))?
            }
            (Splitting::CrossFit, Some(_)) => (sample.clone(), space),
            _ => (sample.clone(), space.standardised(sample)),
        };
        if options.penalty.is_none() {
            require_draws(&fitted, &problem.space, width, context)?;
        }
        let polynomials = Polynomials::with_given_operator(space, degree);
        let (outcome, _) =
            options.run(rule, (sample, &Design(vec![&polynomials])), &format!("ZV-CV of {degree}"), context)?;
        outcome.report_named(problem, context)
    }
}

pub(super) fn polynomial_space<'a>(problem: &Problem<'a>, coordinates: Option<&[usize]>) -> Result<Space<'a>> {
    coordinates.map_or_else(|| Ok(problem.space.clone()), |columns| problem.space.restricted(columns))
}

/// Refuses a basis of `width` columns that could pass through every draw, and so would learn nothing.
pub(super) fn require_draws(sample: &Sample<'_>, space: &Space<'_>, width: f64, context: &Context) -> Result<()> {
    let Some(distinct) = Distinct::of(sample, space, width as usize, context)? else { return Ok(()) };
    Err(Error::Input(format!(
        "`draws` has {} distinct draws to fit on, but a polynomial of {width:.0} terms needs at least {:.0}. Draw \
         more, lower `order`, choose fewer `coordinates`, or use estimate().",
        distinct.len(),
        width + 1.0
    )))
}
