//! The factor D(θ) by which the scales multiply a non-centred effect before it meets the data.
//!
//! Its logarithm is a sum of indices, each linear in the scales, or the softplus or exponential of that. This is exact for
//! products of powers, the regularised horseshoe and a squared-exponential kernel. A few softplus terms follow any other
//! lengthscale closely.

use std::collections::{BTreeMap, BTreeSet};

use super::columns::{add, sigmoid, softplus};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Link {
    Identity,
    Softplus,
    Exponential,
}

/// `link`(`offset` + Σ slope × coordinate)
#[derive(Clone, Debug)]
pub(super) struct Index {
    pub link: Link,
    pub offset: f64,
    /// Coordinates, each with its slope.
    pub slopes: Vec<(usize, f64)>,
}

impl Index {
    fn argument(&self, draws: &[Vec<f64>]) -> Vec<f64> {
        let mut sum = vec![self.offset; draws[0].len()];
        self.slopes.iter().for_each(|&(coordinate, slope)| add(&mut sum, slope, &draws[coordinate]));
        sum
    }

    fn values(&self, draws: &[Vec<f64>]) -> Vec<f64> {
        let link = |x: f64| match self.link {
            Link::Identity => x,
            Link::Softplus => softplus(x),
            Link::Exponential => x.exp(),
        };
        self.argument(draws).into_iter().map(link).collect()
    }

    /// The derivative by its argument.
    pub fn rates(&self, draws: &[Vec<f64>]) -> Vec<f64> {
        let rate = |x: f64| match self.link {
            Link::Identity => 1.0,
            Link::Softplus => sigmoid(x),
            Link::Exponential => x.exp(),
        };
        self.argument(draws).into_iter().map(rate).collect()
    }
}

/// The part of an effect's log density that D does not touch: `shift` u − `precision` u²/2, with u = x − `origin`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Prior {
    /// The value that D leaves in place.
    pub origin: f64,
    pub precision: f64,
    pub shift: f64,
}

impl Prior {
    /// The standard Gaussian's, if it is nearly that.
    pub fn rounded(self) -> Self {
        const NEARLY: f64 = 0.02;
        let is_standard = (self.precision - 1.0).abs() < NEARLY && (self.origin + self.shift).abs() < NEARLY;
        if is_standard { Self { origin: 0.0, precision: 1.0, shift: 0.0 } } else { self }
    }

    /// What is left of the `scores` at `x` without it.
    pub fn likelihood_scores(&self, x: &[f64], scores: &[f64]) -> Vec<f64> {
        x.iter().zip(scores).map(|(x, score)| score + self.precision * (x - self.origin) - self.shift).collect()
    }
}

/// An effect with log D = `level` + Σ weight × index.
#[derive(Clone, Debug)]
pub(super) struct Scaled {
    pub prior: Prior,
    pub level: f64,
    /// Indices, each with its weight.
    pub weights: Vec<(usize, f64)>,
}

impl Scaled {
    /// D, from the [values](Multipliers::index_values) of the indices.
    pub fn multiplier(&self, indices: &[Vec<f64>]) -> Vec<f64> {
        self.logarithm(indices).into_iter().map(f64::exp).collect()
    }

    pub fn logarithm(&self, indices: &[Vec<f64>]) -> Vec<f64> {
        let mut sum = vec![self.level; indices[0].len()];
        self.weights.iter().for_each(|&(index, weight)| add(&mut sum, weight, &indices[index]));
        sum
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Multipliers {
    pub indices: Vec<Index>,
    /// By coordinate. Any other effect has D = 1.
    pub effects: BTreeMap<usize, Scaled>,
}

impl Multipliers {
    /// Returns its position.
    pub fn push(&mut self, index: Index) -> usize {
        self.indices.push(index);
        self.indices.len() - 1
    }

    pub fn scales(&self) -> BTreeSet<usize> {
        self.indices.iter().flat_map(|index| &index.slopes).map(|&(coordinate, _)| coordinate).collect()
    }

    /// Those in one `effect`'s multiplier, some of them repeatedly.
    pub fn scales_of(&self, effect: usize) -> impl Iterator<Item = usize> {
        let weights = self.effects.get(&effect).into_iter().flat_map(|scaled| &scaled.weights);
        weights.flat_map(|&(index, _)| &self.indices[index].slopes).map(|&(coordinate, _)| coordinate)
    }

    pub fn index_values(&self, draws: &[Vec<f64>]) -> Vec<Vec<f64>> {
        self.indices.iter().map(|index| index.values(draws)).collect()
    }

    /// Adds to the `sums` of each scale the derivative of every log D by it, times what `by_logarithm` gives for that effect.
    pub fn pull_back<'a>(&self, draws: &[Vec<f64>], by_logarithm: impl Fn(usize) -> &'a [f64], sums: &mut [Vec<f64>]) {
        let mut by_index = vec![vec![0.0; draws[0].len()]; self.indices.len()];
        for (&effect, scaled) in &self.effects {
            scaled.weights.iter().for_each(|&(index, weight)| add(&mut by_index[index], weight, by_logarithm(effect)));
        }
        for (index, mut by_argument) in self.indices.iter().zip(by_index) {
            by_argument.iter_mut().zip(index.rates(draws)).for_each(|(factor, rate)| *factor *= rate);
            index.slopes.iter().for_each(|&(coordinate, slope)| add(&mut sums[coordinate], slope, &by_argument));
        }
    }
}
