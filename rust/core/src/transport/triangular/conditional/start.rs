//! The Gaussian that a conditional's rounds start from.

use super::{Conditional, Model};
use crate::sparse::{Column, Formula, Gram, Monomial, Product, Schedule};
use crate::transport::triangular::parent::Parent;
use crate::transport::triangular::shape::{Misfit, Role};
use crate::transport::triangular::terms::{Input, Term};

/// The factor on the evidence needed of a first term, which may only stand in for a product that is still to come.
const FIRST_TERM: f64 = 3.0;
/// E ln |z| for a standard Gaussian z.
const MEAN_LOG_SIZE: f32 = -0.635;

impl Conditional<'_> {
    /// A Gaussian with a constant variance, from the regression of the score on the coordinates.
    pub(super) fn linear_model(&self, schedule: &Schedule<'_>) -> Model {
        let roots = Product::of(&self.candidates.layout.roots);
        let inputs_of = |(k, parent): (usize, &&Parent)| {
            parent.bend.map(|_| Input::Warped(k)).into_iter().chain([Input::Linear(k)]).map(Input::variable)
        };
        let variables: Vec<usize> = self.candidates.parents.iter().enumerate().flat_map(inputs_of).collect();
        let mut formulas: Vec<Formula<'_>> = vec![roots.into(), roots.times(self.x).into()];
        formulas.extend(variables.iter().map(|&variable| roots.times(self.candidates.basis(variable).power(1)).into()));
        formulas.push(roots.times(self.score).into());
        let fit = Gram::of(&formulas, schedule.tier().len).select(
            2,
            FIRST_TERM * schedule.least_share(),
            schedule.most_terms(),
        );

        let constant = |role| Term { role, monomial: Monomial::ONE };
        let mut model = Model { terms: vec![constant(Role::Mean), constant(Role::Scale)], coefficients: vec![0.0; 2] };
        // No conditional is much wider than the marginal, so any other slope comes from a few wild scores.
        let precision = if fit.terms.starts_with(&[0, 1]) { -fit.coefficients[1] } else { 0.0 };
        if precision > 0.2 && fit.coefficients.iter().all(|coefficient| coefficient.is_finite()) {
            model.coefficients = vec![fit.coefficients[0] / precision, -precision.ln() / 2.0];
            for (&chosen, coefficient) in fit.terms.iter().zip(&fit.coefficients).skip(2) {
                model.terms.push(Term { role: Role::Mean, monomial: Monomial::of(variables[chosen - 2]) });
                model.coefficients.push(coefficient / precision);
            }
        }
        model
    }

    /// One from the terms of the pool, on all draws.
    ///
    /// Its score has the sd 1/σ, so σ shows in the score's size before anything is known of the mean.
    pub(super) fn pooled_model(&self, schedule: &mut Schedule<'_>) -> Model {
        schedule.skip_to_all_draws();
        let (layout, mut model) = (self.candidates.layout, Model { terms: Vec::new(), coefficients: Vec::new() });
        let extend = |model: &mut Model, role: Role, carrier: &[f32], response: &[f32]| {
            let mut terms = vec![Term { role, monomial: Monomial::ONE }];
            terms.extend(self.pool.iter().filter(|term| term.role == role));
            let column = |term: &Term| Product::of(carrier).times_hermite(term.monomial, |k| self.candidates.basis(k));
            let formulas = Vec::from_iter(terms.iter().map(column).chain([Product::of(response)]).map(Formula::from));
            let fit = Gram::of(&formulas, layout.len()).select(1, schedule.least_share(), schedule.most_terms());
            model.terms.extend(fit.terms.iter().map(|&chosen| terms[chosen]));
            model.coefficients.extend(fit.coefficients);
        };
        let mut log_sigmas = Column::copy_of(self.score);
        log_sigmas.iter_mut().for_each(|entry| *entry = MEAN_LOG_SIZE - entry.abs().max(1e-6).ln());
        extend(&mut model, Role::Scale, &layout.roots, &layout.weighted(&log_sigmas));
        let Misfit { residual, slopes, .. } = self.misfit(&model, layout.len());
        extend(&mut model, Role::Mean, &slopes[Role::Mean as usize], &residual);
        model
    }
}
