//! What is learned of the draws once, whatever the integrands: the checks, the whitening, the modes and the transport.

use super::contest::Contest;
use super::families::{Contender, FAMILIES, Sizes, may_warp};
use super::finalists::finalists;
use super::{Auto, Candidate, Effort, Family};
use crate::check::{PlainAverage, ScoreCheck, check_whitened, highest_valid_order, separate_modes};
use crate::context::Context;
use crate::controls::{Controls, Strata};
use crate::data::{Distinct, Problem, Sample, Space};
use crate::elimination::Passes;
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::estimators::Outcome;
use crate::report::{Estimate, Notes, Warning};

/// On a long chain, candidates are compared on so many draws, and at most so many sets of them go on to all draws.
const TRIAL_DRAWS: usize = 1 << 15;
const MOST_PASSES: usize = 3;

/// What decides which candidates are worth trying.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Survey {
    /// The number of coordinates that are neither constant nor copies.
    pub dimension: usize,
    /// The number of distinct draws; an estimate if there are very many.
    pub distinct_draws: usize,
    /// The highest order of polynomial whose controls have a mean under the target's tails.
    pub highest_order: usize,
    /// The number of modes with valleys between them.
    pub modes: usize,
    /// Whether the scores were said to be noisy.
    pub noisy_scores: bool,
}

impl Survey {
    /// Looks at the draws before any fit.
    pub fn new(problem: &Problem<'_>, context: &Context) -> Result<Self> {
        let space = problem.space.whitened_and_ranked(&problem.sample);
        Self::with_strata(problem, &separate_modes(&space, &problem.sample, context)?, context)
    }

    fn with_strata(problem: &Problem<'_>, strata: &Strata<'_>, context: &Context) -> Result<Self> {
        let Problem { sample, space, .. } = problem;
        Ok(Self {
            dimension: space.dimension(),
            distinct_draws: Distinct::approximate_count(sample, space, context)?,
            highest_order: highest_valid_order(space, sample),
            modes: 1 + strata.count(),
            noisy_scores: problem.noisy_scores,
        })
    }
}

pub(crate) struct Prepared<'a> {
    pub problem: &'a Problem<'a>,
    check: ScoreCheck,
    /// Unless no control variate may be used.
    pub ground: Option<Ground<'a>>,
    effort: Effort,
    without: Vec<String>,
}

/// What the families build on.
pub(crate) struct Ground<'a> {
    pub survey: Survey,
    /// Whitened, with the least Gaussian coordinates first.
    pub space: Space<'a>,
    /// The same after drawing in long tails, if there are any and a kernel could use that.
    pub warped: Option<Space<'a>>,
    pub strata: Strata<'a>,
    /// For Stein elimination, if it applies.
    pub passes: Option<Passes>,
    /// Whether it would apply with more memory.
    pub lacks_memory: bool,
}

impl<'a> Prepared<'a> {
    pub fn new(problem: &'a Problem<'a>, auto: &Auto, context: &Context) -> Result<Self> {
        let Problem { sample, space: given, .. } = problem;
        let space = given.whitened(sample);
        let check = check_whitened(problem, &space, context)?;
        let mut prepared = Self { problem, check, ground: None, effort: auto.effort, without: auto.without.clone() };
        if !prepared.check.passed() || given.dimension() == 0 {
            return Ok(prepared);
        }
        let space = space.ranked(sample);
        let strata = separate_modes(&space, sample, context)?;
        let survey = Survey::with_strata(problem, &strata, context)?;
        // A transport would weigh modes by their shapes, follow noise in the scores, and ignore density ratios.
        let is_plain = survey.modes == 1 && !survey.noisy_scores && given.ratios.is_none();
        let applies = is_plain && sample.workers().is_none() && Passes::is_possible(survey.distinct_draws);
        let passes = applies.then(|| Passes::new(problem, Sizes::of(auto.effort).terms, context)).flatten();
        let warped = (is_plain && may_warp(&survey)).then(|| given.warped(sample)).flatten();
        prepared.ground =
            Some(Ground { survey, space, warped, strata, lacks_memory: applies && passes.is_none(), passes });
        Ok(prepared)
    }

    /// The expectations of the integrands of `sample`, whose last ones are made of these pairs of earlier ones.
    pub fn estimate(&self, sample: &Sample<'_>, products: &[[usize; 2]], context: &Context) -> Result<Estimate> {
        let Some(ground) = &self.ground else { return self.plain(sample, context) };
        let batches = Batches::of(sample);
        PlainAverage::announce(sample, &batches);
        let has_trial = sample.is_long() && !self.problem.noisy_scores;
        let (finalists, trial_was_limited) =
            if has_trial { self.trial(ground, sample, products, context)? } else { Default::default() };
        let mut contest = Contest::new((self.problem, ground), (sample, &batches), products, &finalists, context)?;
        contest.notes.warnings.extend(self.check.warning());
        let was_limited = self.invite(&mut contest, |family| !(has_trial && family.has_candidates()), context)?;
        if ground.lacks_memory || trial_was_limited || was_limited {
            contest.notes.add("limited_by_memory", true);
        }
        contest.finish(context)
    }

    /// The candidates that are worth a pass over a long `sample`, and whether the memory budget made them smaller.
    fn trial(
        &self,
        ground: &Ground<'_>,
        sample: &Sample<'_>,
        products: &[[usize; 2]],
        context: &Context,
    ) -> Result<(Vec<Candidate>, bool)> {
        let some = sample.thinned(TRIAL_DRAWS);
        let batches = Batches::about(&some, 1);
        let mut trial = Contest::new((self.problem, ground), (&some, &batches), products, &[], context)?;
        let was_limited = self.invite(&mut trial, |family| family.has_candidates(), context)?;
        let (candidates, mut losses) = trial.standings();
        // Workers make one pass. The steps between modes are fitted in it too, and only a polynomial's has room for them.
        let is_remote = sample.workers().is_some();
        let is_barred = |k: usize| is_remote && ground.survey.modes > 1 && candidates[k].family != Family::Polynomial;
        for own in &mut losses {
            (0..candidates.len()).filter(|&k| is_barred(k)).for_each(|k| own[k] = f64::INFINITY);
        }
        let passes = if is_remote { 1 } else { MOST_PASSES };
        Ok((finalists(&candidates, &losses, ground.survey.dimension, passes), was_limited))
    }

    /// Lets the families that are `wanted` enter, and says whether the memory budget made their fits smaller.
    fn invite(
        &self,
        contest: &mut Contest<'_>,
        wanted: impl Fn(&dyn Contender) -> bool,
        context: &Context,
    ) -> Result<bool> {
        let mut sizes = Sizes::of(self.effort).for_draws(self.problem.sample.len());
        let mut is_limited = false;
        let is_left_out = |family: &dyn Contender| self.without.iter().any(|name| name == family.name());
        for &family in FAMILIES.iter().filter(|&&family| wanted(family) && !is_left_out(family)) {
            while family.applies(contest) && !contest.is_settled() {
                match family.enter(contest, sizes, context) {
                    Err(refusal @ Error::Memory { .. }) => sizes = sizes.halved().ok_or(refusal)?,
                    Err(error) => return Err(error),
                    Ok(()) => break,
                }
                is_limited = true;
            }
        }
        Ok(is_limited)
    }

    /// Adds what Stein elimination found, if it applies.
    pub fn describe_structure(&self, notes: &mut Notes, context: &Context) -> Result<()> {
        let passes = self.ground.as_ref().and_then(|ground| ground.passes.as_ref());
        passes.map_or(Ok(()), |passes| passes.describe(self.problem, notes, context))
    }

    /// The plain average, for want of any control variate.
    pub fn plain(&self, sample: &Sample<'_>, context: &Context) -> Result<Estimate> {
        let mut plain = PlainAverage::of(sample, &Batches::of(sample), context)?;
        plain.warnings.extend(self.check.warning().filter(|_| self.check.passed()));
        fall_back((self.problem, sample), self.check.warning().filter(|_| !self.check.passed()), plain)
    }
}

pub(super) fn fall_back(
    (problem, sample): (&Problem<'_>, &Sample<'_>),
    mut fault: Option<Warning>,
    plain: PlainAverage,
) -> Result<Estimate> {
    let reason = if fault.is_some() { "the scores failed their check" } else { "the draws support no control variate" };
    fault.iter_mut().for_each(|warning| warning.message += " The plain average is returned.");
    let outcome = Outcome {
        means: vec![0.0; sample.integrands()],
        variances: Some(plain.plain.iter().map(|series| series.variance).collect()),
        method: format!("plain average, because {reason}"),
        notes: Notes { diagnostics: Vec::new(), warnings: fault.into_iter().collect() },
    };
    outcome.report((&sample.summaries, sample.len()), Some(plain), &problem.notes)
}
