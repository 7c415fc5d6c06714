//! Scores that belong to a neighbouring row.
//!
//! In a slowly moving chain such scores nearly satisfy Stein's identities. But a step of the draws and the step of
//! their own scores point against each other, and that shows which row they belong to.

use std::ops::Range;

use crate::context::Context;
use crate::data::{RowSelection, Sample, Space};
use crate::error::Result;
use crate::error_bar::{Batches, Tally, p_value};
use crate::linalg::Matrix;

const LAGS: [isize; 6] = [1, -1, 2, -2, 3, -3];
const REACH: usize = 3;

/// Whether a nearby row of the scores fits each draw far better than its own row does.
pub(super) fn are_out_of_step(sample: &Sample<'_>, space: &Space<'_>, level: f64, context: &Context) -> Result<bool> {
    let len = sample.len().min(((1 << 18) / space.dimension()).clamp(128, 1024));
    if len < 8 * REACH {
        return Ok(false);
    }
    let (draws, scores) = space.read(&sample.rows(sample.len() - len..sample.len()));
    let steps = |table: &Matrix| table.get(1.., ..) - table.get(..len - 1, ..);
    let draws = steps(&draws);
    let scores = steps(&scores);
    let count = len - 1 - 2 * REACH;
    // The cosine of the angle between the two steps, which heavy tails cannot dominate.
    let [draws, scores] = [draws, scores].map(|steps| {
        let norms: Vec<f64> = steps.row_iter().map(|step| step.norm_l2().max(f64::MIN_POSITIVE)).collect();
        Matrix::from_fn(steps.ncols(), steps.nrows(), |j, i| steps[(i, j)] / norms[i])
    });
    let cosine = |t: usize, lag: isize| {
        crate::simd::dot(draws.col_as_slice(t + REACH), scores.col_as_slice((t + REACH).wrapping_add_signed(lag)))
    };

    let window = sample.subset(&(sample.len() - count..sample.len()).collect::<Vec<_>>());
    let batches = Batches::about(&window, 256);
    // Negative if the lag fits more than twice as well. A flipped sign is for the identities to find.
    let own_sign = (0..count).map(|t| cosine(t, 0)).sum::<f64>().signum();
    let advantage = |positions: Range<usize>, _: &RowSelection<'_>| {
        let own: Vec<f64> = positions.clone().map(|t| 2.0 * own_sign * cosine(t, 0)).collect();
        Matrix::from_fn(positions.len(), LAGS.len(), |i, k| cosine(positions.start + i, LAGS[k]) + own[i])
    };
    let series = Tally::of(&window, &batches, LAGS.len(), advantage, context)?.long_runs(&batches, context)?;
    Ok(series.iter().any(|series| series.mean < 0.0 && p_value(series, series.mean, 0.0) < level / LAGS.len() as f64))
}
