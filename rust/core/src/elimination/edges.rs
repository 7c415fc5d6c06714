//! Tails of the shared coordinates that the chains did not enter, such as the neck of a funnel.
//!
//! Over the draws that were visited, Stein's identity has a boundary term, so a flexible control variate tends to the
//! mean of that part alone. No residual shows it. But the transport knows each coordinate's density from its scores,
//! and so how much mass lies beyond the outermost draw. Where the score is noisy there, the fit cannot make up for it.

use statrs::distribution::{ContinuousCDF, Normal};

use crate::error_bar::{DOUBTFUL, shortfall};
use crate::simd::inner_product;
use crate::transport::Transport;

struct Tuning {
    /// The coordinates that were eliminated last are watched.
    watched: usize,
    /// The outermost draws that speak for what lies beyond them.
    draws: usize,
    /// The share of the missing mass's effect that reaches an estimate, for each unit of the score's misfit there.
    leak: f64,
    /// A neck is longer than the conditional that was fitted outside it, and draws thin out before they end. So the
    /// effect is this many times what the mass beyond the edge would have at the edge.
    reach: f64,
    /// The same for an event that already holds at all of the outermost draws, and so cannot differ more beyond them.
    event_reach: f64,
    /// A wild score also means that the missing mass is understated, so the leak may exceed one.
    most_leak: f64,
    /// A smaller misfit is the transport's own, and the residuals show most of it.
    usual_misfit: f64,
    /// An edge that exceeds either of these is named. The wilder the score, the less mass need be missing.
    necks: [Neck; 2],
    /// A conditional that failed is wild at both ends, and a neck only at one.
    least_contrast: f64,
    /// A few wild draws at the other end hide that, but not that one end lacks so many times more.
    least_imbalance: f64,
    /// No missing tail takes a variable further than these from a standard Gaussian. Its conditional has failed then.
    most_off_centre: f64,
    least_variance: f64,
    /// So has one whose score is off by more than this at most draws. It says nothing of the mass in its tails.
    most_median_misfit: f64,
}

struct Neck {
    /// The effective draws that should have been beyond the edge, and their share of all.
    missing_draws: f64,
    missing: f64,
    misfit: f64,
}

const TUNING: Tuning = Tuning {
    watched: 12,
    draws: 16,
    leak: 0.7,
    reach: 3.0,
    event_reach: 1.5,
    most_leak: 2.0,
    usual_misfit: 0.15,
    least_contrast: 2.0,
    least_imbalance: 10.0,
    most_off_centre: 0.6,
    least_variance: 0.45,
    most_median_misfit: 2.0,
    necks: [
        Neck { missing_draws: 10.0, missing: 0.0025, misfit: 0.7 },
        Neck { missing_draws: 4.5, missing: 0.001, misfit: 2.5 },
    ],
};

/// One end of one variable's draws.
pub(crate) struct Edge {
    pub axis: usize,
    pub is_lower: bool,
    /// The mass beyond it, in the fitted conditional. In a neck, also what the draws lack further in.
    pub missing: f64,
    /// The root mean square of the score plus the variable, at the outermost draws.
    pub misfit: f64,
    /// Whether the other end is far better fitted, or lacks far less.
    stands_out: bool,
    /// Those of the outermost draws.
    pub(super) slots: Vec<usize>,
    /// Whether other coordinates are far narrower there.
    pub(super) narrows: bool,
    /// Whether the draws also lack more there than chance explains, as those of any other strand then do.
    pub(super) is_thin: bool,
    /// Whether it is a block's scale, whose draws end well before its conditional does.
    pub(super) is_cut_scale: bool,
}

impl Edge {
    pub(super) fn all(transport: &Transport) -> Vec<Self> {
        let roots = &transport.layout.roots;
        let mut edges: Vec<Self> = Vec::new();
        let ends_early = |axis: usize| {
            let (least, most) =
                transport.variables[axis].y.iter().fold((0_f32, 0_f32), |ends, &y| (ends.0.min(y), ends.1.max(y)));
            chance_of_missing(Normal::standard().sf(most.min(-least).into()), transport) < DOUBTFUL
        };
        for (rank, &axis) in transport.order.iter().rev().enumerate() {
            if rank >= TUNING.watched && !ends_early(axis) {
                continue;
            }
            let variable = &transport.variables[axis];
            let centre = transport.layout.mean(&variable.y);
            let weighted = transport.layout.weighted(&variable.y);
            let variance = inner_product(&weighted, &weighted) / transport.layout.last().weight - centre * centre;
            let mut slots: Vec<usize> =
                transport.layout.slots.iter().copied().filter(|&slot| roots[slot] > 1e-6).collect();
            let square = |&slot: &usize| f64::from(variable.y[slot] + variable.score[slot] / roots[slot]).powi(2);
            let wild = slots.iter().filter(|slot| square(slot) > TUNING.most_median_misfit.powi(2)).count();
            if centre.abs() > TUNING.most_off_centre || variance < TUNING.least_variance || 2 * wild > slots.len() {
                continue;
            }
            for is_lower in [true, false].into_iter().filter(|_| transport.layout.slots.len() > 4 * TUNING.draws) {
                let outwards = |slot: usize| f64::from(if is_lower { -variable.y[slot] } else { variable.y[slot] });
                let Some(last) = slots.len().min(TUNING.draws).checked_sub(1) else { break };
                slots.select_nth_unstable_by(last, |&a, &b| outwards(b).total_cmp(&outwards(a)));
                let outermost = &slots[..=last];
                let end = outermost.iter().map(|&slot| outwards(slot)).fold(f64::NEG_INFINITY, f64::max);
                let misfit = (outermost.iter().map(square).sum::<f64>() / outermost.len() as f64).sqrt();
                let missing = Normal::standard().sf(end);
                // A block makes its scales' scores smooth even in a neck. Their conditionals still end with the draws.
                let is_scale = transport.block().is_some_and(|block| block.shared_scales.contains(&axis));
                let is_cut_scale = is_scale && is_cut(missing, transport);
                edges.push(Self {
                    axis,
                    is_lower,
                    missing,
                    misfit: if is_cut_scale { misfit.max(1.0 / TUNING.leak) } else { misfit },
                    stands_out: false,
                    slots: outermost.into(),
                    narrows: false,
                    is_thin: false,
                    is_cut_scale,
                });
            }
        }
        for [lower, upper] in edges.as_chunks_mut().0 {
            (lower.stands_out, upper.stands_out) = (lower.exceeds(upper), upper.exceeds(lower));
        }
        // The others were looked at for a bound alone. Where their conditional fits badly, that is why they end early.
        let watched = &transport.order[transport.order.len().saturating_sub(TUNING.watched)..];
        edges.retain(|edge| watched.contains(&edge.axis) || edge.chance_with_no_bound(transport) < DOUBTFUL);
        edges
    }

    /// Other coordinates are far narrower here, so the draws thin out before they end.
    ///
    /// Each of a long chain's `strands` may seem to by chance, which would cost all the more since their error is smaller.
    pub(super) fn allow_for_narrowing(&mut self, transport: &Transport, strands: usize) {
        let chance = DOUBTFUL / (strands * strands) as f64;
        let layout = &transport.layout;
        let y: Vec<f64> = layout.slots.iter().map(|&slot| transport.variables[self.axis].y[slot].into()).collect();
        let effective = layout.last().effective * independent_share(&y);
        let [own, opposite] = [self.is_lower, !self.is_lower].map(|is_lower| {
            let weights = layout.slots.iter().map(|&slot| f64::from(layout.roots[slot]).powi(2));
            shortfall(y.iter().map(|&y| if is_lower { -y } else { y }).zip(weights).collect(), effective, chance)
        });
        self.is_thin = own > 0.0 || (-self.missing * layout.last().effective).exp() < chance;
        // Only scores that fit well can make up for that.
        if own > 0.0 && self.misfit > TUNING.usual_misfit {
            // The reach stands in for this mass where it cannot be measured, and must not count it again.
            self.missing = self.missing.max(own / TUNING.reach);
            self.misfit = self.misfit.max(1.0 / TUNING.leak);
            self.stands_out |= own > TUNING.least_imbalance * opposite;
        }
    }

    fn exceeds(&self, other: &Self) -> bool {
        self.misfit > TUNING.least_contrast * other.misfit || self.missing > TUNING.least_imbalance * other.missing
    }

    /// Whether chance does not explain it, among so many effective `draws`.
    pub fn is_neck(&self, draws: f64) -> bool {
        let missing_draws = self.missing * draws;
        let is_named = |least: &Neck| {
            missing_draws > least.missing_draws && self.missing > least.missing && self.misfit > least.misfit
        };
        self.narrows && self.stands_out && TUNING.necks.iter().any(is_named)
    }

    /// The chance that draws end so soon where the scores are well fitted, unless the density has a bound there.
    pub(super) fn chance_with_no_bound(&self, transport: &Transport) -> f64 {
        if self.misfit < TUNING.usual_misfit { chance_of_missing(self.missing, transport) } else { 1.0 }
    }

    /// The bias that it may cause in the estimate `mean` of an integrand, which has this `value` in each slot.
    ///
    /// By chance alone, the few outermost draws differ from that mean by their share of the integrand's `variance`.
    /// But a value may keep only a small `share` of its variance here, as a scale does at its own edge. Its events
    /// then differ by far less chance.
    pub(super) fn bias(&self, mean: f64, variance: f64, share: f64, value: impl Fn(usize) -> f64) -> f64 {
        let at_edge = self.slots.iter().map(|&slot| value(slot)).sum::<f64>() / self.slots.len() as f64;
        let leak = (TUNING.leak * self.misfit).min(TUNING.most_leak) * (self.misfit / TUNING.usual_misfit).min(1.0);
        let beyond = |variance: f64| ((at_edge - mean).powi(2) - variance / self.slots.len() as f64).max(0.0).sqrt();
        self.missing * leak * (TUNING.reach * beyond(variance)).max(TUNING.event_reach * beyond(share * variance))
    }
}

/// Whether several draws should have been in a tail with this `mass`.
fn is_cut(mass: f64, transport: &Transport) -> bool {
    mass * transport.layout.last().effective > TUNING.necks[1].missing_draws
}

/// What each draw of a `series` is worth, if it is an autoregression of order one: (1 − ρ)/(1 + ρ), and at most one.
fn independent_share(series: &[f64]) -> f64 {
    let mean = series.iter().sum::<f64>() / series.len() as f64;
    let steps: f64 = series.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
    let sums: f64 = series.windows(2).map(|pair| (pair[1] + pair[0] - 2.0 * mean).powi(2)).sum();
    (steps / sums).min(1.0)
}

/// That no draw lies in a tail with this `mass`, at either end of any variable.
fn chance_of_missing(mass: f64, transport: &Transport) -> f64 {
    2.0 * transport.variables.len() as f64 * (-mass * transport.layout.last().effective).exp()
}
