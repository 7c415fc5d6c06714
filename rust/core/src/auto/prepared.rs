//! A problem with what has been learned of its draws, which holds a contest for any integrands.

use std::sync::Arc;

use super::cache::Learned;
use super::contest::Contest;
use super::families::{Contender, FAMILIES};
use super::finalists::finalists;
use super::geometry::Geometry;
use super::settings::{Effort, Sizes};
use super::{Auto, Candidate, Family};
use crate::check::{PlainAverage, ScoreCheck, check_whitened};
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::elimination::Passes;
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::estimators::Outcome;
use crate::report::{Estimate, Notes, Warning};

/// On a long chain, candidates are compared on so many draws, and at most so many sets of them go on to all draws.
const TRIAL_DRAWS: usize = 1 << 15;
const MOST_PASSES: usize = 3;

pub(crate) struct Prepared<'a> {
    pub problem: &'a Problem<'a>,
    check: ScoreCheck,
    /// Unless no control variate may be used.
    pub geometry: Option<Arc<Geometry>>,
    effort: Effort,
    without: Vec<String>,
}

impl<'a> Prepared<'a> {
    pub fn new(problem: &'a Problem<'a>, auto: &Auto, context: &Context) -> Result<Self> {
        let learn = || {
            let space = problem.space.whitened(&problem.sample);
            let check = check_whitened(problem, &space, context)?;
            let is_usable = check.passed() && space.dimension() > 0;
            let geometry = is_usable.then(|| Geometry::new(problem, space, Sizes::of(auto.effort).terms, context));
            Ok(Learned { check, geometry: geometry.transpose()?.map(Arc::new) })
        };
        // Recognising draws that workers hold would take a pass over them.
        let is_here = problem.space.tables().iter().all(|table| table.remote().is_none());
        let Learned { check, geometry } = match auto.cache.as_ref().filter(|_| is_here) {
            Some(cache) => cache.recall(problem, auto.effort, &auto.without, learn, context)?,
            None => learn()?,
        };
        Ok(Self { problem, check, geometry, effort: auto.effort, without: auto.without.clone() })
    }

    /// For Stein elimination, if it applies.
    pub fn passes(&self) -> Option<&Passes> {
        self.geometry.as_ref()?.passes.as_ref()
    }

    /// The expectations of the integrands of `sample`, whose last ones are made of these pairs of earlier ones.
    pub fn estimate(&self, sample: &Sample<'_>, products: &[[usize; 2]], context: &Context) -> Result<Estimate> {
        let Some(geometry) = &self.geometry else { return self.plain(sample, context) };
        let batches = Batches::of(sample);
        PlainAverage::announce(sample, &batches);
        let has_trial = sample.is_long() && !self.problem.noisy_scores;
        let (finalists, trial_was_limited) =
            if has_trial { self.trial(geometry, sample, products, context)? } else { Default::default() };
        let mut contest = Contest::new((self.problem, geometry), (sample, &batches), products, &finalists, context)?;
        contest.notes.warnings.extend(self.check.warning());
        let was_limited = self.invite(&mut contest, |family| !(has_trial && family.has_candidates()), context)?;
        if geometry.lacks_memory || trial_was_limited || was_limited {
            contest.notes.add("limited_by_memory", true);
        }
        contest.finish(context)
    }

    /// The candidates that are worth a pass over a long `sample`, and whether the memory budget made them smaller.
    fn trial(
        &self,
        geometry: &Geometry,
        sample: &Sample<'_>,
        products: &[[usize; 2]],
        context: &Context,
    ) -> Result<(Vec<Candidate>, bool)> {
        let some = sample.thinned(TRIAL_DRAWS);
        let batches = Batches::about(&some, 1);
        let mut trial = Contest::new((self.problem, geometry), (&some, &batches), products, &[], context)?;
        let was_limited = self.invite(&mut trial, |family| family.has_candidates(), context)?;
        let (candidates, mut losses) = trial.standings();
        // Workers make one pass. The steps between modes are fitted in it too, and only a polynomial's has room for them.
        let is_remote = sample.workers().is_some();
        let is_barred = |k: usize| is_remote && geometry.survey.modes > 1 && candidates[k].family != Family::Polynomial;
        for own in &mut losses {
            (0..candidates.len()).filter(|&k| is_barred(k)).for_each(|k| own[k] = f64::INFINITY);
        }
        let passes = if is_remote { 1 } else { MOST_PASSES };
        Ok((finalists(&candidates, &losses, geometry.survey.dimension, passes), was_limited))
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
        self.passes().map_or(Ok(()), |passes| passes.describe(self.problem, notes, context))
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
