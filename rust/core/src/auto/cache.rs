//! What one query learned of the draws, kept for the next.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use super::geometry::Geometry;
use super::settings::Effort;
use crate::check::{ScoreCheck, draws_to_check};
use crate::context::Context;
use crate::data::Problem;
use crate::elimination::Strands;
use crate::error::Result;

/// All that is known of a posterior before any value is seen.
#[derive(Clone)]
pub(super) struct Learned {
    pub check: ScoreCheck,
    /// Unless no control variate may be used.
    pub geometry: Option<Arc<Geometry>>,
    /// That which it was learned for.
    pub effort: Effort,
}

/// All that [`Learned`] depends on.
#[derive(PartialEq)]
struct Conditions {
    fingerprint: u64,
    effort: Effort,
    may_try_harder: bool,
    seed: u64,
    /// These two are what the memory budget decides. The budget itself changes with the machine's load.
    checked_draws: usize,
    transports: Option<usize>,
}

/// Keeps what was learned of the latest draws. Other draws or options replace it, so it never changes a result.
#[derive(Clone, Default)]
pub struct Cache(Arc<Mutex<Option<(Conditions, Learned)>>>);

impl Cache {
    pub(super) fn recall(
        &self,
        problem: &Problem<'_>,
        effort: Effort,
        may_try_harder: bool,
        learn: impl FnOnce() -> Result<Learned>,
        context: &Context,
    ) -> Result<Learned> {
        let conditions = Conditions {
            fingerprint: problem.fingerprint(context)?,
            effort,
            may_try_harder,
            seed: context.seed(),
            checked_draws: draws_to_check(problem, context).min(problem.sample.len()),
            transports: Strands::new(problem, 1.0, context).map(|strands| strands.count()),
        };
        // The lock is never held during any work, so concurrent queries may both learn, and learn the same.
        let slot = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = slot().as_ref().filter(|(own, _)| *own == conditions).map(|(_, learned)| learned.clone());
        known.map_or_else(|| learn().inspect(|learned| *slot() = Some((conditions, learned.clone()))), Ok)
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}
