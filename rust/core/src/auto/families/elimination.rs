//! Stein elimination. Its cost is linear in the draws, the coordinates and the integrands.

use super::{Contender, Sizes};
use crate::auto::contest::{Allowance, Contest};
use crate::context::Context;
use crate::elimination::Totals;
use crate::error::Result;

/// A long chain's further passes are fitted only if the first is within this factor of the best loss so far. Dense fits
/// go on improving with more draws, and passes do not.
const LEAST_LEAD: f64 = 1.0;

/// With more parents than this on average, some were probably missed, and a dense fit may do far better.
const DENSE: f64 = 12.0;

pub(super) struct Elimination;

impl Contender for Elimination {
    fn name(&self) -> &'static str {
        "elimination"
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        contest.geometry.passes.is_some()
    }

    fn enter(&self, contest: &mut Contest<'_>, _: Sizes, context: &Context) -> Result<()> {
        let Some(passes) = &contest.geometry.passes else { return Ok(()) };
        context.expect(passes.flops(contest.sample.integrands()));
        let Contest { problem, sample, batches, products, .. } = *contest;
        let mut totals = Totals::new(batches, sample.integrands());
        passes.first(problem, context)?.add_means(sample, products, &mut totals, context)?;
        if passes.count() > 1 && contest.open_to(|j| totals.loss(j) * LEAST_LEAD).is_empty() {
            return Ok(());
        }
        passes.for_the_rest(problem, |pass| pass.add_means(sample, products, &mut totals, context), context)?;
        // Every flexible fit shares a neck's bias. Other edges may show no more than the transport's own misfit.
        let allowance = Allowance {
            variances: totals.doubts().iter().map(|doubt| doubt * doubt).collect(),
            is_shared: passes.neck(problem, context)?.is_some(),
        };
        contest.add_sparse("Stein elimination", totals.finish(), Some(allowance));
        contest.is_dense = passes.first(problem, context)?.mean_parents() > DENSE;
        passes.describe(problem, &mut contest.notes, context)
    }
}
