//! Changing the variables, one coordinate at a time, until all are nearly independent standard Gaussians.
//!
//! The map is sparse and triangular (Rosenblatt, 1952): each new variable depends on a few coordinates that are left.

mod conditional;
mod neighbours;
mod order;
mod parent;
mod pool;
mod shape;
mod terms;

use std::sync::{Arc, OnceLock};

use conditional::Conditional;
pub(super) use order::Governors;
use order::Graph;
use parent::{Bend, Levelling, Parent};
use pool::Pool;
use rayon::prelude::*;
use terms::{Candidates, Eliminated, Fitted};

use super::{Points, Stage};
use crate::context::Context;
use crate::error::Result;
use crate::simd::{inner_product, lanewise};
use crate::sparse::{Basis, Column, Growth, Layout, inner_products, strongest};

/// The conditionals that are fitted side by side. Their updates wait in memory.
const WAVE: usize = 32;
/// The most coordinates that one conditional chooses its parents from.
const MOST_CANDIDATES: usize = 56;
/// When so few are left, all are candidates.
const FEW: usize = 10;
/// Among so many coordinates, a new parent needs this many times the evidence. One that only stands in for a missing term
/// would be taken by so many conditionals that it counted as shared.
const MANY: usize = 256;
const NEW_PARENT: f64 = 3.0;

/// The sum of all conditionals' mean squared misfits at which they stop growing.
const TOTAL_MISFIT: f64 = 1e-4;
const GROWTH: Growth = Growth {
    most_terms: 96,
    draws_per_term: 12.0,
    candidates: 24,
    least_hint: 4.0,
    least_evidence: 12.0,
    stall: 0.7,
    most_rounds: 9,
};

/// How the conditionals are fitted.
#[derive(Clone, Copy)]
pub(super) struct Style {
    growth: Growth,
    levelling: Levelling,
}

impl Style {
    /// `size` multiplies the usual number of terms.
    pub fn quick(size: f64) -> Self {
        Self { growth: GROWTH.sized(size), levelling: Levelling::AtKnee }
    }

    /// With as many rounds as a fit of twice the usual size has, and parents that level off gradually towards a `limit`.
    pub fn thorough(size: f64, limit: f32) -> Self {
        Self { growth: GROWTH.sized(size).with_patience((2.0 / size).max(1.0)), levelling: Levelling::Towards(limit) }
    }
}

/// Standardised draws and their scores, with what decides the order of their elimination.
#[derive(Clone)]
pub(super) struct Plan {
    pub governors: Governors,
    graph: Graph,
    draws: Vec<Column>,
    scores: Vec<Column>,
}

impl Plan {
    pub fn new(
        layout: &Layout,
        [draws, scores]: [Vec<Column>; 2],
        governors: Governors,
        context: &Context,
    ) -> Result<Self> {
        let graph = Graph::new(neighbours::find(layout, &draws, &scores, context)?, &governors);
        Ok(Self { governors, graph, draws, scores })
    }

    pub fn dimension(&self) -> usize {
        self.draws.len()
    }
}

/// One of the new variables.
pub(crate) struct Variable {
    pub y: Column,
    /// The joint density's score along Y, which is nearly −Y, times the roots of the weights.
    pub score: Column,
    /// The mean square of their sum.
    pub noise: f64,
    /// The first tier of the standardised coordinate that it replaced.
    pub coordinate: Column,
    pub parents: Vec<usize>,
    pub children: usize,
    pub basis: OnceLock<Arc<Basis>>,
}

/// The elimination of one coordinate.
struct Step {
    own: usize,
    /// The coordinates that the conditional's terms number.
    candidates: Vec<usize>,
    conditional: Fitted,
}

pub(super) struct Triangular {
    steps: Vec<Step>,
    /// For each coordinate, how it enters the conditionals of others.
    bends: Vec<Option<Bend>>,
    levelling: Levelling,
}

impl Triangular {
    /// The stage, and the new variables in the order of the coordinates.
    ///
    /// It gives up once their noises add up to more than those of a `rival`.
    pub fn fit(
        layout: &Layout,
        Plan { governors, graph, draws, scores }: Plan,
        style: Style,
        rival: f64,
        context: &Context,
    ) -> Result<Option<(Self, Vec<Variable>)>> {
        let dimension = draws.len();
        let (parents, ones) = (draws.iter().map(|_| OnceLock::new()).collect(), Column::ones(layout.len()));
        let mut work = Remaining { layout, governors, graph, draws, scores, parents, ones };
        // The misfits of all conditionals add up in the scores of the last coordinates.
        let enough = TOTAL_MISFIT / dimension as f64;

        let mut stage = Self { steps: Vec::new(), bends: vec![None; dimension], levelling: style.levelling };
        let mut variables: Vec<Option<Variable>> = (0..dimension).map(|_| None).collect();
        let (mut children, mut misfit) = (vec![0; dimension], 0.0);
        while !work.graph.left.is_empty() {
            for wave in work.graph.next_round().chunks(WAVE) {
                let fit = |&own: &usize| context.advance(layout.flops()).map(|()| work.fit(own, style, enough));
                let fitted: Vec<_> = wave.par_iter().with_max_len(1).map(fit).collect::<Result<_>>()?;
                for (step, eliminated) in fitted {
                    stage.bends[step.own] = work.parents[step.own].take().and_then(|parent| parent.bend);
                    let variable = work.replace(&step, eliminated);
                    misfit += variable.noise;
                    variable.parents.iter().for_each(|&parent| children[parent] += 1);
                    variables[step.own] = Some(Variable { children: children[step.own], ..variable });
                    stage.steps.push(step);
                }
                if misfit > rival {
                    return Ok(None);
                }
            }
        }
        Ok(Some((stage, variables.into_iter().flatten().collect())))
    }

    /// The coordinates in the order of their elimination.
    pub fn order(&self) -> impl Iterator<Item = usize> {
        self.steps.iter().map(|step| step.own)
    }

    /// Calls `work` with the candidates of a `step`, at these `draws`. `known` keeps them for the next step.
    fn with_candidates<T>(
        &self,
        step: &Step,
        (layout, draws): (&Layout, &[Vec<f64>]),
        known: &[OnceLock<Parent>],
        work: impl FnOnce(Candidates<'_>) -> T,
    ) -> T {
        let new = |k: usize| Parent::with_bend(&layout.arrange(&draws[k]), self.bends[k], self.levelling);
        let parent = |&k: &usize| known[k].get_or_init(|| new(k));
        let parents: Vec<&Parent> = step.candidates.iter().map(parent).collect();
        work(Candidates { layout, parents: &parents, ones: &Column::ones(layout.len()) })
    }
}

impl Stage for Triangular {
    fn forward(&self, points: &mut Points, folds: &[usize], context: &Context) -> Result<()> {
        let layout = &Layout::of_folds(folds);
        let mut known: Vec<OnceLock<Parent>> = self.steps.iter().map(|_| OnceLock::new()).collect();
        let add = |sums: &mut [f64], terms: Vec<f64>| sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        for step in &self.steps {
            context.advance(0.0)?;
            let [x, score] = [&points.draws, &points.scores].map(|columns| layout.arrange(&columns[step.own]));
            let forward = |candidates: Candidates<'_>| step.conditional.forward(candidates, &x, &score);
            let new = self.with_candidates(step, (layout, &points.draws), &known, forward);
            known[step.own].take();
            (points.draws[step.own], points.scores[step.own]) = (layout.in_order(&new.y), layout.in_order(&new.score));
            add(&mut points.log_jacobians, layout.in_order(&new.slope).into_iter().map(f64::ln).collect());
            for (candidate, update) in &new.updates {
                add(&mut points.scores[step.candidates[*candidate]], layout.in_order(update));
            }
        }
        Ok(())
    }

    fn inverse(&self, draws: &mut [Vec<f64>], folds: &[usize], context: &Context) -> Result<()> {
        let layout = &Layout::of_folds(folds);
        let known: Vec<OnceLock<Parent>> = self.steps.iter().map(|_| OnceLock::new()).collect();
        for step in self.steps.iter().rev() {
            context.advance(0.0)?;
            let y = layout.arrange(&draws[step.own]);
            let inverse = |candidates: Candidates<'_>| step.conditional.inverse(candidates, &y);
            draws[step.own] = layout.in_order(&self.with_candidates(step, (layout, draws), &known, inverse));
        }
        Ok(())
    }
}

/// The coordinates that are not eliminated yet, with their present scores.
struct Remaining<'a> {
    layout: &'a Layout,
    governors: Governors,
    graph: Graph,
    draws: Vec<Column>,
    scores: Vec<Column>,
    parents: Vec<OnceLock<Parent>>,
    ones: Column,
}

impl Remaining<'_> {
    fn fit(&self, own: usize, Style { growth, levelling }: Style, enough: f64) -> (Step, Eliminated) {
        let Pool { candidates: chosen, terms: pool } =
            self.governors.pool(own).unwrap_or_else(|| Pool { candidates: self.candidates(own), terms: Vec::new() });
        // Crossed effects have dozens of weak parents, which the rounds would take too long to find a few at a time.
        let tried = growth.candidates.max(3 * chosen.len() / 2);
        let growth = Growth { candidates: tried, most_terms: growth.most_terms + pool.len(), ..growth };
        let parent = |&k: &usize| self.parents[k].get_or_init(|| Parent::new(&self.draws[k], self.layout, levelling));
        let parents: Vec<&Parent> = chosen.iter().map(parent).collect();
        let candidates = Candidates { layout: self.layout, parents: &parents, ones: &self.ones };
        let new_parent = if self.draws.len() > MANY { NEW_PARENT } else { 1.0 };
        let (conditional, eliminated) =
            Conditional { candidates, x: &self.draws[own], score: &self.scores[own], pool: &pool, new_parent }
                .eliminate(growth, enough);
        (Step { own, candidates: chosen, conditional }, eliminated)
    }

    fn candidates(&self, own: usize) -> Vec<usize> {
        if self.graph.left.len() <= FEW {
            return self.graph.left.iter().copied().collect();
        }
        let popular: Vec<usize> = self.graph.popular().collect();
        let all: Vec<usize> =
            popular.iter().copied().chain(self.graph.neighbours(own).filter(|k| !popular.contains(k))).collect();
        if all.len() <= MOST_CANDIDATES {
            return all;
        }
        // The correlation of two scores is the partial correlation of their coordinates. Scales do not show in it.
        let len = self.layout.first().len;
        let scores: Vec<&[f32]> = all.iter().map(|&k| &self.scores[k][..len]).collect();
        let sums = inner_products(&scores, &[&self.scores[own]], len);
        let strength = |rank: usize| match rank < popular.len().min(8) {
            true => f64::INFINITY,
            false => sums[rank].powi(2) / inner_product(scores[rank], scores[rank]),
        };
        strongest(all.iter().enumerate().map(|(rank, &k)| (strength(rank), k)).collect(), MOST_CANDIDATES)
    }

    /// Updates the parents' scores, and frees what the coordinate held.
    fn replace(&mut self, step: &Step, Eliminated { y, score, updates, .. }: Eliminated) -> Variable {
        let own = step.own;
        let parents: Vec<usize> = updates.iter().map(|&(candidate, _)| step.candidates[candidate]).collect();
        for (&parent, (_, update)) in parents.iter().zip(&updates) {
            let (sum, update) = (&mut *self.scores[parent], &**update);
            lanewise!(update.len(), |at| at.set(sum, at.get(sum) + at.get(update)));
        }
        self.graph.eliminate(own, &parents);
        let coordinate = Column::copy_of(&self.draws[own][..self.layout.first().len]);
        let mut misfit = std::mem::replace(&mut self.draws[own], Column::zeros(0));
        self.scores[own] = Column::zeros(0);

        let score = self.layout.weighted(&score);
        let (out, roots) = (&mut *misfit, &*self.layout.roots);
        lanewise!(y.len(), |at| at.set(out, at.get(&y).mul_add(at.get(roots), at.get(&score))));
        let noise = inner_product(&misfit, &misfit) / self.layout.last().weight;
        Variable { y, score, noise, coordinate, parents, children: 0, basis: OnceLock::new() }
    }
}
