//! A fitted conditional: sparse polynomials in the parents, one for each parameter of the [shape](super::shape).

use std::collections::BTreeMap;

use super::parent::Parent;
use super::shape::{ByRole, Mapped, ROLES, Role, invert};
use crate::sparse::{Basis, Column, FOLDS, Formula, Layout, Monomial, Product};

/// A candidate, by its number, in one of the two forms that a [`Parent`] has.
#[derive(Clone, Copy)]
pub(super) enum Input {
    Warped(usize),
    Linear(usize),
}

impl Input {
    /// Its number in a [`Monomial`].
    pub fn variable(self) -> usize {
        2 * self.candidate() + usize::from(matches!(self, Self::Linear(_)))
    }

    fn of(variable: usize) -> Self {
        if variable.is_multiple_of(2) { Self::Warped(variable / 2) } else { Self::Linear(variable / 2) }
    }

    pub fn candidate(self) -> usize {
        let (Self::Warped(candidate) | Self::Linear(candidate)) = self;
        candidate
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Term {
    pub role: Role,
    pub monomial: Monomial,
}

impl Term {
    pub fn inputs(&self) -> impl Iterator<Item = Input> + use<> {
        self.monomial.factors().map(|(variable, _)| Input::of(variable))
    }
}

/// The coordinates that a conditional may depend on, at some points.
#[derive(Clone, Copy)]
pub(super) struct Candidates<'a> {
    pub layout: &'a Layout,
    pub parents: &'a [&'a Parent],
    pub ones: &'a [f32],
}

impl<'a> Candidates<'a> {
    pub fn basis(self, variable: usize) -> &'a Basis {
        match Input::of(variable) {
            Input::Warped(k) => &self.parents[k].warped,
            Input::Linear(k) => &self.parents[k].linear,
        }
    }

    pub fn feature(self, term: &Term) -> Formula<'a> {
        let mut factors = term.monomial.factors().map(|(variable, power)| self.basis(variable).power(power));
        let first = Product::of(factors.next().unwrap_or(self.ones));
        factors.fold(first, Product::times).into()
    }
}

/// What is left of an eliminated coordinate.
pub(super) struct Eliminated {
    pub y: Column,
    pub score: Column,
    /// The derivative of Y by the coordinate.
    pub slope: Column,
    /// For each candidate that is a parent, what its score gains.
    pub updates: Vec<(usize, Column)>,
}

/// With no terms it is the identity.
#[derive(Default)]
pub(super) struct Fitted {
    pub terms: Vec<Term>,
    /// For each term and fold, the coefficient that the other folds gave.
    pub coefficients: Vec<[f64; FOLDS]>,
}

impl Fitted {
    fn parameters(&self, candidates: Candidates<'_>) -> ByRole {
        let mut parameters: ByRole = ROLES.map(|_| Column::zeros(candidates.layout.len()));
        for (term, &coefficients) in self.terms.iter().zip(&self.coefficients) {
            candidates.feature(term).add_by_fold(coefficients, candidates.layout, &mut parameters[term.role as usize]);
        }
        parameters
    }

    /// Whatever the terms and their coefficients, the new scores are exactly those of the new variables.
    pub fn forward(&self, candidates: Candidates<'_>, x: &[f32], score: &[f32]) -> Eliminated {
        let Mapped { y, score, slope, carriers } = Mapped::new(x, score, &self.parameters(candidates));
        let mut updates: BTreeMap<usize, Column> = BTreeMap::new();
        for (term, &coefficients) in self.terms.iter().zip(&self.coefficients) {
            for input in term.inputs() {
                let carrier = Product::of(&carriers[term.role as usize]);
                let change = carrier.times_derivative(term.monomial, input.variable(), |own| candidates.basis(own));
                let update = updates.entry(input.candidate()).or_insert_with(|| Column::zeros(x.len()));
                Formula::from(change).add_by_fold(coefficients, candidates.layout, update);
            }
        }
        Eliminated { y, score, slope, updates: updates.into_iter().collect() }
    }

    pub fn inverse(&self, candidates: Candidates<'_>, y: &[f32]) -> Column {
        invert(y, &self.parameters(candidates))
    }
}
