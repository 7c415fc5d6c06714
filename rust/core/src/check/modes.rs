//! Modes that are separated by a valley with next to no draws in it.

use crate::context::Context;
use crate::controls::{Cut, Strata};
use crate::data::{Distinct, Sample, Space, covariance};
use crate::error::Result;
use crate::linalg::{Matrix, View, product, take_rows};

const MOST_MODES: usize = 16;
/// The fewest distinct draws that count as a mode.
const LEAST_DRAWS: usize = 8;
/// The density in a valley, over that at the lower of its two peaks.
const DEPTH: f64 = 0.1;

/// Splits the draws at valleys, again and again. `space` is whitened.
pub(crate) fn separate_modes<'a>(space: &Space<'a>, sample: &Sample<'_>, context: &Context) -> Result<Strata<'a>> {
    let count = ((1 << 19) / space.dimension().max(1)).clamp(256, 4096);
    let some = sample.subset(&Distinct::spread(sample, space, count, context)?);
    let (draws, scores) = space.read(&some.all_rows());
    let (mut members, mut cuts, mut stratum) = (vec![(0..some.len()).collect::<Vec<_>>()], Vec::new(), 0);
    while stratum < members.len() && members.len() < MOST_MODES {
        context.advance(0.0)?;
        let (own_draws, own_scores) =
            (take_rows(draws.as_ref(), &members[stratum]), take_rows(scores.as_ref(), &members[stratum]));
        let Some((direction, threshold)) = deepest_valley(own_draws.as_ref(), own_scores.as_ref()) else {
            stratum += 1;
            continue;
        };
        let along = product(draws.as_ref(), direction.as_ref());
        let (beyond, within) = members[stratum].iter().partition(|&&i| along[(i, 0)] > threshold);
        members[stratum] = within;
        members.push(beyond);
        cuts.push(Cut { stratum, direction, threshold });
    }
    Strata::new(space.clone(), cuts, sample, context)
}

/// Looks along each coordinate, and along the axes in which the draws are widest. Whitening gives a Gaussian unit
/// variance in every direction, so those axes are the least Gaussian ones.
fn deepest_valley(draws: View<'_>, scores: View<'_>) -> Option<(Matrix, f64)> {
    let (len, dimension) = draws.shape();
    if len < 2 * LEAST_DRAWS || !draws.is_all_finite() {
        return None;
    }
    let axes = widest_axes(draws);
    let (on_axes, scores_on_axes) = (product(draws, axes.as_ref()), product(scores, axes.as_ref()));
    let valley_along = |k: usize| match k.checked_sub(dimension) {
        None => valley(draws.col(k).iter().zip(scores.col(k).iter())),
        Some(axis) => valley(on_axes.col(axis).iter().zip(scores_on_axes.col(axis).iter())),
    };
    let tests = dimension + axes.ncols();
    let valleys = (0..tests).filter_map(|k| valley_along(k).map(|valley| (k, valley)));
    let (k, best) = valleys.max_by(|a, b| a.1.evidence.total_cmp(&b.1.evidence))?;
    let direction = match k.checked_sub(dimension) {
        None => Matrix::from_fn(dimension, 1, |j, _| f64::from(j == k)),
        Some(axis) => axes.get(.., axis..axis + 1).to_owned(),
    };
    (best.evidence > 14.0 + (tests as f64).ln()).then_some((direction, best.position))
}

fn widest_axes(draws: View<'_>) -> Matrix {
    let (len, dimension) = draws.shape();
    if dimension <= 1 {
        return Matrix::zeros(dimension, 0);
    }
    if dimension <= 100
        && let Some(eigen) = covariance(draws).try_symmetric_eigen(f64::EPSILON, 10_000)
    {
        let mut order: Vec<usize> = (0..dimension).collect();
        order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
        return Matrix::from_fn(dimension, dimension.min(4), |j, k| eigen.eigenvectors[(j, order[k])]);
    }
    // In high dimension only the widest is sought, by power iteration.
    let means: Vec<f64> = draws.col_iter().map(|column| column.sum() / len as f64).collect();
    let centred = Matrix::from_fn(len, dimension, |i, j| draws[(i, j)] - means[j]);
    let mut axis = centred.get(..1, ..).transpose().to_owned();
    for _ in 0..20 {
        axis = product(centred.transpose(), product(centred.as_ref(), axis.as_ref()).as_ref());
        axis /= axis.norm_l2().max(f64::MIN_POSITIVE);
    }
    axis
}

struct Valley {
    position: f64,
    /// The log likelihood ratio against a valley that is as dense as its lower peak.
    evidence: f64,
}

/// The clearest valley among draws on a line, each with its score along that line.
fn valley<'a>(points: impl Iterator<Item = (&'a f64, &'a f64)>) -> Option<Valley> {
    let mut points: Vec<(f64, f64)> = points.map(|(&x, &s)| (x, s)).collect();
    points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let len = points.len();
    let width = |first: usize, gaps: usize| points[first + gaps].0 - points[first].0;
    // In a mode, scores point both ways; in a cluster of draws from a tail they all point back.
    let mut rising = vec![0; len + 1];
    points.iter().enumerate().for_each(|(i, point)| rising[i + 1] = rising[i] + usize::from(point.1 > 0.0));
    let is_mode = |draws: std::ops::Range<usize>| {
        let share = (rising[draws.end] - rising[draws.start]) as f64 / draws.len() as f64;
        (0.12..=0.88).contains(&share)
    };

    let mut best: Option<Valley> = None;
    for peak_gaps in [LEAST_DRAWS - 1, 24, 96].into_iter().filter(|gaps| 2 * gaps + 2 <= len) {
        // The narrowest window of that many gaps up to, and from, each start.
        let windows: Vec<f64> = (0..len - peak_gaps).map(|first| width(first, peak_gaps)).collect();
        let running_least = |least: &mut f64, &width: &f64| {
            *least = least.min(width);
            Some(*least)
        };
        let before: Vec<f64> = windows.iter().scan(f64::INFINITY, running_least).collect();
        let after: Vec<f64> = windows.iter().rev().scan(f64::INFINITY, running_least).collect();
        for gaps in [1, 4, 16].into_iter().filter(|&gaps| gaps <= peak_gaps) {
            for first in peak_gaps..len.saturating_sub(peak_gaps + gaps) {
                let peak_width = before[first - peak_gaps].max(after[windows.len() - 1 - first - gaps]);
                // The narrowest of many windows is narrow by chance, and the more so the fewer gaps it has.
                let peak_width = peak_width * (1.0 + 6.0 / (peak_gaps as f64).sqrt());
                let (inner, outer) = (gaps as f64, peak_gaps as f64);
                let (valley_width, middle) = (width(first, gaps), first + gaps / 2);
                if inner * peak_width >= DEPTH * outer * valley_width
                    || !is_mode(0..middle + 1)
                    || !is_mode(middle + 1..len)
                {
                    continue;
                }
                let pooled = (inner + outer) / (valley_width + peak_width);
                let evidence =
                    inner * (inner / valley_width / pooled).ln() + outer * (outer / peak_width / pooled).ln();
                if evidence.is_finite() && best.as_ref().is_none_or(|best| evidence > best.evidence) {
                    best = Some(Valley { position: points[first].0 + valley_width / 2.0, evidence });
                }
            }
        }
    }
    best
}
