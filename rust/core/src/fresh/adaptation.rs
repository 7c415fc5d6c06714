//! Improving a proposal on pilot draws: the base by their weights, and the map by their scores.

use std::sync::Arc;

use super::model::{Evaluator, points_of};
use super::pareto::{Weights, quantile};
use super::proposal::{Keep, MOST_FITTED, Proposal, Weighed, append};
use super::quality::Quality;
use crate::context::Context;
use crate::data::{Problem, Sample, centre_and_spread};
use crate::error::Result;
use crate::transport::{Points, Transport};

/// A pilot has so many draws, or else this share of the evaluations. It puts about a hundred in each tail of two scales.
const PILOT: usize = 1500;
const PILOT_SHARE: f64 = 0.12;
/// The most refits. They leave about half of the evaluations for the last run.
const MOST_REFITS: usize = 3;
/// The squared error, in posterior variances, that a last run with equal weights leaves after the controls.
const IDEAL_LOSS: f64 = 1e-6;
/// A refit is tried while the loss is this many times that.
const TOLERATED: f64 = 2.0;
/// A pilot's draw joins a refit if its weight is above the first of these multiples of the mean, and is clipped at the second.
const WEIGHTS: [f64; 2] = [0.01, 3.0];
/// Its scores' sum of squares may be this many times that of nearly all of the chains' draws. A few draws from deeper in
/// a neck would decide every regression alone.
const DEEPEST: f64 = 1000.0;

/// A proposal after its pilot.
pub(crate) struct Piloted {
    pub proposal: Proposal,
    /// The share of its draws that they will be worth.
    pub efficiency: f64,
    /// The squared error that a last run would leave.
    loss: f64,
}

impl Piloted {
    fn new(first: &Proposal, pilot: &Weighed) -> Self {
        let Quality { weights, unresolved, .. } = Quality::new(first, pilot, &[]);
        let base = first.base.adapted(&pilot.watched, &weights.shares);
        // The mean square of the new weights is the mean product of the old and the new.
        let changes =
            base.log_ratios(&pilot.watched).into_iter().zip(&pilot.log_base_ratios).map(|(new, old)| old - new);
        let squares: f64 = changes.zip(&weights.shares).map(|(change, share)| share * share * change.exp()).sum();
        let efficiency = if squares > 0.0 { (squares * weights.shares.len() as f64).recip().min(1.0) } else { 0.0 };
        let loss = IDEAL_LOSS / efficiency + (2.0 * unresolved).powi(2);
        Self { proposal: Proposal { base, ..first.clone() }, efficiency, loss }
    }
}

/// The best proposal that grows from the `transport` of a `sample` of the `problem`. `size` multiplies a map's usual number of terms.
pub(crate) fn adapt(
    (problem, sample): (&Problem<'_>, &Sample<'_>),
    transport: Arc<Transport>,
    size: f64,
    model: &mut Evaluator<'_>,
    rng: &mut fastrand::Rng,
    context: &Context,
) -> Result<Piloted> {
    let (count, has_scores) = (PILOT.min((PILOT_SHARE * model.budget as f64) as usize), model.has_scores());
    let mut pool = Pool::new(points_of(problem, &sample.thinned(MOST_FITTED / 2)));
    let mut try_out = |transport: Arc<Transport>, pool: &mut Pool| {
        let proposal = Proposal::new(transport);
        let pilot =
            proposal.draw((count, if has_scores { Keep::Points } else { Keep::Weights }), model, rng, context)?;
        pool.add(&pilot);
        Ok(Piloted::new(&proposal, &pilot))
    };
    let mut best = try_out(transport, &mut pool)?;
    // The block's structure is kept until that stops paying, and is then sought afresh.
    let mut failures = 0;
    for _ in (0..MOST_REFITS).filter(|_| has_scores) {
        if best.loss < TOLERATED * IDEAL_LOSS || failures == 2 {
            break;
        }
        let (points, weights) = pool.interleaved();
        let transport = match failures {
            0 if best.proposal.transport.block.is_some() => {
                best.proposal.transport.refit(points, &weights, size, context)
            }
            _ => Transport::fit(points, Some(&weights), size, context),
        };
        let next = try_out(Arc::new(transport?), &mut pool)?;
        failures += usize::from(TOLERATED * next.loss >= best.loss);
        if next.loss < best.loss {
            best = next;
        }
    }
    Ok(best)
}

/// The points that a map is refitted on.
struct Pool {
    points: Points,
    weights: Vec<f64>,
    /// For each point, how far along its own run it is.
    places: Vec<f64>,
    /// Of each coordinate in the chains.
    spreads: Vec<f64>,
    deepest: f64,
}

impl Pool {
    fn new(chains: Points) -> Self {
        let len = chains.log_jacobians.len();
        let spreads = chains.draws.iter().map(|column| centre_and_spread(column).1.unwrap_or(1.0)).collect();
        let places = (0..len).map(|i| i as f64 / len as f64).collect();
        let mut pool = Self { points: chains, weights: vec![1.0; len], places, spreads, deepest: 0.0 };
        pool.deepest = DEEPEST * quantile(pool.depths(&pool.points), 0.99);
        pool
    }

    /// The sum of squares of each point's standardised scores.
    fn depths(&self, points: &Points) -> Vec<f64> {
        let mut sums = vec![0.0; points.log_jacobians.len()];
        for (column, spread) in points.scores.iter().zip(&self.spreads) {
            sums.iter_mut().zip(column).for_each(|(sum, score)| *sum += (score * spread).powi(2));
        }
        sums
    }

    fn add(&mut self, pilot: &Weighed) {
        let (shares, depths) = (Weights::new(&pilot.log_weights).shares, self.depths(&pilot.given));
        let weight = |i: usize| shares[i] * shares.len() as f64;
        let rows: Vec<usize> =
            (0..depths.len()).filter(|&i| weight(i) > WEIGHTS[0] && depths[i] < self.deepest).collect();
        append(&mut self.points, &pilot.given.subset(&rows));
        self.weights.extend(rows.iter().map(|&i| weight(i).min(WEIGHTS[1])));
        self.places.extend(rows.iter().map(|&i| i as f64 / shares.len() as f64));
    }

    /// With their weights, in an order that gives every fold its share of each run.
    fn interleaved(&self) -> (Points, Vec<f64>) {
        let mut order: Vec<usize> = (0..self.places.len()).collect();
        order.sort_by(|&a, &b| self.places[a].total_cmp(&self.places[b]));
        (self.points.subset(&order), order.iter().map(|&i| self.weights[i]).collect())
    }
}
