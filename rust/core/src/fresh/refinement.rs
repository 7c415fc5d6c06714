//! Fresh draws in place of the chains, where they are sound and help.

use std::sync::Arc;

use super::adaptation::adapt;
use super::comparison::{Missed, Probed, probes};
use super::consistency::require_consistency;
use super::model::{Evaluator, Model};
use super::pareto::Weights;
use super::proposal::{Keep, Proposal, Weighed, fit_map, require_whole};
use super::quality::{DOUBTFUL_SHARE, Quality};
use crate::auto::{Auto, Cache, Prepared};
use crate::context::Context;
use crate::data::{Inputs, Mapping, Problem};
use crate::error::{Error, Result};
use crate::linalg::Matrix;
use crate::report::{Notes, Warning};

/// The evaluations for each of the chains' draws, at most. NUTS takes 15 or more for each, with its warm-up.
const MOST_FOR_EACH_DRAW: usize = 7;
/// Fewer are spent once the fresh draws are worth so many for each.
const WORTH_FOR_EACH_DRAW: f64 = 2.0;
/// The chains' draws at which the model is evaluated, at most; and as a share of the evaluations.
const WITNESSES: usize = 2000;
const WITNESS_SHARE: f64 = 0.1;
/// A weight below this share of the typical one is raised to it or dropped, at random (Liu, Chen and Wong, 1998). That
/// leaves out the draws from far beyond the posterior, and adds at most this share to the variance.
const LEAST_WEIGHT: f64 = 0.1;

/// Fresh draws, one in each row.
pub struct FreshDraws {
    /// On the model's scale.
    pub draws: Matrix,
    /// The model's.
    pub scores: Matrix,
    /// Up to a constant.
    pub log_weights: Vec<f64>,
    /// The draws in the map's variables. A fit to `draws` would fail on the huge scores deep in a neck.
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

    let transport = match Prepared::new(problem, auto, context)?.strands() {
        Some(strands) => strands.first(problem, context)?.transport.clone(),
        None => Arc::new(fit_map(problem, &problem.sample, auto.effort.terms(), context)?),
    };
    require_consistency((problem, &transport), &witnesses, (&log_densities, "What `model` gives"), context)?;
    let mut rng = context.rng();
    let piloted = adapt((problem, &problem.sample), transport, auto.effort.terms(), &mut model, &mut rng, context)?;
    let wanted = evaluations.unwrap_or((WORTH_FOR_EACH_DRAW * len as f64 / piloted.efficiency) as usize);
    let proposal = &piloted.proposal;
    let weighed = proposal.draw((wanted.min(model.left()), Keep::Points), &mut model, &mut rng, context)?;
    let quality = Quality::new(proposal, &weighed, &proposal.log_weights(&witnesses, &log_densities, context)?);

    let mut notes = quality.notes(model.spent);
    let outcome = match quality.failure() {
        Some(failure) => Err(format!("the map fits this posterior too poorly: {failure}")),
        None => {
            let fresh = FreshDraws::new(proposal, weighed, &quality, &mut rng);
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
    fn new(proposal: &Proposal, weighed: Weighed, quality: &Quality, rng: &mut fastrand::Rng) -> Self {
        let Weights { shares, effective, .. } = &quality.weights;
        let least = LEAST_WEIGHT / effective;
        let rows: Vec<usize> = (0..shares.len()).filter(|&i| rng.f64() * least < shares[i]).collect();
        let Weighed { given, mapped, .. } = weighed;
        let [draws, scores, mapped_draws, mapped_scores] = [given.draws, given.scores, mapped.draws, mapped.scores]
            .map(|columns| Matrix::from_fn(rows.len(), columns.len(), |i, j| columns[j][rows[i]]));
        // At a bound of the model's, Stein's identities fail by about the mass that it cuts off.
        let unreached = quality.unresolved + quality.out_of_reach + quality.rejected;
        Self {
            draws,
            scores,
            log_weights: rows.iter().map(|&i| (shares[i].max(least) * rows.len() as f64).ln()).collect(),
            mapped_draws,
            mapped_scores,
            mapping: Mapping { shared: proposal.base.watched[..proposal.base.scales].into(), unreached },
            cache: Cache::default(),
        }
    }
}

/// The `fresh` draws, or else why the chains are better.
fn judge(
    auto: &Auto,
    (inputs, problem): (Inputs<'_>, &Problem<'_>),
    fresh: FreshDraws,
    notes: &mut Notes,
    context: &Context,
) -> Result<std::result::Result<FreshDraws, String>> {
    let probes = &probes(&fresh.mapping.shared, problem.space.dimension());
    let mapped = Inputs::new(&fresh.mapped_draws, &fresh.mapped_scores);
    let mapped = mapped.with_log_weights(&fresh.log_weights).with_mapping(&fresh.mapping);
    let with_cache = Auto { cache: Some(fresh.cache.clone()), ..auto.clone() };
    let of_fresh = match Probed::new(&with_cache, mapped, (&fresh.draws, probes), context) {
        Err(Error::Numerical(_)) => {
            return Ok(Err("the scores of the fresh draws are too wild for any control".into()));
        }
        outcome => outcome?,
    };
    let of_chains = Probed::new(auto, inputs, (problem.space.tables()[0], probes), context)?;
    let missed = Missed::find((problem, &of_chains), probes, (&fresh.draws, &Weights::new(&fresh.log_weights).shares));
    notes.add("missed_mass", missed.as_ref().map_or(0.0, |missed| missed.mass));
    // Chains that missed more than the fresh draws may lack are worse, whatever their error bars say.
    let are_biased = missed.as_ref().is_some_and(|missed| missed.mass > fresh.mapping.unreached);
    if let Some(factor) = of_fresh.loss_to(&of_chains).filter(|_| !are_biased) {
        return Ok(Err(format!("the fresh draws gave errors {factor:.1} times as large")));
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
