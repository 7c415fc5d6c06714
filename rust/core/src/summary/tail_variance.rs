//! The part of a variance that lies beyond the outermost draws.
//!
//! A wide log-normal has most of its variance there. The draws then give too low an sd in nearly every run, and their
//! own spread is as much too low, so no residual shows it.

use rayon::prelude::*;

use super::{normal_level, normal_score};
use crate::context::Context;
use crate::data::{Ordered, Ranking, Sample, Side};
use crate::error::Result;

/// Enough to see a tail.
const TAIL_DRAWS: usize = 4096;
/// Fewer have no tail to speak of.
const LEAST_DRAWS: f64 = 20.0;
/// The tail's slope is measured between the draws with these ranks, in multiples of the root of their number.
const RANKS: [f64; 3] = [4.0, 0.5, 0.06];
/// A bounded value's tail levels off, so the outer slope counts too. It rests on few draws, and is allowed this error.
const OUTER_ERROR: f64 = 0.5;

/// For each standardised integrand of `sample`, which is worth these `effective` draws.
pub(super) fn beyond_the_draws(sample: &Sample<'_>, effective: &[f64], context: &Context) -> Result<Vec<f64>> {
    let some = sample.thinned(TAIL_DRAWS);
    let rows = some.all_rows();
    let weights = some.weights(&rows);
    let of_some = |integrands: &[usize]| {
        context.advance(0.0)?;
        let values = some.picked(integrands).values(&rows);
        let of_one = |(k, &j): (usize, &usize)| {
            let ordered = Ordered::new(&Ranking::of(values.col_as_slice(k)), weights.as_deref());
            let draws = effective[j].min(sample.len() as f64);
            [Side::Lower, Side::Upper].map(|side| beyond(&ordered, side, draws)).iter().sum()
        };
        Ok(integrands.iter().enumerate().map(of_one).collect())
    };
    let integrands: Vec<usize> = (0..sample.integrands()).collect();
    Ok(integrands.par_chunks(32).map(of_some).collect::<Result<Vec<Vec<f64>>>>()?.concat())
}

/// E[(f − median)²; z > z₀], if ln |f − median| goes on rising linearly in the normal score z, and `draws` reach z₀.
///
/// Only what exceeds a Gaussian's counts.
fn beyond(ordered: &Ordered, side: Side, draws: f64) -> f64 {
    let count = ordered.values.len() as f64;
    if count < LEAST_DRAWS {
        return 0.0;
    }
    let median = ordered.quantile(0.5);
    let shares = RANKS.map(|rank| (rank / count.sqrt()).clamp(count.recip(), 0.25));
    let scores = shares.map(|share| -normal_score(share));
    let logs = shares.map(|share| (ordered.at_level(side.level(share)) - median).abs().ln());
    let reached = -normal_score((draws.max(2.0) + 1.0).recip());
    // The residuals' own variance allows for a Gaussian's tail.
    let gaussian = scores.map(|score| logs[0] + (score / scores[0]).ln());
    (extrapolated(logs, scores, reached) - extrapolated(gaussian, scores, reached)).max(0.0)
}

/// From the `logs` of the distances at these normal `scores`, beyond the score that was `reached`.
fn extrapolated(logs: [f64; 3], scores: [f64; 3], reached: f64) -> f64 {
    let [inner, outer] = [0, 1].map(|k| (logs[k + 1] - logs[k]) / (scores[k + 1] - scores[k]));
    let slope = inner.min(outer + OUTER_ERROR);
    let mean_square = (2.0 * (logs[1] + slope * (slope - scores[1]))).exp();
    // Ties at the median, as in a rare event, leave no slope.
    if inner.is_finite() && mean_square.is_finite() { mean_square * normal_level(2.0 * slope - reached) } else { 0.0 }
}

#[test]
fn a_gaussian_has_none() {
    let values: Vec<f64> = (0..4000).map(|k| normal_score((f64::from(k) + 0.5) / 4000.0)).collect();
    assert!(beyond(&Ordered::new(&Ranking::of(&values), None), Side::Upper, 500.0) < 1e-3);
}

#[test]
fn a_log_normal_has_its_own_share_beyond_the_draws() {
    let values: Vec<f64> = (0..4000).map(|k| (2.0 * normal_score((f64::from(k) + 0.5) / 4000.0)).exp()).collect();
    let found = beyond(&Ordered::new(&Ranking::of(&values), None), Side::Upper, 4000.0);
    let exact = 8_f64.exp() * normal_level(4.0 + normal_score(1.0 / 4001.0));
    assert!((found / exact).ln().abs() < 0.4, "{found} for {exact}");
}
