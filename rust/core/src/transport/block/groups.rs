//! Finding the groups of correlated effects, and the steps that [mix](super::mixing) them.
//!
//! The [identity of the scales](super::symmetry) holds for a step too: s = Σ t (α′u + β′v)/α + f(θ), over the groups.
//! With standard Gaussian priors it has no free coefficient. So only the pairs are to be chosen, and a step is known by
//! how exactly they give its scale's score. After it, the next step shows in the same way.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::columns::{LeastSquares, Spread, add, matrix, times};
use super::mixing::{Group, Kind, Mixing, Pair, Step, linked};
use super::pursuit::{Effects, FEWEST, Partners, Pursuit};
use super::screen::Screen;
use super::symmetry::prior_basis;
use crate::context::Context;
use crate::error::Result;
use crate::sparse::strongest;

/// The most effects in a group. A term with more is rare, and its precision would have dozens of entries.
const LARGEST: usize = 6;
/// The most kinds of groups. A model has one for each grouping factor.
const MOST_KINDS: usize = 3;
/// Nine in ten standard Gaussian effects lie within this. Where most lie beyond, they are centred ones, as in a chain.
const USUAL_MEAN: f64 = 1.65;
/// A stretch that comes too soon hides a later shear. And a shear that only lacks a few pairs can still be completed.
const STRETCH_HANDICAP: f64 = 4.0;
/// The steps that go on after one sweep over the effects.
const FINALISTS: usize = 4;

/// Whether many of the `probes` look like standard Gaussian effects in small groups, given these `candidates` for scales.
pub(super) fn are_hinted(screen: &Screen, probes: &[usize], candidates: &[usize]) -> bool {
    let evidence = screen.partner_evidence(probes, candidates);
    let is_grouped = |&j: &usize| {
        let partners = (0..screen.dimension()).filter(|k| evidence[(*k, j)] > 1.0 && !candidates.contains(k)).count();
        (1..LARGEST).contains(&partners) && could_be_standard(screen.spreads[probes[j]])
    };
    let grouped: Vec<Spread> = (0..probes.len()).filter(is_grouped).map(|j| screen.spreads[probes[j]]).collect();
    let near = grouped.iter().filter(|own| own.mean.abs() < USUAL_MEAN).count();
    4 * grouped.len() > probes.len() && 2 * near >= grouped.len()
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
        let effects = Effects::of(&points);
        let tried: Vec<(usize, Kind)> = open.keys().flat_map(|&scale| Kind::ALL.map(|kind| (scale, kind))).collect();
        let start = |&(scale, kind): &(usize, Kind)| {
            context.advance(0.0).map(|()| {
                Pursuit::new(screen, &effects, &partners, &open[&scale], Step { scale, kind, pairs: Vec::new() })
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
            let mut again = Pursuit::new(screen, &effects, &partners, &open[&step.scale], start);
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
