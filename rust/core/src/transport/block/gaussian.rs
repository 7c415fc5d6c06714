//! The block's conditional Gaussian at each draw, and the change of variables that makes it standard.
//!
//! With P = L Lᵀ, the new variables are y = Lᵀu − L⁻¹b. Their score is L⁻¹s. That of a scale gains the derivative of
//! log p(u(y, θ), θ) − log |L| at fixed y, which is carried back from L to P and b, and from those to the scales.

use pulp::{Simd, WithSimd};

use super::envelope::Factor;
use super::{Block, Natural};
use crate::simd::Lanes;
use crate::transport::Points;

/// The number of points in a batch is a multiple of this, which every register's width divides.
pub(super) const LANES: usize = 8;
/// So many diagonal entries of L are multiplied for each logarithm that is taken.
const FACTORS_PER_LOGARITHM: usize = 4;

/// The functions of the scales, at a batch of points.
struct Given<'a> {
    block: &'a Block,
    natural: &'a Natural,
    features: Vec<Vec<f64>>,
    /// For each effect.
    multipliers: Vec<Option<Vec<f64>>>,
}

impl<'a> Given<'a> {
    fn new(block: &'a Block, fold: usize, draws: &[Vec<f64>]) -> Self {
        let indices = block.multipliers.index_values(draws);
        let scaled = block.effects.iter().map(|effect| block.multipliers.effects.get(&effect.coordinate));
        let multipliers = scaled.map(|scaled| scaled.map(|scaled| scaled.multiplier(&indices))).collect();
        Self { block, natural: &block.folds[fold], features: block.dictionary.columns(draws), multipliers }
    }
}

/// The conditional at one register of points.
struct Conditional<'a, S: Simd> {
    simd: S,
    given: &'a Given<'a>,
    features: Vec<Lanes<S>>,
    multipliers: Vec<Lanes<S>>,
    factor: Factor<'a, S>,
    /// L⁻¹b
    centre: Vec<Lanes<S>>,
}

impl<'a, S: Simd> Conditional<'a, S> {
    #[inline(always)]
    fn new(simd: S, given: &'a Given<'a>) -> Self {
        let (zero, size) = (Lanes::splat(simd, 0.0), given.block.effects.len());
        Self {
            simd,
            given,
            features: vec![zero; given.features.len()],
            multipliers: vec![zero.constant(1.0); size],
            factor: Factor::new(&given.block.envelope, zero),
            centre: vec![zero; size],
        }
    }

    #[inline(always)]
    fn combination(&self, coefficients: &[f64]) -> Lanes<S> {
        let mut sum = Lanes::splat(self.simd, 0.0);
        for (feature, &coefficient) in self.features.iter().zip(coefficients) {
            sum = feature.mul_add(sum.constant(coefficient), sum);
        }
        sum
    }

    /// Moves to the points from `start`.
    #[inline(always)]
    fn load(&mut self, start: usize) {
        let Given { block, natural, features, multipliers } = self.given;
        for (lanes, column) in self.features.iter_mut().zip(features) {
            *lanes = Lanes::load(self.simd, &column[start..]);
        }
        for (lanes, column) in self.multipliers.iter_mut().zip(multipliers) {
            if let Some(column) = column {
                *lanes = Lanes::load(self.simd, &column[start..]);
            }
        }
        self.factor.entries.fill(Lanes::splat(self.simd, 0.0));
        for (entry, coefficients) in block.entries.iter().zip(natural.precision.chunks(features.len())) {
            let value = self.combination(coefficients) * self.multipliers[entry.row] * self.multipliers[entry.column];
            self.factor.entries[block.envelope.slot(entry.row, entry.column)] = value;
        }
        for (i, (effect, coefficients)) in block.effects.iter().zip(natural.shift.chunks(features.len())).enumerate() {
            let diagonal = &mut self.factor.entries[block.envelope.slot(i, i)];
            *diagonal = *diagonal + effect.prior.precision;
            self.centre[i] = self.combination(coefficients) * self.multipliers[i] + effect.prior.shift;
        }
        self.factor.factorise(&block.floors);
        self.factor.solve(&mut self.centre);
    }

    /// From the derivatives by P and by b, adds those by each feature and by the logarithm of each multiplier.
    #[inline(always)]
    fn pull_back(&self, [by_precision, by_shift]: [&[Lanes<S>]; 2], [by_feature, by_multiplier]: [&mut [Lanes<S>]; 2]) {
        let Given { block, natural, .. } = self.given;
        for (entry, coefficients) in block.entries.iter().zip(natural.precision.chunks(self.features.len())) {
            let by_entry = by_precision[block.envelope.slot(entry.row, entry.column)];
            let by_sum = by_entry * self.multipliers[entry.row] * self.multipliers[entry.column];
            let by_logarithm = self.spread(by_sum, coefficients, by_feature);
            by_multiplier[entry.row] = by_multiplier[entry.row] + by_logarithm;
            by_multiplier[entry.column] = by_multiplier[entry.column] + by_logarithm;
        }
        for (i, coefficients) in natural.shift.chunks(self.features.len()).enumerate() {
            let by_logarithm = self.spread(by_shift[i] * self.multipliers[i], coefficients, by_feature);
            by_multiplier[i] = by_multiplier[i] + by_logarithm;
        }
    }

    /// Passes the derivative by a combination on to the features, and returns that by the combination's logarithm.
    #[inline(always)]
    fn spread(&self, by_sum: Lanes<S>, coefficients: &[f64], by_feature: &mut [Lanes<S>]) -> Lanes<S> {
        for (sum, &coefficient) in by_feature.iter_mut().zip(coefficients) {
            *sum = by_sum.mul_add(by_sum.constant(coefficient), *sum);
        }
        by_sum * self.combination(coefficients)
    }
}

/// Maps the effects, and leaves the scales' scores to its caller.
struct Forward<'a> {
    given: &'a Given<'a>,
    points: &'a mut Points,
    by_features: &'a mut [Vec<f64>],
    /// By the logarithm of each multiplier, at its effect's coordinate. Other columns are empty.
    by_multipliers: &'a mut [Vec<f64>],
}

impl WithSimd for Forward<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { given, points, by_features, by_multipliers } = self;
        let (effects, zero) = (&given.block.effects, Lanes::splat(simd, 0.0));
        let mut conditional = Conditional::new(simd, given);
        let [mut u, mut y, mut score, mut by_shift, mut by_multiplier] = [(); 5].map(|()| vec![zero; effects.len()]);
        let (mut by_precision, mut by_feature) =
            (vec![zero; given.block.envelope.len()], vec![zero; by_features.len()]);
        for start in (0..points.log_jacobians.len()).step_by(S::F64_LANES) {
            conditional.load(start);
            for (i, effect) in effects.iter().enumerate() {
                u[i] = Lanes::load(simd, &points.draws[effect.coordinate][start..]) - effect.prior.origin;
                score[i] = Lanes::load(simd, &points.scores[effect.coordinate][start..]);
            }
            let Conditional { factor, centre, .. } = &conditional;
            y.copy_from_slice(&u);
            factor.multiply_transposed(&mut y);
            factor.solve(&mut score);
            by_shift.copy_from_slice(&score);
            factor.solve_transposed(&mut by_shift);
            factor.differentiate([[&u, &score], [&by_shift, centre]], &mut by_precision);
            by_feature.fill(zero);
            by_multiplier.fill(zero);
            conditional.pull_back([&by_precision, &by_shift], [&mut by_feature, &mut by_multiplier]);

            for (lanes, column) in by_feature.iter().zip(by_features.iter_mut()) {
                lanes.store(&mut column[start..]);
            }
            let mut determinant = zero.constant(1.0);
            for (i, effect) in effects.iter().enumerate() {
                (y[i] - centre[i]).store(&mut points.draws[effect.coordinate][start..]);
                score[i].store(&mut points.scores[effect.coordinate][start..]);
                if given.multipliers[i].is_some() {
                    by_multiplier[i].store(&mut by_multipliers[effect.coordinate][start..]);
                }
                determinant = determinant * factor.diagonal(i);
                if (effects.len() - 1 - i).is_multiple_of(FACTORS_PER_LOGARITHM) {
                    let mut products = [1.0; LANES];
                    std::mem::replace(&mut determinant, zero.constant(1.0)).store(&mut products);
                    let sums = &mut points.log_jacobians[start..start + S::F64_LANES];
                    sums.iter_mut().zip(products).for_each(|(sum, product)| *sum += product.ln());
                }
            }
        }
    }
}

struct Inverse<'a> {
    given: &'a Given<'a>,
    draws: &'a mut [Vec<f64>],
}

impl WithSimd for Inverse<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let effects = &self.given.block.effects;
        let mut conditional = Conditional::new(simd, self.given);
        let mut u = conditional.centre.clone();
        for start in (0..self.draws[0].len()).step_by(S::F64_LANES) {
            conditional.load(start);
            for (i, effect) in effects.iter().enumerate() {
                u[i] = Lanes::load(simd, &self.draws[effect.coordinate][start..]) + conditional.centre[i];
            }
            conditional.factor.solve_transposed(&mut u);
            for (u, effect) in u.iter().zip(effects) {
                (*u + effect.prior.origin).store(&mut self.draws[effect.coordinate][start..]);
            }
        }
    }
}

struct Factorise<'a, F> {
    given: &'a Given<'a>,
    take: F,
}

impl<F: FnMut(usize, usize, &[f64])> WithSimd for Factorise<'_, F> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (mut conditional, mut entries) = (Conditional::new(simd, self.given), [0.0; LANES]);
        for start in (0..self.given.features[0].len()).step_by(S::F64_LANES) {
            conditional.load(start);
            for (k, lanes) in conditional.factor.entries.iter().chain(&conditional.centre).enumerate() {
                lanes.store(&mut entries);
                (self.take)(k, start, &entries[..S::F64_LANES]);
            }
        }
    }
}

/// Hands `take` each entry of L and then of L⁻¹b: its number, the first of a few mixed `draws`, and its values at those.
pub(super) fn factorise(block: &Block, fold: usize, draws: &[Vec<f64>], take: impl FnMut(usize, usize, &[f64])) {
    pulp::Arch::new().dispatch(Factorise { given: &Given::new(block, fold, draws), take });
}

/// Maps a batch of `points` with the coefficients of one `fold`.
pub(super) fn forward(block: &Block, fold: usize, points: &mut Points) {
    block.mixing.forward(points);
    let given = Given::new(block, fold, &points.draws);
    let zeros = vec![0.0; points.log_jacobians.len()];
    let mut by_features = vec![zeros.clone(); given.features.len()];
    let mut by_multipliers = vec![Vec::new(); points.draws.len()];
    block.multipliers.effects.keys().for_each(|&effect| by_multipliers[effect].clone_from(&zeros));
    let forward = Forward { given: &given, points, by_features: &mut by_features, by_multipliers: &mut by_multipliers };
    pulp::Arch::new().dispatch(forward);

    block.dictionary.pull_back(&points.draws, &by_features, &mut points.scores);
    block.multipliers.pull_back(&points.draws, |effect| &by_multipliers[effect], &mut points.scores);
}

pub(super) fn inverse(block: &Block, fold: usize, draws: &mut [Vec<f64>]) {
    let given = Given::new(block, fold, draws);
    pulp::Arch::new().dispatch(Inverse { given: &given, draws });
    block.mixing.inverse(draws);
}
