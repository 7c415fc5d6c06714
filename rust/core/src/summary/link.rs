//! A smooth increasing map that makes a column roughly standard Gaussian.
//!
//! It is the inverse hyperbolic sine (Johnson, 1949), which has the identity and the logarithm as limits. Of a share's
//! odds, it gives the logit.

use super::normal_level;
use crate::data::{NormalLine, Ordered, Warp};

/// The normal scores whose quantiles the map is fitted to.
const SCORES: [f64; 11] = [-2.6, -2.1, -1.6, -1.1, -0.55, 0.0, 0.55, 1.1, 1.6, 2.1, 2.6];
/// A simple map is kept unless another lowers the share of the quantiles' variance that is off by this much.
const TOLERANCE: f64 = 0.002;
/// Up to this share no other is sought. A parameter or its logarithm is often a coordinate of the draws, and being
/// exactly linear in them is worth more than being Gaussian.
const MOST_OFF: f64 = 0.03;
/// A positive column whose lowest quantile is below this share of its median has mass at its bound. Any map but the
/// logarithm would leave a cliff there, across which no level can be averaged. Likewise for a share near one.
const AT_THE_BOUND: f64 = 0.05;
/// So far from its centre, in widths, the map is the logarithm; and in the reverse proportion, the identity.
const FAR: f64 = 1e6;

/// (warp(x) − shift)/spread
#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    warp: Warp,
    shift: f64,
    spread: f64,
    /// Whether x is the odds of the value.
    is_of_odds: bool,
}

impl Link {
    /// `None` if the column hardly varies.
    pub fn fit(ordered: &Ordered) -> Option<Self> {
        let quantiles = SCORES.map(|score| ordered.quantile(normal_level(score)));
        let middle = SCORES.len() / 2;
        let (median, scale) = (quantiles[middle], (quantiles[middle + 2] - quantiles[middle - 2]) / 2.2);
        let trial = |centre: f64, width: f64| Self::through(&quantiles, centre, width);
        let better = |a: (f64, Self), b: (f64, Self)| if b.0 < a.0 { b } else { a };
        let mut simple = trial(median, FAR * scale);
        if ordered.least() > 0.0 {
            if ordered.most() < 1.0 && 1.0 - quantiles[SCORES.len() - 1] < AT_THE_BOUND * (1.0 - median) {
                let logit = Self::through(&quantiles.map(odds), 0.0, ordered.least() / FAR).1;
                return Self { is_of_odds: true, ..logit }.if_sound();
            }
            let logarithm = trial(0.0, ordered.least() / FAR);
            if quantiles[0] < AT_THE_BOUND * median {
                return logarithm.1.if_sound();
            }
            simple = if logarithm.0 < simple.0 - TOLERANCE / 2.0 { logarithm } else { simple };
        }
        let mut best = simple;
        if simple.0 > MOST_OFF {
            let centres = [ordered.least() - scale, ordered.least(), median, ordered.most(), ordered.most() + scale];
            let grid = centres.into_iter().flat_map(|centre| [0.1, 0.5, 2.0].map(|width| trial(centre, width * scale)));
            best = grid.reduce(better)?;
            for reach in [1.0, 1.0, 0.5, 0.5, 0.25, 0.25, 0.1] {
                let Warp { centre, width } = best.1.warp;
                let shift = reach * width.min(scale).max((centre - median).abs() / 4.0);
                let moves = [(shift, 0.0), (-shift, 0.0), (0.0, reach), (0.0, -reach)];
                best = moves
                    .into_iter()
                    .map(|(shift, log)| trial(centre + shift, width * f64::exp(log)))
                    .fold(best, better);
            }
        }
        (if best.0 < simple.0 - TOLERANCE { best.1 } else { simple.1 }).if_sound()
    }

    fn if_sound(self) -> Option<Self> {
        (self.spread.is_normal() && self.warp.width.is_normal()).then_some(self)
    }

    /// The map with this `centre` and `width` that takes `quantiles` nearest to the scores, and the share that is off.
    fn through(quantiles: &[f64; SCORES.len()], centre: f64, width: f64) -> (f64, Self) {
        let warp = Warp { centre, width };
        let NormalLine { shift, spread, straightness } = NormalLine::through(quantiles.map(|own| warp.at(own)), SCORES);
        let off = if straightness.is_nan() { f64::INFINITY } else { 1.0 - straightness };
        (off, Self { warp, shift, spread, is_of_odds: false })
    }

    /// Values that are infinite stay so.
    pub fn apply(&self, x: f64) -> f64 {
        (self.warp.at(if self.is_of_odds { odds(x) } else { x }) - self.shift) / self.spread
    }

    pub fn invert(&self, level: f64) -> f64 {
        let x = self.warp.invert(level * self.spread + self.shift);
        if self.is_of_odds { (1.0 + x.recip()).recip() } else { x }
    }

    /// The derivative at `value`.
    pub fn slope(&self, value: f64) -> f64 {
        let (x, stretch) = if self.is_of_odds { (odds(value), (1.0 - value).powi(2)) } else { (value, 1.0) };
        // Beyond one the odds are infinite, and the map is flat.
        if x.is_finite() {
            ((x - self.warp.centre).hypot(self.warp.width) * self.spread * stretch).recip()
        } else {
            0.0
        }
    }
}

/// Increasing on the whole line, and infinite from one on.
fn odds(share: f64) -> f64 {
    if share < 0.0 { share } else { share / (1.0 - share).max(0.0) }
}
