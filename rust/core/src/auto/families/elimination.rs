//! Stein elimination. Its cost is linear in the draws, the coordinates and the integrands.

use crate::auto::contest::{Allowance, Contest, Query};
use crate::auto::turn::{ControlFamily, Turn};
use crate::context::Context;
use crate::elimination::{Strand, Totals};
use crate::error::Result;

pub(in crate::auto) const ELIMINATION: &str = "elimination";

pub(super) struct Elimination;

impl ControlFamily for Elimination {
    fn name(&self) -> &'static str {
        ELIMINATION
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        contest.query.geometry.strands.is_some()
    }

    fn has_candidates(&self) -> bool {
        false
    }

    fn enter(&self, contest: &mut Contest<'_>, _: &Turn<'_>, context: &Context) -> Result<()> {
        let Query { problem, geometry, sample, batches, products } = contest.query;
        let Some(strands) = &geometry.strands else { return Ok(()) };
        context.expect(strands.flops(sample.integrands()));
        let mut totals = Totals::new(batches, sample.integrands());
        let rivals: Vec<f64> = contest.all().iter().map(|&j| contest.least_loss(j) / contest.plain_loss(j)).collect();
        let add =
            |strand: &Strand, totals: &mut Totals<'_>| strand.add_means(sample, products, &rivals, totals, context);
        add(strands.first(problem, context)?, &mut totals)?;
        // Every flexible fit shares a neck's bias, so its allowance is needed even where elimination will lose.
        let has_neck = strands.neck(problem, context)?.is_some();
        // Dense fits go on improving with more draws, and further transports do not, so the first must lead already.
        let open = contest.open_to(|j| if strands.count() > 1 && !has_neck { totals.loss(j) } else { 0.0 });
        if open.is_empty() {
            return Ok(());
        }
        strands.for_the_rest(problem, |strand| add(strand, &mut totals), context)?;
        // Other edges may show no more than the transport's own misfit.
        let allowance =
            Allowance { variances: totals.missed().iter().map(|bias| bias * bias).collect(), is_shared: has_neck };
        contest.conditional_means = std::mem::take(&mut totals.conditional_means);
        contest.add_sparse("Stein elimination", totals.finish(), open, Some(allowance));
        Ok(())
    }
}
