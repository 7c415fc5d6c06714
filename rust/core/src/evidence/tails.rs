//! The bias of E\[q/p̃\] from the tails of the map's variables that the chains did not enter.
//!
//! Over the visited part alone, that mean is off by the posterior's mass beyond it less the map's. The latter is known.
//! The former follows from the ratio and the score at the outermost draws, as far as the map fits them.

use statrs::distribution::{ContinuousCDF, Normal};

use super::series::Run;
use crate::context::Context;
use crate::error::Result;
use crate::error_bar::DOUBTFUL;
use crate::fresh::median;

/// The outermost draws that speak for what lies beyond them.
const RIM: usize = 8;
/// From this mass, and so many draws' worth, a tail is too long for them to speak for it.
const LONG_TAIL: [f64; 2] = [0.01, 20.0];

/// One end of one variable's draws.
pub(super) struct Tail {
    pub variable: usize,
    pub is_lower: bool,
    /// The map's, beyond every draw.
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
                let mass = Normal::standard().sf(rim.iter().map(|&i| sign * y[i]).fold(f64::MIN, f64::max));
                let typical = |of: &dyn Fn(usize) -> f64| median(rim.iter().map(|&i| of(i).abs()).collect());
                // A misfit of the score changes the ratio by as much again within a unit, which is about the tail's length.
                let doubt = typical(&|i| log_ratios[i]) + typical(&|i| y[i] + scores[i]);
                // Draws that end too soon for chance may have met a bound, of which the scores show nothing.
                let ends_early = 2.0 * watched.len() as f64 * (-mass * effective).exp() < DOUBTFUL;
                let is_long = mass > LONG_TAIL[0].max(LONG_TAIL[1] / y.len() as f64);
                let bias = mass * if ends_early || is_long { 1.0 } else { doubt.min(1.0) };
                tails.push(Self { variable: *variable, is_lower, mass, bias, is_long });
            }
        }
        Ok(tails)
    }
}
