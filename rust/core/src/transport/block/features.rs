//! The functions of the scales in which a block's natural parameters are linear.
//!
//! A feature is a product, over the scales, of exp(a x) qᵇ xᶜ with whole powers, where q = 1/(1 + exp 2x). If x is the
//! logarithm of a standard deviation, these hold its powers. If tanh x is a correlation ρ, they hold ρ and √(1 − ρ²). So
//! the usual models are matched exactly, however far out. Any other smooth function is a polynomial in the bounded q.

use std::collections::BTreeSet;

use super::columns::{Spread, add, sigmoid, times};
use super::mixing::Group;

/// The highest |a|, as in the square of a variance, and the highest b and c.
const MOST_GROWTH: i32 = 4;
const MOST_SATURATION: i32 = 8;
const MOST_DEGREE: i32 = 2;

/// A coordinate that features depend on, through x = `unit` × (coordinate − `origin`).
#[derive(Clone, Debug)]
pub(super) struct Scale {
    pub coordinate: usize,
    pub unit: f64,
    pub origin: f64,
    /// Where the exponentials are one.
    centre: f64,
}

impl Scale {
    /// A first guess, which the search refines. Samplers use natural units, so those come first where they are credible.
    pub fn new(coordinate: usize, Spread { mean, sd }: Spread) -> Self {
        let unit = if (0.005..3.0).contains(&sd) { 1.0 } else { 0.3 / sd };
        let origin = if unit * mean.abs() < 1.5 { 0.0 } else { mean };
        Self { coordinate, unit, origin, centre: mean }
    }
}

/// exp(`growth` x) q^`saturation` x^`degree`, of one scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Power {
    pub coordinate: usize,
    growth: i32,
    saturation: i32,
    degree: i32,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Feature {
    /// In the order of their coordinates.
    Product(Vec<Power>),
    /// An entry of the prior precisions of the dictionary's groups, which are numbered in turn.
    Prior(usize),
}

impl Feature {
    pub fn powers(&self) -> &[Power] {
        match self {
            Self::Product(powers) => powers,
            Self::Prior(_) => &[],
        }
    }

    /// Whether it is a product of exponentials, as every feature of a plain hierarchy is.
    pub fn is_plain(&self) -> bool {
        self.powers().iter().all(|power| power.saturation == 0 && power.degree == 0)
    }

    /// The derivative of its factor xᶜ in this scale, over c.
    fn lowered(&self, coordinate: usize) -> Self {
        let lower = |&own: &Power| Power { degree: own.degree - i32::from(own.coordinate == coordinate), ..own };
        Self::Product(self.powers().iter().map(lower).collect())
    }

    /// The features that differ by one step in this scale. A standard deviation's square counts as one step.
    pub fn neighbours(&self, coordinate: usize) -> impl Iterator<Item = Self> {
        const STEPS: [[i32; 3]; 9] =
            [[-2, 0, 0], [2, 0, 0], [-1, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, 2]];
        let absent = Power { coordinate, growth: 0, saturation: 0, degree: 0 };
        let own = self.powers().iter().copied().find(|power| power.coordinate == coordinate).unwrap_or(absent);
        STEPS.into_iter().filter_map(move |[growth, saturation, degree]| {
            let moved = Power {
                coordinate,
                growth: own.growth + growth,
                saturation: own.saturation + saturation,
                degree: own.degree + degree,
            };
            let mut powers: Vec<Power> = self.powers().iter().copied().filter(|&power| power != own).collect();
            powers.extend((moved != absent).then_some(moved));
            powers.sort_unstable();
            let is_allowed = moved.growth.abs() <= MOST_GROWTH
                && (0..=MOST_SATURATION).contains(&moved.saturation)
                && moved.degree <= MOST_DEGREE;
            (is_allowed && matches!(self, Self::Product(_))).then_some(Self::Product(powers))
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Dictionary {
    pub scales: Vec<Scale>,
    groups: Vec<Group>,
    /// The first is the constant.
    pub features: Vec<Feature>,
}

impl Dictionary {
    /// With the constant, and the prior precisions of these `groups` of correlated effects.
    pub fn new(groups: &[Group], spreads: &[Spread]) -> Self {
        let scales: BTreeSet<usize> = groups.iter().flat_map(|group| &group.steps).map(|step| step.scale).collect();
        let priors = (0..groups.iter().map(Group::entries).sum()).map(Feature::Prior);
        Self {
            scales: scales.into_iter().map(|k| Scale::new(k, spreads[k])).collect(),
            groups: groups.to_vec(),
            features: [Feature::Product(Vec::new())].into_iter().chain(priors).collect(),
        }
    }

    pub fn has(&self, coordinate: usize) -> bool {
        self.scales.iter().any(|scale| scale.coordinate == coordinate)
    }

    pub fn drop_unused_scales(&mut self) {
        let mixing = self.groups.iter().flat_map(|group| &group.steps).map(|step| step.scale);
        let powers = self.features.iter().flat_map(Feature::powers).map(|power| power.coordinate);
        let used: BTreeSet<usize> = mixing.chain(powers).collect();
        self.scales.retain(|scale| used.contains(&scale.coordinate));
    }

    /// The value of each feature at these `draws`.
    pub fn columns(&self, draws: &[Vec<f64>]) -> Vec<Vec<f64>> {
        let factors = Factors::new(self, draws);
        self.features.iter().map(|feature| factors.column(feature)).collect()
    }

    /// The entries of the prior precisions, or their derivatives `by` a scale.
    fn priors(&self, draws: &[Vec<f64>], by: Option<usize>) -> Vec<Vec<f64>> {
        self.groups.iter().flat_map(|group| group.precision(draws, by)).collect()
    }

    /// Adds to the `sums` of each scale the derivative of every feature by it, times that feature's column in `by_features`.
    pub fn pull_back(&self, draws: &[Vec<f64>], by_features: &[Vec<f64>], sums: &mut [Vec<f64>]) {
        let factors = Factors::new(self, draws);
        for Evaluated { scale, saturating, .. } in &factors.scales {
            let priors = self.priors(draws, Some(scale.coordinate));
            for (feature, by_feature) in self.features.iter().zip(by_features) {
                let power = feature.powers().iter().find(|power| power.coordinate == scale.coordinate);
                let slopes = match (feature, power) {
                    (Feature::Prior(entry), _) => priors[*entry].clone(),
                    (_, Some(power)) => {
                        let (growth, saturation) = (f64::from(power.growth), f64::from(power.saturation));
                        let rates = saturating.iter().map(|q| scale.unit * (growth - 2.0 * saturation * (1.0 - q)));
                        let mut slopes: Vec<f64> =
                            rates.zip(factors.column(feature)).map(|(rate, value)| rate * value).collect();
                        let lowered = factors.column(&feature.lowered(scale.coordinate));
                        add(&mut slopes, scale.unit * f64::from(power.degree), &lowered);
                        slopes
                    }
                    _ => continue,
                };
                add(&mut sums[scale.coordinate], 1.0, &times(&slopes, by_feature));
            }
        }
    }
}

/// The scales at some draws.
pub(super) struct Factors<'a> {
    len: usize,
    scales: Vec<Evaluated<'a>>,
    priors: Vec<Vec<f64>>,
}

struct Evaluated<'a> {
    scale: &'a Scale,
    rising: Vec<f64>,
    falling: Vec<f64>,
    saturating: Vec<f64>,
    linear: Vec<f64>,
}

impl<'a> Factors<'a> {
    pub fn new(dictionary: &'a Dictionary, draws: &[Vec<f64>]) -> Self {
        let evaluate = |scale: &'a Scale| {
            let column = &draws[scale.coordinate];
            let rising: Vec<f64> = column.iter().map(|x| (scale.unit * (x - scale.centre)).exp()).collect();
            let linear: Vec<f64> = column.iter().map(|x| scale.unit * (x - scale.origin)).collect();
            let saturating = linear.iter().map(|x| sigmoid(-2.0 * x)).collect();
            Evaluated { scale, falling: rising.iter().map(|x| x.recip()).collect(), rising, saturating, linear }
        };
        let scales = dictionary.scales.iter().map(evaluate).collect();
        Self { len: draws[0].len(), scales, priors: dictionary.priors(draws, None) }
    }

    /// Each of a feature's powers, with its scale.
    fn of<'f>(&'f self, feature: &'f Feature) -> impl Iterator<Item = (Power, &'f Evaluated<'a>)> {
        let scale = |power: Power| self.scales.iter().find(|own| own.scale.coordinate == power.coordinate);
        feature.powers().iter().filter_map(move |&power| Some((power, scale(power)?)))
    }

    pub fn column(&self, feature: &Feature) -> Vec<f64> {
        if let Feature::Prior(entry) = feature {
            return self.priors[*entry].clone();
        }
        let mut product = vec![1.0; self.len];
        for (power, own) in self.of(feature) {
            let exponential = if power.growth > 0 { &own.rising } else { &own.falling };
            let factors = (0..power.growth.abs()).map(|_| exponential);
            let factors = factors.chain((0..power.saturation).map(|_| &own.saturating));
            for factor in factors.chain((0..power.degree).map(|_| &own.linear)) {
                product.iter_mut().zip(factor).for_each(|(product, factor)| *product *= factor);
            }
        }
        product
    }
}
