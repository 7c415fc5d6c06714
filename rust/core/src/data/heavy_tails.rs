//! Series whose tail is too heavy for a variance, so that no error bar holds.
//!
//! Hill's (1975) estimator gives the tail's shape k, where the chance of exceeding x falls as x^(−1/k). The variance is
//! infinite from k = ½. A wide log-normal looks like that too, but its logarithms are Gaussian, which tells it apart.

struct Tuning {
    /// The tail has this many times the root of the draws.
    tail_size: f64,
    least_draws: usize,
    /// The standard errors by which the shape must exceed ½.
    margin: f64,
    /// The shape that the outermost quarter of the tail must show as well, since a mixture's tail ends.
    outer_shape: f64,
    /// Of the logarithms, the mean excess over their 80% quantile, in distances from their median to that. It is 0.66
    /// for a log-normal, and 1.09 for a Pareto distribution.
    excess: f64,
    /// That limit falls by this much for each unit by which the shape exceeds `steep`, since few log-normals are so wide.
    relief: f64,
    steep: f64,
    /// It never falls below this, which is also the limit for distances from the median. A Gaussian's powers have 0.45.
    least_excess: f64,
    /// The limit rises by this over the number of draws, for the noise in the excess.
    few_draws: f64,
    /// A positive series is measured from zero, unless it starts above this share of its median.
    most_offset: f64,
    /// Draws within so many steps of each other belong to one excursion into the tail.
    gap: usize,
}

const TUNING: Tuning = Tuning {
    tail_size: 2.0,
    least_draws: 100,
    margin: 2.0,
    outer_shape: 0.45,
    excess: 0.76,
    relief: 0.3,
    steep: 0.8,
    least_excess: 0.6,
    few_draws: 30.0,
    most_offset: 0.9,
    gap: 3,
};

/// The shape of the heavier tail, if it clearly rules out a variance. A log-normal would start at `origin`, which is
/// where the values' zero lies, or else at the least draw.
pub(crate) fn heavy_tail(series: &[f64], origin: Option<f64>) -> Option<f64> {
    if series.len() < TUNING.least_draws {
        return None;
    }
    let mut sorted = series.to_vec();
    let tail = (TUNING.tail_size * (series.len() as f64).sqrt()) as usize;
    let middle = series.len() / 2;
    let (lower, &mut median, upper) = sorted.select_nth_unstable_by(middle, f64::total_cmp);
    let (outer_lower, &mut low, _) = lower.select_nth_unstable_by(tail, f64::total_cmp);
    let (_, &mut high, outer_upper) = upper.select_nth_unstable_by(upper.len() - tail - 1, f64::total_cmp);
    let shapes = [(-1.0, hill(outer_lower, low, median)), (1.0, hill(outer_upper, high, median))];
    let (sign, shape) = shapes.into_iter().filter(|(_, shape)| shape.is_finite()).max_by(|a, b| a.1.total_cmp(&b.1))?;
    (shape > 0.5
        && is_confirmed(
            &series.iter().map(|x| sign * x).collect::<Vec<_>>(),
            tail,
            shape,
            origin.map(|zero| sign * zero),
        ))
    .then_some(shape)
}

fn hill(tail: &[f64], threshold: f64, origin: f64) -> f64 {
    tail.iter().map(|x| ((x - origin) / (threshold - origin)).ln()).sum::<f64>() / tail.len() as f64
}

/// Whether the upper `tail` draws, which have this `shape`, stand up to a closer look.
fn is_confirmed(series: &[f64], tail: usize, shape: f64, origin: Option<f64>) -> bool {
    let mut sorted = series.to_vec();
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    let median = sorted[sorted.len() / 2];
    let lowest = sorted[sorted.len() - 1];
    let origin = origin.filter(|zero| (0.0..TUNING.most_offset * (median - zero)).contains(&(lowest - zero)));
    let least = origin.unwrap_or(lowest);
    let steps: Vec<usize> = (0..series.len()).filter(|&step| series[step] > sorted[tail]).collect();
    let excursions = steps.chunk_by(|step, next| next - step <= TUNING.gap).count() as f64;
    let is_clear = shape > 0.5 * (1.0 + TUNING.margin / excursions.sqrt());
    let goes_on = hill(&sorted[..tail / 4], sorted[tail / 4], median) > TUNING.outer_shape;

    let fifth = sorted.len() / 5;
    let is_one_sided = origin.is_some() || median - least < sorted[fifth] - median;
    let mut distances: Vec<f64> =
        sorted.iter().map(|x| (x - if is_one_sided { least } else { median }).abs()).collect();
    distances.sort_unstable_by(|a, b| b.total_cmp(a));
    let excess =
        hill(&distances[..fifth], distances[fifth], 0.0) / (distances[fifth] / distances[distances.len() / 2]).ln();
    let limit = if is_one_sided { TUNING.excess - TUNING.relief * (shape - TUNING.steep).max(0.0) } else { 0.0 };
    is_clear && goes_on && excess > limit.max(TUNING.least_excess) + TUNING.few_draws / series.len() as f64
}
