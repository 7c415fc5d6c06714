//! Zero-variance control variates: least squares on Stein polynomials.

use super::reporting::Outcome;
use crate::context::Context;
use crate::controls::{Controls, Degree, Design, Polynomials};
use crate::data::{Distinct, Problem, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::fit::{Model, Penalty, Regression, average_over};
use crate::report::{Estimate, Notes};

/// The options of ZV-CV (Mira, Solgi and Imparato, 2013).
#[derive(Debug, Clone)]
pub struct Zvcv {
    /// The highest total power of the polynomial.
    pub order: usize,
    /// The coordinates that the polynomial depends on; all if `None`.
    pub coordinates: Option<Vec<usize>>,
    /// The rows to fit on, when the average is to be over the others only.
    pub fit_rows: Option<Vec<usize>>,
    /// Whether to compute an error bar.
    pub mcse: bool,
}

impl Zvcv {
    /// Runs the method.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        problem.require_movement()?;
        let Split { fitted, others } = Split::new(&problem.sample, self.fit_rows.as_deref())?;
        let space = polynomial_space(problem, self.coordinates.as_deref())?;
        let (degree, holds_out) = (Degree::full(self.order), self.mcse && others.is_none());
        let width = 1.0 + degree.count(space.dimension());
        context.admit(
            Regression::storage(width, fitted.integrands(), holds_out),
            format!("`order` {} in {} coordinates has {width:.0} terms, and", self.order, space.dimension()),
            "a lower `order`, fewer `coordinates` or estimate()",
        )?;
        require_draws(&fitted, &problem.space, width, context)?;

        let polynomials = Polynomials::with_given_operator(space.standardised(&fitted), degree);
        let design = Design(vec![&polynomials]);
        let models = vec![Model { width: design.width(), ridge: 0.0 }];
        let averaged = others.as_ref().unwrap_or(&fitted);
        let batches = (self.mcse || others.is_some()).then(|| Batches::of(averaged));
        context.expect(Regression::flops(&fitted, width, design.row_flops(), holds_out));
        let regression = Regression { sample: &fitted, design: &design, penalty: Penalty::None, models };
        let result = regression.run(batches.as_ref().filter(|_| holds_out), context)?.swap_remove(0);
        let fit = match others.as_ref().zip(batches.as_ref()) {
            Some(others) => average_over(others, &design, result.coefficients, context)?,
            None => result.fit,
        };

        let mut notes = Notes::default();
        notes.add("controls", polynomials.count());
        notes.add("collinear_controls", result.collinear);
        let method = format!("ZV-CV of {degree}{}", Split::describe(others.is_some()));
        Outcome::of(fit, batches.as_ref().filter(|_| self.mcse), method, notes, context)?.report_named(problem, context)
    }
}

/// The draws to fit on and, with `fit_rows`, the others to average over.
pub(super) struct Split<'a> {
    pub fitted: Sample<'a>,
    pub others: Option<Sample<'a>>,
}

impl<'a> Split<'a> {
    pub fn new(sample: &Sample<'a>, fit_rows: Option<&[usize]>) -> Result<Self> {
        let Some(rows) = fit_rows else { return Ok(Self { fitted: sample.clone(), others: None }) };
        sample.split(rows).map(|(fitted, others)| Self { fitted, others: Some(others) })
    }

    pub fn describe(is_split: bool) -> &'static str {
        if is_split { ", fitted on fit_rows and averaged over the rest" } else { "" }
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
