//! Whether controls that the caller vouches for have mean zero.

use crate::context::Context;
use crate::controls::Design;
use crate::data::{RowSelection, Sample, block_height};
use crate::error::Result;
use crate::error_bar::{Batches, Tally, p_value};

const LEVEL: f64 = 5e-4;

/// The controls whose mean is clearly not zero, in one of `families` such checks.
pub(crate) fn uncentred_controls(
    sample: &Sample<'_>,
    design: &Design<'_>,
    families: usize,
    context: &Context,
) -> Result<Vec<usize>> {
    let batches = Batches::about(sample, 512);
    let count = design.width() - 1;
    let columns = |_, rows: &RowSelection<'_>| context.advance(0.0).and_then(|()| Ok(vec![design.read(rows)?]));
    let tally = Tally::stream(sample, &batches, 0..sample.len(), block_height(count), columns)?.swap_remove(0);
    let series = tally.long_runs(&batches, context)?;
    // Controls are scaled to a size near one, so a mean below 1e-9 is rounding.
    let is_off = |&j: &usize| p_value(&series[1 + j], series[1 + j].mean, 1e-18) < LEVEL / (count * families) as f64;
    Ok((0..count).filter(is_off).collect())
}
