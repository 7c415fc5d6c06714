//! The median rule for a kernel's lengthscale.

use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::linalg::View;
use crate::simd::sum_of;
use crate::split::evenly_spaced;

/// Above this many draws the median is taken over an evenly spaced subset.
pub(crate) const MOST_DRAWS: usize = 2000;

/// ℓ with ℓ² = ½ median |xᵢ − xⱼ|² over the pairs of distinct draws.
pub(crate) fn median_lengthscale(draws: View<'_>) -> Result<f64> {
    let chosen = evenly_spaced(draws.nrows(), MOST_DRAWS);
    let mut rows: Vec<Vec<f64>> = chosen.iter().map(|&i| draws.row(i).iter().copied().collect()).collect();
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    rows.dedup();
    if rows.len() < 2 {
        return Err(Error::Input("`draws` repeats a single point, but the median rule needs 2 distinct draws. Give the kernel a lengthscale.".into()));
    }
    let distances_to_earlier =
        |i: usize| rows[..i].iter().map(|other| sum_of(&rows[i], other, |a, b| (a - b).powi(2))).collect::<Vec<_>>();
    let mut squares: Vec<f64> = (0..rows.len()).into_par_iter().flat_map_iter(distances_to_earlier).collect();
    let count = squares.len();
    let (smaller, &mut upper, _) = squares.select_nth_unstable_by(count / 2, f64::total_cmp);
    let lower = if count % 2 == 1 { upper } else { smaller.iter().copied().fold(0.0, f64::max) };
    Ok(((lower + upper) / 4.0).sqrt())
}
