//! The fits that the families have entered for some integrands, and their average.

use std::sync::Arc;

use rayon::prelude::*;

use super::candidates::{Candidate, Family};
use super::combination::{Combined, Entrant, Loss, combine};
use super::fitting::Fitter;
use super::geometry::Geometry;
use super::prepared::fall_back;
use super::survey::Survey;
use crate::check::{PlainAverage, contradicted};
use crate::context::Context;
use crate::controls::Degree;
use crate::data::{Distinct, Problem, Sample};
use crate::error::Result;
use crate::error_bar::Batches;
use crate::estimators::Outcome;
use crate::fit::Fit;
use crate::report::{Estimate, Notes, Warning};

const PLAIN: Candidate = Candidate::new(Family::Polynomial, Degree::full(0), 0.0);
/// An integrand with less than this share of its loss left has an error of a few billionths of its spread.
const SETTLED: f64 = 1e-16;

/// Some integrands, in increasing order.
pub(super) type Integrands = Arc<[usize]>;

struct Entry {
    name: String,
    /// If it is a polynomial or a kernel, which take in all coordinates at once.
    candidate: Option<Candidate>,
    fit: Fit,
    /// Those that the fit's columns stand for.
    integrands: Integrands,
    allowance: Option<Allowance>,
}

/// A candidate on few draws.
pub(super) struct Trial {
    pub candidate: Candidate,
    /// Summed over the integrands.
    pub log_loss: f64,
}

/// A variance for each integrand, which a fit's residuals do not show.
pub(super) struct Allowance {
    pub variances: Vec<f64>,
    /// Whether it holds for all fits. Otherwise it counts by its own fit's weight.
    pub is_shared: bool,
}

pub(crate) struct Contest<'a> {
    pub problem: &'a Problem<'a>,
    pub geometry: &'a Geometry,
    pub sample: &'a Sample<'a>,
    pub batches: &'a Batches,
    /// The last integrands are made of these pairs of earlier ones.
    pub products: &'a [[usize; 2]],
    pub notes: Notes,
    /// Whether most coordinates have been found to depend on many others.
    pub is_dense: bool,
    /// The first has no Stein controls.
    entries: Vec<Entry>,
    /// The candidates among them.
    tried: Vec<Candidate>,
}

impl<'a> Contest<'a> {
    /// With the plain average, and with `first` candidates, which share its pass over the draws if they can.
    pub fn new(
        (problem, geometry): (&'a Problem<'a>, &'a Geometry),
        (sample, batches): (&'a Sample<'a>, &'a Batches),
        products: &'a [[usize; 2]],
        first: &[Candidate],
        context: &Context,
    ) -> Result<Self> {
        let (notes, entries, tried) = Default::default();
        let mut contest = Self { problem, geometry, sample, batches, products, notes, is_dense: false, entries, tried };
        let others = first.iter().copied().filter(|candidate| *candidate != PLAIN);
        contest.try_candidates(&[PLAIN].into_iter().chain(others).collect::<Vec<_>>(), contest.all(), context)?;
        Ok(contest)
    }

    pub fn survey(&self) -> &'a Survey {
        &self.geometry.survey
    }

    pub fn all(&self) -> Integrands {
        (0..self.sample.integrands()).collect()
    }

    /// Enters a fit of all integrands that is no [`Candidate`].
    pub(super) fn add_sparse(&mut self, name: &str, fit: Fit, allowance: Option<Allowance>) {
        self.entries.push(Entry { name: name.into(), candidate: None, fit, integrands: self.all(), allowance });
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
        self.try_on(self.sample, &new, integrands, ToString::to_string, context)?;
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
        let held: usize = self.entries.iter().map(|entry| entry.integrands.len() * self.batches.len()).sum();
        let (fits, noise) = self.fit(&sample.picked(&integrands), self.batches, candidates, held as f64, context)?;
        let is_new = |warning: &_| !self.problem.noisy_scores && !self.notes.warnings.contains(warning);
        self.notes.warnings.extend(noise.filter(is_new));
        for (candidate, fit) in candidates.iter().zip(fits) {
            let fit = if self.problem.noisy_scores { fit.cross_fitted(self.batches) } else { fit };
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
    ) -> Result<(Vec<Fit>, Option<Warning>)> {
        let Self { problem, geometry, .. } = *self;
        let warped = candidates.iter().any(|own| own.is_warped).then(|| geometry.warped(problem)).flatten();
        let (space, strata) = (&geometry.whitened(problem), &geometry.strata(problem));
        Fitter { sample, batches, space, warped: warped.as_ref(), strata }.fit(candidates, held, context)
    }

    /// How `candidates` fare on only so many `draws`, for these `integrands`.
    pub(super) fn pilot(
        &self,
        candidates: &[Candidate],
        integrands: &[usize],
        draws: usize,
        context: &Context,
    ) -> Result<Vec<Trial>> {
        let positions = Distinct::spread(self.sample, &self.geometry.whitened(self.problem), draws, context)?;
        let sample = self.sample.subset(&positions).picked(integrands);
        let fits = self.fit(&sample, &Batches::about(&sample, 1), candidates, 0.0, context)?.0;
        let log_loss = |fit: &Fit| (0..integrands.len()).map(|column| fit.held_out().loss(column).ln()).sum();
        Ok(candidates.iter().zip(&fits).map(|(&candidate, fit)| Trial { candidate, log_loss: log_loss(fit) }).collect())
    }

    /// The entries that have integrand `j`, each with its index.
    fn entrants(&self, j: usize) -> impl Iterator<Item = (usize, Entrant<'_>)> {
        let column_in = move |entry: &Entry| entry.integrands.binary_search(&j).ok();
        let entries = self.entries.iter().enumerate();
        entries.filter_map(move |(k, entry)| {
            let is_warped = entry.candidate.is_some_and(|candidate| candidate.is_warped);
            Some((
                k,
                Entrant { fit: &entry.fit, column: column_in(entry)?, is_sparse: entry.candidate.is_none(), is_warped },
            ))
        })
    }

    /// The least loss for integrand `j` so far.
    pub fn least_loss(&self, j: usize) -> f64 {
        self.entrants(j).map(|(_, entrant)| entrant.loss()).fold(f64::INFINITY, f64::min)
    }

    /// The same among the polynomials and kernels.
    pub fn least_dense_loss(&self, j: usize) -> f64 {
        let dense = self.entrants(j).filter(|&(k, _)| self.entries[k].candidate.is_some());
        dense.map(|(_, entrant)| entrant.loss()).fold(f64::INFINITY, f64::min)
    }

    /// Whether they have the least loss for most integrands.
    pub fn sparse_fits_lead(&self) -> bool {
        let count = self.sample.integrands();
        2 * (0..count).filter(|&j| self.least_loss(j) < self.least_dense_loss(j)).count() > count
    }

    pub fn plain_loss(&self, j: usize) -> f64 {
        self.entries[0].fit.held_out().loss(j)
    }

    /// The share of the plain average's loss that is left.
    pub fn share_left(&self, j: usize) -> f64 {
        self.least_loss(j) / self.plain_loss(j)
    }

    /// The integrands that a family can still win if it reaches this `hope` of a loss, and whose error still shows.
    pub fn open_to(&self, hope: impl Fn(usize) -> f64) -> Integrands {
        let is_open = |&j: &usize| !self.sample.summaries[j].is_constant && self.share_left(j) > SETTLED;
        (0..self.sample.integrands()).filter(is_open).filter(|&j| hope(j) < self.least_loss(j)).collect()
    }

    /// The candidates so far, and for each integrand the loss of each. It is infinite where one was not fitted.
    pub fn standings(&self) -> (Vec<Candidate>, Vec<Vec<f64>>) {
        let fitted: Vec<&Entry> = self.entries.iter().filter(|entry| entry.candidate.is_some()).collect();
        let loss = |entry: &Entry, j: usize| {
            entry.integrands.binary_search(&j).map_or(f64::INFINITY, |column| entry.fit.held_out().loss(column))
        };
        let losses = (0..self.sample.integrands()).map(|j| fitted.iter().map(|entry| loss(entry, j)).collect());
        (fitted.iter().filter_map(|entry| entry.candidate).collect(), losses.collect())
    }

    pub fn is_settled(&self) -> bool {
        self.open_to(|_| 0.0).is_empty()
    }

    pub fn finish(mut self, context: &Context) -> Result<Estimate> {
        let Self { problem, sample, batches, .. } = self;
        // Noise in the scores swamps a draw's residual, but unlike the rest it does not persist from draw to draw.
        let loss = if problem.noisy_scores { Loss::LongRun } else { Loss::Pointwise };
        let plain = PlainAverage::of(sample, batches, context)?;
        let combine_one = |j: usize| {
            context.advance(0.0)?;
            let entrants: Vec<_> = self.entrants(j).map(|(_, entrant)| entrant).collect();
            let mut combined = combine(&entrants, loss, (plain.tally.sums.col_as_slice(j), &plain.plain[j]), batches);
            for ((k, _), &weight) in self.entrants(j).zip(&combined.weights) {
                let Some(allowance) = &self.entries[k].allowance else { continue };
                combined.variance += allowance.variances[j] * if allowance.is_shared { 1.0 } else { weight };
            }
            Ok(combined)
        };
        let combined: Vec<Combined> =
            (0..sample.integrands()).into_par_iter().map(combine_one).collect::<Result<_>>()?;
        let means: Vec<f64> = combined.iter().map(|own| own.mean).collect();
        let variances: Vec<f64> = combined.iter().map(|own| own.variance).collect();
        // Products are too skewed for the plain average to be their yardstick.
        if let Some(warning) = contradicted(&sample.summaries, &plain.plain[..sample.watched()], &means, &variances) {
            return fall_back((problem, sample), Some(warning), plain);
        }

        let moving: Vec<usize> = (0..sample.integrands()).filter(|&j| !sample.summaries[j].is_constant).collect();
        let mut shares = vec![0.0; self.entries.len()];
        for &j in &moving {
            let own = self.entrants(j).zip(&combined[j].weights);
            own.for_each(|((k, _), weight)| shares[k] += weight / moving.len() as f64);
        }
        let names: Vec<String> = self.entries.iter().map(|entry| entry.name.clone()).collect();
        let leader = (0..names.len()).rev().max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0);
        let modes = self.survey().modes;
        let mut method = format!("average of {} fits, led by {}", names.len(), names[leader]);
        if modes > 1 {
            method += &format!("; {modes} separated modes keep the weights that the draws gave them");
        }
        self.notes.add("candidates", names);
        self.notes.add("candidate_weights", shares);
        self.notes.add("modes", modes);
        let mut outcome = Outcome { means, variances: Some(variances), method, notes: self.notes };
        outcome.allow_for_surrogate(problem, &plain.plain);
        outcome.report((&sample.summaries, sample.len()), Some(plain), &problem.notes)
    }
}
