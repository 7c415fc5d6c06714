//! Finding the groups of correlated effects, and the steps that [mix](super::mixing) them.
//!
//! The [identity of the scales](super::symmetry) holds for a step too: s = Σ t (α′u + β′v)/α + f(θ), over the groups.
//! With standard Gaussian priors it has no free coefficient. So only the pairs are to be chosen, and a step is known by
//! how exactly they give its scale's score. After it, the next step shows in the same way.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::columns::{LeastSquares, Spread, add, matrix, mean, mean_square, times};
use super::frame::EXACT;
use super::mixing::{Group, Kind, Mixing, Pair, Step, Weights};
use super::screen::Screen;
use super::symmetry::prior_basis;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::product;
use crate::simd::vectorised;
use crate::sparse::strongest;
use crate::transport::Points;

/// The most effects in a group. A term with more is rare, and its precision would have dozens of entries.
const LARGEST: usize = 6;
/// The fewest groups of one kind, and the most kinds. A model has one for each grouping factor.
const FEWEST: usize = 3;
const MOST_KINDS: usize = 3;
/// The share of a scale's score that its step may leave. A prior that ties the scales together leaves some.
const MOST_LEFT: f64 = 0.15;
/// A stretch that comes too soon hides a later shear. And a shear that only lacks a few pairs can still be completed.
const STRETCH_HANDICAP: f64 = 4.0;
/// The steps that go on after one sweep over the effects, and their most sweeps.
const FINALISTS: usize = 4;
const MOST_SWEEPS: usize = 6;

/// For each effect, those that may be in its group.
type Partners = BTreeMap<usize, BTreeSet<usize>>;

/// Whether many of the `probes` look like standard Gaussian effects in small groups, given these `candidates` for scales.
pub(super) fn are_hinted(screen: &Screen, probes: &[usize], candidates: &[usize]) -> bool {
    let evidence = screen.partner_evidence(probes, candidates);
    let is_grouped = |&j: &usize| {
        let partners = (0..screen.dimension()).filter(|k| evidence[(*k, j)] > 1.0 && !candidates.contains(k)).count();
        (1..LARGEST).contains(&partners) && could_be_standard(screen.spreads[probes[j]])
    };
    4 * (0..probes.len()).filter(is_grouped).count() > probes.len()
}

/// Data seldom widen a standard Gaussian prior, or move it far.
fn could_be_standard(Spread { mean, sd }: Spread) -> bool {
    sd < 1.3 && mean.abs() < 5.0
}

/// The mixing whose scales are among the `candidates`, if there is one. The likeliest come first.
pub(super) fn find(screen: &Screen, candidates: &[usize], context: &Context) -> Result<Option<Mixing>> {
    let mut partners = partners(screen, candidates);
    let is_open = |&(rank, k): &(usize, usize)| rank < LARGEST || !partners.contains_key(&k);
    let candidates: Vec<usize> = candidates.iter().copied().enumerate().filter(is_open).map(|(_, k)| k).collect();
    // The effects' scores leave out their priors.
    let mut points = screen.points.clone();
    partners.keys().for_each(|&k| add(&mut points.scores[k], 1.0, &screen.points.draws[k]));
    let with_prior = |&scale: &usize| {
        let mut basis = prior_basis(screen.standardised.col_as_slice(scale));
        let column = |k: usize| screen.standardised.col_as_slice(k);
        // An effect's square would stand in for its own term.
        let others = candidates.iter().filter(|k| !partners.contains_key(k));
        basis.extend(
            others.flat_map(|&k| [column(k).to_vec(), times(column(k), column(k)), times(column(k), column(scale))]),
        );
        Ok((scale, LeastSquares::new(matrix(&basis), context)?))
    };
    let mut open: BTreeMap<usize, LeastSquares> = candidates.iter().map(with_prior).collect::<Result<_>>()?;
    let mut steps: Vec<Step> = Vec::new();
    loop {
        let tried: Vec<(usize, Kind)> = open.keys().flat_map(|&scale| Kind::ALL.map(|kind| (scale, kind))).collect();
        let start = |&(scale, kind): &(usize, Kind)| {
            context.advance(0.0).map(|()| {
                Pursuit::new(screen, &points, &partners, &open[&scale], Step { scale, kind, pairs: Vec::new() })
            })
        };
        let mut pursuits: Vec<Pursuit<'_>> = tried.par_iter().map(start).collect::<Result<_>>()?;
        pursuits.sort_by(|a, b| a.share_left().total_cmp(&b.share_left()));
        pursuits.truncate(FINALISTS);
        pursuits.par_iter_mut().for_each(Pursuit::finish);
        let rank =
            |own: &Pursuit<'_>| own.share_left() * if own.step.kind == Kind::Stretch { STRETCH_HANDICAP } else { 1.0 };
        let best = pursuits.into_iter().filter(Pursuit::holds).min_by(|a, b| rank(a).total_cmp(&rank(b)));
        let Some(best) = best else { break };
        let (mut restart, mut left, mut step) = (best.restart(), best.share_left(), best.step);
        // Each round finds the groups whose few data the last one's hid.
        while let Some(start) = restart.take() {
            context.advance(0.0)?;
            start.pairs.iter().for_each(|&pair| introduce(&mut partners, pair));
            let mut again = Pursuit::new(screen, &points, &partners, &open[&step.scale], start);
            again.finish();
            if again.holds() && again.share_left() < left {
                restart = again.restart().filter(|_| again.share_left() < left / 2.0);
                (left, step) = (again.share_left(), again.step);
            }
        }
        step.forward(&mut points);
        open.remove(&step.scale);
        steps.push(step);
        for group in linked(&steps).into_iter().filter(|group| group.len() <= LARGEST) {
            let all: BTreeSet<usize> =
                group.iter().flat_map(|k| partners[k].iter().take(LARGEST)).chain(&group).copied().collect();
            group.iter().for_each(|&own| all.iter().for_each(|&other| introduce(&mut partners, Pair { own, other })));
        }
    }
    Ok(of_common_kinds(steps))
}

/// Leaves out the scales and the fixed effects, which are those `candidates` that have many neighbours.
fn partners(screen: &Screen, candidates: &[usize]) -> Partners {
    let all: Vec<usize> = (0..screen.dimension()).collect();
    let evidence = screen.partner_evidence(&all, candidates);
    let is_hub = |own: usize| {
        let neighbours = all.iter().filter(|&&k| evidence[(k, own)] > 1.0 && !candidates.contains(&k)).count();
        candidates.contains(&own) && neighbours >= FEWEST
    };
    let effects: Vec<usize> =
        all.iter().copied().filter(|&k| !is_hub(k) && could_be_standard(screen.spreads[k])).collect();
    let mut partners = Partners::new();
    for &own in &effects {
        // A faint neighbour costs only a trial, so the likeliest are taken whatever their evidence.
        let ranked = strongest(effects.iter().map(|&k| (evidence[(k, own)], k)).collect(), LARGEST);
        for (_, other) in ranked.into_iter().enumerate().filter(|&(rank, k)| rank < 2 || evidence[(k, own)] > 1.0) {
            introduce(&mut partners, Pair { own, other });
        }
    }
    partners
}

fn introduce(partners: &mut Partners, Pair { own, other }: Pair) {
    partners.entry(own).or_default().insert(other);
    partners.entry(other).or_default().insert(own);
}

/// The choice of pairs for one scale and one kind of step, by coordinate descent.
struct Pursuit<'a> {
    step: Step,
    points: &'a Points,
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
    fn new(screen: &Screen, points: &'a Points, partners: &'a Partners, prior: &'a LeastSquares, step: Step) -> Self {
        let rate = |own: Weights| (own.own_slope / own.own, own.other_slope / own.own);
        let rates: (Vec<f64>, Vec<f64>) = step.weights(&points.draws).into_iter().map(rate).unzip();
        let residual = prior.residual(&screen.points.scores[step.scale]);
        let variance = mean_square(&residual);
        let mut pursuit = Self { step, points, partners, prior, rates: rates.into(), residual, variance };
        for pair in pursuit.step.pairs.clone() {
            let term = prior.residual(&pursuit.term(pair));
            add(&mut pursuit.residual, -1.0, &term);
        }
        pursuit.sweep();
        pursuit
    }

    fn finish(&mut self) {
        _ = (1..MOST_SWEEPS).all(|_| self.share_left() > EXACT && self.sweep());
    }

    fn share_left(&self) -> f64 {
        mean_square(&self.residual) / self.variance
    }

    fn holds(&self) -> bool {
        self.share_left() < MOST_LEFT && self.step.pairs.len() >= FEWEST
    }

    /// A new start, from the pairs that the residual points to. A group with few data shows only once the others are
    /// explained, and until then wrong pairs stand in for it, which may bar the right one.
    fn restart(&self) -> Option<Step> {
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
            times(&times(&residual, &self.rates[1]), &standardised(&self.points.scores[own]))
        };
        let pulls = matrix(&Vec::from_iter(effects.iter().map(pull)));
        let draws = matrix(&Vec::from_iter(effects.iter().map(|&k| standardised(&self.points.draws[k]))));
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
        let (Points { draws, scores, .. }, [own_rates, other_rates]) = (self.points, &self.rates);
        let rates = own_rates.iter().zip(other_rates);
        let effects = draws[own].iter().zip(&draws[other]);
        let terms = rates.zip(effects).zip(&scores[own]).map(|(((a, b), (u, v)), t)| t * (a * u + b * v));
        let mut term: Vec<f64> = terms.collect();
        let centre = mean(&term);
        term.iter_mut().for_each(|entry| *entry -= centre);
        term
    }

    /// By how much that term would lower the residual's sum of squares. The search spends its time here.
    fn gain(&self, Pair { own, other }: Pair) -> f64 {
        const LANES: usize = 8;
        let Points { draws, scores, .. } = self.points;
        let columns = [&self.rates[0], &self.rates[1], &draws[own], &draws[other], &scores[own], &self.residual];
        let [a, b, u, v, t, residual] = columns.map(|column| column.as_chunks::<LANES>().0);
        let [mut sums, mut squares, mut pulls] = [[0.0; LANES]; 3];
        vectorised(
            #[inline(always)]
            || {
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
            },
        );
        let [sum, square, pull] = [sums, squares, pulls].map(|lanes| lanes.iter().sum::<f64>());
        2.0 * pull - square + sum * sum / (LANES * t.len()) as f64
    }

    /// Gives each effect its best pair, or none, or hands its pair on to a partner. Returns whether anything changed.
    fn sweep(&mut self) -> bool {
        let mut chosen: BTreeMap<usize, Pair> = self.step.pairs.iter().map(|&pair| (pair.own, pair)).collect();
        let is_stretch = self.step.kind == Kind::Stretch;
        for (&effect, partners) in self.partners {
            let mut owners = vec![effect];
            if let Some(pair) = chosen.remove(&effect) {
                let term = self.term(pair);
                add(&mut self.residual, 1.0, &term);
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
            let best =
                pairs.map(|pair| (self.gain(pair), pair)).filter(|own| own.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
            if let Some((_, pair)) = best {
                let term = self.term(pair);
                add(&mut self.residual, -1.0, &term);
                chosen.insert(pair.own, pair);
            }
        }
        self.residual = self.prior.residual(&self.residual);
        let before = std::mem::replace(&mut self.step.pairs, chosen.into_values().collect());
        self.step.pairs != before
    }
}

/// The `steps` of those groups that many others are like.
fn of_common_kinds(mut steps: Vec<Step>) -> Option<Mixing> {
    let mut kinds: Vec<(Group, Vec<Vec<usize>>)> = Vec::new();
    for members in linked(&steps) {
        let group = numbered(&members, &steps);
        match kinds.iter_mut().find(|(known, _)| *known == group) {
            Some((_, all)) => all.push(members),
            None => kinds.push((group, vec![members])),
        }
    }
    kinds.retain(|(group, all)| all.len() >= FEWEST && group.size <= LARGEST);
    kinds.sort_by_key(|(_, all)| std::cmp::Reverse(all.len()));
    kinds.truncate(MOST_KINDS);
    let kept: BTreeSet<usize> = kinds.iter().flat_map(|(_, all)| all.concat()).collect();
    steps.iter_mut().for_each(|step| step.pairs.retain(|pair| kept.contains(&pair.own)));
    steps.retain(|step| !step.pairs.is_empty());
    (!kinds.is_empty()).then(|| Mixing { steps, groups: kinds.into_iter().map(|(group, _)| group).collect() })
}

/// The sets of effects that the `steps` tie together.
fn linked(steps: &[Step]) -> Vec<Vec<usize>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for &Pair { own, other } in steps.iter().flat_map(|step| &step.pairs).filter(|pair| pair.own != pair.other) {
        let joined = groups.extract_if(.., |group| group.contains(&own) || group.contains(&other));
        let joined: BTreeSet<usize> = joined.flatten().chain([own, other]).collect();
        groups.push(joined.into_iter().collect());
    }
    groups
}

/// What the `steps` do to these `members`, which are numbered as they first appear.
fn numbered(members: &[usize], steps: &[Step]) -> Group {
    let (mut seen, mut own_steps) = (Vec::new(), Vec::new());
    for step in steps {
        for pair in step.pairs.iter().filter(|pair| members.contains(&pair.own)) {
            let [own, other] = [pair.own, pair.other].map(|k| {
                seen.extend((!seen.contains(&k)).then_some(k));
                seen.iter().take_while(|&&known| known != k).count()
            });
            own_steps.push(Step { scale: step.scale, kind: step.kind, pairs: vec![Pair { own, other }] });
        }
    }
    Group { size: seen.len(), steps: own_steps }
}
