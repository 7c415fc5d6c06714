//! How the families take turns in a contest.

use super::candidates::Candidate;
use super::choices::Choice;
use super::contest::{Contest, Query};
use super::probes::Probes;
use super::settings::Sizes;
use crate::context::Context;
use crate::error::{Error, Result};

/// A family of control variates. `CONTRIBUTING.md` shows how to add one.
pub(super) trait ControlFamily: Sync {
    fn name(&self) -> &'static str;
    /// Whether its controls are valid on these draws, and could help.
    fn applies(&self, contest: &Contest<'_>) -> bool;
    /// Whether all of its fits are [`Candidate`]s. On a long chain it then enters only a trial on some of the draws.
    fn has_candidates(&self) -> bool {
        true
    }
    /// Enters fits with held-out residuals, for the integrands that it can win at a cost that the turn's sizes allow.
    ///
    /// What an integrand gets must not depend on the others. If this refuses for want of memory, it is called again
    /// with smaller sizes.
    fn enter(&self, contest: &mut Contest<'_>, turn: &Turn<'_>, context: &Context) -> Result<()>;
}

/// One family's turn.
pub(super) struct Turn<'a> {
    pub sizes: Sizes,
    name: &'static str,
    earlier: &'a [&'a dyn ControlFamily],
}

impl Turn<'_> {
    /// What `rule` chooses from a contest of the probes, which the earlier families have entered. It runs once for a
    /// posterior.
    pub fn choose(
        &self,
        contest: &mut Contest<'_>,
        rule: impl FnOnce(&mut Contest<'_>) -> Result<Vec<Candidate>>,
        context: &Context,
    ) -> Result<Vec<Candidate>> {
        if contest.is_trial() {
            return rule(contest);
        }
        let Query { problem, geometry, batches, .. } = contest.query;
        let choose = || {
            let probes = Probes::new(&problem.sample, &problem.space, &geometry.whitened(problem), context)?;
            let (sample, products) = (&probes.on(&problem.sample), &probes.products);
            let mut probed = Contest::new(Query { problem, geometry, sample, batches, products }, &[], context)?;
            invite(self.earlier, |_| true, &mut probed, self.sizes, context)?;
            Ok(Choice { candidates: rule(&mut probed)?, was_limited: probed.was_limited })
        };
        let choice = geometry.choices.recall(self.name, self.sizes, choose, context)?;
        contest.was_limited |= choice.was_limited;
        Ok(choice.candidates)
    }
}

/// Gives a turn to each of the `families` that `is_wanted`.
pub(super) fn invite(
    families: &[&dyn ControlFamily],
    is_wanted: impl Fn(&dyn ControlFamily) -> bool,
    contest: &mut Contest<'_>,
    full_sizes: Sizes,
    context: &Context,
) -> Result<()> {
    for (index, &family) in families.iter().enumerate().filter(|&(_, &family)| is_wanted(family)) {
        let mut turn = Turn { sizes: full_sizes, name: family.name(), earlier: &families[..index] };
        while family.applies(contest) && !contest.unsettled().is_empty() {
            let refusal = match family.enter(contest, &turn, context) {
                Err(refusal @ Error::Memory { .. }) => refusal,
                Err(error) => return Err(error),
                Ok(()) => break,
            };
            contest.was_limited = true;
            match turn.sizes.halved() {
                Some(sizes) => turn.sizes = sizes,
                // The first family is the least that is worth returning.
                None if index == 0 => return Err(refusal),
                None => break,
            }
        }
    }
    Ok(())
}
