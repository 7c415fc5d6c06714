//! The stage that eliminates a block of effects at once, given the scales that govern it.
//!
//! The block's conditional mean and covariance are ratios of long polynomials in the scales θ, but its score is simple:
//!
//! s = b(θ) − P(θ) u, with P = diag(a) + D (Σᵢ φᵢ Hᵢ) D and b = c + D Σᵢ φᵢ hᵢ.
//!
//! Here u is the effects less their origins, a and c are their priors, D(θ) is a diagonal of [multipliers], and the
//! φᵢ(θ) are [features]. If the model is Gaussian given θ this is exact, and the stage leaves independent standard
//! Gaussians beside the marginal posterior of θ. `docs/dense-blocks.md` derives it.

mod coefficients;
mod columns;
mod envelope;
mod features;
mod frame;
mod gaussian;
mod groups;
mod growth;
mod limits;
mod loadings;
mod local_scales;
mod mixing;
mod multipliers;
mod pattern;
mod pursuit;
mod screen;
mod search;
mod sweep;
mod symmetry;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use coefficients::Regressions;
use columns::{Spread, mean_square};
use envelope::Envelope;
use features::Dictionary;
use frame::Frame;
use limits::Limits;
pub(crate) use loadings::{Conditioned, Loadings};
use mixing::Mixing;
use multipliers::{Multipliers, Prior};
use pattern::Pattern;
use rayon::prelude::*;
use search::Structure;

use super::triangular::Governors;
use super::{Points, Stage};
use crate::context::Context;
use crate::error::Result;
use crate::sparse::{FOLDS, Layout};

/// A block is exact if the squared misfits of its new scores add up to less. The sparse stage aims no lower.
const EXACT_MISFIT: f64 = 1e-4;
/// With a squared misfit above this for each effect, it is no better than no map.
const USELESS_MISFIT: f64 = 1.0;
/// With more coordinates, no value is expanded in all of them, and loadings would go unused.
const MOST_LOADED: usize = 256;
/// The points that one task maps, and the tasks whose results wait in memory.
const BATCH: usize = 64;
const WAVE: usize = 16;

struct Effect {
    coordinate: usize,
    prior: Prior,
}

/// A place in the lower triangle of P.
#[derive(Clone, Copy)]
struct Entry {
    row: usize,
    column: usize,
}

/// The coefficients of all features.
struct Natural {
    /// H, for each entry.
    precision: Vec<f64>,
    /// h, for each effect.
    shift: Vec<f64>,
}

pub(super) struct Block {
    pub outline: Outline,
    /// In the order of their elimination.
    effects: Vec<Effect>,
    /// From here on they are all each other's neighbours.
    first_hub: usize,
    mixing: Mixing,
    multipliers: Multipliers,
    dictionary: Dictionary,
    entries: Vec<Entry>,
    envelope: Envelope,
    /// The multiply-adds of one factorisation.
    work: f64,
    /// For each effect.
    floors: Vec<f64>,
    folds: Vec<Natural>,
    /// The rest of its [`Structure`].
    pattern: Pattern,
    share_left: f64,
}

/// The coordinates that a block is made of, each list in increasing order.
#[derive(Clone)]
pub(crate) struct Outline {
    pub effects: Vec<usize>,
    pub shared_scales: Vec<usize>,
    /// Those of one effect each.
    pub local_scales: Vec<usize>,
}

impl Outline {
    fn new(effects: &[usize], multipliers: &Multipliers, dictionary: &Dictionary) -> Self {
        let mut counts: BTreeMap<usize, usize> = BTreeMap::new();
        for scale in effects.iter().flat_map(|&effect| scales_of(effect, multipliers, dictionary)) {
            *counts.entry(scale).or_default() += 1;
        }
        let (shared_scales, local_scales) = counts.keys().partition(|&&k| counts[&k] > 1 || dictionary.has(k));
        let mut effects = effects.to_vec();
        effects.sort_unstable();
        Self { effects, shared_scales, local_scales }
    }
}

fn scales_of(effect: usize, multipliers: &Multipliers, dictionary: &Dictionary) -> BTreeSet<usize> {
    dictionary.scales.iter().map(|scale| scale.coordinate).chain(multipliers.scales_of(effect)).collect()
}

pub(super) struct Eliminated {
    pub block: Block,
    /// The points that it was fitted on, in its new variables, unless those are no better than the old ones.
    pub mapped: Option<Points>,
    pub is_exact: bool,
    /// If there is room for them.
    pub loadings: Option<Loadings>,
}

impl Block {
    /// Finds, fits and applies a block, if the `points` show one.
    pub fn eliminate(points: &Points, layout: &Layout, size: f64, context: &Context) -> Result<Option<Eliminated>> {
        let Some(limits) = Limits::new(points, size, context) else { return Ok(None) };
        let folds = layout.fold_of_each_draw();
        let Some(structure) = search::find(points, limits, context)? else { return Ok(None) };
        let Some(block) = Self::fit(structure, points, &folds, limits, context)? else { return Ok(None) };
        let (given, mut points) = (points, points.clone());
        context.expect_more(block.flops() * folds.len() as f64);
        block.forward(&mut points, &folds, context)?;
        let of_effect =
            |k: usize| points.draws[k].iter().zip(&points.scores[k]).map(|(y, score)| (y + score).powi(2)).sum::<f64>();
        let misfit = block.effects.iter().map(|effect| of_effect(effect.coordinate)).sum::<f64>() / folds.len() as f64;
        let is_useful = misfit < USELESS_MISFIT * block.effects.len() as f64
            && points.scores.iter().all(|score| mean_square(score).is_finite());
        if !is_useful {
            return Ok(Some(Eliminated { block, mapped: None, is_exact: false, loadings: None }));
        }
        let (dimension, is_exact) = (points.draws.len(), misfit < EXACT_MISFIT);
        let has_room = dimension <= MOST_LOADED && Loadings::size(&block, dimension) <= limits.kept;
        // Counts bend each of a sparse block's effects along its own axis, and turned axes would mix those bends.
        let may_turn = is_exact || block.is_dense();
        let loadings = (has_room && may_turn)
            .then(|| Loadings::new(&block, [given, &points], is_exact, layout, context))
            .transpose()?;
        Ok(Some(Eliminated { block, mapped: Some(points), is_exact, loadings }))
    }

    /// The same structure, with the coefficients that other `points` give. `None` if there is no room for it.
    pub fn refit(&self, points: &Points, folds: &[usize], size: f64, context: &Context) -> Result<Option<Self>> {
        let structure = Structure {
            mixing: self.mixing.clone(),
            dictionary: self.dictionary.clone(),
            multipliers: self.multipliers.clone(),
            pattern: self.pattern.clone(),
            share_left: self.share_left,
        };
        Limits::new(points, size, context)
            .map_or(Ok(None), |limits| Self::fit(structure, points, folds, limits, context))
    }

    /// From `points` in the order of the chains, and each one's fold. `None` if it is beyond the `limits`.
    fn fit(
        structure: Structure,
        points: &Points,
        folds: &[usize],
        limits: Limits,
        context: &Context,
    ) -> Result<Option<Self>> {
        let points = &*structure.mixing.applied(points);
        let frame = Frame::new(points, &structure.multipliers, &structure.dictionary, context)?;
        let order = elimination_order(&structure, points);
        let entries = entries(&structure.pattern, &order, points.draws.len());
        let envelope = envelope_of(&entries, order.len());
        let (work, first_hub) = (envelope.work(), structure.pattern.sparse.len());
        if !limits.allow(envelope.len(), work) {
            return Ok(None);
        }

        let regressions = Regressions::fit(&frame, &structure, folds, context)?;
        let folds = (0..FOLDS).into_par_iter().map(|fold| regressions.natural(fold, &order, &entries)).collect();
        // A true pivot is seldom below either of these. So the floor under it adds less than the fit's own error.
        let least = |k: usize| regressions.least_precision(k).min(Spread::of(&points.draws[k]).sd.powi(-2));
        let floors = order.iter().map(|&k| structure.share_left.sqrt() * least(k)).collect();
        let Structure { mixing, dictionary, multipliers, pattern, share_left } = structure;
        let effect = |&coordinate: &usize| {
            let unscaled = Prior { origin: frame.mean(coordinate), ..Prior::default() };
            Effect { coordinate, prior: multipliers.effects.get(&coordinate).map_or(unscaled, |scaled| scaled.prior) }
        };
        let effects = order.iter().map(effect).collect();
        Ok(Some(Self {
            outline: Outline::new(&order, &multipliers, &dictionary),
            effects,
            first_hub,
            mixing,
            multipliers,
            dictionary,
            entries,
            envelope,
            work,
            floors,
            folds,
            pattern,
            share_left,
        }))
    }

    /// Whether all its effects are each other's neighbours.
    fn is_dense(&self) -> bool {
        self.first_hub == 0
    }

    /// What the effects are conditioned on: the shared scales, the local ones, and the few hubs of a sparse block.
    pub fn governors(&self) -> Governors {
        let hubs = &self.effects[self.first_hub..];
        let few = hubs.iter().filter(|_| hubs.len() < self.first_hub).map(|hub| hub.coordinate);
        let Outline { shared_scales, local_scales, .. } = self.outline.clone();
        Governors { shared_scales, local_scales, hubs: few.rev().collect(), tied: Vec::new() }
    }

    /// The same for a sparse stage that takes its place, if all its effects are tied and it has only shared scales.
    pub fn tied(&self) -> Option<Governors> {
        let Outline { shared_scales, local_scales, .. } = self.outline.clone();
        let tied = self.effects.iter().map(|effect| effect.coordinate).collect();
        let governors = Governors { shared_scales, tied, ..Governors::default() };
        (self.is_dense() && local_scales.is_empty() && governors.has_room_for_pool()).then_some(governors)
    }

    /// Pairs of an effect and a coordinate that it is conditioned on directly, but for those within the dense part.
    pub fn dependencies(&self) -> impl Iterator<Item = (usize, usize)> {
        let coordinate = |position: usize| self.effects[position].coordinate;
        let sparse = self.entries.iter().filter(|entry| entry.column < entry.row.min(self.first_hub));
        let scales = self.effects.iter().map(|effect| effect.coordinate);
        let with_scales = |effect: usize| {
            scales_of(effect, &self.multipliers, &self.dictionary).into_iter().map(move |scale| (effect, scale))
        };
        let scales = scales.flat_map(with_scales);
        sparse.map(move |entry| (coordinate(entry.column), coordinate(entry.row))).chain(scales)
    }

    /// The floating-point operations that one point takes: a factorisation forwards and backwards, and the features.
    fn flops(&self) -> f64 {
        6.0 * (self.work + (self.entries.len() * self.dictionary.features.len()) as f64)
    }

    /// Lets `map` change the `points` in batches of one fold each.
    fn in_batches(
        &self,
        points: &mut Points,
        folds: &[usize],
        map: impl Fn(usize, &mut Points) + Sync,
        context: &Context,
    ) -> Result<()> {
        let mut rows: Vec<usize> = (0..folds.len()).collect();
        rows.sort_by_key(|&row| folds[row]);
        let batches: Vec<&[usize]> =
            rows.chunk_by(|&a, &b| folds[a] == folds[b]).flat_map(|own| own.chunks(BATCH)).collect();
        for wave in batches.chunks(WAVE) {
            let run = |rows: &&[usize]| {
                context.advance(self.flops() * rows.len() as f64)?;
                let mut padded = rows.to_vec();
                padded.resize(rows.len().next_multiple_of(gaussian::LANES), rows[0]);
                let mut batch = points.subset(&padded);
                map(folds[rows[0]], &mut batch);
                Ok(batch)
            };
            let mapped: Vec<Points> = wave.par_iter().map(run).collect::<Result<_>>()?;
            wave.iter().zip(mapped).for_each(|(rows, batch)| points.replace(rows, &batch));
        }
        Ok(())
    }
}

impl Stage for Block {
    fn forward(&self, points: &mut Points, folds: &[usize], context: &Context) -> Result<()> {
        self.in_batches(points, folds, |fold, batch| gaussian::forward(self, fold, batch), context)
    }

    fn inverse(&self, draws: &mut [Vec<f64>], folds: &[usize], context: &Context) -> Result<()> {
        let mut points = Points::new(draws.to_vec(), Vec::new());
        self.in_batches(&mut points, folds, |fold, batch| gaussian::inverse(self, fold, &mut batch.draws), context)?;
        draws.swap_with_slice(&mut points.draws);
        Ok(())
    }
}

/// The sparse effects, and then the hubs, from those that the data say least about.
///
/// That does not depend on the order of the columns. It takes a random walk's steps from the last to the first, so that
/// each level depends on few of the new variables.
fn elimination_order(structure: &Structure, points: &Points) -> Vec<usize> {
    let information = |k: usize| match structure.multipliers.effects.get(&k) {
        Some(scaled) => (false, mean_square(&points.scores[k]) / scaled.prior.precision.abs()),
        None => (true, mean_square(&points.scores[k]) * Spread::of(&points.draws[k]).sd.powi(2)),
    };
    let mut hubs: Vec<_> = structure.pattern.hubs.iter().map(|&k| (information(k), k)).collect();
    hubs.sort_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    structure.pattern.dissection_order().into_iter().chain(hubs.into_iter().map(|(_, k)| k)).collect()
}

fn envelope_of(entries: &[Entry], size: usize) -> Envelope {
    let mut firsts: Vec<usize> = (0..size).collect();
    entries.iter().for_each(|entry| firsts[entry.row] = firsts[entry.row].min(entry.column));
    Envelope::new(firsts)
}

fn entries(pattern: &Pattern, order: &[usize], dimension: usize) -> Vec<Entry> {
    let mut positions = vec![0; dimension];
    order.iter().enumerate().for_each(|(position, &k)| positions[k] = position);
    let mut entries = Vec::new();
    for (column, own) in order.iter().enumerate() {
        let neighbours = pattern.sparse.get(own).unwrap_or(&pattern.hubs);
        entries.extend(neighbours.iter().map(|&k| Entry { row: positions[k], column }).filter(|own| own.row >= column));
    }
    entries.sort_unstable_by_key(|entry| (entry.row, entry.column));
    entries
}
