//! The plain average's error, and whether the chains mixed well enough for any error bar.

use rayon::prelude::*;

use crate::context::Context;
use crate::data::{ColumnSummary, Sample, heavy_tail};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Powers, Tally, chains_disagree};
use crate::linalg::scale_rows;
use crate::report::Warning;

/// Below this many effective draws, an error bar is itself mostly noise.
const LEAST_EFFECTIVE_DRAWS: f64 = 10.0;

/// Enough to see a tail.
const TAIL_DRAWS: usize = 4096;

/// The plain average of each integrand, with its error and what it shows of the mixing.
pub(crate) struct PlainAverage {
    /// The plain average's residuals.
    pub tally: Tally,
    pub plain: Vec<LongRun>,
    /// The variance of each integrand under the target.
    pub variances: Vec<f64>,
    /// The integrands on whose mean the chains disagree.
    pub disputed: Vec<usize>,
    pub warnings: Vec<Warning>,
}

impl PlainAverage {
    pub fn of(sample: &Sample<'_>, batches: &Batches, context: &Context) -> Result<Self> {
        let variances = sample.is_weighted().then(|| Tally::powers((sample, batches), true, context)).transpose()?;
        let tally = Tally::plain(sample, batches, context)?;
        let variances = variances.map(|tally| tally.means(batches));
        let mut mixing = Self::of_tally((tally, batches), variances, &sample.summaries, context)?;
        mixing.warnings.extend(super::chains::warnings(sample));
        mixing.warnings.extend(heavy_tails(sample, context)?);
        Ok(mixing)
    }

    /// If workers hold the sample, lets the sums for this share their next pass.
    pub fn announce(sample: &Sample<'_>, batches: &Batches) {
        let Some(workers) = sample.workers() else { return };
        Powers::order(&workers, batches, false).announce();
        if sample.is_weighted() {
            Powers::order(&workers, batches, true).announce();
        }
    }

    /// From the plain average's residuals. Their squares give the `variances` unless the draws are weighted.
    pub fn of_tally(
        (tally, batches): (Tally, &Batches),
        variances: Option<Vec<f64>>,
        summaries: &[ColumnSummary],
        context: &Context,
    ) -> Result<Self> {
        let count = summaries.len();
        let plain = tally.long_runs(batches, context)?;
        let unweighted = || tally.squares.iter().map(|squares| squares / (batches.draws() - 1) as f64).collect();
        let variances = variances.unwrap_or_else(unweighted);
        let moving = || (0..count).filter(|&j| !summaries[j].is_constant);
        let is_disputed = |j: usize| {
            context.advance(0.0)?;
            Ok(chains_disagree(batches, tally.sums.col_as_slice(j), tally.squares[j], count).then_some(j))
        };
        let verdicts: Vec<_> = moving().collect::<Vec<_>>().into_par_iter().map(is_disputed).collect::<Result<_>>()?;
        let disputed: Vec<usize> = verdicts.into_iter().flatten().collect();
        let is_scarce = |&j: &usize| variances[j] < LEAST_EFFECTIVE_DRAWS * plain[j].variance && !disputed.contains(&j);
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
        ];
        Ok(Self { tally, plain, variances, disputed, warnings: warnings.into_iter().flatten().collect() })
    }
}

/// The integrands whose average has no variance. Heavy weights have a warning of their own.
fn heavy_tails(sample: &Sample<'_>, context: &Context) -> Result<Option<Warning>> {
    let some = sample.thinned(TAIL_DRAWS);
    let rows = some.all_rows();
    let weights = some.weights(&rows);
    let integrands: Vec<usize> = (0..sample.watched()).collect();
    let heavy_among = |integrands: &[usize]| {
        context.advance(0.0)?;
        let mut values = some.picked(integrands).values(&rows);
        weights.iter().for_each(|weights| scale_rows(values.as_mut(), weights));
        let zero = |j: usize| weights.is_none().then(|| -sample.summaries[j].mean / sample.summaries[j].scale);
        Ok((0..integrands.len())
            .filter(|&k| heavy_tail(values.col_as_slice(k), zero(integrands[k])).is_some())
            .map(|k| integrands[k])
            .collect())
    };
    let heavy: Vec<Vec<usize>> = integrands.par_chunks(64).map(heavy_among).collect::<Result<_>>()?;
    let message = "Some values have a tail so heavy that their variance seems infinite, so their means and sds have no \
                   reliable error bar. Report their quantiles, or their logarithms.";
    Ok(Warning::reliability(message).about(heavy.concat()))
}
