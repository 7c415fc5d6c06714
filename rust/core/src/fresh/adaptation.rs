//! Improving a proposal on pilot draws: the base by their weights, and the map by their scores.

use std::sync::Arc;

use super::base::Base;
use super::model::Evaluator;
use super::pareto::{Weights, quantile};
use super::proposal::{Keep, MOST_FITTED, Proposal, Weighed, append};
use super::quality::Quality;
use crate::context::Context;
use crate::data::{Problem, Sample, centre_and_spread};
use crate::error::Result;
use crate::sparse::TYPICAL_FLOPS;
use crate::transport::{Points, Transport};

/// A pilot has so many draws, or else this share of the evaluations. It puts some hundreds in each tail of two scales.
const PILOT: usize = 1200;
const PILOT_SHARE: f64 = 0.1;
/// The most refits in a row, which leave half of the evaluations; and the most of them that may bring nothing.
const MOST_REFITS: usize = 3;
const MOST_FAILURES: usize = 2;
/// The squared error, in posterior variances, that a last run with equal weights leaves after the controls.
const IDEAL_LOSS: f64 = 1e-6;
/// Controls leave that much again where the scales have this Fisher divergence from Gaussians.
const USUAL_MISFIT: f64 = 0.1;
/// A refit is tried while the loss is this many times that.
const TOLERATED: f64 = 2.0;
/// A pilot's draw joins a refit if its weight is above the first of these multiples of the mean, and is clipped at the second.
const WEIGHTS: [f64; 2] = [0.01, 3.0];
/// Its scores' sum of squares may be this many times that of nearly all of the chains' draws, since a few draws from
/// deeper in a neck would decide the search for a block alone. A block that is known takes the square of this.
const DEEPEST: f64 = 1000.0;

/// A proposal, with what a run of its map showed.
struct Tried {
    proposal: Proposal,
    /// The share of its draws that they will be worth.
    efficiency: f64,
    /// The squared error that a last run would leave.
    loss: f64,
}

impl Tried {
    /// From a `run` of the `used` proposal.
    fn new(used: &Proposal, run: &Weighed) -> Self {
        let quality = Quality::new(used, run, &[]);
        let shares = &quality.weights.shares;
        let base = used.base.adapted(&run.watched, shares);
        // The mean square of the new weights is the mean product of the old and the new.
        let changes = base.log_ratios(&run.watched).into_iter().zip(&run.log_base_ratios).map(|(new, old)| old - new);
        let squares: f64 = changes.zip(shares).map(|(change, share)| share * share * change.exp()).sum();
        let efficiency = if squares > 0.0 { (squares * shares.len() as f64).recip().min(1.0) } else { 0.0 };
        // A heavy tail hides at least as much mass as its largest weight has.
        let least_hidden = if quality.is_heavy() { quality.weights.largest_share() } else { 0.0 };
        let hidden = quality.beyond_largest().max(least_hidden);
        let misfit = misfit_of_scales(&used.base, &run.mapped, shares);
        let loss =
            IDEAL_LOSS * (1.0 + misfit / USUAL_MISFIT) / efficiency + (2.0 * (quality.unresolved + hidden)).powi(2);
        Self { proposal: Proposal { base, ..used.clone() }, efficiency, loss }
    }

    fn is_good(&self) -> bool {
        self.loss < TOLERATED * IDEAL_LOSS
    }
}

/// Their Fisher divergence under these `shares` of the weight, or zero if the `mapped` points were not kept.
///
/// The base's mixtures give even weights however poor the scales' own conditionals are, but the controls need those.
fn misfit_of_scales(base: &Base, mapped: &Points, shares: &[f64]) -> f64 {
    let of_scale = |&k: &usize| {
        let (Some(draws), Some(scores)) = (mapped.draws.get(k), mapped.scores.get(k)) else { return 0.0 };
        let squares = draws.iter().zip(scores).zip(shares).map(|((y, score), share)| share * (y + score).powi(2));
        squares.filter(|square| square.is_finite()).sum()
    };
    base.watched[..base.scales].iter().map(of_scale).sum()
}

/// The search for a good proposal.
pub(crate) struct Adaptation<'a> {
    pub model: Evaluator<'a>,
    pub rng: fastrand::Rng,
    /// A multiple of a map's usual number of terms.
    size: f64,
    pool: Pool,
    best: Tried,
}

impl<'a> Adaptation<'a> {
    /// From the `transport` of a `sample` of the `problem`, and as many refits as pay.
    pub fn new(
        (problem, sample): (&Problem<'_>, &Sample<'_>),
        transport: Arc<Transport>,
        size: f64,
        model: Evaluator<'a>,
        context: &Context,
    ) -> Result<Self> {
        // Other chains get other random numbers, so that the errors of two models' results are independent.
        let rng = fastrand::Rng::with_seed(context.seed() ^ problem.fingerprint(context)?);
        let pool = Pool::new(Points::of(problem, &sample.thinned(MOST_FITTED / 2), context)?);
        let best = Tried { proposal: Proposal::new(transport.clone()), efficiency: 0.0, loss: f64::INFINITY };
        let mut own = Self { model, rng, size, pool, best };
        own.try_out(transport, context)?;
        own.refit(MOST_REFITS, context)?;
        Ok(own)
    }

    pub fn proposal(&self) -> &Proposal {
        &self.best.proposal
    }

    /// The draws that would be worth so many of equal weight, or else all that are left.
    pub fn count_for(&self, worth: f64) -> usize {
        ((worth / self.best.efficiency) as usize).min(self.model.left())
    }

    pub fn draw(&mut self, count: usize, keep: Keep, context: &Context) -> Result<Weighed> {
        self.best.proposal.draw((count, keep), &mut self.model, &mut self.rng, context)
    }

    /// Learns from a long `run` of the best proposal, which shows faults that a pilot misses. Returns whether it then
    /// found a better one, and has the evaluations left for a run that is at least half as long.
    pub fn improves_on(&mut self, run: &Weighed, context: &Context) -> Result<bool> {
        self.best = Tried::new(&self.best.proposal, run);
        let refits = self.model.left().saturating_sub(run.log_weights.len() / 2) / self.pilot_len();
        if self.best.is_good() || refits == 0 {
            return Ok(false);
        }
        let loss = self.best.loss;
        self.pool.add(run);
        self.refit(refits.min(MOST_REFITS), context)?;
        Ok(TOLERATED * self.best.loss < loss)
    }

    fn pilot_len(&self) -> usize {
        PILOT.min((PILOT_SHARE * self.model.budget as f64) as usize)
    }

    /// Returns whether the `transport` is clearly better than any before.
    fn try_out(&mut self, transport: Arc<Transport>, context: &Context) -> Result<bool> {
        let proposal = Proposal { base: Base::of(&transport).exploring(), transport };
        let keep = if self.model.has_scores() { Keep::Points } else { Keep::Weights };
        let pilot = proposal.draw((self.pilot_len(), keep), &mut self.model, &mut self.rng, context)?;
        self.pool.add(&pilot);
        let tried = Tried::new(&proposal, &pilot);
        let is_better = TOLERATED * tried.loss < self.best.loss;
        if tried.loss < self.best.loss {
            self.best = tried;
        }
        Ok(is_better)
    }

    /// At most `count` times. The block's structure is kept until that stops paying, and is then sought afresh.
    fn refit(&mut self, count: usize, context: &Context) -> Result<()> {
        let mut failures = 0;
        for _ in 0..count {
            if self.best.is_good() || failures == MOST_FAILURES || !self.model.has_scores() {
                break;
            }
            let present = &self.best.proposal.transport;
            let keeps_structure = failures == 0 && present.block().is_some();
            let (points, weights) = self.pool.interleaved(if keeps_structure { DEEPEST * DEEPEST } else { DEEPEST });
            context.expect(TYPICAL_FLOPS * (weights.len() * points.draws.len()) as f64);
            let transport = match keeps_structure {
                true => present.refit(points, &weights, self.size, context)?,
                false => Transport::fit(points, Some(&weights), self.size, context)?,
            };
            failures += usize::from(!self.try_out(Arc::new(transport), context)?);
        }
        Ok(())
    }
}

/// The points that a map is refitted on.
struct Pool {
    points: Points,
    weights: Vec<f64>,
    /// For each point, how far along its own run it is.
    places: Vec<f64>,
    /// Of each coordinate in the chains.
    spreads: Vec<f64>,
    /// The depth that nearly all of the chains' draws stay within.
    usual_depth: f64,
}

impl Pool {
    fn new(chains: Points) -> Self {
        let len = chains.log_jacobians.len();
        let spreads = chains.draws.iter().map(|column| centre_and_spread(column).1.unwrap_or(1.0)).collect();
        let places = (0..len).map(|i| i as f64 / len as f64).collect();
        let mut pool = Self { points: chains, weights: vec![1.0; len], places, spreads, usual_depth: 0.0 };
        pool.usual_depth = quantile(pool.depths(&pool.points), 0.99);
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
        let shares = Weights::new(&pilot.log_weights).shares;
        let weight = |i: usize| shares[i] * shares.len() as f64;
        let usable = (0..pilot.given.log_jacobians.len()).filter(|&i| weight(i) > WEIGHTS[0]);
        let rows: Vec<usize> = usable.take(MOST_FITTED / 3).collect();
        append(&mut self.points, &pilot.given.subset(&rows));
        self.weights.extend(rows.iter().map(|&i| weight(i).min(WEIGHTS[1])));
        self.places.extend((0..rows.len()).map(|i| i as f64 / rows.len() as f64));
    }

    /// Those within this `multiple` of the usual depth, with their weights. Every fold gets its share of each run.
    fn interleaved(&self, multiple: f64) -> (Points, Vec<f64>) {
        let depths = self.depths(&self.points);
        let mut order: Vec<usize> = (0..depths.len()).filter(|&i| depths[i] <= multiple * self.usual_depth).collect();
        order.sort_by(|&a, &b| self.places[a].total_cmp(&self.places[b]));
        (self.points.subset(&order), order.iter().map(|&i| self.weights[i]).collect())
    }
}
