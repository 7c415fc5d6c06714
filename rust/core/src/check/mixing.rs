//! The plain average's error, and whether the chains mixed well enough for any error bar.

use rayon::prelude::*;

use crate::context::Context;
use crate::data::{ColumnSummary, Sample, heavy_tail};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Powers, Tally, chains_disagree};
use crate::linalg::scale_rows;
use crate::report::{Topic, Warning};
use crate::split::blocks;

/// Below this many effective draws, an error bar is itself mostly noise.
const LEAST_EFFECTIVE_DRAWS: f64 = 10.0;

/// The batch sums that are held at once: a few megabytes.
const TALLIED: usize = 1 << 19;

/// Enough to see a tail.
const TAIL_DRAWS: usize = 4096;

/// The plain average of each integrand, with its error and what it shows of the mixing.
#[derive(Default)]
pub(crate) struct PlainAverage {
    pub plain: Vec<LongRun>,
    /// The variance of each integrand under the target.
    pub variances: Vec<f64>,
    /// The integrands on whose mean the chains disagree.
    pub disputed: Vec<usize>,
    pub warnings: Vec<Warning>,
}

impl PlainAverage {
    pub fn of(sample: &Sample<'_>, batches: &Batches, context: &Context) -> Result<Self> {
        let count = sample.integrands();
        // Workers read all integrands in one pass.
        let width = if sample.workers().is_some() { count } else { (TALLIED / batches.len()).max(1) };
        let mut mixing = Self::default();
        for integrands in blocks(0..count, width) {
            let some = sample.picked(&integrands.collect::<Vec<_>>());
            let squares = some.is_weighted().then(|| Tally::powers(&some, batches, true, context)).transpose()?;
            let variances = squares.map(|tally| tally.means(batches));
            mixing.add((&Tally::plain(&some, batches, context)?, batches), variances, &sample.summaries, context)?;
        }
        mixing.warn(&sample.summaries);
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
        let mut mixing = Self::default();
        mixing.add((&tally, batches), variances, summaries, context)?;
        mixing.warn(summaries);
        Ok(mixing)
    }

    /// Takes in the next integrands among those with these `summaries`.
    fn add(
        &mut self,
        (tally, batches): (&Tally, &Batches),
        variances: Option<Vec<f64>>,
        summaries: &[ColumnSummary],
        context: &Context,
    ) -> Result<()> {
        let (first, count) = (self.plain.len(), summaries.len());
        self.plain.extend(tally.long_runs(batches, context)?);
        let unweighted = || tally.squares.iter().map(|squares| squares / (batches.draws() - 1) as f64).collect();
        self.variances.extend(variances.unwrap_or_else(unweighted));
        let is_disputed = |j: usize| {
            context.advance(0.0)?;
            Ok(chains_disagree(batches, tally.sums.col_as_slice(j - first), tally.squares[j - first], count)
                .then_some(j))
        };
        let moving = (first..self.plain.len()).into_par_iter().filter(|&j| !summaries[j].is_constant);
        self.disputed.extend(moving.map(is_disputed).collect::<Result<Vec<_>>>()?.into_iter().flatten());
        Ok(())
    }

    pub fn is_disputed(&self, integrand: usize) -> bool {
        self.disputed.binary_search(&integrand).is_ok()
    }

    fn warn(&mut self, summaries: &[ColumnSummary]) {
        let Self { plain, variances, disputed, .. } = &*self;
        let moving = || (0..summaries.len()).filter(|&j| !summaries[j].is_constant);
        let is_scarce = |&j: &usize| variances[j] < LEAST_EFFECTIVE_DRAWS * plain[j].variance && !self.is_disputed(j);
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
        self.warnings.extend(warnings.into_iter().flatten());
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
    Ok(Warning { topic: Topic::Moments, ..Warning::reliability(message) }.about(heavy.concat()))
}
