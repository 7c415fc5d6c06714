//! Effects that a Cholesky factor mixes within each group, as when intercepts and slopes are correlated.
//!
//! No diagonal multiplier describes w = L(θ) u. But samplers build L from steps that each take one scale and change one
//! effect of every group. Taking those steps centres the effects. The data's part of their precision then no longer
//! depends on L, and the prior's part, (L Lᵀ)⁻¹, gives a few known features.

use std::borrow::Cow;
use std::collections::BTreeSet;

use nalgebra::DMatrix;

use crate::transport::Points;

/// How a scale θ changes an effect u, given another effect v of its group: u ← α u + β v.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// α = exp θ, for a standard deviation.
    Stretch,
    /// β = θ, for an entry of L below the diagonal, as PyMC has it.
    Shear,
    /// α = sech x and β = tanh x, for a partial correlation, as Stan and NumPyro have it. Here x = `unit` θ.
    Rotation { unit: f64 },
}

/// α and β, with their derivatives.
#[derive(Clone, Copy)]
pub(super) struct Weights {
    pub own: f64,
    pub other: f64,
    pub own_slope: f64,
    pub other_slope: f64,
}

impl Kind {
    /// A correlation that is declared on an interval is the tanh of half its coordinate.
    pub const ALL: [Self; 4] = [Self::Stretch, Self::Shear, Self::Rotation { unit: 1.0 }, Self::Rotation { unit: 0.5 }];

    pub fn at(self, scale: f64) -> Weights {
        match self {
            Self::Stretch => Weights { own: scale.exp(), other: 0.0, own_slope: scale.exp(), other_slope: 0.0 },
            Self::Shear => Weights { own: 1.0, other: scale, own_slope: 0.0, other_slope: 1.0 },
            Self::Rotation { unit } => {
                let (own, other) = ((unit * scale).cosh().recip(), (unit * scale).tanh());
                Weights { own, other, own_slope: -unit * own * other, other_slope: unit * own * own }
            }
        }
    }
}

/// The effect that a step changes, and the one that it mixes in. For a stretch they are the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pair {
    pub own: usize,
    pub other: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Step {
    pub scale: usize,
    pub kind: Kind,
    /// No effect is changed by one of them and mixed in by another.
    pub pairs: Vec<Pair>,
}

impl Step {
    pub fn weights(&self, draws: &[Vec<f64>]) -> Vec<Weights> {
        draws[self.scale].iter().map(|&scale| self.kind.at(scale)).collect()
    }

    pub fn forward(&self, Points { draws, scores, log_jacobians }: &mut Points) {
        let weights = self.weights(draws);
        for &Pair { own, other } in &self.pairs {
            for (i, weights) in weights.iter().enumerate() {
                let (u, v, score) = (draws[own][i], draws[other][i], scores[own][i] / weights.own);
                (draws[own][i], scores[own][i]) = (weights.own * u + weights.other * v, score);
                scores[other][i] -= weights.other * score;
                scores[self.scale][i] -=
                    score * (weights.own_slope * u + weights.other_slope * v) + weights.own_slope / weights.own;
            }
        }
        let count = self.pairs.len() as f64;
        log_jacobians.iter_mut().zip(weights).for_each(|(sum, weights)| *sum += count * weights.own.ln());
    }

    pub fn inverse(&self, draws: &mut [Vec<f64>]) {
        let weights = self.weights(draws);
        for &Pair { own, other } in &self.pairs {
            for (i, weights) in weights.iter().enumerate() {
                draws[own][i] = (draws[own][i] - weights.other * draws[other][i]) / weights.own;
            }
        }
    }
}

/// The sets of effects that the `steps` tie together.
pub(super) fn linked(steps: &[Step]) -> Vec<Vec<usize>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for &Pair { own, other } in steps.iter().flat_map(|step| &step.pairs).filter(|pair| pair.own != pair.other) {
        let joined = groups.extract_if(.., |group| group.contains(&own) || group.contains(&other));
        let joined: BTreeSet<usize> = joined.flatten().chain([own, other]).collect();
        groups.push(joined.into_iter().collect());
    }
    groups
}

/// The steps of one kind of group, with its effects numbered from zero and one pair in each step.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Group {
    pub size: usize,
    pub steps: Vec<Step>,
}

impl Group {
    /// The entries in the lower triangle of its precision.
    pub fn entries(&self) -> usize {
        self.size * (self.size + 1) / 2
    }

    /// A column for each entry of (L Lᵀ)⁻¹, or of its derivative `by` a scale.
    pub fn precision(&self, draws: &[Vec<f64>], by: Option<usize>) -> Vec<Vec<f64>> {
        let mut columns = vec![Vec::new(); self.entries()];
        let weights: Vec<Vec<Weights>> = self.steps.iter().map(|step| step.weights(draws)).collect();
        for i in 0..draws[0].len() {
            // L⁻¹ undoes the steps, the last first.
            let (mut inverse, mut slope) =
                (DMatrix::identity(self.size, self.size), DMatrix::zeros(self.size, self.size));
            for (Step { scale, pairs, .. }, weights) in self.steps.iter().zip(&weights).rev() {
                let (weights, Pair { own, other }) = (weights[i], pairs[0]);
                for j in 0..self.size {
                    inverse[(own, j)] = (inverse[(own, j)] - weights.other * inverse[(other, j)]) / weights.own;
                    let direct = weights.own_slope * inverse[(own, j)] + weights.other_slope * inverse[(other, j)];
                    let change = weights.other * slope[(other, j)] + if by == Some(*scale) { direct } else { 0.0 };
                    slope[(own, j)] = (slope[(own, j)] - change) / weights.own;
                }
            }
            let entries = (0..self.size).flat_map(|a| (0..=a).map(move |b| [a, b]));
            for (column, [a, b]) in columns.iter_mut().zip(entries) {
                column.push(match by {
                    None => inverse.column(a).dot(&inverse.column(b)),
                    Some(_) => slope.column(a).dot(&inverse.column(b)) + inverse.column(a).dot(&slope.column(b)),
                });
            }
        }
        columns
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Mixing {
    pub steps: Vec<Step>,
    pub groups: Vec<Group>,
}

impl Mixing {
    pub fn applied<'a>(&self, points: &'a Points) -> Cow<'a, Points> {
        let mut points = Cow::Borrowed(points);
        self.steps.iter().for_each(|step| step.forward(points.to_mut()));
        points
    }

    pub fn forward(&self, points: &mut Points) {
        self.steps.iter().for_each(|step| step.forward(points));
    }

    pub fn inverse(&self, draws: &mut [Vec<f64>]) {
        self.steps.iter().rev().for_each(|step| step.inverse(draws));
    }
}
