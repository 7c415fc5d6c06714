//! Fresh draws in place of the chains, where they are sound and help.

use std::sync::Arc;

use super::adaptation::Adaptation;
use super::comparison::{Missed, Probed, probes};
use super::consistency::require_consistency;
use super::model::{Evaluator, Model};
use super::pareto::Weights;
use super::proposal::{Keep, Weighed, fit_map, require_whole};
use super::quality::{DOUBTFUL_SHARE, Quality};
use crate::auto::{Auto, Cache, Prepared};
use crate::context::Context;
use crate::data::{Inputs, Mapping, Problem};
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::report::{Notes, Warning};

/// The evaluations for each of the chains' draws, at most. NUTS takes 15 or more for each, with its warm-up.
const MOST_FOR_EACH_DRAW: usize = 7;
/// Fewer are spent once the fresh draws are worth so many for each, and enough for the weights' diagnostics.
const WORTH_FOR_EACH_DRAW: f64 = 2.0;
const LEAST_WORTH: f64 = 1000.0;
/// The chains' draws at which the model is evaluated, at most; and as a share of the evaluations.
const WITNESSES: usize = 2000;
const WITNESS_SHARE: f64 = 0.1;
/// A weight below this share of the typical one is raised to it or dropped, at random (Liu, Chen and Wong, 1998). That
/// leaves out the draws from far beyond the posterior, and adds at most this share to the variance.
const LEAST_WEIGHT: f64 = 0.1;
/// Error bars that differ by less than this factor differ by their own noise.
const TIE: f64 = 1.25;
/// Polynomials and kernels can be nearly exact on the model's own scale, and never in the map's variables. So in up to so
/// many dimensions, controls are fitted on that scale unless the quick ones do this many times better in the map's.
const MOST_UNMAPPED: usize = 100;
const WORTH_MAPPING: f64 = 3.0;

/// Fresh draws, one in each row.
pub struct FreshDraws {
    /// On the model's scale.
    pub draws: Matrix,
    /// The model's.
    pub scores: Matrix,
    /// Up to a constant.
    pub log_weights: Vec<f64>,
    /// The draws that controls are fitted on: in the map's variables if there is a neck, whose huge scores defeat any fit.
    pub mapped_draws: Matrix,
    /// Their scores.
    pub mapped_scores: Matrix,
    /// What such a fit needs to know.
    pub mapping: Mapping,
    /// What has been learned of the mapped draws.
    pub cache: Cache,
}

/// The outcome of [`refine`].
pub struct Refinement {
    /// Unless the chains are better.
    pub fresh: Option<FreshDraws>,
    /// What was done and found.
    pub notes: Notes,
}

/// As [`Posterior::refine`](crate::Posterior::refine). The values of the `inputs` only give variables their names.
pub fn refine(
    auto: &Auto,
    inputs: Inputs<'_>,
    model: &dyn Model,
    evaluations: Option<usize>,
    context: &Context,
) -> Result<Refinement> {
    if !model.has_scores() {
        return Err(Error::Input(
            "`model` has no scores, which control variates need at the fresh draws. Add them.".into(),
        ));
    }
    let problem = &Problem::new(inputs, context)?;
    require_whole(problem, 1)?;
    let auto = &Auto { cache: Some(auto.cache.clone().unwrap_or_default()), ..auto.clone() };
    let len = problem.sample.len();
    let mut model = Evaluator::new(model, evaluations, MOST_FOR_EACH_DRAW * len)?;
    let witnesses = problem.sample.thinned(WITNESSES.min((WITNESS_SHARE * model.budget as f64) as usize));
    let (log_densities, witnesses) = model.at_draws(problem, &witnesses, context)?;

    let prepared = Prepared::new(problem, auto, context)?;
    let may_have_modes = prepared.geometry.as_ref().is_none_or(|geometry| geometry.survey.modes > 1);
    let transport = match prepared.strands() {
        Some(strands) => strands.first(problem, context)?.transport.clone(),
        None => Arc::new(fit_map(problem, &problem.sample, auto.effort.terms(), context)?),
    };
    require_consistency((problem, &transport), &witnesses, (&log_densities, "What `model` gives"), context)?;
    let mut adaptation = Adaptation::new((problem, &problem.sample), transport, auto.effort.terms(), model, context)?;
    let worth = if evaluations.is_some() { f64::INFINITY } else { (WORTH_FOR_EACH_DRAW * len as f64).max(LEAST_WORTH) };
    let (proposal, weighed) = loop {
        let proposal = adaptation.proposal().clone();
        let weighed = adaptation.draw(adaptation.count_for(worth), Keep::Points, context)?;
        if !adaptation.improves_on(&weighed, context)? {
            break (proposal, weighed);
        }
    };
    let quality = Quality::new(&proposal, &weighed, &proposal.log_weights(&witnesses, &log_densities, context)?);

    let mut notes = quality.notes(adaptation.model.spent);
    let outcome = match quality.failure() {
        Some(failure) => Err(format!("the map fits this posterior too poorly: {failure}")),
        None => {
            // At a bound of the model's, Stein's identities fail by about the mass that it cuts off.
            // The mass behind a heavy tail of weights lies in a neck, about half as far out as that beyond a bound.
            let unreached =
                quality.unresolved + quality.beyond_largest() / 2.0 + quality.out_of_reach + quality.rejected;
            let mapping =
                Mapping { shared: proposal.base.watched[..proposal.base.scales].into(), unreached, may_have_modes };
            let fresh = FreshDraws::new(weighed, &quality, mapping, &mut adaptation.rng);
            judge(auto, (inputs, problem), fresh, &mut notes, context)?
        }
    };
    notes.warnings.extend(match &outcome {
        Ok(_) => quality.unresolved_warning(problem).into_iter().chain(rejection_warning(&quality)).collect(),
        Err(reason) => vec![Warning::reliability(format!("`refine` kept the chains, since {reason}."))],
    });
    Ok(Refinement { fresh: outcome.ok(), notes })
}

impl FreshDraws {
    fn new(weighed: Weighed, quality: &Quality, mapping: Mapping, rng: &mut fastrand::Rng) -> Self {
        let Weights { shares, effective, .. } = &quality.weights;
        let least = LEAST_WEIGHT / effective;
        let rows: Vec<usize> = (0..shares.len()).filter(|&i| rng.f64() * least < shares[i]).collect();
        let Weighed { given, mapped, .. } = weighed;
        let [draws, scores, mapped_draws, mapped_scores] = [given.draws, given.scores, mapped.draws, mapped.scores]
            .map(|columns| Matrix::from_fn(rows.len(), columns.len(), |i, j| columns[j][rows[i]]));
        Self {
            draws,
            scores,
            log_weights: rows.iter().map(|&i| (shares[i].max(least) * rows.len() as f64).ln()).collect(),
            mapped_draws,
            mapped_scores,
            mapping,
            cache: Cache::default(),
        }
    }
}

/// The `fresh` draws, or else why the chains are better.
fn judge(
    auto: &Auto,
    (inputs, problem): (Inputs<'_>, &Problem<'_>),
    mut fresh: FreshDraws,
    notes: &mut Notes,
    context: &Context,
) -> Result<std::result::Result<FreshDraws, String>> {
    let probes = &probes(&fresh.mapping.shared, problem.space.dimension());
    let auto = &auto.without_costly_families();
    let probe = |[draws, scores]: [&Matrix; 2], mapping: &Mapping, cache: &Cache| {
        let inputs = Inputs::new(draws, scores).with_log_weights(&fresh.log_weights).with_mapping(mapping);
        match Probed::new(&Auto { cache: Some(cache.clone()), ..auto.clone() }, inputs, (&fresh.draws, probes), context)
        {
            Err(Error::Numerical(_)) => Ok(None),
            outcome => outcome.map(|probed| Some(probed).filter(|probed| !probed.fails_check())),
        }
    };
    let Some(mapped) = probe([&fresh.mapped_draws, &fresh.mapped_scores], &fresh.mapping, &fresh.cache)? else {
        return Ok(Err("the scores of `model` fail Stein's identities on the fresh draws, as at a bound".into()));
    };
    let of_chains = Probed::new(auto, inputs, (problem.space.tables()[0], probes), context)?;
    let missed = Missed::find((problem, &of_chains), probes, (&fresh.draws, &Weights::new(&fresh.log_weights).shares));
    notes.add("missed_mass", missed.as_ref().map_or(0.0, |missed| missed.mass));

    if missed.is_none() && problem.space.dimension() <= MOST_UNMAPPED {
        let (mapping, cache) = (Mapping { shared: Vec::new(), ..fresh.mapping }, Cache::default());
        let is_good = |own: Probed| own.loss_to(&mapped) < WORTH_MAPPING && own.loss_to(&of_chains) < TIE;
        if probe([&fresh.draws, &fresh.scores], &mapping, &cache)?.is_some_and(is_good) {
            (fresh.mapped_draws, fresh.mapped_scores) = (fresh.draws.clone(), fresh.scores.clone());
            return Ok(Ok(FreshDraws { mapping, cache, ..fresh }));
        }
    }
    // Chains that missed more than the fresh draws may lack are worse, whatever their error bars say.
    let are_biased = missed.as_ref().is_some_and(|missed| missed.mass > fresh.mapping.unreached);
    let loss = mapped.loss_to(&of_chains);
    if loss > TIE && !are_biased {
        return Ok(Err(format!("the fresh draws gave errors {loss:.1} times as large")));
    }
    missed.iter().for_each(|missed| missed.describe(problem, notes));
    Ok(Ok(fresh))
}

fn rejection_warning(quality: &Quality) -> Option<Warning> {
    let message = format!(
        "`model` rejects {:.1}% of the map's mass, as at a bound where the density does not vanish. The error bars \
         were widened. If there is such a bound, sample on an unconstrained scale.",
        100.0 * quality.rejected
    );
    (quality.rejected > DOUBTFUL_SHARE).then(|| Warning::reliability(message))
}
