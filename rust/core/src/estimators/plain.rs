//! The error of the plain average.

use rayon::prelude::*;

use super::linear::Series;
use crate::check::PlainAverage;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Tally, VarianceMethod};
use crate::report::Warning;

/// Plain averages, with no control variates.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ErrorBars {
    /// The mean of each column.
    pub mean: Vec<f64>,
    /// Its Monte Carlo standard error.
    pub mcse: Vec<f64>,
    /// Reasons for doubt.
    pub warnings: Vec<Warning>,
}

/// The Monte Carlo standard error of each column's mean: √(σ²/n), where σ² = γ₀ + 2Σγₖ sums the autocovariances
/// (Geyer, 1992). These are taken about the mean of all chains, so chains that disagree raise it.
///
/// ```
/// # use zerovar::{Context, Series, VarianceMethod, mcse};
/// # let draws = zerovar::internal::example_draws(10_000, 1);
/// let bars = mcse(Series::new(&draws).with_chains(&[5000, 5000]), VarianceMethod::Geyer, &Context::default())?;
/// assert!((bars.mcse[0] - 0.01).abs() < 0.001);
/// # Ok::<(), zerovar::Error>(())
/// ```
pub fn mcse(series: Series<'_>, method: VarianceMethod, context: &Context) -> Result<ErrorBars> {
    let (sample, notes) = series.sample(context)?;
    let batches = Batches::of(&sample);
    let warnings = PlainAverage::of(&sample, &batches, context)?.warnings;
    let tally = Tally::plain(&sample, &batches, context)?;
    let error = |j: usize| {
        context.advance(0.0)?;
        let variance = LongRun::variance_by(method, &batches, tally.sums.col_as_slice(j), tally.squares[j]);
        Ok(variance.sqrt() * sample.summaries[j].scale)
    };
    Ok(ErrorBars {
        mean: sample.summaries.iter().map(|summary| summary.restore(0.0)).collect(),
        mcse: (0..sample.integrands()).into_par_iter().map(error).collect::<Result<_>>()?,
        warnings: [notes.warnings, warnings].concat(),
    })
}
