//! How far weighted draws can be trusted.
//!
//! Where the map's conditionals fail, as beyond the part of a neck that it was fitted on, nearly every draw gets a tiny
//! weight. The weights then look healthy, and the mass there is lost. But neighbours along a scale have wildly different
//! log weights there, and that shows how far out the map holds.

use super::pareto::{Weights, median, pareto_k};
use super::proposal::{Fate, Proposal, Weighed};
use crate::data::Problem;
use crate::elimination::Subject;
use crate::report::{Notes, Warning};

/// The variance of the log weights from which a few dozen draws no longer find their mass, and the multiple of the
/// bulk's that it must also exceed.
const DEGENERATE: f64 = 6.0;
const OVER_BULK: f64 = 3.0;
/// The differences between neighbours whose median is taken.
const WINDOW: usize = 9;
/// The median square of the difference between two standard Gaussians.
const MEDIAN_SQUARE: f64 = 0.91;
/// A tail that falls by a factor of four in each unit has as much mass beyond a point as within this distance before it.
const SHELL: f64 = 0.5;
/// A chain's draw is out of reach if its weight is this many times the largest fresh one.
const OUT_OF_REACH: f64 = 3.0;
/// More of them than this may be another mode, whose distance no error bar allows for.
const MOST_OUT_OF_REACH: f64 = 0.002;
/// With fewer, the weights' own diagnostics are noise.
const LEAST_EFFECTIVE: f64 = 100.0;
/// From this share of the posterior, what the fresh draws may lack is warned of.
pub(super) const DOUBTFUL_SHARE: f64 = 0.005;

pub(crate) struct Quality {
    pub weights: Weights,
    pareto_k: f64,
    /// The mass that may lie beyond where the map holds, and the variable along which most of it does.
    pub unresolved: f64,
    weakest_scale: usize,
    /// The map's mass where the model rejects its draws.
    pub rejected: f64,
    /// The share of the chains' draws in regions that no fresh draw stands for.
    pub out_of_reach: f64,
}

impl Quality {
    /// `of_chains` are the log weights that the same `proposal` gives some of the chains' draws.
    pub fn new(proposal: &Proposal, fresh: &Weighed, of_chains: &[f64]) -> Self {
        let weights = Weights::new(&fresh.log_weights);
        let scales = fresh.watched.iter().zip(&proposal.base.watched).take(proposal.base.scales);
        let beyond: Vec<(f64, usize)> =
            scales.map(|(column, &k)| (unresolved(column, fresh, &weights.shares), k)).collect();
        let rejected = fresh.fates.iter().zip(&fresh.log_base_ratios).filter(|&(&fate, _)| fate == Fate::Rejected);
        let far = of_chains.iter().filter(|&&log| log > weights.log_largest + OUT_OF_REACH.ln()).count();
        Self {
            pareto_k: pareto_k(&fresh.log_weights),
            unresolved: beyond.iter().map(|(mass, _)| mass).sum::<f64>().min(1.0),
            weakest_scale: beyond.iter().max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |&(_, k)| k),
            rejected: rejected.map(|(_, ratio)| (-ratio).exp()).sum::<f64>() / fresh.fates.len() as f64,
            out_of_reach: far as f64 / of_chains.len().max(1) as f64,
            weights,
        }
    }

    /// The diagnostics of draws that took so many `evaluations`.
    pub fn notes(&self, evaluations: usize) -> Notes {
        let mut notes = Notes::default();
        notes.add("evaluations", evaluations);
        notes.add("weights_ess", self.weights.effective);
        notes.add("pareto_k", self.pareto_k);
        notes
    }

    pub fn unresolved_warning(&self, problem: &Problem<'_>) -> Option<Warning> {
        let scale = (self.unresolved > DOUBTFUL_SHARE).then(|| Subject::of(problem, self.weakest_scale))?;
        Some(scale.warning(format!(
            "The map fails in a tail of {}, which may hold {:.1}% of the posterior. The error bars were widened. If it \
             is a scale whose effects are centred, write them in non-centred form.",
            scale.name,
            100.0 * self.unresolved
        )))
    }

    /// Why no error bar of these draws alone would hold, if so.
    pub fn failure(&self) -> Option<String> {
        let Self { weights, pareto_k, out_of_reach, .. } = self;
        if weights.effective < LEAST_EFFECTIVE {
            Some(format!("{} fresh draws were worth only {:.0}", weights.shares.len(), weights.effective))
        } else if *out_of_reach > MOST_OUT_OF_REACH {
            let share = 100.0 * out_of_reach;
            Some(format!("{share:.1}% of the chains' draws lie where the map hardly reaches, as in a separate mode"))
        } else {
            let of_tail = || format!("the weights of the fresh draws have Pareto k = {pareto_k:.2}");
            weights.are_too_heavy(*pareto_k).then(of_tail)
        }
    }
}

/// The mass near and beyond the points on each side of one `scale` from which the log weights are degenerate.
fn unresolved(scale: &[f64], fresh: &Weighed, shares: &[f64]) -> f64 {
    let mut order: Vec<usize> = (0..scale.len()).filter(|&i| fresh.fates[i] != Fate::Rejected).collect();
    order.sort_unstable_by(|&a, &b| scale[a].total_cmp(&scale[b]));
    let variance_between = |pair: &[usize]| {
        let step = fresh.log_weights[pair[0]] - fresh.log_weights[pair[1]];
        if step.is_nan() { f64::INFINITY } else { step * step / MEDIAN_SQUARE }
    };
    let variances: Vec<f64> = order.windows(2).map(variance_between).collect();
    if variances.len() < WINDOW {
        return 1.0;
    }
    let limit = DEGENERATE.max(OVER_BULK * median(variances.clone()));
    // Chance makes a few windows wild in the bulk. Where the map has failed, most of all that follows is wild too.
    let frontier = |outwards: &mut dyn Iterator<Item = usize>| {
        let outwards: Vec<usize> = outwards.collect();
        let is_wild = |steps: &[usize]| 2 * steps.iter().filter(|&&i| variances[i] > limit).count() > steps.len();
        let fails = |&at: &usize| is_wild(&outwards[at..at + WINDOW]) && is_wild(&outwards[at..]);
        let first = (0..(outwards.len() + 1).saturating_sub(WINDOW)).find(fails)?;
        Some(scale[order[outwards[first + WINDOW / 2]]])
    };
    let middle = variances.len() / 2;
    let lower = frontier(&mut (0..middle).rev()).map_or(f64::NEG_INFINITY, |y| y + SHELL);
    let upper = frontier(&mut (middle..variances.len())).map_or(f64::INFINITY, |y| y - SHELL);
    scale.iter().zip(shares).filter(|&(y, _)| !(lower..upper).contains(y)).map(|(_, share)| share).sum()
}
