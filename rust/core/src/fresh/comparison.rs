//! The chains beside the fresh draws: whose table is the more precise, and what the chains missed.

use crate::auto::Auto;
use crate::context::Context;
use crate::data::{Inputs, Problem, Table, read_columns};
use crate::elimination::Subject;
use crate::error::Result;
use crate::linalg::{Matrix, column};
use crate::report::{Estimate, Notes};
use crate::split::evenly_spaced;
use crate::summary::Summary;

/// The coordinates whose tables are compared: some of the map's scales, and some evenly spaced ones.
const SCALES: usize = 4;
const OTHERS: usize = 3;
const PROBS: [f64; 3] = [0.05, 0.5, 0.95];
/// An error below this, in sds, is as good as none. The map works in single precision.
const NEGLIGIBLE: f64 = 1e-5;
/// The Kolmogorov–Smirnov statistic that chance exceeds once in 100,000 times.
const CLEAR_GAP: f64 = 2.5;
/// A gap is the mass beyond every draw plus the chains' noise, so it is named instead only if it is well above that.
const GAP_DISCOUNT: f64 = 0.7;
/// The mass beyond every draw of a variable is named from this share, and from so many draws' worth.
const LEAST_MISSED: [f64; 2] = [0.01, 40.0];

/// The table of some coordinates, from one set of draws.
pub(super) struct Probed {
    pub summary: Summary,
    /// Of each cell, in its sd.
    errors: Vec<f64>,
}

/// The coordinates that stand for all, in increasing order.
pub(super) fn probes(scales: &[usize], dimension: usize) -> Vec<usize> {
    let mut probes: Vec<usize> = scales.iter().copied().take(SCALES).collect();
    probes.extend(evenly_spaced(dimension, OTHERS).into_iter().map(|k| dimension - 1 - k));
    probes.sort_unstable();
    probes.dedup();
    probes
}

impl Probed {
    /// The `probes` are columns of `draws`, which has the rows of `inputs`.
    pub fn new(
        auto: &Auto,
        inputs: Inputs<'_>,
        (draws, probes): (&dyn Table, &[usize]),
        context: &Context,
    ) -> Result<Self> {
        let values = read_columns(draws, &crate::data::RowSelection::Run(0..draws.shape().0), probes);
        let summary = auto.summary(&Problem::new(inputs.with_values(&values), context)?, &PROBS, context)?;
        let in_sds = |part: &Estimate| {
            Vec::from_iter(part.mcse.iter().zip(&summary.sd.mean).map(|(mcse, sd)| (mcse / sd).max(NEGLIGIBLE)))
        };
        let errors = [&summary.mean, &summary.sd].into_iter().chain(&summary.quantiles).flat_map(in_sds).collect();
        Ok(Self { summary, errors })
    }

    pub fn fails_check(&self) -> bool {
        self.summary.mean.notes.warnings.iter().any(|warning| warning.about_scores)
    }

    /// The factor by which its errors exceed those of `other`, in the weakest cell or else on the whole.
    pub fn loss_to(&self, other: &Self) -> f64 {
        let weakest = |own: &Self| own.errors.iter().copied().fold(0.0, f64::max);
        let mean_log = |own: &Self| own.errors.iter().map(|error| error.ln()).sum::<f64>() / own.errors.len() as f64;
        (weakest(self) / weakest(other)).max((mean_log(self) - mean_log(other)).exp())
    }
}

/// Mass that the chains lack on one side of a coordinate.
pub(super) struct Missed {
    pub mass: f64,
    column: usize,
    is_lower: bool,
    /// Whether no draw at all lies there.
    is_unvisited: bool,
}

impl Missed {
    /// The most that the `problem`'s chains clearly missed, by `fresh` draws with these `shares`.
    pub fn find(
        (problem, of_chains): (&Problem<'_>, &Probed),
        probes: &[usize],
        (fresh, shares): (&Matrix, &[f64]),
    ) -> Option<Self> {
        let (rows, len) = (problem.sample.all_rows(), problem.sample.len() as f64);
        let weights = problem.sample.weights(&rows).unwrap_or_else(|| vec![1.0; rows.len()]);
        let mut found = Vec::new();
        for k in 0..fresh.ncols() {
            let own = read_columns(problem.space.tables()[0], &rows, &[k]);
            let (own, fresh) = (own.col_as_slice(0), column(fresh.as_ref(), k));
            let (least, most) = crate::simd::extremes(own);
            for is_lower in [true, false] {
                let is_beyond = |x: f64| if is_lower { x < least } else { x > most };
                let mass = fresh.iter().zip(shares).filter(|&(&x, _)| is_beyond(x)).map(|(_, share)| share).sum();
                let is_clear = mass > LEAST_MISSED[0].max(LEAST_MISSED[1] / len);
                found.extend(is_clear.then_some(Self { mass, column: k, is_lower, is_unvisited: true }));
            }
            if let Ok(probe) = probes.binary_search(&k) {
                let gap = largest_gap((fresh, shares), (own, &weights));
                let Summary { ess_bulk, ess_tail, .. } = &of_chains.summary;
                let variance = ess_bulk[probe].min(ess_tail[probe]).recip()
                    + crate::simd::dot(shares, shares)
                    + (crate::simd::dot(&weights, &weights) / len - 1.0) / len;
                let missed = Self { mass: gap.abs(), column: k, is_lower: gap > 0.0, is_unvisited: false };
                found.extend((missed.mass > CLEAR_GAP * variance.sqrt()).then_some(missed));
            }
        }
        let clarity = |own: &Self| own.mass * if own.is_unvisited { 1.0 } else { GAP_DISCOUNT };
        found.into_iter().max_by(|a, b| clarity(a).total_cmp(&clarity(b)))
    }

    pub fn describe(&self, problem: &Problem<'_>, notes: &mut Notes) {
        let subject = Subject::of(problem, self.column);
        let place = match (self.is_lower == subject.rises, self.is_unvisited) {
            (true, true) => "below every one of their draws",
            (false, true) => "above every one of their draws",
            (true, false) => "among the lower values",
            (false, false) => "among the higher values",
        };
        notes.warnings.push(subject.warning(format!(
            "The chains missed {:.1}% of the posterior, {place} of {}. Their plain figures are biased. The fresh draws \
             have that part.",
            100.0 * self.mass,
            subject.name
        )));
    }
}

/// The distribution function of the `first` weighted draws less that of the `second`, where that is furthest from zero.
fn largest_gap(first: (&[f64], &[f64]), second: (&[f64], &[f64])) -> f64 {
    let steps = |(draws, weights): (&[f64], &[f64]), sign: f64| {
        let unit = sign / weights.iter().sum::<f64>();
        Vec::from_iter(draws.iter().zip(weights).map(|(&x, weight)| (x, unit * weight)))
    };
    let mut both = [steps(first, 1.0), steps(second, -1.0)].concat();
    both.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let gaps = both.iter().scan(0.0, |gap: &mut f64, (_, step)| Some(std::mem::replace(gap, *gap + step)));
    gaps.max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0)
}
