//! The variables that one integrand is expanded in, and the control of each of their monomials.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::{Arc, OnceLock};

use super::TUNING;
use super::sketch::Sketch;
use super::strand::MOST_CACHED;
use crate::sparse::{Basis, Column, Formula, Layout, Monomial, Product, add_columns};
use crate::transport::Transport;

/// An integrand whose linear part is spread wider than this also gets that part as an axis of its own.
const MOST_CONCENTRATION: f32 = 0.9;

/// What an axis is, where the effects' axes [turn with the scales](super::facing).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    Effect,
    /// The effects' derivatives along it are not known, so it leads only a monomial of scales. Where no axis turns, all
    /// count as scales.
    Scale,
    /// A function of the scales, with no known derivative along them.
    Given,
}

/// A nearly standard Gaussian variable, with the score along it.
pub(super) struct Axis<'a> {
    pub y: Cow<'a, Column>,
    /// Times the roots of the weights.
    pub score: Cow<'a, Column>,
    /// The mean square of y plus its score.
    pub noise: f64,
    /// For an axis that is made of the first, orthogonal ones: its coefficient on each.
    pub direction: Vec<(usize, f32)>,
    /// How likely it is to matter, before any term shows that.
    pub prior: f64,
    pub part: Part,
    basis: OnceCell<Arc<Basis>>,
    cache: Option<&'a OnceLock<Arc<Basis>>>,
}

impl Axis<'_> {
    pub fn new(y: Column, score: Column, noise: f64, direction: Vec<(usize, f32)>) -> Self {
        let (y, score) = (Cow::Owned(y), Cow::Owned(score));
        Self {
            y,
            score,
            noise,
            direction,
            prior: f64::INFINITY,
            part: Part::Scale,
            basis: OnceCell::new(),
            cache: None,
        }
    }

    /// With another function of the draws in place of the bounded y.
    pub fn with_basis(self, basis: Basis) -> Self {
        Self { basis: Arc::new(basis).into(), ..self }
    }

    pub fn in_part(self, part: Part) -> Self {
        Self { part, ..self }
    }

    pub fn is_derived(&self) -> bool {
        !self.direction.is_empty()
    }
}

pub(super) struct Scope<'a> {
    pub layout: &'a Layout,
    pub axes: Vec<Axis<'a>>,
}

impl<'a> Scope<'a> {
    /// With an axis for each of `variables`.
    pub fn new(transport: &'a Transport, variables: &[usize]) -> Self {
        let axis = |&index: &usize| {
            let variable = &transport.variables[index];
            let is_shared = transport.is_shared(index);
            Axis {
                y: Cow::Borrowed(&variable.y),
                score: Cow::Borrowed(&variable.score),
                noise: variable.noise,
                direction: Vec::new(),
                prior: if is_shared { 1e-4 * (1.0 + variable.children as f64).ln() } else { 0.0 },
                part: Part::Scale,
                basis: OnceCell::new(),
                cache: (is_shared || transport.variables.len() <= MOST_CACHED).then_some(&variable.basis),
            }
        };
        Self { layout: &transport.layout, axes: variables.iter().map(axis).collect() }
    }

    /// For an integrand with this sketch, or for a product of those with these. Also each one's direction in the axes.
    pub fn around(transport: &'a Transport, sketches: &[&Sketch]) -> (Self, Vec<Vec<(usize, f32)>>) {
        let mut variables: Vec<usize> = sketches.iter().flat_map(|sketch| &sketch.variables).copied().collect();
        variables.sort_unstable();
        variables.dedup();
        let mut scope = Self::new(transport, &variables);
        let mut directions = Vec::new();
        for sketch in sketches {
            let mut direction = Vec::new();
            for &(variable, slope) in &sketch.direction {
                let parents = transport.variables[variable].parents.iter().map(|parent| (parent, 0.01));
                for (variable, share) in parents.chain([(&variable, 1.0)]) {
                    let axis = variables.binary_search(variable).into_iter();
                    axis.for_each(|axis| scope.axes[axis].prior += share * f64::from(slope * slope));
                }
                direction.extend(variables.binary_search(&variable).map(|axis| (axis, slope)));
            }
            directions.push(direction);
        }
        (scope, directions)
    }

    /// Adds the linear combination along the unit vector `direction`, unless one axis nearly is that.
    ///
    /// A function of it, such as a square or a predicted probability, then takes a few terms and not hundreds.
    pub fn add_index(&mut self, direction: &[(usize, f32)]) {
        if direction.iter().all(|(_, slope)| slope * slope < MOST_CONCENTRATION) && !direction.is_empty() {
            self.axes.push(self.combination(direction));
        }
    }

    /// Rotates the axes so that the first of the unit vector `direction` lies along it. The others turn least.
    pub fn turn_to(&mut self, direction: &[(usize, f32)]) {
        let (first, slope) = direction[0];
        let turned = self.combination(direction);
        let Axis { y, score, noise, .. } = &self.axes[first];
        let mut pivot = [Column::clone(y), Column::clone(score)];
        let pivot_noise = noise + turned.noise;
        for (pivot, turned) in pivot.iter_mut().zip([&turned.y, &turned.score]) {
            pivot.add(slope.signum().into(), turned);
        }
        for &(axis, own) in &direction[1..] {
            let share = f64::from(own * slope.signum() / (1.0 + slope.abs()));
            let old = &self.axes[axis];
            let [y, score] = [(&old.y, &pivot[0]), (&old.score, &pivot[1])].map(|(old, pivot)| {
                let mut new = Column::spare(self.layout.len());
                new.copy_from_slice(old);
                new.add(-share, pivot);
                new
            });
            let new = Axis::new(y, score, old.noise, Vec::new());
            self.axes[axis] = Axis { prior: old.prior, noise: old.noise + share * share * pivot_noise, ..new };
        }
        self.axes[first] = Axis { direction: Vec::new(), ..turned };
    }

    fn combination(&self, direction: &[(usize, f32)]) -> Axis<'a> {
        let mut y = Column::zeros(self.layout.len());
        let mut score = Column::zeros(self.layout.len());
        let parts = || direction.iter().map(|&(axis, slope)| (f64::from(slope), &self.axes[axis]));
        add_columns(parts().map(|(slope, axis)| (slope, &**axis.y)), &mut y);
        add_columns(parts().map(|(slope, axis)| (slope, &**axis.score)), &mut score);
        let noise = parts().map(|(slope, axis)| slope * slope * axis.noise).sum();
        Axis::new(y, score, noise, direction.into())
    }

    pub fn basis(&self, axis: usize) -> &Basis {
        let Axis { y, basis, cache, .. } = &self.axes[axis];
        let new = || Arc::new(Basis::bounded(y, TUNING.variable_bound));
        basis.get_or_init(|| cache.map_or_else(new, |cache| cache.get_or_init(new).clone()))
    }

    /// The derivative of one axis along another.
    fn overlap(&self, one: usize, other: usize) -> f32 {
        let along = |axis: usize, plain: usize| match self.axes[axis].is_derived() {
            true => self.axes[axis].direction.iter().find(|(own, _)| *own == plain).map_or(0.0, |&(_, slope)| slope),
            false => f32::from(axis == plain),
        };
        match self.axes[one].is_derived() {
            true if one == other => self.axes[one].direction.iter().map(|(_, slope)| slope * slope).sum(),
            true => self.axes[one].direction.iter().map(|&(plain, slope)| slope * along(other, plain)).sum(),
            false => along(other, one),
        }
    }

    /// The product of Hermite polynomials, times `weights`. One variable alone is not bounded.
    pub fn value<'s>(&'s self, monomial: Monomial, weights: &'s [f32]) -> Product<'s> {
        match monomial.factors().next() {
            Some((axis, _)) if monomial.degree() == 1 => Product::of(weights).times(&self.axes[axis].y),
            _ => Product::of(weights).times_hermite(monomial, |axis| self.basis(axis)),
        }
    }

    /// −(∂φ + φt) along the monomial's least noisy axis, for φ the monomial over that axis; weighted.
    ///
    /// It has mean zero, and for an exact Gaussian it is the monomial itself.
    pub fn control(&self, monomial: Monomial) -> Formula<'_> {
        let axes = monomial.factors().map(|(axis, _)| axis);
        let by_merit = |a: &Axis<'_>, b: &Axis<'_>| a.part.cmp(&b.part).then(a.noise.total_cmp(&b.noise));
        let Some(lead) = axes.min_by(|&a, &b| by_merit(&self.axes[a], &self.axes[b])) else {
            return Product::of(&self.layout.roots).into();
        };
        let field = monomial.over(lead);
        let basis = |axis| self.basis(axis);
        let mut products = vec![Product::of(&self.axes[lead].score).scaled(-1.0).times_hermite(field, basis)];
        for (axis, _) in field.factors() {
            let overlap = self.overlap(lead, axis);
            if overlap != 0.0 {
                products.push(Product::of(&self.layout.roots).scaled(-overlap).times_derivative(field, axis, basis));
            }
        }
        Formula(products)
    }
}
