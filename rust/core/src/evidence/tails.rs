//! The bias of E\[q/p̃\] from the tails of the map's variables that the chains did not enter.
//!
//! Over the visited part alone, that mean is off by the posterior's mass beyond it less the map's. The latter is known.
//! The former follows from the ratio and the score at the outermost draws, as far as the map fits them.

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use super::series::Run;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{DOUBTFUL, shortfall};
use crate::fresh::median;

/// The outermost draws that speak for what lies beyond them.
const RIM: usize = 8;
/// A neck's tail goes on flattening beyond them, and draws thin out before they end. So the bias is this many times the
/// excess that their scores imply. A score that is flatter than this says only that the tail is long.
const REACH: f64 = 2.5;
const LEAST_RATE: f64 = 0.5;
/// Draws that stop at a neck end early in the map's variable, and leave it mass too. A larger multiple of that mass comes
/// from a heavy tail that they did visit.
const MOST_EXCESS: f64 = 3.0;
/// From this mass, and so many draws' worth, a tail is too long for them to speak for it.
const LONG_TAIL: [f64; 2] = [0.01, 20.0];

/// One end of one variable's draws.
pub(super) struct Tail {
    pub variable: usize,
    pub is_lower: bool,
    /// Beyond every draw.
    pub mass: f64,
    /// In log Z.
    pub bias: f64,
    pub is_long: bool,
}

/// One of the map's variables at all draws, with its scores.
pub(super) struct Watched {
    pub variable: usize,
    pub y: Vec<f64>,
    pub scores: Vec<f64>,
}

impl Tail {
    /// Both ends of each of the `watched` variables. The `log_ratios` are log q − log p, with p normalised.
    pub fn all(watched: &[Watched], log_ratios: &[f64], run: &Run, context: &Context) -> Result<Vec<Self>> {
        let mut tails = Vec::new();
        for Watched { variable, y, scores } in watched {
            let squares: Vec<f64> = y.iter().map(|y| y * y).collect();
            let effective = run.average(y, context)?.effective.min(run.average(&squares, context)?.effective);
            let mut order: Vec<usize> = (0..y.len()).collect();
            order.sort_unstable_by(|&a, &b| y[a].total_cmp(&y[b]));
            for (is_lower, sign, rim) in [(true, -1.0, &order[..RIM]), (false, 1.0, &order[y.len() - RIM..])] {
                let of_map = Normal::standard().sf(rim.iter().map(|&i| sign * y[i]).fold(f64::MIN, f64::max));
                let typical = |of: &dyn Fn(usize) -> f64| median(rim.iter().map(|&i| of(i)).collect());
                // An exponential tail holds its density over its rate. The same rule serves the map, so errors cancel.
                let beyond = |i: usize, log_ratio: f64, rate: f64| {
                    Normal::standard().pdf(y[i]) * (-log_ratio).exp() / (sign * rate).max(LEAST_RATE)
                };
                let excess =
                    typical(&|i| beyond(i, log_ratios[i], -scores[i]) - beyond(i, 0.0, y[i])).min(MOST_EXCESS * of_map);
                // Draws that end too soon for chance may have met a bound, of which the scores show nothing.
                let ends_early = 2.0 * watched.len() as f64 * (-of_map * effective).exp() < DOUBTFUL;
                let least_long = LONG_TAIL[0].max(LONG_TAIL[1] / y.len() as f64);
                let doubt = typical(&|i| log_ratios[i].abs()) + typical(&|i| (y[i] + scores[i]).abs());
                let share = if ends_early || of_map > least_long { 1.0 } else { doubt.min(1.0) };
                // With the ratios as weights the draws follow the map, so what they lack of it is the bias itself.
                let weighted = y.iter().zip(log_ratios).map(|(y, log)| (sign * y, log.exp())).collect();
                let lacking = shortfall(weighted, y.len() as f64, DOUBTFUL / (2 * watched.len()) as f64);
                let bias = (share * of_map).max(doubt.min(1.0) * lacking).max(REACH * excess);
                let mass = of_map + excess.max(0.0);
                tails.push(Self { variable: *variable, is_lower, mass, bias, is_long: mass > least_long });
            }
        }
        Ok(tails)
    }
}
