//! A problem with what has been learned of its draws, which holds a contest for any integrands.

use std::sync::Arc;

use super::blocks::Block;
use super::cache::Learned;
use super::candidates::{Candidate, Family};
use super::choices::Choice;
use super::contest::{Contest, Query};
use super::families::{ELIMINATION, FAMILIES, Scales};
use super::finalists::finalists;
use super::geometry::Geometry;
use super::options::Auto;
use super::probes::Probes;
use super::settings::{Effort, Sizes};
use super::spare_time::{affords_more, gains_little};
use super::standings::{Standings, fall_back};
use super::survey::Survey;
use super::turn::{ControlFamily, invite};
use crate::check::{PlainAverage, ScoreCheck, check_whitened};
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::elimination::{Strand, Strands};
use crate::error::Result;
use crate::error_bar::{Batches, UNREACHED_SPREADS};
use crate::report::{Estimate, Notes};

/// On a long chain, candidates are compared on so many draws, and at most so many sets of them go on to all draws.
const TRIAL_DRAWS: usize = 1 << 15;
const MOST_PASSES: usize = 3;
/// A small memory budget may leave as few as these.
const LEAST_TRIAL_DRAWS: usize = 1 << 10;
/// Each fit reads a block's values several times, so up to so many are copied out of the caller's wide rows.
const MOST_COPIED: usize = 1 << 21;

pub(crate) struct Prepared<'a> {
    pub problem: &'a Problem<'a>,
    pub check: ScoreCheck,
    /// Unless no control variate may be used.
    pub geometry: Option<Arc<Geometry>>,
    effort: Effort,
    without: Vec<String>,
    ample_gain: f64,
}

impl<'a> Prepared<'a> {
    pub fn new(problem: &'a Problem<'a>, auto: &Auto, context: &Context) -> Result<Self> {
        let may_try_harder = auto.effort == Effort::Medium
            && auto.sampling_seconds.is_some_and(|seconds| affords_more(problem, seconds));
        let learn = || {
            let space = problem.space.whitened(&problem.sample);
            let check = check_whitened(problem, &space, context)?;
            let is_usable = check.passed() && space.dimension() > 0;
            if !is_usable {
                return Ok(Learned { check, geometry: None, effort: auto.effort });
            }
            let learn_for = |effort| Geometry::new(problem, space.clone(), Sizes::of(effort).terms, context);
            let (mut effort, mut geometry) = (auto.effort, learn_for(auto.effort)?);
            if may_try_harder && gains_little(problem, &geometry, context)? {
                (effort, geometry) = (Effort::High, learn_for(Effort::High)?);
            }
            Ok(Learned { check, geometry: Some(Arc::new(geometry)), effort })
        };
        // Recognising draws that workers hold would take a pass over them.
        let is_here = problem.space.tables().iter().all(|table| table.remote().is_none());
        let Learned { check, geometry, effort } = match auto.cache.as_ref().filter(|_| is_here) {
            Some(cache) => cache.recall(problem, auto.effort, may_try_harder, learn, context)?,
            None => learn()?,
        };
        Ok(Self {
            problem,
            check,
            geometry,
            effort,
            without: auto.without.clone(),
            ample_gain: auto.ample_gain.unwrap_or(f64::INFINITY),
        })
    }

    /// For Stein elimination, if it applies.
    pub fn strands(&self) -> Option<&Strands> {
        self.geometry.as_ref()?.strands.as_ref()
    }

    /// The expectations of the integrands of `sample`, whose last ones are made of these pairs of earlier ones.
    pub fn estimate(&self, sample: &Sample<'_>, products: &[[usize; 2]], context: &Context) -> Result<Estimate> {
        let mut estimate = self.contested(sample, products, context)?;
        // Even where a polynomial is exact, only the map can tell whether the draws reach as far as the scores imply.
        let is_plain = self.geometry.is_none() || estimate.notes.warnings.iter().any(|warning| warning.about_scores);
        if !is_plain && !self.without.iter().any(|name| name == ELIMINATION) {
            self.describe_structure(&mut estimate.notes, context)?;
            self.allow_for_unreached(&mut estimate, 0.0);
        }
        Ok(estimate)
    }

    /// The same, with nothing said of the posterior's structure, and no allowance for a bound.
    pub fn contested(&self, sample: &Sample<'_>, products: &[[usize; 2]], context: &Context) -> Result<Estimate> {
        let Some(geometry) = &self.geometry else { return self.plain(sample, context) };
        let sizes = Sizes::of(self.effort);
        let sizes = if sample.workers().is_some() { sizes.for_workers(sample.len()) } else { sizes };
        let is_left_out = |family: &dyn ControlFamily| self.without.iter().any(|name| name == family.name());
        let has_trial = sample.is_long() && !self.problem.noisy_scores;
        let trial = || self.trial(geometry, sizes, context);
        let finalists = has_trial.then(|| geometry.choices.recall("trial", sizes, trial, context)).transpose()?;
        let enter = |contest: &mut Contest<'_>, _: &[usize]| {
            contest.was_limited = geometry.lacks_memory || finalists.as_ref().is_some_and(|own| own.was_limited);
            contest.ample_gain = self.ample_gain;
            let is_wanted = |family: &dyn ControlFamily| !(is_left_out(family) || has_trial && family.has_candidates());
            invite(FAMILIES, is_wanted, contest, sizes, context)
        };
        let first = finalists.as_ref().map_or(&[][..], |own| &own.candidates);
        self.compete(sample, products, first, enter, context)
    }

    /// The share of the posterior that the scores imply, and that a bound may have cut off.
    pub fn unreached(&self) -> f64 {
        let known = self.problem.mapping.map_or(0.0, |mapping| mapping.unreached);
        self.strands().map_or(0.0, Strands::unreached).max(self.check.unreached).max(known)
    }

    /// Widens the error bars for the share of the posterior that the scores imply, and that a bound may have cut off.
    ///
    /// One draw's sd counts as at least `least_spread`.
    pub fn allow_for_unreached(&self, estimate: &mut Estimate, least_spread: f64) {
        let share = self.unreached();
        for j in 0..estimate.mean.len() {
            let spread = (estimate.mcse[j] * estimate.ess[j].sqrt()).max(least_spread);
            estimate.widen(j, UNREACHED_SPREADS * share * spread);
        }
    }

    /// The candidates that are worth a pass over a long chain, from a contest of the probes on some of its draws.
    fn trial(&self, geometry: &Geometry, sizes: Sizes, context: &Context) -> Result<Choice> {
        let (problem, Survey { dimension, modes, .. }) = (self.problem, &geometry.survey);
        let draws = TRIAL_DRAWS.min(context.capacity() as usize / (2 * Probes::MOST_NUMBERS)).max(LEAST_TRIAL_DRAWS);
        let some = problem.sample.thinned(draws);
        let probes = Probes::new(&some, &problem.space, &geometry.whitened(problem), context)?;
        let (sample, batches) = (&probes.on(&some), &Batches::about(&some, 1));
        let mut trial = Contest::new(Query { problem, geometry, sample, batches, products: &[] }, &[], context)?;
        invite(FAMILIES, |family| family.has_candidates(), &mut trial, sizes, context)?;
        let mut losses = trial.losses();
        // Workers make one pass. The steps between modes are fitted in it too, and only a polynomial's has room for them.
        let is_remote = problem.sample.workers().is_some();
        losses.retain(|own| !is_remote || *modes == 1 || own.candidate.family == Family::Polynomial);
        let candidates = finalists(&losses, some.len(), *dimension, if is_remote { 1 } else { MOST_PASSES });
        Ok(Choice { candidates, was_limited: trial.was_limited || draws < TRIAL_DRAWS })
    }

    /// Holds a contest for each block of the integrands, of the plain average, the `first` candidates, and whatever
    /// `enter` adds. That is told which integrands the block has.
    pub(super) fn compete(
        &self,
        sample: &Sample<'_>,
        products: &[[usize; 2]],
        first: &[Candidate],
        enter: impl Fn(&mut Contest<'_>, &[usize]) -> Result<()>,
        context: &Context,
    ) -> Result<Estimate> {
        let (problem, Some(geometry)) = (self.problem, &self.geometry) else { return self.plain(sample, context) };
        let (batches, finest) = (&Batches::coarse(sample), &Batches::fixed(sample));
        PlainAverage::announce(sample, finest);
        let mut standings = Standings::new(sample);
        standings.notes.warnings.extend(self.check.warning());
        let mut plain = None;
        let hold = |Block { integrands, products }: &Block| {
            let picked = sample.picked(integrands);
            let is_copied = sample.workers().is_none()
                && sample.len() * integrands.len() <= MOST_COPIED.min(context.capacity() as usize / 16);
            let copy = is_copied.then(|| picked.read_given());
            let some = copy
                .as_ref()
                .map_or_else(|| picked.clone(), |own| picked.with_summarised(own, picked.summaries.clone()));
            let mut contest =
                Contest::new(Query { problem, geometry, sample: &some, batches, products }, first, context)?;
            enter(&mut contest, integrands)?;
            // Only now, so that workers have computed it along with the fits.
            let plain = match &mut plain {
                Some(plain) => plain,
                unknown => unknown.insert(PlainAverage::of(sample, finest, context)?),
            };
            let series: Vec<_> = integrands.iter().map(|&j| &plain.plain[j]).collect();
            contest.finish(&series, context).map(|verdicts| standings.add(integrands, verdicts))
        };
        let size = block_size(geometry, sample, batches, context);
        context.in_parts(&Block::all(sample.integrands(), products, size), hold)?;
        standings.finish(problem, geometry.survey.modes, plain.expect("there is at least one block"))
    }

    /// The expectations of series that Stein elimination has reduced already, by the other families.
    pub fn estimate_reduced(&self, sample: &Sample<'_>, context: &Context) -> Result<Estimate> {
        let without = [&self.without[..], &[ELIMINATION.into()]].concat();
        Self { check: self.check.clone(), geometry: self.geometry.clone(), without, ..*self }.contested(
            sample,
            &[],
            context,
        )
    }

    /// The expectations of series that are functions of a block's scales alone, by dense fits in those.
    pub fn estimate_in_scales(&self, sample: &Sample<'_>, strand: &Strand, context: &Context) -> Result<Estimate> {
        let enter = |contest: &mut Contest<'_>, _: &[usize]| {
            contest.conditional_means = strand.targets(contest.query.sample, &contest.all());
            invite(&[&Scales], |_| true, contest, Sizes::of(self.effort), context)
        };
        self.compete(sample, &[], &[], enter, context)
    }

    /// Adds the effort, and what Stein elimination found, if it applies.
    pub fn describe_structure(&self, notes: &mut Notes, context: &Context) -> Result<()> {
        notes.add("effort", format!("{:?}", self.effort).to_lowercase());
        self.strands().map_or(Ok(()), |strands| strands.describe(self.problem, notes, context))
    }

    /// The plain average, for want of any control variate.
    pub fn plain(&self, sample: &Sample<'_>, context: &Context) -> Result<Estimate> {
        let mut plain = PlainAverage::of(sample, &Batches::fixed(sample), context)?;
        plain.warnings.extend(self.check.warning().filter(|_| self.check.passed()));
        fall_back(self.problem, sample, self.check.warning().filter(|_| !self.check.passed()), plain)
    }
}

/// The integrands that go through the contest together.
fn block_size(geometry: &Geometry, sample: &Sample<'_>, batches: &Batches, context: &Context) -> usize {
    /// Enough for a matrix product to run at full speed. Reading the draws again costs their dimension, up to a point.
    const SIZES: [usize; 2] = [128, 512];
    /// The most sets of batch sums that an integrand has at once, below that point and beyond it.
    const TALLIES: [usize; 2] = [128, 16];
    if sample.workers().is_some() {
        return sample.integrands();
    }
    let dimension = geometry.survey.dimension;
    let each = batches.len() * TALLIES[usize::from(dimension >= SIZES[1])];
    let affordable = (context.capacity() / 4.0) as usize / each;
    // On a longer chain, each block fits the transports again, and fills in the kernels at every draw.
    let repeats_much = sample.is_long() || geometry.strands.as_ref().is_some_and(|strands| strands.count() > 1);
    affordable.clamp(2, if repeats_much { usize::MAX } else { dimension.clamp(SIZES[0], SIZES[1]) })
}
