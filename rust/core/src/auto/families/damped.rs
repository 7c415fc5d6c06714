//! The family of the guide in `CONTRIBUTING.md`, which is compiled only to test that.

use crate::auto::candidates::{Candidate, Family};
use crate::auto::contest::Contest;
use crate::auto::turn::{ControlFamily, Turn};
use crate::context::Context;
use crate::controls::Degree;
use crate::error::Result;

pub(super) struct Damped;

impl ControlFamily for Damped {
    fn name(&self) -> &'static str {
        "damped"
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        contest.survey().distinct_draws < 200 && contest.survey().dimension <= 5
    }

    fn enter(&self, contest: &mut Contest<'_>, _: &Turn<'_>, context: &Context) -> Result<()> {
        // The integrands that it would win by halving the loss so far.
        let open = contest.open_to(|j| contest.least_dense_loss(j) / 2.0);
        contest.try_candidates(&[Candidate::new(Family::Polynomial, Degree::full(3), 1.0)], open, context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auto::options::Auto;
    use crate::auto::prepared::Prepared;
    use crate::auto::settings::{Effort, Sizes};
    use crate::auto::turn::invite;
    use crate::data::{Inputs, Problem};

    #[test]
    fn it_beats_the_plain_average_where_it_applies() -> Result<()> {
        for (len, leader) in [(150, "ZV-CV of order 3, ridge 1e0"), (250, "plain average")] {
            let (draws, context) = (crate::internal::example_draws(len, 2), Context::default());
            let scores = -&draws;
            let problem = Problem::new(Inputs::new(&draws, &scores), &context)?;
            let enter = |contest: &mut Contest<'_>, _: &[usize]| {
                invite(&[&Damped], |_| true, contest, Sizes::of(Effort::Low), &context)
            };
            let prepared = Prepared::new(&problem, &Auto::default(), &context)?;
            let estimate = prepared.compete(&problem.sample, &[], &[], enter, &context)?;
            assert!(estimate.method.ends_with(leader), "{}", estimate.method);
            assert_eq!(estimate.variance_reduction[0] > 1.5, len < 200);
        }
        Ok(())
    }
}
