//! Choosing the pairs of effects that one step of a [mixing](super::groups) takes.

use std::collections::{BTreeMap, BTreeSet};

use super::columns::{LeastSquares, Spread, add, matrix, mean, mean_square, times};
use super::frame::EXACT;
use super::mixing::{Kind, Pair, Step, Weights};
use super::screen::Screen;
use crate::linalg::product;
use crate::simd::vectorised;
use crate::sparse::strongest;
use crate::transport::Points;

/// The fewest groups of one kind.
pub(super) const FEWEST: usize = 3;
/// The share of a scale's score that its step may leave. A prior that ties the scales together leaves some.
const MOST_LEFT: f64 = 0.15;
/// Over all effects.
const MOST_SWEEPS: usize = 6;

/// For each effect, those that may be in its group.
pub(super) type Partners = BTreeMap<usize, BTreeSet<usize>>;

/// The points, with copies in single precision. Those are enough to compare pairs, and twice as quick to read.
pub(super) struct Effects<'a> {
    points: &'a Points,
    draws: Vec<Vec<f32>>,
    scores: Vec<Vec<f32>>,
}

impl<'a> Effects<'a> {
    pub fn of(points: &'a Points) -> Self {
        let [draws, scores] = [&points.draws, &points.scores].map(|all| all.iter().map(|own| single(own)).collect());
        Self { points, draws, scores }
    }
}

fn single(column: &[f64]) -> Vec<f32> {
    column.iter().map(|&entry| entry as f32).collect()
}

/// The choice of pairs for one scale and one kind of step, by coordinate descent.
pub(super) struct Pursuit<'a> {
    pub step: Step,
    effects: &'a Effects<'a>,
    partners: &'a Partners,
    prior: &'a LeastSquares,
    /// α′/α and β′/α.
    rates: [Vec<f64>; 2],
    residual: Vec<f64>,
    /// Of the scale's score, without f.
    variance: f64,
}

impl<'a> Pursuit<'a> {
    /// After one sweep from the pairs of this `step`.
    pub fn new(
        screen: &Screen,
        effects: &'a Effects<'a>,
        partners: &'a Partners,
        prior: &'a LeastSquares,
        step: Step,
    ) -> Self {
        let rate = |own: Weights| (own.own_slope / own.own, own.other_slope / own.own);
        let rates: (Vec<f64>, Vec<f64>) = step.weights(&effects.points.draws).into_iter().map(rate).unzip();
        let residual = prior.residual(&screen.points.scores[step.scale]);
        let variance = mean_square(&residual);
        let mut pursuit = Self { step, effects, partners, prior, rates: rates.into(), residual, variance };
        for pair in pursuit.step.pairs.clone() {
            let term = prior.residual(&pursuit.term(pair));
            add(&mut pursuit.residual, -1.0, &term);
        }
        pursuit.sweep();
        pursuit
    }

    pub fn finish(&mut self) {
        _ = (1..MOST_SWEEPS).all(|_| self.share_left() > EXACT && self.sweep());
    }

    pub fn share_left(&self) -> f64 {
        mean_square(&self.residual) / self.variance
    }

    pub fn holds(&self) -> bool {
        self.share_left() < MOST_LEFT && self.step.pairs.len() >= FEWEST
    }

    /// A new start, from the pairs that the residual points to. A group with few data shows only once the others are
    /// explained, and until then wrong pairs stand in for it, which may bar the right one.
    pub fn restart(&self) -> Option<Step> {
        if self.share_left() < EXACT || self.step.kind == Kind::Stretch {
            return None;
        }
        let effects: Vec<usize> = self.partners.keys().copied().filter(|&k| k != self.step.scale).collect();
        // With their means, any score times an effect would stand in for that effect's own term.
        let standardised = |column: &Vec<f64>| Spread::of(column).standardised(column);
        let pull = |&own: &usize| {
            let mut residual = self.residual.clone();
            let present = self.step.pairs.iter().find(|pair| pair.own == own);
            present.into_iter().for_each(|&pair| add(&mut residual, 1.0, &self.term(pair)));
            times(&times(&residual, &self.rates[1]), &standardised(&self.effects.points.scores[own]))
        };
        let pulls = matrix(&Vec::from_iter(effects.iter().map(pull)));
        let draws = matrix(&Vec::from_iter(effects.iter().map(|&k| standardised(&self.effects.points.draws[k]))));
        let sums = product(draws.transpose(), pulls.as_ref());
        let best = |(j, &own): (usize, &usize)| {
            let others = (0..effects.len()).filter(|&i| i != j);
            others.map(|i| (sums[(i, j)], Pair { own, other: effects[i] })).max_by(|a, b| a.0.total_cmp(&b.0))
        };
        let mut pairs = strongest(effects.iter().enumerate().filter_map(best).collect(), effects.len());
        let mut taken = BTreeSet::new();
        pairs.retain(|&Pair { own, other }| {
            !taken.contains(&own) && !taken.contains(&other) && taken.insert(own) && taken.insert(other)
        });
        Some(Step { pairs, ..self.step })
    }

    /// A pair's term in the identity, less its mean.
    fn term(&self, Pair { own, other }: Pair) -> Vec<f64> {
        let (Points { draws, scores, .. }, [own_rates, other_rates]) = (self.effects.points, &self.rates);
        let rates = own_rates.iter().zip(other_rates);
        let effects = draws[own].iter().zip(&draws[other]);
        let terms = rates.zip(effects).zip(&scores[own]).map(|(((a, b), (u, v)), t)| t * (a * u + b * v));
        let mut term: Vec<f64> = terms.collect();
        let centre = mean(&term);
        term.iter_mut().for_each(|entry| *entry -= centre);
        term
    }

    /// By how much that term would lower the residual's sum of squares. The search spends its time here.
    fn gain(&self, Pair { own, other }: Pair, rates: &[Vec<f32>; 2], residual: &[f32]) -> f64 {
        const LANES: usize = 16;
        let Effects { draws, scores, .. } = self.effects;
        let columns: [&[f32]; 6] = [&rates[0], &rates[1], &draws[own], &draws[other], &scores[own], residual];
        let [a, b, u, v, t, residual] = columns.map(|column| column.as_chunks::<LANES>().0);
        let totals = vectorised(
            #[inline(always)]
            || {
                // Captured sums would stay in memory, and not in registers.
                let [mut sums, mut squares, mut pulls] = [[0.0_f32; LANES]; 3];
                for (((a, b), (u, v)), (t, residual)) in
                    a.iter().zip(b).zip(u.iter().zip(v)).zip(t.iter().zip(residual))
                {
                    for k in 0..LANES {
                        let term = t[k] * (a[k] * u[k] + b[k] * v[k]);
                        sums[k] += term;
                        squares[k] += term * term;
                        pulls[k] += term * residual[k];
                    }
                }
                [sums, squares, pulls]
            },
        );
        let [sum, square, pull] = totals.map(|lanes| f64::from(lanes.iter().sum::<f32>()));
        2.0 * pull - square + sum * sum / (LANES * t.len()) as f64
    }

    /// Gives each effect its best pair, or none, or hands its pair on to a partner. Returns whether anything changed.
    fn sweep(&mut self) -> bool {
        let mut chosen: BTreeMap<usize, Pair> = self.step.pairs.iter().map(|&pair| (pair.own, pair)).collect();
        let is_stretch = self.step.kind == Kind::Stretch;
        let (rates, mut residual) = (self.rates.each_ref().map(|own| single(own)), single(&self.residual));
        for (&effect, partners) in self.partners {
            let mut owners = vec![effect];
            if let Some(pair) = chosen.remove(&effect) {
                let term = self.term(pair);
                add(&mut self.residual, 1.0, &term);
                residual = single(&self.residual);
                owners.extend(partners.iter().filter(|&&k| k != effect && !chosen.contains_key(&k)));
            }
            let pairs = owners.into_iter().flat_map(|own| {
                let others = self.partners[&own].iter().copied().filter(move |&other| other != own && !is_stretch);
                others.chain(is_stretch.then_some(own)).map(move |other| Pair { own, other })
            });
            let mixed_in =
                |k: usize| self.partners[&k].iter().any(|own| chosen.get(own).is_some_and(|pair| pair.other == k));
            let pairs = pairs.filter(|pair| pair.own != self.step.scale && pair.other != self.step.scale);
            let pairs = pairs.filter(|pair| is_stretch || !(chosen.contains_key(&pair.other) || mixed_in(pair.own)));
            let gains = pairs.map(|pair| (self.gain(pair, &rates, &residual), pair));
            let best = gains.filter(|own| own.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, pair)) = best {
                let term = self.term(pair);
                add(&mut self.residual, -1.0, &term);
                residual = single(&self.residual);
                chosen.insert(pair.own, pair);
            }
        }
        self.residual = self.prior.residual(&self.residual);
        let before = std::mem::replace(&mut self.step.pairs, chosen.into_values().collect());
        self.step.pairs != before
    }
}
