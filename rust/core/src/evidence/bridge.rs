//! Bridge sampling between the chains and fresh draws from the map (Meng and Wong, 1996).
//!
//! With u = p̃/(Zq), the means of u/(su + 1 − s) under q and of 1/(su + 1 − s) under the posterior are equal, for any
//! share s. The chains' share of the effective draws is best if they are sound. With s = 0 it is importance sampling,
//! which a neck that they missed cannot bias.

use std::sync::Arc;

use super::controls::controlled;
use super::series::Run;
use super::{LogEvidence, split};
use crate::auto::Auto;
use crate::context::Context;
use crate::data::{Problem, exponentials};
use crate::error::{Error, Result};
use crate::error_bar::Variance;
use crate::fresh::{Adaptation, Evaluator, Keep, Model, Quality, Weighed, fit_map, median, require_consistency};
use crate::report::{Estimate, Warning};

/// The map is fitted on this share of each chain. On the draws that it saw it looks too good, which would bias the bridge.
const FITTED_SHARE: f64 = 0.75;
/// The evaluations for each draw by default, and the share of them that the chains' own draws may take.
const FOR_EACH_DRAW: f64 = 3.5;
const OWN_SHARE: f64 = 0.25;
/// More mass than this beyond the largest weight would show in the chains, so the bridge has it.
const MOST_HIDDEN: f64 = 0.02;
/// Of the mass where the map's conditionals slip, this share may be lost. Lost mass is an error of log Z in full.
const LOST_SHARE: f64 = 0.15;
/// Below this efficiency the weights scatter everywhere, and their own variance shows it.
const SMOOTH: f64 = 0.5;
/// The halvings that find log Z to the last digit between any two log weights.
const BISECTIONS: usize = 80;
/// A log weight further than this from log Z is as good as infinite.
const FAR: f64 = 300.0;

pub(super) fn estimate(
    auto: &Auto,
    problem: &Problem<'_>,
    model: &dyn Model,
    evaluations: Option<usize>,
    context: &Context,
) -> Result<Estimate> {
    let mut model = Evaluator::new(model, evaluations, (FOR_EACH_DRAW * problem.sample.len() as f64) as usize)?;
    let [fitted, held_out] = split(&problem.sample, FITTED_SHARE);
    let held_out = held_out.thinned((OWN_SHARE * model.budget as f64) as usize);
    let (log_densities, own) = model.at_draws(problem, &held_out, context)?;
    let transport = Arc::new(fit_map(problem, &fitted, auto.effort.terms(), context)?);
    require_consistency((problem, &transport), &own, (&log_densities, "What `model` gives"), context)?;
    let mut adaptation = Adaptation::new((problem, &fitted), transport, auto.effort.terms(), model, context)?;
    let fresh = &adaptation.draw(adaptation.model.left(), Keep::Weights, context)?;
    let proposal = adaptation.proposal();
    let of_chains = &proposal.log_weights(&own, &log_densities, context)?;
    let quality = Quality::new(proposal, fresh, of_chains);
    if quality.weights.effective == 0.0 {
        return Err(Error::Numerical(
            "No fresh draw from the map has any density under `model`, so the map failed. Check that the scores pass \
             check_scores, and that the chains have converged."
                .into(),
        ));
    }

    let bridge = Bridge { fresh, scales: proposal.base.scales, of_chains, run: Run::of(&held_out) };
    let alone = bridge.with_share(0.0, context)?;
    let mut bridged = bridge.with_share(bridge.best_share(context)?, context)?;
    // Fresh draws that find more than the bridge does have found mass that the chains missed.
    let excess = (alone.estimate - bridged.estimate).max(0.0).powi(2) - alone.variance.total();
    bridged = bridged.widened(Variance { missed: excess.max(0.0), ..Variance::default() });
    let failure = quality.failure();
    let is_alone = failure.is_none() && alone.variance.total() <= bridged.variance.total();

    let mut notes = quality.notes(adaptation.model.spent);
    notes.warnings.extend(quality.unresolved_warning(problem));
    notes.warnings.extend(failure.map(|failure| {
        Warning::reliability(format!(
            "The map fits this posterior poorly: {failure}. The marginal likelihood rests on the chains, and may be \
             off by more than its error bar. Draw more, or reparameterise the model."
        ))
    }));
    let lost = if quality.weights.effective > SMOOTH * fresh.log_weights.len() as f64 { quality.slipping } else { 0.0 };
    // As for `refine`, the unresolved mass counts twice, since a neck's tail is longer than a Gaussian's.
    let missed = (2.0 * quality.unresolved).max((LOST_SHARE * lost).min(MOST_HIDDEN))
        // A bridge leaves the largest weights to the chains. In a neck those have missed that mass too.
        + quality.beyond_largest().min(MOST_HIDDEN)
        + if is_alone { quality.out_of_reach } else { 0.0 };
    let (chosen, method) = match is_alone {
        true => (alone, "importance sampling from the map"),
        false => (bridged, "bridge sampling between the chains and the map"),
    };
    Ok(chosen.widened(Variance { missed: missed * missed, ..Variance::default() }).report(
        method,
        &log_densities,
        notes,
    ))
}

struct Bridge<'a> {
    fresh: &'a Weighed,
    /// The number of watched variables that are scales.
    scales: usize,
    /// The log weights of the chains' draws.
    of_chains: &'a [f64],
    run: Run,
}

impl Bridge<'_> {
    /// The terms of the fresh draws and of the chains, for the chains' `share` and this `log_evidence`.
    fn terms(&self, share: f64, log_evidence: f64) -> [Vec<f64>; 2] {
        let ratio = |log: &f64| (log - log_evidence).clamp(-FAR, FAR).exp();
        let inverse = |ratio: f64| (share * ratio + 1.0 - share).recip();
        let of_fresh = self.fresh.log_weights.iter().map(ratio).map(|ratio| ratio * inverse(ratio));
        [of_fresh.collect(), self.of_chains.iter().map(ratio).map(inverse).collect()]
    }

    fn best_share(&self, context: &Context) -> Result<f64> {
        let middle = median(self.of_chains.to_vec()).min(f64::MAX);
        let effective = self.run.average(&self.terms(0.5, middle)[1], context)?.effective;
        Ok(effective / (effective + self.fresh.log_weights.len() as f64))
    }

    /// Where the two means are equal. The first falls as it grows, and the second rises.
    fn solve(&self, share: f64) -> f64 {
        let weights = self.run.log_weights.as_deref().map(|logs| exponentials(logs, 0.0));
        let logs = || self.fresh.log_weights.iter().chain(self.of_chains).copied().filter(|log| log.is_finite());
        let middle = median(logs().collect());
        let mut ends = [logs().fold(middle, f64::min).max(middle - 1e9) - FAR, logs().fold(middle, f64::max) + FAR];
        for _ in 0..BISECTIONS {
            let guess = f64::midpoint(ends[0], ends[1]);
            let [fresh, own] = self.terms(share, guess);
            let own = weights
                .as_ref()
                .map_or_else(|| mean(&own), |weights| crate::simd::dot(&own, weights) / weights.iter().sum::<f64>());
            ends[usize::from(mean(&fresh) < own)] = guess;
        }
        ends[0]
    }

    /// Its variance is Frühwirth-Schnatter's (2004).
    fn with_share(&self, share: f64, context: &Context) -> Result<LogEvidence> {
        let plain = self.solve(share);
        let [fresh, own] = self.terms(share, plain);
        let independent = Run::independent(fresh.len());
        let (before, own) = (independent.average(&fresh, context)?, self.run.average(&own, context)?);
        let after = independent.average(&controlled(&fresh, self.fresh, self.scales, context)?, context)?;
        let best = if after.mean > 0.0 && after.variance.total() < before.variance.total() { &after } else { &before };
        Ok(LogEvidence {
            estimate: plain + (best.mean / before.mean).ln(),
            variance: best.log_variance() + own.log_variance(),
            plain,
            plain_variance: before.log_variance() + own.log_variance(),
            effective: fresh.len() as f64 / (1.0 - share),
        })
    }
}

fn mean(terms: &[f64]) -> f64 {
    terms.iter().sum::<f64>() / terms.len() as f64
}
