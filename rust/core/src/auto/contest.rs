//! The fits that the families have entered for some integrands, and their average.

use std::sync::Arc;

use rayon::prelude::*;

use super::candidates::{Candidate, Family};
use super::combination::{Entrant, Loss, combine};
use super::finalists::Losses;
use super::fitting::{Fitted, Fitter};
use super::geometry::Geometry;
use super::standings::Verdicts;
use super::survey::Survey;
use crate::context::Context;
use crate::controls::Degree;
use crate::data::{Distinct, Problem, Sample};
use crate::error::Result;
use crate::error_bar::{Batches, LongRun, Tally};
use crate::fit::Fit;
use crate::report::Notes;
use crate::sparse::Column;

const PLAIN: Candidate = Candidate::new(Family::Polynomial, Degree::full(0), 0.0);
/// An error of this share of an integrand's sd is far below any digit that is printed.
const NEGLIGIBLE_ERROR: f64 = 1e-8;
/// Above this gain, more effort changes no digit that matters.
const POOR_GAIN: f64 = 100.0;

/// Some integrands, in increasing order.
pub(super) type Integrands = Arc<[usize]>;

struct Entry {
    name: String,
    /// If it is a polynomial or a kernel, which take in all coordinates at once.
    candidate: Option<Candidate>,
    fit: Fit,
    /// Those that it was entered for.
    integrands: Integrands,
    allowance: Option<Allowance>,
}

impl Entry {
    /// Where its fit has integrand `j`. A candidate is fitted only to its own integrands, and any other fit to all.
    fn column(&self, j: usize) -> Option<usize> {
        self.integrands.binary_search(&j).ok().map(|own| if self.candidate.is_some() { own } else { j })
    }
}

/// A variance for each integrand, which a fit's residuals do not show.
pub(super) struct Allowance {
    pub variances: Vec<f64>,
    /// Whether it holds for all fits. Otherwise it counts by its own fit's weight.
    pub is_shared: bool,
}

/// Some integrands of a posterior.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub problem: &'a Problem<'a>,
    pub geometry: &'a Geometry,
    pub sample: &'a Sample<'a>,
    pub batches: &'a Batches,
    /// The last integrands are made of these pairs of earlier ones.
    pub products: &'a [[usize; 2]],
}

pub(super) struct Contest<'a> {
    pub query: Query<'a>,
    pub notes: Notes,
    /// Whether the memory budget made any fit smaller.
    pub was_limited: bool,
    /// The gain from which an integrand gets no costly fit.
    pub ample_gain: f64,
    /// What elimination leaves of each integrand with only a block's effects taken out, if anything is known of that.
    pub conditional_means: Vec<Column>,
    /// The first has no Stein controls.
    entries: Vec<Entry>,
    /// The candidates among them.
    tried: Vec<Candidate>,
}

impl<'a> Contest<'a> {
    /// With the plain average, and with `first` candidates, which share its pass over the draws if they can.
    pub fn new(query: Query<'a>, first: &[Candidate], context: &Context) -> Result<Self> {
        let (notes, conditional_means, entries, tried) = Default::default();
        let mut contest =
            Self { query, notes, was_limited: false, ample_gain: f64::INFINITY, conditional_means, entries, tried };
        let others = first.iter().copied().filter(|candidate| *candidate != PLAIN);
        contest.try_candidates(&[PLAIN].into_iter().chain(others).collect::<Vec<_>>(), contest.all(), context)?;
        Ok(contest)
    }

    pub fn survey(&self) -> &'a Survey {
        &self.query.geometry.survey
    }

    /// Whether it is on only some draws of a long chain. Its integrands are then the probes.
    pub fn is_trial(&self) -> bool {
        self.query.sample.len() < self.query.problem.sample.len()
    }

    pub fn tried(&self) -> &[Candidate] {
        &self.tried
    }

    pub fn all(&self) -> Integrands {
        (0..self.query.sample.integrands()).collect()
    }

    /// Enters a `fit` of all integrands that is no [`Candidate`], for these `integrands`.
    pub fn add_sparse(&mut self, name: &str, fit: Fit, integrands: Integrands, allowance: Option<Allowance>) {
        self.entries.push(Entry { name: name.into(), candidate: None, fit, integrands, allowance });
    }

    /// Takes in the fits of an `other` contest, whose integrands have the means and the units of these `integrands`.
    pub fn absorb(&mut self, other: Contest<'_>, integrands: &[usize], suffix: &str) {
        self.was_limited |= other.was_limited;
        for entry in other.entries {
            let integrands = entry.integrands.iter().map(|&k| integrands[k]).collect();
            self.entries.push(Entry { name: format!("{} {suffix}", entry.name), integrands, ..entry });
        }
    }

    /// Fits those of `candidates` that are new, for these `integrands`.
    pub fn try_candidates(
        &mut self,
        candidates: &[Candidate],
        integrands: Integrands,
        context: &Context,
    ) -> Result<()> {
        let new: Vec<Candidate> =
            candidates.iter().copied().filter(|candidate| !self.tried.contains(candidate)).collect();
        self.try_on(self.query.sample, &new, integrands, ToString::to_string, context)?;
        self.tried.extend(new);
        Ok(())
    }

    /// Fits the plain average and `candidates` to other values of the integrands, which have the same means.
    pub fn try_reduced(
        &mut self,
        sample: &Sample<'_>,
        name: &str,
        candidates: &[Candidate],
        context: &Context,
    ) -> Result<()> {
        let name_of =
            |candidate: &Candidate| if *candidate == PLAIN { name.into() } else { format!("{name} with {candidate}") };
        self.try_on(sample, &[&[PLAIN], candidates].concat(), self.all(), name_of, context)
    }

    fn try_on(
        &mut self,
        sample: &Sample<'_>,
        candidates: &[Candidate],
        integrands: Integrands,
        name_of: impl Fn(&Candidate) -> String,
        context: &Context,
    ) -> Result<()> {
        if candidates.is_empty() || integrands.is_empty() {
            return Ok(());
        }
        // Workers would read all integrands anyway.
        let integrands = if sample.workers().is_some() { self.all() } else { integrands };
        let Query { problem, batches, .. } = self.query;
        let held: usize = self.entries.iter().map(|entry| entry.fit.mean.len() * batches.len()).sum();
        let Fitted { fits, warning } =
            self.fit(&sample.picked(&integrands), batches, candidates, held as f64, context)?;
        warning.into_iter().filter(|_| !problem.noisy_scores).for_each(|warning| self.notes.warn_once(warning));
        for (candidate, fit) in candidates.iter().zip(fits) {
            let fit = if problem.noisy_scores { fit.cross_fitted(batches) } else { fit };
            self.entries.push(Entry {
                name: name_of(candidate),
                candidate: Some(*candidate),
                fit,
                integrands: integrands.clone(),
                allowance: None,
            });
        }
        Ok(())
    }

    fn fit(
        &self,
        sample: &Sample<'_>,
        batches: &Batches,
        candidates: &[Candidate],
        held: f64,
        context: &Context,
    ) -> Result<Fitted> {
        let Query { problem, geometry, .. } = self.query;
        let warped = candidates.iter().any(|own| own.is_warped).then(|| geometry.warped(problem)).flatten();
        let (space, strata) = (&geometry.whitened(problem), &geometry.strata(problem));
        let has_all_draws = sample.len() == problem.sample.len() && sample.workers().is_none();
        let factorisations = has_all_draws.then_some(&geometry.factorisations);
        Fitter { sample, batches, space, warped: warped.as_ref(), strata, factorisations }
            .fit(candidates, held, context)
    }

    /// How `candidates` fare on only so many `draws`, for these `integrands`.
    pub fn pilot(
        &self,
        candidates: &[Candidate],
        integrands: &[usize],
        draws: usize,
        context: &Context,
    ) -> Result<Vec<Losses>> {
        let Query { problem, geometry, sample, .. } = self.query;
        let some = sample.subset(&Distinct::spread(sample, &problem.space, draws, context)?).picked(integrands);
        let (batches, space, strata) =
            (&Batches::about(&some, 1), &geometry.whitened(problem), &geometry.strata(problem));
        let warped = geometry.warped(problem);
        let fitter = Fitter { sample: &some, batches, space, warped: warped.as_ref(), strata, factorisations: None };
        let losses = |(&candidate, fit): (&Candidate, Fit)| Losses {
            candidate,
            each: (0..integrands.len()).map(|column| fit.held_out().loss(column)).collect(),
        };
        Ok(candidates.iter().zip(fitter.fit(candidates, 0.0, context)?.fits).map(losses).collect())
    }

    /// The entries that have integrand `j`, each with its index.
    fn entrants(&self, j: usize) -> impl Iterator<Item = (usize, Entrant<'_>)> {
        self.entries.iter().enumerate().filter_map(move |(k, entry)| {
            let is_warped = entry.candidate.is_some_and(|candidate| candidate.is_warped);
            let is_sparse = entry.candidate.is_none();
            Some((k, Entrant { fit: &entry.fit, column: entry.column(j)?, is_sparse, is_warped }))
        })
    }

    /// The least loss for integrand `j` so far.
    pub fn least_loss(&self, j: usize) -> f64 {
        self.entrants(j).map(|(_, entrant)| entrant.loss()).fold(f64::INFINITY, f64::min)
    }

    /// The same with each fit's allowance, as a loss.
    pub fn least_risk(&self, j: usize) -> f64 {
        let Some((k, leader)) = self.entrants(j).min_by(|a, b| a.1.loss().total_cmp(&b.1.loss())) else { return 0.0 };
        let allowance =
            self.entries[k].allowance.as_ref().filter(|own| !own.is_shared).map_or(0.0, |own| own.variances[j]);
        let plain = self.entries[0].fit.held_out().squares[j] / (self.query.sample.len() as f64).powi(2);
        leader.loss() + self.plain_loss(j) * allowance / plain
    }

    /// The least loss among the polynomials and kernels.
    pub fn least_dense_loss(&self, j: usize) -> f64 {
        let dense = self.entrants(j).filter(|&(k, _)| self.entries[k].candidate.is_some());
        dense.map(|(_, entrant)| entrant.loss()).fold(f64::INFINITY, f64::min)
    }

    pub fn plain_loss(&self, j: usize) -> f64 {
        self.entries[0].fit.held_out().loss(j)
    }

    /// Whether the fits so far gain so little, as a geometric mean over the integrands, that more time is well spent.
    pub fn gains_little(&self) -> bool {
        let log_gain = |&j: &usize| (self.plain_loss(j) / self.least_loss(j)).ln();
        self.all().iter().map(log_gain).sum::<f64>() < POOR_GAIN.ln() * self.query.sample.integrands() as f64
    }

    /// The integrands whose error still shows.
    pub fn unsettled(&self) -> Integrands {
        self.open_to(|_| 0.0)
    }

    /// Those of them that a family can still win if it reaches this `hope` of a loss.
    pub fn open_to(&self, hope: impl Fn(usize) -> f64) -> Integrands {
        let Query { problem, sample, .. } = self.query;
        let settled = NEGLIGIBLE_ERROR.powi(2) * problem.sample.len() as f64;
        let is_open = |&j: &usize| {
            let least = self.least_loss(j);
            !sample.summaries[j].is_constant && least > settled * self.plain_loss(j) && hope(j) < least
        };
        (0..sample.integrands()).filter(is_open).collect()
    }

    /// Those of the candidates so far, the plain average's first. A loss is infinite where one was not fitted.
    pub fn losses(&self) -> Vec<Losses> {
        let losses = |entry: &Entry| {
            let loss = |j: usize| entry.column(j).map_or(f64::INFINITY, |column| entry.fit.held_out().loss(column));
            Some(Losses { candidate: entry.candidate?, each: (0..self.query.sample.integrands()).map(loss).collect() })
        };
        self.entries.iter().filter_map(losses).collect()
    }

    /// Averages the fits of each integrand, whose `plain` average has that series.
    pub fn finish(self, plain: &[&LongRun], context: &Context) -> Result<Verdicts> {
        let Query { problem, sample, batches, .. } = self.query;
        // Noise in the scores swamps a draw's residual, but unlike the rest it does not persist from draw to draw.
        let loss = if problem.noisy_scores { Loss::LongRun } else { Loss::Pointwise };
        let plain_sums = Tally::plain(sample, batches, context)?.sums;
        let average = |j: usize| {
            context.advance(0.0)?;
            let (fits, entrants): (Vec<_>, Vec<_>) = self.entrants(j).unzip();
            let mut combined = combine(&entrants, loss, plain_sums.col_as_slice(j), plain[j], batches);
            for (&k, &weight) in fits.iter().zip(&combined.weights) {
                let Some(allowance) = &self.entries[k].allowance else { continue };
                combined.uncertainty.variance +=
                    allowance.variances[j] * if allowance.is_shared { 1.0 } else { weight };
            }
            Ok((combined, fits))
        };
        let averages = (0..sample.integrands()).into_par_iter().map(average).collect::<Result<_>>()?;
        let names = self.entries.into_iter().map(|entry| entry.name).collect();
        Ok(Verdicts { names, averages, notes: self.notes, was_limited: self.was_limited })
    }
}
