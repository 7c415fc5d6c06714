//! The error of the plain average.

use rayon::prelude::*;

use crate::check::Mixing;
use crate::context::Context;
use crate::data::{Sample, Table};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, VarianceMethod};
use crate::report::Warning;

/// The Monte Carlo standard error of each column's mean, and any reasons to doubt it.
pub fn mcse(
    values: &dyn Table,
    chains: &[usize],
    method: VarianceMethod,
    context: &Context,
) -> Result<(Vec<f64>, Vec<Warning>)> {
    let sample = Sample::new((values, "values"), chains, None, context)?.0;
    let batches = Batches::of(&sample);
    let Mixing { tally, warnings, .. } = Mixing::of(&sample, &batches, context)?;
    let error = |j: usize| {
        context.advance(0.0)?;
        let variance = LongRun::variance_by(method, &batches, tally.sums.col_as_slice(j), tally.squares[j]);
        Ok(variance.sqrt() * sample.summaries[j].scale)
    };
    Ok(((0..sample.integrands()).into_par_iter().map(error).collect::<Result<_>>()?, warnings))
}
