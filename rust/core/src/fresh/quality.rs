//! How far weighted draws can be trusted.

use super::frontier::{slipping, unresolved};
use super::pareto::{Weights, pareto_k};
use super::proposal::{Fate, Proposal, Weighed};
use crate::data::Problem;
use crate::elimination::Subject;
use crate::report::{Notes, Warning};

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
    /// The mass where its conditionals slip, along the scale that has most of it.
    pub slipping: f64,
    /// The map's mass where the model rejects its draws.
    pub rejected: f64,
    /// The share of the chains' draws in regions that no fresh draw stands for.
    pub out_of_reach: f64,
}

impl Quality {
    /// `of_chains` are the log weights that the same `proposal` gives some of the chains' draws.
    pub fn new(proposal: &Proposal, fresh: &Weighed, of_chains: &[f64]) -> Self {
        let weights = Weights::new(&fresh.log_weights);
        let scales = proposal.base.watched[..proposal.base.scales].iter().enumerate();
        let beyond: Vec<(f64, usize)> =
            scales.map(|(rank, &k)| (unresolved(fresh, rank, &weights.shares), k)).collect();
        let rejected = fresh.fates.iter().zip(&fresh.log_base_ratios).filter(|&(&fate, _)| fate == Fate::Rejected);
        let far = of_chains.iter().filter(|&&log| log > weights.log_largest + OUT_OF_REACH.ln()).count();
        Self {
            pareto_k: pareto_k(&fresh.log_weights),
            unresolved: beyond.iter().map(|(mass, _)| mass).sum::<f64>().min(1.0),
            weakest_scale: beyond.iter().max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |&(_, k)| k),
            slipping: (0..beyond.len()).map(|rank| slipping(fresh, rank, &weights.shares)).fold(0.0, f64::max),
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

    pub fn is_heavy(&self) -> bool {
        self.weights.are_too_heavy(self.pareto_k)
    }

    /// The mass that a heavy tail may have beyond its largest weight. For a Pareto tail it is k/(1 − k) times that one's.
    pub fn beyond_largest(&self) -> f64 {
        /// The base's tails alone raise weights up to this multiple of their mean.
        const USUAL_WEIGHT: f64 = 2.0;
        /// The formula has no limit as k nears one, though these weights have.
        const MOST_SHAPE: f64 = 0.95;
        let shape = if self.pareto_k > 0.5 { self.pareto_k.min(MOST_SHAPE) } else { 0.0 };
        let excess = self.weights.largest_share() - USUAL_WEIGHT / self.weights.shares.len() as f64;
        excess.max(0.0) * shape / (1.0 - shape)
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
            self.is_heavy().then(of_tail)
        }
    }
}
