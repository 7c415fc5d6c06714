//! Finding a block: its scales, its multipliers, its features, and which effects enter each other's scores.
//!
//! All but the last are learned on a few rows, the probes, and on a thousand draws. So a posterior with no block costs
//! a few small regressions.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::features::{Dictionary, Scale};
use super::frame::{EXACT, Fitted, Frame, Row};
use super::growth::{LEAST_GAIN, LEAST_GAIN_OF_SCALE, Trial, mean_criterion};
use super::limits::Limits;
use super::mixing::{Mixing, linked};
use super::multipliers::Multipliers;
use super::pattern::Pattern;
use super::screen::Screen;
use super::symmetry::Symmetries;
use super::{groups, local_scales};
use crate::context::Context;
use crate::error::Result;
use crate::sparse::strongest;
use crate::transport::Points;

/// The draws for the search. A dense block gets at least so many for each coordinate, since each is a coefficient.
pub(super) const DRAWS: usize = 1000;
const DRAWS_PER_DENSE_COORDINATE: usize = 20;
/// The probes. Dense ones are dear, and each shows nearly all scales, so their number falls with their size.
pub(super) const PROBES: usize = 16;
pub(super) const FEWEST_PROBES: usize = 4;
const DENSE_PROBES_TIMES_SIZE: usize = 400;
/// The new scales that one round tries, and the most that features may depend on.
const SUSPECTS: usize = 3;
const MOST_SCALES: usize = 16;
const MOST_ROUNDS: usize = 30;
/// The share of the scores at which a fit is close enough, since other errors are then larger.
const CLOSE: f64 = 1e-7;
/// A row whose misfit is this many times the probes' has something that they lack.
const OUTLYING: f64 = 10.0;
/// How often such rows join the probes.
const MOST_SURVEYS: usize = 3;
/// The rows that are screened for neighbours in one matrix product.
const BATCH: usize = 16;
/// The identity of the scales costs the cube of the dimension. Beyond this one, only a dense block is worth it.
const SMALL_DIMENSION: usize = 100;
/// Correlated effects are sought among so many candidates for scales, on so many draws for each coordinate.
const MIXING_CANDIDATES: usize = 24;
const DRAWS_PER_MIXED_COORDINATE: usize = 32;
/// With more coordinates, the groups pin their scales down so well that the sparse stage suffices.
const MOST_FOR_MIXING: usize = 600;
/// Screening all pairs of coordinates costs its square. Beyond these, local scales and neighbours are not sought.
const MOST_FOR_LOCAL_SCALES: usize = 1500;
const MOST_FOR_NEIGHBOURS: usize = 4096;

/// All of a block but its coefficients.
pub(super) struct Structure {
    /// The rest describes the effects after this.
    pub mixing: Mixing,
    pub dictionary: Dictionary,
    pub multipliers: Multipliers,
    pub pattern: Pattern,
    /// Of the probes' scores, in the geometric mean.
    pub share_left: f64,
}

struct Search<'a> {
    points: &'a Points,
    mixing: Mixing,
    /// The sets of effects that it ties together.
    groups: Vec<Vec<usize>>,
    screen: Screen,
    /// Coordinates whose scores are like the product of an effect and its score, as a scale's is. Where the noise has a
    /// smooth of its own, no row fits well enough to make them suspects.
    hinted: Vec<usize>,
    symmetries: Symmetries,
    multipliers: Multipliers,
    dictionary: Dictionary,
    /// All coordinates, in the order in which they become probes.
    queue: Vec<usize>,
    probe_count: usize,
    /// Those that are not hubs; or, in a dense block, a few that are.
    probes: Vec<Row>,
    is_dense: bool,
    /// Of the probes.
    criterion: f64,
    limits: Limits,
    context: &'a Context,
}

/// `None` if no coordinate scales the others, or if the block is beyond the `limits`.
pub(super) fn find(points: &Points, limits: Limits, context: &Context) -> Result<Option<Structure>> {
    let mut search = Search::new(points, Mixing::default(), limits, context)?;
    match search.mixing()? {
        Some(mixing) => Search::new(&mixing.applied(points), mixing, limits, context)?.finish(),
        None => search.finish(),
    }
}

impl<'a> Search<'a> {
    /// The `points` have been through the `mixing`.
    fn new(points: &'a Points, mixing: Mixing, limits: Limits, context: &'a Context) -> Result<Self> {
        let screen = Screen::new(points, DRAWS, &[]);
        let is_affordable = screen.dimension() <= MOST_FOR_LOCAL_SCALES;
        let pairs = if is_affordable { local_scales::hinted_pairs(&screen, context)? } else { Vec::new() };
        let symmetries = local_scales::find(&screen, &pairs, context)?;
        let multipliers = symmetries.multipliers(&screen);
        let known = multipliers.scales();
        let mut queue: Vec<usize> = (0..screen.dimension()).collect();
        fastrand::Rng::with_seed(0).shuffle(&mut queue);
        Ok(Self {
            points,
            hinted: pairs.iter().map(|&[scale, _]| scale).filter(|k| !known.contains(k)).take(2 * SUSPECTS).collect(),
            dictionary: Dictionary::new(&mixing.groups, &screen.spreads),
            groups: linked(&mixing.steps),
            mixing,
            screen,
            symmetries,
            multipliers,
            queue,
            probe_count: PROBES,
            probes: Vec::new(),
            is_dense: false,
            criterion: 0.0,
            limits,
            context,
        })
    }

    /// How groups of correlated effects are mixed, if there are any.
    fn mixing(&mut self) -> Result<Option<Mixing>> {
        let dimension = self.screen.dimension();
        if dimension > MOST_FOR_MIXING || !self.choose_probes()? || self.is_dense {
            return Ok(None);
        }
        // A scale moves its effects' means, so it is a neighbour of many if it is no suspect.
        let (frame, all) = (self.frame()?, self.effects());
        let trial =
            Trial { frame: &frame, rows: &self.probes, most_columns: self.limits.columns, context: self.context };
        let suspects =
            self.screen.suspected_scales(&frame, &self.probes, &trial.fit(&self.dictionary)?, &all, MOST_SCALES);
        let often =
            self.neighbour_counts().into_iter().filter(|&(_, count)| count > 1).map(|(k, count)| (count as f64, k));
        let ranked = suspects.into_iter().map(|k| (f64::INFINITY, k)).chain(often);
        let candidates = strongest(ranked.collect(), MIXING_CANDIDATES);
        let probes: Vec<usize> = self.probes.iter().map(|row| row.own).collect();
        if !groups::are_hinted(&self.screen, &probes, &candidates) {
            return Ok(None);
        }
        let screen = Screen::new(self.points, DRAWS.max(DRAWS_PER_MIXED_COORDINATE * dimension), &[]);
        groups::find(&screen, &candidates, self.context)
    }

    fn finish(mut self) -> Result<Option<Structure>> {
        for survey in 1..=MOST_SURVEYS {
            if !self.learn()? || self.scales().is_empty() {
                break;
            }
            let Some((pattern, outliers)) = self.survey()? else { break };
            if outliers.is_empty() || survey == MOST_SURVEYS {
                let Self { mixing, dictionary, multipliers, criterion, .. } = self;
                return Ok(Some(Structure { mixing, dictionary, multipliers, pattern, share_left: criterion.exp() }));
            }
            self.probe_count += outliers.len();
            self.queue.retain(|k| !outliers.contains(k));
            self.queue.splice(..0, outliers);
        }
        Ok(None)
    }

    /// For each coordinate that any probe has as a neighbour, how many do.
    fn neighbour_counts(&self) -> BTreeMap<usize, usize> {
        let mut counts = BTreeMap::new();
        self.probes.iter().flat_map(|row| &row.neighbours[1..]).for_each(|&k| *counts.entry(k).or_default() += 1);
        counts
    }

    /// An effect, and then the others of its group. A correlation near zero ties them in a way that no screening shows.
    fn group_of(&self, own: usize) -> Vec<usize> {
        let group = self.groups.iter().filter(|group| group.contains(&own)).flatten().copied();
        [own].into_iter().chain(group.filter(|k| *k != own && !self.scales().contains(k))).collect()
    }

    fn scales(&self) -> BTreeSet<usize> {
        self.dictionary.scales.iter().map(|scale| scale.coordinate).chain(self.multipliers.scales()).collect()
    }

    fn effects(&self) -> Vec<usize> {
        let scales = self.scales();
        (0..self.screen.dimension()).filter(|k| !scales.contains(k)).collect()
    }

    fn frame(&self) -> Result<Frame<'_>> {
        Frame::new(&self.screen.points, &self.multipliers, &self.dictionary, self.context)
    }

    /// Chooses the probes for the present scales. Returns whether a block is still possible.
    fn choose_probes(&mut self) -> Result<bool> {
        let shared: Vec<usize> = self.dictionary.scales.iter().map(|scale| scale.coordinate).collect();
        if shared != self.screen.extended_for {
            self.screen = Screen::new(self.points, self.screen.spaced, &shared);
        }
        let (effects, scales, frame) = (self.effects(), self.scales(), self.frame()?);
        let chosen = self.queue.iter().copied().filter(|k| !scales.contains(k)).take(self.probe_count);
        let row = |own: usize| Row { own, neighbours: self.group_of(own), is_hub: false, roots: frame.roots(&[own]) };
        let mut probes: Vec<Row> = chosen.map(row).collect();
        self.screen.find_neighbours(&frame, &mut probes, &effects, self.context)?;
        let is_dense = 3 * probes.iter().filter(|row| row.is_hub).count() > probes.len();
        if is_dense {
            // The hubs come first, since only they are sure to show what the block depends on.
            probes.sort_by_key(|row| !row.is_hub);
            probes.truncate((DENSE_PROBES_TIMES_SIZE / effects.len()).max(FEWEST_PROBES));
            probes.iter_mut().for_each(|row| (row.is_hub, row.neighbours) = (true, effects.clone()));
        } else {
            probes.retain(|row| !row.is_hub);
        }
        (self.probes, self.is_dense) = (probes, is_dense);
        let wanted = (DRAWS_PER_DENSE_COORDINATE * effects.len()).min(self.points.log_jacobians.len());
        let is_possible = !self.probes.is_empty() && (!is_dense || effects.len() <= self.limits.hubs.min(wanted / 4));
        if is_possible && is_dense && self.screen.spaced < wanted {
            self.screen = Screen::new(self.points, wanted, &shared);
            return self.choose_probes();
        }
        Ok(is_possible)
    }

    /// Grows the multipliers and the dictionary until they stall. Returns whether a block is still possible.
    fn learn(&mut self) -> Result<bool> {
        let mut known = None;
        for _ in 0..MOST_ROUNDS {
            // Sparse rows find fainter neighbours as their fit improves.
            if (known != Some(self.scales()) || !self.is_dense) && !self.choose_probes()? {
                return Ok(false);
            }
            known = Some(self.scales());
            if !self.round()? {
                return Ok(true);
            }
        }
        self.choose_probes()
    }

    /// Returns whether anything changed.
    fn round(&mut self) -> Result<bool> {
        let frame = Frame::new(&self.screen.points, &self.multipliers, &self.dictionary, self.context)?;
        let mut fits =
            Trial { frame: &frame, rows: &self.probes, most_columns: self.limits.columns, context: self.context }
                .fit(&self.dictionary)?;
        self.criterion = mean_criterion(&fits);
        let is_free = |k: &usize| !self.dictionary.has(*k) && !self.multipliers.effects.contains_key(k);
        let free: Vec<usize> = (0..self.screen.dimension()).filter(is_free).collect();
        let room = SUSPECTS.min(MOST_SCALES.saturating_sub(self.dictionary.scales.len()));
        let suspects = self.screen.suspected_scales(&frame, &self.probes, &fits, &free, room);

        let is_inexact = fits.iter().any(|fitted| fitted.share_left() > EXACT);
        let is_affordable =
            self.screen.dimension() <= SMALL_DIMENSION || self.is_dense || !self.multipliers.effects.is_empty();
        let mut candidates = [&suspects[..], &self.hinted].concat();
        candidates.extend(self.dictionary.scales.iter().map(|scale| scale.coordinate));
        candidates.retain(|&k| self.mixing.steps.iter().all(|step| step.scale != k));
        if is_inexact && is_affordable && self.symmetries.extend(&self.screen, &candidates, self.context)? {
            while self.symmetries.extend(&self.screen, &candidates, self.context)? {}
            self.multipliers = self.symmetries.multipliers(&self.screen);
            self.dictionary = Dictionary::new(&self.mixing.groups, &self.screen.spreads);
            return self.choose_probes();
        }

        // A scale's own score would make any function of it look useful. With few probes, each suspect is judged alone.
        let at_once =
            if self.probes.len() < FEWEST_PROBES + SUSPECTS && self.screen.dimension() < PROBES { 1 } else { SUSPECTS };
        let mut outcomes = Vec::new();
        for suspects in suspects.chunks(at_once).chain(suspects.is_empty().then_some(&[][..])) {
            let rows: Vec<Row> = self.probes.iter().filter(|row| !suspects.contains(&row.own)).cloned().collect();
            let trial = Trial { frame: &frame, rows: &rows, most_columns: self.limits.columns, context: self.context };
            let suspects = suspects.iter().map(|&k| Scale::new(k, self.screen.spreads[k])).collect();
            if !rows.is_empty() {
                let known = std::mem::take(&mut fits);
                let known = if known.len() == rows.len() { known } else { trial.fit(&self.dictionary)? };
                outcomes.extend(improved(&trial, &self.dictionary, known, suspects)?);
            }
        }
        let Some((dictionary, _)) = outcomes.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)) else { return Ok(false) };
        self.dictionary = dictionary;
        Ok(true)
    }

    /// The pattern of all rows, and a few that fit far worse than the probes.
    fn survey(&self) -> Result<Option<(Pattern, Vec<usize>)>> {
        let (effects, frame) = (self.effects(), self.frame()?);
        if self.is_dense {
            return Ok(Some((Pattern { sparse: BTreeMap::new(), hubs: effects }, Vec::new())));
        }
        let counts = self.neighbour_counts();
        let is_popular = |k: &usize| counts.get(k).is_some_and(|&count| 2 * count > self.probes.len());
        let popular: Vec<usize> = counts.keys().copied().filter(is_popular).collect();
        let has_local_neighbours = 4 * (counts.len() - popular.len()) > self.probes.len();
        if has_local_neighbours && effects.len() > MOST_FOR_NEIGHBOURS {
            return Ok(None);
        }
        let usual = OUTLYING * self.criterion.exp().max(CLOSE);
        let misfit = |row: &Row| Ok(frame.fit(row, &frame.features, self.context)?.share_left());
        let of_batch = |batch: &[usize]| {
            let (mut settled, mut open) = (Vec::new(), Vec::new());
            for &own in batch.iter().filter(|own| !is_popular(own)) {
                let mut neighbours = self.group_of(own);
                neighbours.extend(Vec::from_iter(popular.iter().filter(|k| !neighbours.contains(k))));
                let row = Row { own, neighbours, is_hub: false, roots: frame.roots(&[own]) };
                let is_open = has_local_neighbours || effects.len() <= SMALL_DIMENSION || misfit(&row)? > usual;
                if is_open { &mut open } else { &mut settled }.push(row);
            }
            self.screen.find_neighbours(&frame, &mut open, &effects, self.context)?;
            let misfits = open.iter().filter(|row| !row.is_hub).map(|row| Ok((misfit(row)?, row.own)));
            let misfits: Vec<(f64, usize)> = misfits.collect::<Result<_>>()?;
            let sparse = settled.into_iter().chain(open).filter(|row| !row.is_hub);
            Ok((sparse.map(|row| (row.own, row.neighbours)).collect::<Vec<_>>(), misfits))
        };
        let (sparse, misfits): (Vec<_>, Vec<_>) =
            effects.par_chunks(BATCH).map(of_batch).collect::<Result<Vec<_>>>()?.into_iter().unzip();
        let is_outlier = |&(share, k): &(f64, usize)| share > usual && self.probes.iter().all(|row| row.own != k);
        let outliers = strongest(misfits.into_iter().flatten().filter(is_outlier).collect(), FEWEST_PROBES);
        let pattern = Pattern::new(&effects, sparse.into_iter().flatten().collect());
        Ok((pattern.hubs.len() <= self.limits.hubs).then_some((pattern, outliers)))
    }
}

/// The dictionary after one round on the `trial`'s rows, and its criterion, if it is better.
fn improved(
    trial: &Trial<'_>,
    present: &Dictionary,
    fits: Vec<Fitted>,
    suspects: Vec<Scale>,
) -> Result<Option<(Dictionary, f64)>> {
    let before = mean_criterion(&fits);
    let price = |new: &Dictionary| LEAST_GAIN * (new.features.len() as f64 - present.features.len() as f64);
    let selected = trial.select(present, &fits, suspects)?;
    if let Some(new) = selected.scales.iter().find(|scale| !present.has(scale.coordinate)).cloned() {
        // As a scale it is no longer a neighbour, and its features must make up for that.
        let mut rows = trial.rows.to_vec();
        rows.iter_mut().for_each(|row| row.neighbours.retain(|&k| k != new.coordinate));
        let without = Trial { rows: &rows, ..*trial };
        let selected = without.select(&selected, &without.fit(&selected)?, Vec::new())?;
        let after = mean_criterion(&without.fit(&selected)?);
        if selected.has(new.coordinate) && after + price(&selected) + LEAST_GAIN_OF_SCALE < before {
            return Ok(Some((selected, after)));
        }
        return improved(trial, present, fits, Vec::new());
    }
    let (mut dictionary, mut fits) = (present.clone(), fits);
    if selected.features != present.features {
        let new = trial.fit(&selected)?;
        if mean_criterion(&new) + price(&selected) / 2.0 < before {
            (dictionary, fits) = (selected, new);
        }
    }
    // A unit that is right must not bend to stand in for features that are still to come.
    let (has_grown, grown) = (dictionary.features != present.features, mean_criterion(&fits));
    let (dictionary, fits) = trial.settle(dictionary, fits, if has_grown { (before - grown).max(2.0) } else { 0.0 })?;
    let after = mean_criterion(&fits);
    Ok((has_grown || after < grown).then_some((dictionary, after)))
}
