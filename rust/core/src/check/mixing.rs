//! The plain average's error, and whether the chains mixed well enough for any error bar.

use crate::context::Context;
use crate::data::{Rows, Sample};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Tally, chains_disagree};
use crate::linalg::Matrix;
use crate::report::{Warning, list};

/// Below this many effective draws, an error bar is itself mostly noise.
const LEAST_EFFECTIVE_DRAWS: f64 = 10.0;

pub(crate) struct Mixing {
    /// The plain average's residuals.
    pub tally: Tally,
    pub plain: Vec<LongRun>,
    /// The variance of each integrand under the target.
    pub variances: Vec<f64>,
    /// The integrands on whose mean the chains disagree.
    pub disputed: Vec<usize>,
    pub warnings: Vec<Warning>,
}

impl Mixing {
    pub fn of(sample: &Sample<'_>, batches: &Batches, context: &Context) -> Result<Self> {
        let (count, tally) = (sample.integrands(), Tally::plain(sample, batches, context)?);
        let plain = tally.long_runs(batches, context)?;
        let variances: Vec<f64> = if sample.weights(&sample.rows(0..0)).is_none() {
            tally.squares.iter().map(|squares| squares / (sample.len() - 1) as f64).collect()
        } else {
            let squares = |_, rows: &Rows<'_>| {
                let values = sample.values(rows);
                Matrix::from_fn(rows.len(), count, |i, j| values[(i, j)].powi(2))
            };
            Tally::of((sample, batches), count, squares, context)?.means(batches)
        };

        let moving = || (0..count).filter(|&j| !sample.summaries[j].is_constant);
        let mut disputed = Vec::new();
        for j in moving() {
            context.advance(0.0)?;
            if chains_disagree(batches, tally.sums.col_as_slice(j), tally.squares[j], count) {
                disputed.push(j);
            }
        }
        let is_scarce = |&j: &usize| variances[j] < LEAST_EFFECTIVE_DRAWS * plain[j].variance && !disputed.contains(&j);
        let stuck = stuck_chains(sample, moving().collect());
        let warnings = [
            Warning::reliability(
                "The chains disagree, so they have not converged or do not mix. The error bars were widened to cover \
                 the disagreement; run the chains for longer.",
            )
            .about(disputed.clone()),
            Warning::reliability(format!(
                "There are fewer than {LEAST_EFFECTIVE_DRAWS} effective draws, so the error bars are rough. Draw more."
            ))
            .about(moving().filter(is_scarce).collect()),
            (!stuck.is_empty()).then(|| {
                Warning::reliability(format!(
                    "Chain {} is constant while others move. Check the sampler.",
                    list(&stuck)
                ))
            }),
        ];
        Ok(Self { tally, plain, variances, disputed, warnings: warnings.into_iter().flatten().collect() })
    }
}

/// The chains in which no integrand changes, although one changes all the time in another chain.
fn stuck_chains(sample: &Sample<'_>, moving: Vec<usize>) -> Vec<usize> {
    // The share of evenly spaced draws that differ from the one before.
    let activity = |chain: std::ops::Range<usize>| {
        let (start, len) = (chain.start, chain.len());
        let positions: Vec<usize> = crate::split::evenly_spaced(len, 64).iter().map(|offset| start + offset).collect();

        let values = sample.values(&Rows::Listed(&positions));
        let changes = (1..values.nrows()).filter(|&i| moving.iter().any(|&j| values[(i, j)] != values[(i - 1, j)]));
        (len >= 4).then(|| changes.count() as f64 / values.nrows() as f64)
    };
    let activities: Vec<Option<f64>> = sample.chain_ranges().into_iter().map(activity).collect();
    let others_move = activities.iter().flatten().any(|&share| share > 0.25);
    (0..activities.len()).filter(|&chain| others_move && activities[chain] == Some(0.0)).collect()
}
