//! A first look at the draws.

use crate::check::{highest_valid_order, separate_modes};
use crate::context::Context;
use crate::controls::Controls;
use crate::data::{Distinct, Problem};
use crate::error::Result;

/// What decides which candidates are worth trying.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Survey {
    /// The number of coordinates that are neither constant nor copies.
    pub dimension: usize,
    /// The number of distinct draws; an estimate if there are very many.
    pub distinct_draws: usize,
    /// The highest order of polynomial whose controls have a mean under the target's tails.
    pub highest_order: usize,
    /// The number of modes with valleys between them.
    pub modes: usize,
    /// Whether the scores were said to be noisy.
    pub noisy_scores: bool,
}

impl Survey {
    /// Looks at the draws before any fit.
    pub fn new(problem: &Problem<'_>, context: &Context) -> Result<Self> {
        let space = problem.space.whitened_and_ranked(&problem.sample);
        Self::with_modes(problem, 1 + separate_modes(&space, &problem.sample, context)?.count(), context)
    }

    pub(super) fn with_modes(problem: &Problem<'_>, modes: usize, context: &Context) -> Result<Self> {
        let Problem { sample, space, .. } = problem;
        Ok(Self {
            dimension: space.dimension(),
            distinct_draws: Distinct::approximate_count(sample, space, context)?,
            highest_order: highest_valid_order(space, sample),
            modes,
            noisy_scores: problem.noisy_scores,
        })
    }
}
