//! Whether a slow sampler's fit gets the high effort.
//!
//! The choice reads no clock and no value, so a result can be repeated, and does not depend on what else was asked.

use super::contest::{Contest, Query};
use super::families::FAMILIES;
use super::geometry::Geometry;
use super::probes::Probes;
use super::settings::{Effort, Sizes};
use super::turn::invite;
use crate::context::Context;
use crate::data::Problem;
use crate::error::{Error, Result};
use crate::error_bar::Batches;

/// The share of the sampler's time that may be spent.
const SHARE: f64 = 0.5;
/// The processor seconds of a summary at the high effort, as measured on one core with AVX2: for each draw and coordinate,
/// and for each of the operations of a dense fit.
const SECONDS_PER_ENTRY: f64 = 2e-5;
const SECONDS_PER_OPERATION: f64 = 1e-10;

/// Whether a summary of the coordinates at the high effort is expected to fit into the time that this fit leaves.
pub(super) fn affords_more(problem: &Problem<'_>, sampling_seconds: f64) -> bool {
    let (draws, Sizes { columns, knots, .. }) = (problem.sample.len() as f64, Sizes::of(Effort::High));
    let (columns, knots) = (draws.min(columns as f64), draws.min(knots as f64));
    let seconds = SECONDS_PER_ENTRY * draws * problem.space.dimension() as f64
        + SECONDS_PER_OPERATION * draws * (columns.powi(2) + knots.powi(2));
    // The probes' contest on a longer chain would cost as much as the answer.
    seconds <= SHARE * sampling_seconds && !problem.sample.is_long() && problem.sample.workers().is_none()
}

/// Whether the probes gain little from the usual effort, on a `geometry` that was learned for it.
pub(super) fn gains_little(problem: &Problem<'_>, geometry: &Geometry, context: &Context) -> Result<bool> {
    let compete = || {
        let probes = Probes::new(&problem.sample, &problem.space, &geometry.whitened(problem), context)?;
        let (sample, products) = (&probes.on(&problem.sample), &probes.products);
        let query = Query { problem, geometry, sample, batches: &Batches::coarse(sample), products };
        let mut contest = Contest::new(query, &[], context)?;
        invite(FAMILIES, |_| true, &mut contest, Sizes::of(Effort::Medium), context)?;
        Ok(contest.gains_little() && !contest.was_limited)
    };
    // Where these fits have no room, larger ones have none.
    compete().or_else(|error| if matches!(error, Error::Memory { .. }) { Ok(false) } else { Err(error) })
}
