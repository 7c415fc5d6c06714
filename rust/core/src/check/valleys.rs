//! Valleys in the density of draws along a line, seen in their scores or in their spacing.

/// The fewest distinct draws whose spacing counts as a peak.
const LEAST_DRAWS: usize = 8;
/// The density in a valley, over that at the lower of its two peaks, that the spacing must show.
const DEPTH: f64 = 0.1;

/// The fall in log density that scores must show on both sides. Even a shallow valley misleads a smooth kernel.
const LEAST_DESCENT: f64 = 0.15;
/// The gaps on each side that show how noisy the scores are at a point. In a tail they can be far noisier than overall.
const NEIGHBOURS: usize = 10;
/// So many gaps share one such estimate, to save time.
const STRIDE: usize = 4;

/// A shoulder is a valley once the log density is tilted by this slope, and must then be so deep. No tilt gives a
/// log-concave density one.
const TILT: f64 = 1.0;
const LEAST_TILTED_DESCENT: f64 = 0.3;
/// The draws beyond a shoulder that matters. More would show a fit how much mass is there.
const BEYOND_A_SHOULDER: std::ops::RangeInclusive<usize> = 4..=48;

pub(super) struct Valley {
    pub position: f64,
    /// The evidence for it, over the least that convinces.
    pub clarity: f64,
}

/// The clearest valley among pairs of a position and its score, on one of `tests` lines.
pub(super) fn valley(mut points: Vec<(f64, f64)>, tests: usize) -> Option<Valley> {
    points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let [below, above] = [-TILT, TILT].map(|tilt| by_tilted_scores(&points, tilt, tests));
    let valleys = [by_scores(&points, tests), by_spacing(&points, tests), below, above].into_iter().flatten();
    valleys.filter(|valley| valley.clarity > 1.0).max_by(|a, b| a.clarity.total_cmp(&b.clarity))
}

/// The mean score at a position is the slope of the log density along the line, so sums of scores trace it out.
/// That needs few draws, but fails where the other coordinates make the scores noisy.
fn by_scores(points: &[(f64, f64)], tests: usize) -> Option<Valley> {
    let len = points.len();
    let sides = descents_from_both_sides(points, tests);
    let valley_in = |gap: usize| {
        let [left, right] = sides[gap];
        // Draws beyond the point where the tail ran out need show no more than that they have a peak of their own.
        let (few, their_side, other_side) =
            if 2 * gap < len { (gap + 1, left, right) } else { (len - 1 - gap, right, left) };
        let is_beyond_tail = few >= 3 && other_side.least > (len as f64).ln() + 1.0;
        let depth = other_side.least.min(if is_beyond_tail { their_side.likely } else { their_side.least });
        Valley { position: (points[gap].0 + points[gap + 1].0) / 2.0, clarity: depth / LEAST_DESCENT }
    };
    (0..len - 1)
        .map(valley_in)
        .filter(|valley| valley.clarity.is_finite())
        .max_by(|a, b| a.clarity.total_cmp(&b.clarity))
}

/// A minor mode with hardly a valley, in the tail that `tilt` raises.
fn by_tilted_scores(points: &[(f64, f64)], tilt: f64, tests: usize) -> Option<Valley> {
    let len = points.len();
    let tail = len.min(4 * BEYOND_A_SHOULDER.end());
    let outer = if tilt > 0.0 { &points[len - tail..] } else { &points[..tail] };
    let tilted: Vec<_> = outer.iter().map(|&(x, score)| (x, score + tilt)).collect();
    let valley_in = |(gap, [left, right]): (usize, [Descent; 2])| {
        let beyond = if tilt > 0.0 { tail - 1 - gap } else { gap + 1 };
        let position = f64::midpoint(outer[gap].0, outer[gap + 1].0);
        let clarity = left.least.min(right.least) / LEAST_TILTED_DESCENT;
        let far_side = || if tilt > 0.0 { &outer[tail - beyond / 2 - 1..] } else { &outer[..=beyond / 2] };
        (BEYOND_A_SHOULDER.contains(&beyond) && clarity.is_finite() && is_concave(far_side()))
            .then_some(Valley { position, clarity })
    };
    let valleys = descents_from_both_sides(&tilted, tests).into_iter().enumerate().filter_map(valley_in);
    valleys.max_by(|a, b| a.clarity.total_cmp(&b.clarity))
}

/// Whether the scores fall along the line. On the far side of a mode they do, and in a long tail they level off.
fn is_concave(points: &[(f64, f64)]) -> bool {
    let centre = points.iter().map(|point| point.0).sum::<f64>() / points.len() as f64;
    points.iter().map(|(x, score)| (x - centre) * score).sum::<f64>() < 0.0
}

/// For each gap, from the left and from the right.
fn descents_from_both_sides(points: &[(f64, f64)], tests: usize) -> Vec<[Descent; 2]> {
    let margin = 3.0 + (tests as f64).ln() / 4.0;
    let mirrored: Vec<_> = points.iter().rev().map(|&(x, s)| (-x, -s)).collect();
    descents(points, margin).into_iter().zip(descents(&mirrored, margin).into_iter().rev()).map(Into::into).collect()
}

/// How far the log density in the middle of a gap is below the last peak.
#[derive(Clone, Copy)]
struct Descent {
    likely: f64,
    least: f64,
}

/// The descent into each gap, with a `margin` of so many standard errors for the least.
fn descents(points: &[(f64, f64)], margin: f64) -> Vec<Descent> {
    let jumps: Vec<f64> = points.windows(2).map(|pair| (pair[1].1 - pair[0].1).powi(2) / 2.0).collect();
    // The largest jump may be the valley itself.
    let typical_noise = (jumps.iter().sum::<f64>() - jumps.iter().copied().fold(0.0, f64::max)) / jumps.len() as f64;
    let local_noise: Vec<f64> = (0..jumps.len()).step_by(STRIDE).map(|i| noise_near(&jumps, i + STRIDE / 2)).collect();
    let mut depth = 0.0;
    let mut variance = 0.0;
    let descend = |i: usize| {
        // Each score stands for the stretch between the middles of the gaps beside it.
        let stretch = (points[i + 1].0 - points[i.saturating_sub(1)].0) / 2.0;
        let own_noise = jumps[i].min(jumps[i.saturating_sub(1)]);
        let noise = typical_noise.max(own_noise).max(local_noise[i / STRIDE]);
        let change = -points[i].1 * stretch;
        (depth, variance) =
            if depth + change > 0.0 { (depth + change, variance + noise * stretch * stretch) } else { (0.0, 0.0) };
        Descent { likely: depth, least: depth - margin * f64::sqrt(variance) }
    };
    (0..jumps.len()).map(descend).collect()
}

/// The scores' variance about `gap`, from the median jump, which the few jumps across a true valley leave alone.
fn noise_near(jumps: &[f64], gap: usize) -> f64 {
    const MEDIAN_OF_A_SQUARED_GAUSSIAN: f64 = 0.455;
    let nearby = &jumps[gap.saturating_sub(NEIGHBOURS)..jumps.len().min(gap + NEIGHBOURS)];
    // Squares are in the order of their bits, which are far quicker to compare.
    let mut bits = [0; 2 * NEIGHBOURS];
    let bits = &mut bits[..nearby.len()];
    bits.iter_mut().zip(nearby).for_each(|(bits, jump)| *bits = jump.to_bits());
    f64::from_bits(*bits.select_nth_unstable(nearby.len() / 2).1) / MEDIAN_OF_A_SQUARED_GAUSSIAN
}

/// Compares a run of wide gaps with the narrowest runs on both sides of it.
fn by_spacing(points: &[(f64, f64)], tests: usize) -> Option<Valley> {
    let len = points.len();
    let width = |first: usize, gaps: usize| points[first + gaps].0 - points[first].0;
    // In a mode, scores point both ways; in a cluster of draws from a tail they all point back.
    let mut rising = vec![0; len + 1];
    points.iter().enumerate().for_each(|(i, point)| rising[i + 1] = rising[i] + usize::from(point.1 > 0.0));
    let is_mode = |draws: std::ops::Range<usize>| {
        let share = (rising[draws.end] - rising[draws.start]) as f64 / draws.len() as f64;
        (0.12..=0.88).contains(&share)
    };

    let mut best = None::<Valley>;
    let needed = 14.0 + (tests as f64).ln();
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
                let inner = gaps as f64;
                let outer = peak_gaps as f64;
                let valley_width = width(first, gaps);
                let middle = first + gaps / 2;
                if inner * peak_width >= DEPTH * outer * valley_width
                    || !is_mode(0..middle + 1)
                    || !is_mode(middle + 1..len)
                {
                    continue;
                }
                let pooled = (inner + outer) / (valley_width + peak_width);
                // The log likelihood ratio against a valley that is as dense as its lower peak.
                let evidence =
                    inner * (inner / valley_width / pooled).ln() + outer * (outer / peak_width / pooled).ln();
                if evidence.is_finite() && best.as_ref().is_none_or(|best| evidence / needed > best.clarity) {
                    best = Some(Valley { position: points[first].0 + valley_width / 2.0, clarity: evidence / needed });
                }
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_outlying_draw_with_an_outward_score_is_no_mode() {
        let draws = crate::internal::example_draws(2000, 2);
        let mut points: Vec<(f64, f64)> = draws.row_iter().map(|row| (row[0], 0.5 * row[1] - row[0])).collect();
        points.push((6.0, 6.0));
        assert!(valley(points, 20).is_none());
    }
}
