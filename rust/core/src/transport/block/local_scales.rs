//! Scales that belong to one effect each, as in a horseshoe or a lasso.
//!
//! The [identity](super::symmetry) then has one term: sⱼ = κ uₖ tₖ + f(θⱼ). For a plain scale κ is a constant c. A slab
//! caps the multiplier, D⁻² = exp(−2cθⱼ) (1 + exp v), where v is 2cθⱼ plus something linear in the shared scales, and
//! then κ = c/(1 + exp v).

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::columns::{LeastSquares, add, as_column, matrix, mean_square, sigmoid, times};
use super::multipliers::{Index, Link, Multipliers, Scaled};
use super::screen::Screen;
use super::symmetry::{Symmetries, TOLERANCE, implied_prior, prior_basis, stretch_basis};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::product;
use crate::sparse::strongest;

/// The squared correlation with an effect's product that makes a coordinate worth a regression.
const LEAST_HINT: f64 = 0.05;
/// Fewer local scales can be shared ones too. If none of this many of the best pairs holds, the others are not tried.
const FEW: usize = 4;
/// The share of the misfit that the product must remove before a slab is tried, and that a slab must remove.
const LEAST_SHARE: f64 = 0.3;
const LEAST_SHARE_OF_SLAB: f64 = 0.75;
/// Below this variance no slab is sought.
const NEGLIGIBLE: f64 = 1e-7;
/// The shared scales that each of two screenings tries for a slab.
const TRIED: usize = 4;
const MOST_STEPS: usize = 25;

/// A scale with the effect that it may belong to.
struct Pair<'a> {
    screen: &'a Screen,
    scale: usize,
    effect: usize,
    stretch: [Vec<f64>; 4],
    prior: LeastSquares,
}

/// All of it is for standardised coordinates.
#[derive(Clone)]
struct Model {
    /// Of the effect's prior.
    origin: f64,
    precision: f64,
    shift: f64,
    /// c
    slope: f64,
    slab: Option<Slab>,
}

/// v, but for the local scale's part.
#[derive(Clone)]
struct Slab {
    offset: f64,
    /// Coordinates, each with its slope.
    slopes: Vec<(usize, f64)>,
}

struct Found {
    scale: usize,
    effect: usize,
    model: Model,
    variance_left: f64,
}

/// The multipliers that local scales give, among these `pairs` of a scale and an effect.
pub(super) fn find(screen: &Screen, pairs: &[[usize; 2]], context: &Context) -> Result<Symmetries> {
    let fit = |pairs: &[[usize; 2]], shared: &[(usize, f64)]| -> Result<Vec<Found>> {
        let found =
            pairs.par_iter().map(|&[scale, effect]| Pair::new(screen, scale, effect, context)?.fit(shared, context));
        Ok(found.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    };
    let mut found = fit(&pairs[..pairs.len().min(2 * FEW)], &[])?;
    if let Some(best) = found.iter().min_by(|a, b| a.variance_left.total_cmp(&b.variance_left)) {
        // All share one slab, which an effect that seldom reaches it would not find alone.
        let shared = best.model.slab.as_ref().map_or_else(Vec::new, |slab| slab.slopes.clone());
        found = fit(pairs, &shared)?;
    }
    found.sort_by(|a, b| a.variance_left.total_cmp(&b.variance_left));
    let (mut multipliers, mut explained) = (Multipliers::default(), BTreeSet::new());
    for found in found.iter().take(if found.len() < FEW { 0 } else { found.len() }) {
        let is_free = !explained.contains(&found.effect) && !multipliers.effects.contains_key(&found.scale);
        if is_free && found.add_to(&mut multipliers, screen) {
            explained.insert(found.scale);
        }
    }
    let scales = multipliers.scales();
    multipliers.effects.retain(|effect, _| !scales.contains(effect));
    Ok(Symmetries::new(multipliers, explained))
}

/// Each coordinate with the one whose product with its score best explains the former's score, the best pairs first.
pub(super) fn hinted_pairs(screen: &Screen, context: &Context) -> Result<Vec<[usize; 2]>> {
    let unit = |column: Vec<f64>| {
        let size = (mean_square(&column) * column.len() as f64).sqrt() + f64::MIN_POSITIVE;
        column.into_iter().map(|entry| entry / size).collect::<Vec<f64>>()
    };
    // The score without what its own coordinate explains, and the product without that and the score.
    let parts = |k: usize| {
        let [x, score, square, product] = stretch_basis(screen.standardised.col_as_slice(k), screen.score(k));
        let mut known = vec![vec![1.0; x.len()], x, square];
        let own = LeastSquares::new(matrix(&known), context)?.residual(&score);
        known.push(score);
        Ok((unit(own), unit(LeastSquares::new(matrix(&known), context)?.residual(&product))))
    };
    let (scores, products): (Vec<_>, Vec<_>) =
        (0..screen.dimension()).into_par_iter().map(parts).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let correlations = product(matrix(&products).transpose(), matrix(&scores).as_ref());
    let best = |scale: usize| {
        let hints = (0..scores.len()).filter(|&k| k != scale).map(|k| (correlations[(k, scale)].powi(2), [scale, k]));
        hints.filter(|&(hint, _)| hint > LEAST_HINT).max_by(|a, b| a.0.total_cmp(&b.0))
    };
    Ok(strongest((0..scores.len()).filter_map(best).collect(), scores.len()))
}

impl<'a> Pair<'a> {
    fn new(screen: &'a Screen, scale: usize, effect: usize, context: &Context) -> Result<Self> {
        let stretch = stretch_basis(screen.standardised.col_as_slice(effect), screen.score(effect));
        let prior = LeastSquares::new(matrix(&prior_basis(screen.standardised.col_as_slice(scale))), context)?;
        Ok(Self { screen, scale, effect, stretch, prior })
    }

    /// A slab starts from these `shared` slopes.
    fn fit(&self, shared: &[(usize, f64)], context: &Context) -> Result<Option<Found>> {
        let response = self.prior.residual(self.screen.score(self.scale));
        let columns = self.stretch.each_ref().map(|column| self.prior.residual(column));
        let without = mean_square(&LeastSquares::new(matrix(&columns[..3]), context)?.residual(&response));
        let plain = LeastSquares::new(matrix(&columns), context)?;
        let coefficients = plain.coefficients(&response);
        let mut left = mean_square(&plain.less(&response, &coefficients));
        if left.is_nan() || left >= (1.0 - LEAST_SHARE) * without {
            return Ok(None);
        }
        let slope = coefficients[3];
        let (origin, precision) = (-coefficients[1] / slope, coefficients[2] / slope);
        let shift = -coefficients[0] / slope - 2.0 * precision * origin;
        let mut model = Model { origin, precision, shift, slope, slab: None };
        if left > NEGLIGIBLE {
            let capped = self.with_slab(model.clone(), shared, context)?;
            let capped_left = mean_square(&self.residual(&capped));
            if capped_left < (1.0 - LEAST_SHARE_OF_SLAB) * left {
                (model, left) = (capped, capped_left);
            }
        }
        let holds = left < TOLERANCE * without.min(1.0) && without > NEGLIGIBLE;
        Ok(holds.then_some(Found { scale: self.scale, effect: self.effect, model, variance_left: left }))
    }

    fn with_slab(&self, mut model: Model, shared: &[(usize, f64)], context: &Context) -> Result<Model> {
        let slopes = shared.iter().copied().filter(|&(k, _)| k != self.scale && k != self.effect).collect();
        // At first it caps the multiplier two standard deviations up the local scale.
        model.slab = Some(Slab { offset: -4.0 * model.slope.abs(), slopes });
        for _ in 0..2 {
            model = self.improved(model, context)?;
            let (residual, slopes) = (self.residual(&model), self.linearised(&model).slopes);
            let pull = times(&residual, &slopes[4]);
            let hints = product(self.screen.standardised.transpose(), as_column(&pull));
            let Some(slab) = &mut model.slab else { break };
            let is_new = |&k: &usize| k != self.scale && k != self.effect && slab.slopes.iter().all(|own| own.0 != k);
            let hints = (0..hints.nrows()).filter(is_new).map(|k| (hints[(k, 0)].abs(), k));
            slab.slopes.extend(strongest(hints.collect(), TRIED).into_iter().map(|k| (k, 0.0)));
        }
        model = self.improved(model, context)?;
        let full = mean_square(&self.residual(&model));
        // Coordinates that add nothing go again, the weakest first.
        loop {
            let mut fewer = model.clone();
            let Some(Slab { slopes, .. }) = fewer.slab.as_mut().filter(|slab| !slab.slopes.is_empty()) else { break };
            slopes.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
            slopes.pop();
            fewer = self.improved(fewer, context)?;
            if mean_square(&self.residual(&fewer)) > 2.0 * full + NEGLIGIBLE {
                break;
            }
            model = fewer;
        }
        Ok(model)
    }

    fn residual(&self, model: &Model) -> Vec<f64> {
        let mut residual = self.screen.score(self.scale).to_vec();
        add(&mut residual, -1.0, &self.linearised(model).fitted);
        self.prior.residual(&residual)
    }

    fn linearised(&self, model: &Model) -> Linearised {
        let coordinate = |k: usize| self.screen.standardised.col_as_slice(k);
        let (own, [x, score, ..]) = (coordinate(self.scale), &self.stretch);
        let slab = model.slab.clone().unwrap_or(Slab { offset: f64::NEG_INFINITY, slopes: Vec::new() });
        let mut v: Vec<f64> = own.iter().map(|own| slab.offset + 2.0 * model.slope * own).collect();
        slab.slopes.iter().for_each(|&(k, slope)| add(&mut v, slope, coordinate(k)));
        let (mut fitted, mut slopes) = (Vec::new(), vec![Vec::new(); 5]);
        for i in 0..x.len() {
            let (u, free) = (x[i] - model.origin, sigmoid(-v[i]));
            let (t, rate) = (score[i] + model.precision * u - model.shift, model.slope * free);
            let by_offset = -rate * u * t * (1.0 - free);
            let by_slope = free * u * t + 2.0 * own[i] * by_offset;
            let all = [-rate * (t + model.precision * u), rate * u * u, -rate * u, by_slope, by_offset];
            slopes.iter_mut().zip(all).for_each(|(column, entry)| column.push(entry));
            fitted.push(rate * u * t);
        }
        let shared: Vec<Vec<f64>> = slab.slopes.iter().map(|&(k, _)| times(&slopes[4], coordinate(k))).collect();
        slopes.extend(shared);
        Linearised { fitted, slopes }
    }

    /// By Gauss–Newton, until it stalls.
    fn improved(&self, mut model: Model, context: &Context) -> Result<Model> {
        let mut residual = self.residual(&model);
        for _ in 0..MOST_STEPS {
            context.advance(0.0)?;
            let slopes: Vec<Vec<f64>> =
                self.linearised(&model).slopes.iter().map(|own| self.prior.residual(own)).collect();
            let step = LeastSquares::new(matrix(&slopes), context)?.coefficients(&residual);
            // The slab's sigmoid is linear only over about one unit.
            let longest = 2.0 / step[4..].iter().fold(2.0, |most: f64, own| most.max(own.abs()));
            let before = mean_square(&residual);
            let tried = [1.0, 0.3, 0.05].into_iter().map(|length| model.moved(&step, length * longest));
            let better = tried.map(|new| (self.residual(&new), new)).find(|(left, _)| mean_square(left) < before);
            let Some(better) = better else { break };
            (residual, model) = better;
            if mean_square(&residual) > 0.97 * before {
                break;
            }
        }
        Ok(model)
    }
}

/// κ u t, and its derivatives by the parameters in the order of [`Model::moved`].
struct Linearised {
    fitted: Vec<f64>,
    slopes: Vec<Vec<f64>>,
}

impl Model {
    fn moved(&self, step: &[f64], length: f64) -> Self {
        let mut moved = self.clone();
        let mut parameters = vec![&mut moved.origin, &mut moved.precision, &mut moved.shift, &mut moved.slope];
        if let Some(Slab { offset, slopes }) = &mut moved.slab {
            parameters.push(offset);
            parameters.extend(slopes.iter_mut().map(|(_, slope)| slope));
        }
        parameters.into_iter().zip(step).for_each(|(parameter, step)| *parameter += length * step);
        moved
    }
}

impl Found {
    /// Returns whether it could. An effect with several local scales keeps the prior and the slab of the first.
    fn add_to(&self, multipliers: &mut Multipliers, screen: &Screen) -> bool {
        let Model { origin, precision, shift, slope, ref slab } = self.model;
        let coefficients = [-shift - 2.0 * precision * origin, -origin, precision, 1.0];
        let Some(prior) = implied_prior(coefficients, screen.spreads[self.effect]) else { return false };
        let index = |link: Link, offset: f64, slopes: &[(usize, f64)]| {
            let slopes: Vec<(usize, f64)> =
                slopes.iter().map(|&(k, slope)| (k, slope / screen.spreads[k].sd)).collect();
            let centre: f64 = slopes.iter().map(|&(k, slope)| slope * screen.spreads[k].mean).sum();
            Index { link, offset: offset - centre, slopes }
        };
        let mut weights = vec![(multipliers.push(index(Link::Identity, 0.0, &[(self.scale, 1.0)])), slope)];
        if let Some(slab) = slab.as_ref().filter(|_| !multipliers.effects.contains_key(&self.effect)) {
            let slopes = [&[(self.scale, 2.0 * slope)], &slab.slopes[..]].concat();
            weights.push((multipliers.push(index(Link::Softplus, slab.offset, &slopes)), -0.5));
        }
        let new = Scaled { prior, level: 0.0, weights: Vec::new() };
        multipliers.effects.entry(self.effect).or_insert(new).weights.extend(weights);
        true
    }
}
