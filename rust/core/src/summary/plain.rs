//! The plain quantile, its error bar, and the reasons to go no further than that.
//!
//! The share of the draws below the true quantile has an error that the indicator's autocovariances give. The draws at
//! the ends of its interval bound the quantile, whatever the distribution. The bar is taken from their distances.

use std::f64::consts::FRAC_PI_2;

use super::figure::Figure;
use crate::data::{Ordered, Side};
use crate::error_bar::UNSEEN_EVENTS;

struct Tuning {
    /// The bar is matched to the 95% interval, which is the one that users read.
    z: f64,
    /// A bar of zero is a strong claim, so a discrete value's bar also covers any value this many errors away.
    far_z: f64,
    /// The effective draws that give the scale of a tail, and its autocorrelation.
    tail_draws: f64,
    /// The Pareto shape with which a tail is continued beyond the draws. It is that of Student's t₄.
    tail_shape: f64,
    /// A value is an atom if its visits are this many standard deviations of the count below the quantile.
    atom_size: f64,
    /// Signs of rounding are also sought within this share of the draws to each side.
    rounding_reach: f64,
}

const TUNING: Tuning =
    Tuning { z: 1.96, far_z: 4.0, tail_draws: 12.0, tail_shape: 0.25, atom_size: 0.5, rounding_reach: 0.1 };

/// Why a quantile is the plain one although the scores are sound.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Obstacle {
    Constant,
    /// The value is discrete, or has an atom near the quantile.
    Ties,
    /// Too few draws lie beyond the quantile.
    FarOut,
}

pub(super) struct PlainQuantile {
    pub prob: f64,
    pub value: f64,
    pub mcse: f64,
    /// The independent draws that would place it as well.
    pub ess: f64,
    /// The step to which the values near it were rounded, or zero.
    step: f64,
    /// Whether the value is discrete, or has an atom near the quantile.
    pub is_tied: bool,
    pub obstacle: Option<Obstacle>,
}

impl PlainQuantile {
    /// The level at which to measure the effective sample size for `prob`. A tail that a few excursions make up says
    /// too little about how long they last, so the level moves inwards until it has enough of them.
    pub fn measuring_level(prob: f64, ess: f64) -> f64 {
        Side::of(prob).level(prob.min(1.0 - prob).max((TUNING.tail_draws / ess).min(0.5)))
    }

    /// From `draws` draws, which are worth `ess` independent ones for this quantile.
    pub fn new(ordered: &Ordered, prob: f64, ess: f64, draws: usize) -> Self {
        let value = ordered.quantile(prob);
        if ordered.least() == ordered.most() {
            let obstacle = Some(Obstacle::Constant);
            return Self { prob, value, mcse: 0.0, ess: draws as f64, step: 0.0, is_tied: true, obstacle };
        }
        let [low, high] = bounds(ordered, prob, ess, TUNING.z);
        let ties = ordered.ties_within(low, high);
        let atom = (TUNING.atom_size * (draws as f64 * prob * (1.0 - prob)).sqrt()).max(3.0);
        let is_tied = ordered.is_integer() || ties.most_visits as f64 >= atom;
        let value = if is_tied { ordered.nearest(value) } else { value };

        let mut mcse = (value - low).hypot(high - value) / std::f64::consts::SQRT_2 / TUNING.z;
        if is_tied {
            for z in [TUNING.z, TUNING.far_z] {
                let [low, high] = bounds(ordered, prob, ess, z).map(|bound| ordered.nearest(bound));
                mcse = mcse.max((value - low).max(high - value) / z);
            }
        }
        // The 95% interval then reaches past the outermost draw.
        let is_far_out = ess * prob.min(1.0 - prob) < UNSEEN_EVENTS;
        if is_far_out {
            mcse = mcse.max(reach_beyond(ordered, prob, ess, value) / TUNING.z);
        }
        let obstacle = if is_far_out { Some(Obstacle::FarOut) } else { is_tied.then_some(Obstacle::Ties) };
        // In a tail, rounded values are too sparse to meet.
        let [low, high] = [-TUNING.rounding_reach, TUNING.rounding_reach].map(|reach| ordered.at_level(prob + reach));
        let step = ties.step.max(ordered.ties_within(low, high).step);
        Self { prob, value, mcse, ess, step, is_tied, obstacle }
    }

    /// The variance that the rounding of the values leaves, however many draws there are.
    pub fn rounding(&self) -> f64 {
        self.step.powi(2) / 12.0
    }

    /// Roughly, at the quantile.
    pub fn density(&self) -> f64 {
        (self.prob * (1.0 - self.prob) / self.ess).sqrt() / self.mcse
    }

    pub fn figure(&self) -> Figure {
        Figure::plain(self.value, self.mcse, self.ess)
    }
}

/// The draws at the ends of the interval for the level. A share's arcsine has a constant variance, also in the tails.
fn bounds(ordered: &Ordered, prob: f64, ess: f64, z: f64) -> [f64; 2] {
    let angle = prob.sqrt().asin();
    [-z, z].map(|z| ordered.at_level((angle + z / (2.0 * ess.sqrt())).clamp(0.0, FRAC_PI_2).sin().powi(2)))
}

/// How far from `value` the quantile may lie, if that is beyond every draw.
fn reach_beyond(ordered: &Ordered, prob: f64, ess: f64, value: f64) -> f64 {
    let side = Side::of(prob);
    let scale = ordered.mean_excess(side, (TUNING.tail_draws / ess).min(0.5));
    let rarity = UNSEEN_EVENTS / ess / prob.min(1.0 - prob);
    let outermost = if side == Side::Lower { ordered.least() } else { ordered.most() };
    (outermost - value).abs() + scale * (rarity.powf(TUNING.tail_shape) - 1.0) / TUNING.tail_shape
}
