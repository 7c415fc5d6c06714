//! What an outside learner, such as a neural network, needs in order to add a control variate to a polynomial.

use super::contest::Contest;
use super::families::polynomials;
use super::options::Auto;
use super::prepared::Prepared;
use super::settings::{Effort, Sizes};
use crate::check::separate_modes;
use crate::context::Context;
use crate::controls::{Controls, Degree, Design, Polynomials};
use crate::data::{ColumnSummary, Problem, Table, block_height};
use crate::error::{Error, Result};
use crate::fit::{Nested, Penalty, Regression};
use crate::linalg::{Matrix, add_product};
use crate::report::Estimate;
use crate::split::blocks;

/// Enough to tame a polynomial on few draws.
const RIDGE: f64 = 1e-6;

/// Higher orders leave residuals with wilder tails.
const HIGHEST_BASE_ORDER: usize = 2;
/// With fewer distinct draws for each term, a polynomial would leave its own overfitting to be learned.
const DRAWS_PER_TERM: f64 = 4.0;

/// What a learner starts from.
pub struct Learner {
    /// The polynomial whose residuals it learns.
    pub base: Degree,
    /// The number of distinct draws.
    pub distinct_draws: usize,
}

impl Learner {
    /// `None` if no control variate may be used.
    pub fn new(problem: &Problem<'_>, context: &Context) -> Result<Option<Self>> {
        let Some(geometry) = Prepared::new(problem, &Auto::default(), context)?.geometry else { return Ok(None) };
        let distinct_draws = geometry.survey.distinct_draws;
        let terms = |degree: &Degree| degree.count(geometry.survey.dimension);
        let degrees =
            polynomials(&geometry.survey, Sizes::of(Effort::Low)).into_iter().map(|candidate| candidate.degree);
        let is_small = |degree: &Degree| {
            degree.order <= HIGHEST_BASE_ORDER && DRAWS_PER_TERM * terms(degree) < distinct_draws as f64
        };
        let base = degrees.filter(is_small).rev().max_by(|a, b| terms(a).total_cmp(&terms(b)));
        Ok(Some(Self { base: base.unwrap_or(Degree::full(0)), distinct_draws }))
    }

    /// The average of polynomials on the integrands, and on the `reduced` ones if there are any. Those are the
    /// integrands less the learner's control variate, with its name.
    pub fn average(problem: &Problem<'_>, reduced: Option<(&dyn Table, &str)>, context: &Context) -> Result<Estimate> {
        let sample = &problem.sample;
        let prepared = Prepared::new(problem, &Auto::default(), context)?;
        let Some(geometry) = &prepared.geometry else { return prepared.plain(sample, context) };
        let candidates = polynomials(&geometry.survey, Sizes::of(Effort::Low));
        if let Some((table, name)) = reduced {
            if table.shape() != (sample.len(), sample.integrands()) {
                return Err(Error::Input(format!("`{name}` needs the shape of `values`.")));
            }
            ColumnSummary::of(table, name, &sample.chains, None, context)?;
        }
        let enter = |contest: &mut Contest<'_>, integrands: &[usize]| {
            contest.try_candidates(&candidates, contest.all(), context)?;
            let Some((table, name)) = reduced else { return Ok(()) };
            contest.try_reduced(&sample.with_values(table).picked(integrands), name, &candidates, context)
        };
        prepared.compete(sample, &[], &[], enter, context)
    }
}

/// The whitened draws and scores of the coordinates that move, each as one row after another.
pub fn whitened_points(problem: &Problem<'_>, context: &Context) -> Result<[Vec<f32>; 2]> {
    let (sample, space) = (&problem.sample, problem.space.whitened_and_ranked(&problem.sample));
    let numbers = sample.len() * space.dimension();
    context.admit(numbers as f64, format!("A whitened copy of {} draws", sample.len()), "estimate()")?;
    let mut tables = [Vec::with_capacity(numbers), Vec::with_capacity(numbers)];
    for positions in blocks(0..sample.len(), block_height(space.dimension())) {
        let points: [Matrix; 2] = space.read(&sample.rows(positions)).into();
        for (table, block) in tables.iter_mut().zip(points) {
            table.extend(block.row_iter().flat_map(|row| row.iter().map(|&entry| entry as f32)));
        }
        context.advance(0.0)?;
    }
    Ok(tables)
}

/// What the polynomial that is fitted on the increasing `rows` leaves of the integrands there, in their own units.
///
/// Steps between separated modes are taken out too, so that the learner does not try to explain them.
pub fn polynomial_residuals(
    problem: &Problem<'_>,
    degree: Degree,
    rows: &[usize],
    context: &Context,
) -> Result<Matrix> {
    let (sample, space) = (problem.sample.subset(rows), problem.space.whitened_and_ranked(&problem.sample));
    let strata = separate_modes(&space, &problem.sample, context)?;
    let (width, integrands) = ((1 + strata.count()) as f64 + degree.count(space.dimension()), sample.integrands());
    let numbers = Regression::storage(width, integrands, false) + (rows.len() * integrands) as f64;
    context.admit(numbers, format!("A polynomial of {width:.0} terms"), "fewer integrands at a time")?;
    let polynomials = Polynomials::new(space, degree);
    let design = Design(vec![&strata, &polynomials]);
    let nested = Nested::one(Penalty::Columns { free: 1 }, design.width(), RIDGE);
    let fitted = Regression { sample: &sample, design: &design, nested: &nested }.run(None, context)?.swap_remove(0);
    let mut residuals = sample.values(&sample.all_rows());
    for positions in blocks(0..sample.len(), block_height(design.width())) {
        let columns = design.read(&sample.rows(positions.clone()))?;
        add_product(residuals.get_mut(positions, ..), -1.0, columns.as_ref(), fitted.coefficients.as_ref());
    }
    crate::linalg::scale_columns(residuals.as_mut(), &sample.summaries.iter().map(|of| of.scale).collect::<Vec<_>>());
    Ok(residuals)
}
