//! The default estimator: fit the caller's candidates, and average them by how well they predict held-out blocks.

use rayon::prelude::*;

use super::candidates::{Arena, Candidate, Family};
use super::combination::{Combined, combine, merits, weights};
use super::reporting::Outcome;
use crate::check::{Mixing, check_scores, contradicted, highest_valid_order, separate_modes};
use crate::context::Context;
use crate::controls::{Controls, Degree};
use crate::data::{Distinct, Problem, Sample};
use crate::error::Result;
use crate::error_bar::Batches;

use crate::report::{Estimate, Notes, Warning};

const PLAIN: Candidate = Candidate { family: Family::Polynomial, degree: Degree::full(0), ridge: 0.0 };

/// What decides which candidates are worth trying.
#[derive(Debug, Clone)]
pub struct Survey {
    /// The number of coordinates that are neither constant nor copies.
    pub dimension: usize,
    /// The number of distinct draws; an estimate if there are very many.
    pub distinct_draws: usize,
    /// The highest order of polynomial whose controls have a mean under the target's tails.
    pub highest_order: usize,
    /// The number of modes with valleys between them.
    pub modes: usize,
    /// Why the scores must not be used, if they fail their check.
    pub score_fault: Option<String>,
}

/// Looks at the draws before any fit.
pub fn survey(problem: &Problem<'_>, context: &Context) -> Result<Survey> {
    let Problem { sample, space, .. } = problem;
    let counted = sample.len().min(((1 << 22) / space.dimension().max(1)).clamp(4096, 1 << 16));
    let last = sample.subset(&(sample.len() - counted..sample.len()).collect::<Vec<_>>());
    let distinct = Distinct::of(&last, space, usize::MAX, context)?.map_or(counted, |distinct| distinct.len());
    Ok(Survey {
        dimension: space.dimension(),
        distinct_draws: (distinct as f64 / counted as f64 * sample.len() as f64).round() as usize,
        highest_order: highest_valid_order(space, sample),
        modes: 1 + separate_modes(&space.whitened_and_ranked(sample), sample, context)?.count(),
        score_fault: check_scores(problem, context)?.message(),
    })
}

/// The weight that each candidate would get, on average over the integrands, if there were only `draws` draws.
pub fn pilot(problem: &Problem<'_>, candidates: &[Candidate], draws: usize, context: &Context) -> Result<Vec<f64>> {
    let space = problem.space.whitened_and_ranked(&problem.sample);
    let sample = problem.sample.subset(&Distinct::spread(&problem.sample, &space, draws, context)?);
    let (strata, batches) = (separate_modes(&space, &problem.sample, context)?, Batches::about(&sample, 1));
    let fits = Arena { sample: &sample, batches: &batches, space: &space, strata: &strata }.fit(candidates, context)?.0;
    let weights: Vec<_> = (0..sample.integrands()).map(|j| weights(&merits(&fits, j))).collect();
    Ok(mean_weights(&sample, weights.iter()))
}

/// The mean over the integrands that are not constant.
fn mean_weights<'a>(sample: &Sample<'_>, weights: impl Iterator<Item = &'a Vec<f64>>) -> Vec<f64> {
    let all: Vec<_> = weights.zip(sample.summaries.iter()).collect();
    let moving: Vec<_> = all.iter().filter(|(_, summary)| !summary.is_constant).map(|(weights, _)| weights).collect();
    (0..all[0].0.len()).map(|k| moving.iter().map(|weights| weights[k] / moving.len() as f64).sum()).collect()
}

/// The weighted average of the plain average and `candidates`; or the plain average alone, if the two contradict.
pub fn average(problem: &Problem<'_>, candidates: &[Candidate], context: &Context) -> Result<Estimate> {
    let (sample, space) = (&problem.sample, problem.space.whitened_and_ranked(&problem.sample));
    let (strata, batches) = (separate_modes(&space, sample, context)?, Batches::of(sample));
    let candidates = [&[PLAIN], candidates].concat();
    let (fits, noise) =
        Arena { sample, batches: &batches, space: &space, strata: &strata }.fit(&candidates, context)?;
    let mixing = Mixing::of(sample, &batches, context)?;
    let combine_one =
        |j: usize| context.advance(0.0).map(|()| combine(&fits, (&mixing.tally, &mixing.plain[j]), &batches, j));
    let combined: Vec<Combined> = (0..sample.integrands()).into_par_iter().map(combine_one).collect::<Result<_>>()?;
    let (means, variances): (Vec<f64>, Vec<f64>) = combined.iter().map(|own| (own.mean, own.variance)).unzip();
    if let Some(warning) = contradicted(sample, &mixing.plain, &means, &variances) {
        return fall_back(problem, Some(warning), context);
    }

    let shares = mean_weights(sample, combined.iter().map(|own| &own.weights));
    let leader = (0..candidates.len()).rev().max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0);
    let mut method = format!("average of {} fits, led by {}", candidates.len(), candidates[leader]);
    if strata.count() > 0 {
        method += &format!("; {} separated modes keep the weights that the draws gave them", strata.count() + 1);
    }
    let mut notes = Notes::default();
    notes.add("candidates", candidates.iter().map(ToString::to_string).collect::<Vec<_>>());
    notes.add("candidate_weights", shares);
    notes.add("modes", strata.count() + 1);
    notes.warnings.extend(noise);
    Outcome { means, variances: Some(variances), method, notes }.report(sample, Some(mixing), &problem.notes)
}

/// The plain average, because no control suits the draws or because of `score_fault`.
pub fn plain_average(problem: &Problem<'_>, score_fault: Option<String>, context: &Context) -> Result<Estimate> {
    fall_back(problem, score_fault.map(Warning::scores), context)
}

fn fall_back(problem: &Problem<'_>, mut fault: Option<Warning>, context: &Context) -> Result<Estimate> {
    let batches = Batches::of(&problem.sample);
    let mixing = Mixing::of(&problem.sample, &batches, context)?;
    let variances = Some(mixing.plain.iter().map(|series| series.variance).collect());
    let reason = if fault.is_some() { "the scores failed their check" } else { "the draws support no control variate" };
    fault.iter_mut().for_each(|warning| warning.message += " The plain average is returned.");
    let notes = Notes { diagnostics: Vec::new(), warnings: fault.into_iter().collect() };
    let outcome = Outcome {
        means: vec![0.0; problem.sample.integrands()],
        variances,
        method: format!("plain average, because {reason}"),
        notes,
    };
    outcome.report(&problem.sample, Some(mixing), &problem.notes)
}
