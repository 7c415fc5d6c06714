//! Zero-variance control variates: least squares on Stein polynomials.

use super::control_functionals::Solver;
use super::linear::Coefficients;
use super::reporting::named_check;
use crate::context::Context;
use crate::controls::{Degree, Design, Polynomials};
use crate::data::{Distinct, Problem, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, Tally, Uncertainty};
use crate::fit::{Rule, Splitting};
use crate::report::Estimate;

/// Zero-variance control variates (Mira, Solgi and Imparato, 2013): the intercept of the least-squares fit of the
/// integrands on Δp + ∇p·s, for all polynomials p up to an order.
///
/// ```
/// # use zerovar::{Context, Inputs, Problem, Zvcv};
/// # let draws = zerovar::internal::example_draws(200, 1);
/// let scores = -&draws;
/// let cubes = draws.map(|x| x.powi(3) + 2.0);
/// let context = Context::default();
/// let problem = Problem::new(Inputs::new(&draws, &scores).with_values(&cubes), &context)?;
/// let mut zvcv = Zvcv::default();
/// zvcv.order = 3;
/// assert!((zvcv.estimate(&problem, &context)?.mean[0] - 2.0).abs() < 1e-12);
/// # Ok::<(), zerovar::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Zvcv {
    /// The highest total power of the polynomial; 2 by default.
    pub order: usize,
    /// The coordinates that the polynomial depends on; all if `None`.
    pub coordinates: Option<Vec<usize>>,
    /// How the coefficients are chosen.
    pub coefficients: Coefficients,
    /// [`Solver::Exact`], which [`Solver::Auto`] also means here, or [`Solver::Minibatch`].
    pub solver: Solver,
    /// The epochs of the minibatch solver; if `None`, until the held-out loss stops falling.
    pub epochs: Option<usize>,
}

impl Default for Zvcv {
    fn default() -> Self {
        Self { order: 2, coordinates: None, coefficients: Coefficients::default(), solver: Solver::Auto, epochs: None }
    }
}

impl Zvcv {
    /// Runs the method.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        problem.require_movement()?;
        let sample = &problem.sample;
        let options = &self.coefficients;
        let degree = Degree::full(self.order).checked()?;
        let space = polynomial_space(problem, self.coordinates.as_deref())?;
        let rule = self.rule()?;
        let width = 1.0 + degree.count(space.dimension());
        context.admit(
            rule.storage(width, sample, options.mcse),
            format!("`order` {} in {} coordinates has {width:.0} terms, and", self.order, space.dimension()),
            "a lower `order`, fewer `coordinates`, solver=\"minibatch\" or estimate()",
        )?;
        // Without a penalty any centre and scale give the same fit. With one, they must not see the averaged draws.
        let (fitted, space) = match (&options.splitting, options.penalty) {
            (Splitting::FitRows(rows), _) => {
                sample.split(rows).map(|(fitted, _)| (fitted.clone(), space.standardised(&fitted)))?
            }
            (Splitting::CrossFit, Some(_)) => (sample.clone(), space),
            _ => (sample.clone(), space.standardised(sample)),
        };
        if options.penalty.is_none() && rule.minibatch.is_none() {
            require_draws(&fitted, &problem.space, width, context)?;
        }
        let polynomials = Polynomials::with_given_operator(space, degree);
        let name = format!("ZV-CV of {degree}{}", if rule.minibatch.is_some() { " in minibatches" } else { "" });
        let (mut outcome, _) = options.run(rule, sample, &Design(vec![&polynomials]), &name, context)?;
        if degree.order == 0 && options.mcse && !matches!(options.splitting, Splitting::FitRows(_)) {
            // Nothing was fitted, so the allowances for a fit do not apply.
            let batches = Batches::of(sample);
            let series = Tally::plain(sample, &batches, context)?.long_runs(&batches, context)?;
            outcome.uncertainties = Some(series.iter().map(Uncertainty::of).collect());
        }
        let check = named_check(problem, outcome.uncertainties.is_some(), context)?;
        outcome.report_named(problem, &check, context)
    }

    fn rule(&self) -> Result<Rule<'static>> {
        let rule = self.coefficients.rule(None)?;
        let minibatch = self.solver.minibatch(self.epochs)?;
        if matches!(self.solver, Solver::Iterative | Solver::LowRank) {
            return Err(Error::Input("`solver` is one for kernels. Use \"exact\" or \"minibatch\".".into()));
        }
        if minibatch.is_some() && !rule.is_ordinary() {
            return Err(Error::Input(
                "solver=\"minibatch\" is least squares that stops early, with no other `objective` and no `penalty`. \
                 Leave those out."
                    .into(),
            ));
        }
        Ok(Rule { minibatch, ..rule })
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
