//! A first look at an integrand: the variables that it may depend on, and its linear part.

use std::collections::BTreeSet;

use super::TUNING;
use super::expansion::{Expansion, Form};
use super::scope::Scope;
use super::strand::Strand;
use crate::simd::inner_product;
use crate::sparse::{Column, add_columns, inner_products, strongest};

/// The most variables that an integrand's expansion chooses from.
const MOST_VARIABLES: usize = 256;
/// In more dimensions it chooses from so many of the best correlated coordinates and variables, their ancestors, and
/// the last ones.
const SEEDS: usize = 6;
const MOST_ANCESTORS: usize = 64;
const LAST: usize = 12;

#[derive(Clone)]
pub(super) struct Sketch {
    /// In increasing order.
    pub variables: Vec<usize>,
    /// The variables that enter linearly, each with its coefficient. Their squares add up to one.
    pub direction: Vec<(usize, f32)>,
    /// Its regression on a block's effects, if the map has their [loadings](crate::transport::Loadings).
    pub combination: Vec<f64>,
    /// Whether they are so many that an expansion takes their sum as one term.
    pub is_diffuse: bool,
}

impl Sketch {
    /// For each of `targets`, which share one screening.
    pub fn all(strand: &Strand, targets: &[Column]) -> Vec<Self> {
        let transport = &strand.transport;
        let dimension = transport.variables.len();
        if dimension <= MOST_VARIABLES {
            return targets.iter().map(|target| Self::new(strand, target, (0..dimension).collect())).collect();
        }
        let len = strand.layout().screening_len(dimension);
        let weighted: Vec<Column> = targets.iter().map(|target| strand.layout().weighted(&target[..len])).collect();
        let left: Vec<&[f32]> = weighted.iter().map(|column| &**column).collect();
        let coordinates: Vec<&[f32]> = transport.variables.iter().map(|variable| &*variable.coordinate).collect();
        let sums = inner_products(&left, &coordinates, len);
        let always: Vec<usize> = strand.shared().into_iter().take(MOST_ANCESTORS).collect();
        let sketch = |(target, sums): (&Column, &[f64])| {
            let mut sizes: Vec<(f64, usize)> = sums.iter().map(|sum| sum.abs()).zip(0..).collect();
            let kept = 16 * SEEDS;
            sizes.select_nth_unstable_by(kept, |a, b| b.0.total_cmp(&a.0));
            sizes.truncate(kept);
            let ranked = strongest(sizes, kept);
            let with = |seeds: &[usize]| {
                let last = transport.order.iter().rev().take(LAST);
                let all = ancestors(strand, &ranked[..SEEDS])
                    .into_iter()
                    .chain(seeds.iter().chain(&always).chain(last).copied());
                all.collect::<BTreeSet<_>>().into_iter().collect()
            };
            Self::new(strand, target, with(&ranked[..4 * SEEDS]))
        };
        targets.iter().zip(sums.chunks(dimension)).map(sketch).collect()
    }

    /// A block's axes can face any sum of its effects, which is then one variable.
    pub fn is_spread(&self) -> bool {
        self.combination.is_empty()
            && self.direction.first().is_some_and(|&(_, slope)| slope * slope < TUNING.spread_share)
    }

    fn new(strand: &Strand, target: &[f32], variables: Vec<usize>) -> Self {
        let scope = Scope::new(&strand.transport, &variables);
        let sparse = Expansion::linear(&scope, target, Form::Values, strand.growth);
        let is_diffuse = sparse.is_none();
        let linear = sparse.unwrap_or_else(|| all_slopes(&scope, target, strand.growth.least_hint));
        let mut direction: Vec<(usize, f64)> =
            linear.into_iter().map(|(axis, slope)| (variables[axis], slope)).collect();
        direction.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        let norm = direction.iter().map(|(_, slope)| slope * slope).sum::<f64>().sqrt();
        let direction = direction.into_iter().map(|(variable, slope)| (variable, (slope / norm) as f32));
        let combination = strand.transport.loadings.as_ref().map_or_else(Vec::new, |own| own.combination(target));
        let is_diffuse = is_diffuse && combination.is_empty();
        Self {
            variables,
            direction: direction.filter(|(_, slope)| slope.is_normal()).collect(),
            combination,
            is_diffuse,
        }
    }
}

/// The slopes of a `target` whose squared z-scores exceed `least`, by steepest descent on all draws.
///
/// The variables are nearly orthonormal, so each step gains about a digit, and needs no products among them.
fn all_slopes(scope: &Scope<'_>, target: &[f32], least: f64) -> Vec<(usize, f64)> {
    const STEPS: usize = 3;
    let (layout, variables) = (scope.layout, scope.axes.iter().map(|axis| &**axis.y).collect::<Vec<_>>());
    let centred = |mut weighted: Column| {
        weighted.add(-layout.weighted_mean(&weighted), &layout.roots);
        weighted
    };
    let (mut residual, mut slopes) = (centred(Column::copy_of(target)), vec![0.0; variables.len()]);
    for _ in 0..STEPS {
        let step = inner_products(&variables, &[&layout.weighted(&residual)], layout.len());
        let step: Vec<f64> = step.iter().map(|sum| sum / layout.last().weight).collect();
        let mut change = Column::zeros(layout.len());
        add_columns(step.iter().copied().zip(variables.iter().copied()), &mut change);
        let change = centred(layout.weighted(&change));
        let length = inner_product(&change, &residual) / (inner_product(&change, &change) + f64::MIN_POSITIVE);
        residual.add(-length, &change);
        slopes.iter_mut().zip(&step).for_each(|(slope, own)| *slope += length * own);
    }
    let noise = inner_product(&residual, &residual) / layout.last().weight / layout.last().effective;
    slopes.into_iter().enumerate().filter(|(_, slope)| slope * slope > least * noise).collect()
}

/// The `seeds` and their nearest ancestors. Those of the first seed come first.
fn ancestors(strand: &Strand, seeds: &[usize]) -> Vec<usize> {
    let mut found = Vec::new();
    let mut next = 0;
    for &seed in seeds {
        found.extend((!found.contains(&seed)).then_some(seed));
        while next < found.len() && found.len() < MOST_ANCESTORS {
            for parent in &strand.transport.variables[found[next]].parents {
                found.extend((!found.contains(parent)).then_some(*parent));
            }
            next += 1;
        }
    }
    found
}
