//! The map as a density q, which is sampled and compared with the model's.

use std::f64::consts::TAU;
use std::sync::Arc;

use rayon::prelude::*;

use super::base::Base;
use super::model::Evaluator;
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::{Error, Result};
use crate::sparse::TYPICAL_FLOPS;
use crate::split::blocks;
use crate::transport::{Points, Stage, Transport};

/// All points take the coefficients of one fold, so that they share one smooth map.
const FOLD: usize = 0;
/// The points that one task maps.
const BATCH: usize = 256;
/// The model is called on so many numbers at once, within these limits on the points.
const WAVE_NUMBERS: usize = 1 << 21;
const WAVE_POINTS: [usize; 2] = [2 * BATCH, 16 * BATCH];
/// A draw that the map takes back further than this from where it started is lost to rounding.
const ROUND_TRIP: f64 = 0.1;
/// The draws that a map is fitted on, at most and at least.
pub(super) const MOST_FITTED: usize = 12_000;
const LEAST_FITTED: usize = 100;

/// Refuses draws that have no density in all of their coordinates, or too few for a map on each of so many `parts`.
pub(crate) fn require_whole(problem: &Problem<'_>, parts: usize) -> Result<()> {
    if problem.space.dimension() < problem.space.given_dimension() {
        return Err(Error::Input(
            "`draws` has a coordinate that is constant or a copy of another, so they have no density. Pass only the \
             coordinates that were sampled."
                .into(),
        ));
    }
    let (len, least) = (problem.sample.len(), parts * LEAST_FITTED);
    if len < least {
        return Err(Error::Input(format!("`draws` has {len} rows, but a map needs at least {least}. Draw more.")));
    }
    Ok(())
}

/// A map for a `sample` of the `problem`. `size` multiplies the usual number of terms.
pub(crate) fn fit_map(problem: &Problem<'_>, sample: &Sample<'_>, size: f64, context: &Context) -> Result<Transport> {
    /// The points, their mapped copy, the columns in single precision, and those of the threads.
    const COPIES: [f64; 2] = [6.0, 1000.0];
    let (some, dimension) = (sample.thinned(MOST_FITTED), problem.space.dimension() as f64);
    let len = some.len() as f64;
    context.admit(len * (COPIES[0] * dimension + COPIES[1]), format!("A map of {len} draws"), "fewer draws")?;
    context.expect(TYPICAL_FLOPS * len * dimension);
    Transport::fit(Points::of(problem, &some, context)?, some.weights(&some.all_rows()).as_deref(), size, context)
}

/// The points that are handled at once, in so many dimensions.
pub(crate) fn wave_len(dimension: usize) -> usize {
    (WAVE_NUMBERS / dimension).clamp(WAVE_POINTS[0], WAVE_POINTS[1])
}

/// Applies `step` to batches of the `points` side by side.
fn in_batches(points: &Points, step: impl Fn(&mut Points, &[usize]) -> Result<()> + Sync) -> Result<Points> {
    let rows: Vec<usize> = (0..points.log_jacobians.len()).collect();
    let run = |rows: &[usize]| {
        let mut batch = points.subset(rows);
        step(&mut batch, &vec![FOLD; rows.len()]).map(|()| batch)
    };
    let mut all = points.subset(&[]);
    rows.par_chunks(BATCH).map(run).collect::<Result<Vec<_>>>()?.iter().for_each(|batch| append(&mut all, batch));
    Ok(all)
}

pub(super) fn append(points: &mut Points, more: &Points) {
    let columns = points.draws.iter_mut().chain(&mut points.scores).chain([&mut points.log_jacobians]);
    columns
        .zip(more.draws.iter().chain(&more.scores).chain([&more.log_jacobians]))
        .for_each(|(own, more)| own.extend(more));
}

/// The `points` in the map's variables, and the log density that it gives them if those are standard Gaussians.
pub(crate) fn mapped(transport: &Transport, points: &Points, context: &Context) -> Result<(Points, Vec<f64>)> {
    let mapped = in_batches(points, |batch, folds| transport.map.forward(batch, folds, context))?;
    let constant = mapped.draws.len() as f64 * TAU.ln() / 2.0;
    let mut logs: Vec<f64> = mapped.log_jacobians.iter().map(|jacobian| jacobian - constant).collect();
    mapped.draws.iter().for_each(|column| logs.iter_mut().zip(column).for_each(|(log, y)| *log -= y * y / 2.0));
    // The map overflows only where its density is nil.
    logs.iter_mut().filter(|log| !log.is_finite()).for_each(|log| *log = f64::NEG_INFINITY);
    Ok((mapped, logs))
}

#[derive(Clone)]
pub(crate) struct Proposal {
    pub transport: Arc<Transport>,
    pub base: Base,
}

/// What becomes of a fresh draw.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Weighed,
    /// The model gave it no density, or no finite scores.
    Rejected,
    /// The map overflowed, or lost its precision.
    Lost,
}

/// Whether the scores of fresh draws are taken, and their points kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keep {
    Weights,
    Points,
}

/// Fresh draws with their weights.
pub(crate) struct Weighed {
    /// log p − log q, with the model's own constant.
    pub log_weights: Vec<f64>,
    /// A column for each variable that the base watches.
    pub watched: Vec<Vec<f64>>,
    /// The logarithm of the base's density over the standard Gaussian's.
    pub log_base_ratios: Vec<f64>,
    pub(super) fates: Vec<Fate>,
    /// On the model's scale, and in the map's variables. They have no rows unless they were asked for.
    pub(super) given: Points,
    pub(super) mapped: Points,
}

impl Proposal {
    pub fn new(transport: Arc<Transport>) -> Self {
        Self { base: Base::of(&transport), transport }
    }

    fn watched(&self, draws: &[Vec<f64>]) -> Vec<Vec<f64>> {
        self.base.watched.iter().map(|&k| draws[k].clone()).collect()
    }

    /// log p − log q at some `points` with these `log_densities`.
    pub fn log_weights(&self, points: &Points, log_densities: &[f64], context: &Context) -> Result<Vec<f64>> {
        let (mapped, logs) = mapped(&self.transport, points, context)?;
        let ratios = self.base.log_ratios(&self.watched(&mapped.draws));
        let log_weight = |i: usize| log_densities[i] - logs[i] - ratios[i];
        Ok((0..logs.len()).map(|i| if logs[i].is_finite() { log_weight(i) } else { f64::INFINITY }).collect())
    }

    /// So many independent draws.
    pub fn draw(
        &self,
        (count, keep): (usize, Keep),
        model: &mut Evaluator<'_>,
        rng: &mut fastrand::Rng,
        context: &Context,
    ) -> Result<Weighed> {
        /// The tables of a wave: the base's draws, the model's two, and the points before and after each step.
        const WAVE_COPIES: usize = 10;
        /// The kept points, and the share of them that is copied once more.
        const KEPT_COPIES: usize = 8;
        let (dimension, is_kept) = (self.transport.variables.len(), keep == Keep::Points);
        let wave = wave_len(dimension);
        let each = 4 * self.base.watched.len() + if is_kept { KEPT_COPIES * dimension } else { 0 };
        let numbers = count as f64 * each as f64 + (WAVE_COPIES * wave.min(count) * dimension) as f64;
        context.admit(numbers, format!("Weighing {count} fresh draws"), "fewer `evaluations`")?;

        let none = Points::new(vec![Vec::new(); dimension], vec![Vec::new(); dimension]);
        let mut all = Weighed {
            log_weights: Vec::new(),
            watched: self.watched(&none.draws),
            log_base_ratios: Vec::new(),
            fates: Vec::new(),
            given: none.clone(),
            mapped: none,
        };
        for rows in blocks(0..count, wave) {
            context.set_progress(rows.start as f64 / count as f64);
            let start = Points::new(self.base.sample(rows.len(), rng), Vec::new());
            let inverse =
                |batch: &mut Points, folds: &[usize]| self.transport.map.inverse(&mut batch.draws, folds, context);
            let (log_densities, given) = model.at(in_batches(&start, inverse)?.draws, is_kept)?;
            let (mapped, logs) = mapped(&self.transport, &given, context)?;
            let mut fates = fates(&start.draws, &log_densities, &given, &mapped);
            fates.iter_mut().zip(&logs).filter(|(_, log)| !log.is_finite()).for_each(|(fate, _)| *fate = Fate::Lost);

            let mut watched = self.watched(&mapped.draws);
            for (column, &k) in watched.iter_mut().zip(&self.base.watched) {
                (0..rows.len()).filter(|&i| fates[i] == Fate::Lost).for_each(|i| column[i] = start.draws[k][i]);
            }
            let ratios = self.base.log_ratios(&watched);
            all.log_weights.extend((0..rows.len()).map(|i| match fates[i] {
                Fate::Weighed => log_densities[i] - logs[i] - ratios[i],
                _ => f64::NEG_INFINITY,
            }));
            all.watched.iter_mut().zip(watched).for_each(|(column, more)| column.extend(more));
            all.log_base_ratios.extend(ratios);
            all.fates.extend(fates);
            if is_kept {
                append(&mut all.given, &given);
                append(&mut all.mapped, &mapped);
            }
        }
        Ok(all)
    }
}

/// Of the draws that began at `start`, went to the model as `given`, and came back `mapped`.
fn fates(start: &[Vec<f64>], log_densities: &[f64], given: &Points, mapped: &Points) -> Vec<Fate> {
    let mut fates = vec![Fate::Weighed; log_densities.len()];
    let mut mark = |fate: Fate, holds: &dyn Fn(usize) -> bool| {
        fates.iter_mut().enumerate().filter(|&(i, _)| !holds(i)).for_each(|(_, own)| *own = fate);
    };
    // Later marks prevail.
    mapped.scores.iter().for_each(|column| mark(Fate::Lost, &|i| (column[i] as f32).is_finite()));
    given.scores.iter().for_each(|column| mark(Fate::Rejected, &|i| column[i].is_finite()));
    mark(Fate::Rejected, &|i| log_densities[i].is_finite());
    start
        .iter()
        .zip(&mapped.draws)
        .for_each(|(start, end)| mark(Fate::Lost, &|i| (start[i] - end[i]).abs() < ROUND_TRIP));
    fates
}
