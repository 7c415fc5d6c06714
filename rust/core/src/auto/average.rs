//! The average of a caller's own list of candidates.

use super::candidates::Candidate;
use super::contest::Contest;
use super::families::{interpolations, polynomials};
use super::options::Auto;
use super::prepared::Prepared;
use super::settings::{Effort, Sizes};
use super::survey::Survey;
use crate::context::Context;
use crate::data::Problem;
use crate::error::Result;
use crate::report::Estimate;

/// Σ wₖ μₖ over the plain average and `candidates`, where the weight of estimate μₖ falls as the cube of its loss on
/// held-out blocks of draws. South and Sutton, *Control Variates for MCMC*, review the candidates. [`Auto`] chooses
/// them itself, and adds Stein elimination.
///
/// If the scores fail [`check_scores`](crate::check_scores), the result is the plain average, with a warning.
///
/// ```
/// # use zerovar::{Candidate, Context, Degree, Family, Inputs, Problem, average};
/// # let draws = zerovar::internal::example_draws(300, 2);
/// let scores = -&draws;
/// let squares = draws.map(|x| x * x);
/// let context = Context::default();
/// let problem = Problem::new(Inputs::new(&draws, &scores).with_values(&squares), &context)?;
/// let candidates = [1, 2].map(|order| Candidate::new(Family::Polynomial, Degree::full(order), 0.0));
/// assert!((average(&problem, &candidates, &context)?.mean[0] - 1.0).abs() < 1e-9);
/// # Ok::<(), zerovar::Error>(())
/// ```
pub fn average(problem: &Problem<'_>, candidates: &[Candidate], context: &Context) -> Result<Estimate> {
    candidates.iter().try_for_each(Candidate::check)?;
    let enter = |contest: &mut Contest<'_>, _: &[usize]| contest.try_candidates(candidates, contest.all(), context);
    Prepared::new(problem, &Auto::default(), context)?.compete(&problem.sample, &[], &[], enter, context)
}

impl Candidate {
    /// The polynomials and kernels that [`Auto`] considers at low effort.
    ///
    /// `Auto` itself adds Stein elimination and pilot runs, and is often more accurate.
    pub fn suggested(survey: &Survey) -> Vec<Self> {
        let sizes = Sizes::of(Effort::Low);
        [polynomials(survey, sizes), interpolations(survey, false, survey.distinct_draws.min(sizes.knots), sizes)]
            .concat()
    }
}
