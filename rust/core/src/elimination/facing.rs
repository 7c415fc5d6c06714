//! Axes that face an integrand at every draw, where a block says how it loads on the effects.
//!
//! The effects' variables are reflected, by an amount that depends on the scales, so that one of them is the integrand's
//! own distance from its conditional mean. Its conditional mean and sd join the axes too. Its square and its events then
//! take a few terms, and what is left is a function of the scales alone.

use super::expansion::Expanded;
use super::scope::{Axis, Part, Scope};
use super::sketch::Sketch;
use super::totals::Reduced;
use crate::simd::{inner_product, lanewise};
use crate::sparse::{Basis, Column, Gram, Layout, Monomial};
use crate::transport::{Conditioned, Transport};

/// The share of an integrand's linear part that the effects must have, for its moments and for its events.
///
/// With less, an event is nearly one of the scales, and is better crossed along them.
pub(super) const LEAST_FOR_MOMENTS: f32 = 0.02;
pub(super) const LEAST_FOR_EVENTS: f32 = 0.2;

pub(super) struct Facing<'a> {
    pub scope: Scope<'a>,
    /// The axis that faces the integrand, and the scales that it is linear in.
    pub linear: Vec<usize>,
}

impl<'a> Facing<'a> {
    /// For an integrand with this `sketch`, if the effects have at least this share of it.
    pub fn new(transport: &'a Transport, sketch: &Sketch, least_share: f32) -> Option<Self> {
        let loadings = transport.loadings.as_ref().filter(|_| sketch.variables.len() == transport.variables.len())?;
        let (effects, scales): (Vec<(usize, f32)>, Vec<_>) =
            sketch.direction.iter().partition(|(variable, _)| loadings.effects.contains(variable));
        let share = effects.iter().map(|(_, slope)| slope * slope).sum::<f32>();
        let Conditioned { mean, sd, direction } =
            (share >= least_share).then(|| loadings.condition(&sketch.combination)).flatten()?;
        let (mut scope, first) = (Scope::around(transport, &[sketch]).0, effects[0].0);
        reflect(&mut scope, loadings.effects.iter().copied().zip(&direction).collect(), first);
        if share < 1.0 - LEAST_FOR_MOMENTS {
            scope.add_index(&Vec::from_iter(scales.iter().map(|&(axis, slope)| (axis, slope / (1.0 - share).sqrt()))));
        }
        let linear = [first].into_iter().chain(scales.iter().map(|&(axis, _)| axis)).collect();
        scope.axes.extend([mean, sd].map(|column| given(column, &transport.layout)));
        Some(Self { scope, linear })
    }
}

/// Reflects the effects' axes at each draw, so that the `first` lies along the unit vector `direction` (Householder, 1958).
fn reflect(scope: &mut Scope<'_>, direction: Vec<(usize, &Column)>, first: usize) {
    let len = scope.layout.len();
    let (mut turned, mut noise) = ([Column::zeros(len), Column::zeros(len)], 0.0);
    for &(axis, slopes) in &direction {
        let old = &scope.axes[axis];
        let ([y_sum, score_sum], [y, score, slopes]) =
            (turned.each_mut().map(|own| &mut **own), [&*old.y, &*old.score, slopes].map(|own| &**own));
        lanewise!(len, |at| {
            at.set(y_sum, at.get(y_sum) + at.get(slopes) * at.get(y));
            at.set(score_sum, at.get(score_sum) + at.get(slopes) * at.get(score));
        });
        noise += old.noise * inner_product(slopes, slopes) / len as f64;
    }
    let Some(&(_, slopes)) = direction.iter().find(|&&(axis, _)| axis == first) else { return };
    let Axis { y, score, .. } = &scope.axes[first];
    let mut pivots = [Column::clone(y), Column::clone(score)];
    for (pivot, turned) in pivots.iter_mut().zip(&turned) {
        let (pivot, turned, slopes) = (&mut **pivot, &**turned, &**slopes);
        lanewise!(len, |at| {
            let slope = at.get(slopes);
            at.set(pivot, slope.sign().mul_add(at.get(pivot), at.get(turned)) / (slope.abs() + 1.0));
        });
    }
    for &(axis, slopes) in direction.iter().filter(|&&(axis, _)| axis != first) {
        let old = &scope.axes[axis];
        let mut new = [Column::spare(len), Column::spare(len)];
        for ((column, old), pivot) in new.iter_mut().zip([&old.y, &old.score]).zip(&pivots) {
            let (column, old, pivot, slopes) = (&mut **column, &***old, &**pivot, &**slopes);
            lanewise!(len, |at| at.set(column, at.get(old) - at.get(slopes) * at.get(pivot)));
        }
        let ([y, score], prior) = (new, old.prior);
        scope.axes[axis] = Axis::new(y, score, old.noise, Vec::new()).in_part(Part::Effect);
        scope.axes[axis].prior = prior;
    }
    let [y, score] = turned;
    scope.axes[first] = Axis::new(y, score, noise, Vec::new()).in_part(Part::Effect);
}

/// A standardised function of the scales. It is not bounded, since its products with the effects are exact however far out.
fn given(mut column: Column, layout: &Layout) -> Axis<'static> {
    let (mean, variance) = (layout.mean(&column) as f32, layout.variance(&layout.weighted(&column)));
    let factor = variance.max(1e-12).sqrt().recip() as f32;
    column.iter_mut().for_each(|entry| *entry = (*entry - mean) * factor);
    let basis = Basis::new(column.clone(), Column::zeros(0));
    Axis::new(column, Column::zeros(0), f64::INFINITY, Vec::new()).with_basis(basis).in_part(Part::Given)
}

impl Scope<'_> {
    /// Whether some field's control stands for this `monomial`.
    pub(super) fn has_control(&self, monomial: Monomial) -> bool {
        self.has_effect(monomial) || monomial.factors().all(|(axis, _)| self.axes[axis].part != Part::Given)
    }

    /// Whether its control has mean zero at any value of the scales, and so wherever the chains left those.
    pub(super) fn has_effect(&self, monomial: Monomial) -> bool {
        monomial.factors().any(|(axis, _)| self.axes[axis].part == Part::Effect)
    }

    /// The powers of a few scales' functions are nearly collinear, as those of independent variables are not.
    pub(super) fn steadied(&self, gram: Gram) -> Gram {
        if self.axes.iter().any(|axis| axis.part == Part::Given) { gram.damped() } else { gram }
    }

    /// A weighted `target` less the controls of its expansion, and less only those of the effects.
    pub(super) fn reduce(&self, target: &[f32], expanded: &Expanded<'_>) -> (Reduced, Column) {
        let (mut control, mut conditional) = (expanded.held_out(|_| true), Column::copy_of(target));
        if expanded.trust_in_effects == 0.0 {
            return (Reduced::new(self.layout, target, Some((&control, expanded.trust))), conditional);
        }
        let of_effects = expanded.held_out(|term| self.has_effect(term));
        conditional.add(-expanded.trust_in_effects, &of_effects);
        control.iter_mut().for_each(|entry| *entry *= expanded.trust as f32);
        control.add(expanded.trust_in_effects - expanded.trust, &of_effects);
        let is_tame = self.layout.variance(&conditional) < self.layout.variance(target);
        let reduced = Reduced::new(self.layout, target, Some((&control, 1.0)));
        (reduced, if is_tame { conditional } else { Column::copy_of(target) })
    }
}
