//! Fitting one coordinate's conditional to its score, and changing the variable.
//!
//! Each parameter of the [shape](super::shape) is a sparse polynomial in the coordinates that are still left. A round
//! takes one Gauss–Newton step on the Fisher divergence, in which it also tries the products of its terms with one more
//! variable.

mod start;

use super::shape::{ByRole, Misfit, ROLES, Role};
use super::terms::{Candidates, Eliminated, Fitted, Input, Term};
use crate::simd::{inner_product, lanewise};
use crate::sparse::{
    Column, FOLDS, Formula, Gram, Growth, Monomial, Product, Schedule, Selection, inner_products, strongest,
    variance_ratios, winsorised,
};

/// The steps that are tried, as shares of the Gauss–Newton step.
const STEPS: [f64; 4] = [1.0, 0.5, 0.2, 0.05];
/// The terms whose products are tried.
const MOST_EXTENDED: usize = 32;
/// The rounds that try the whole pool. The second finds the terms that the first one's error in σ hid.
const POOLED_ROUNDS: usize = 2;
/// A fit whose misfit is so many times larger on new draws is wild on some of them.
const WILD: f64 = 4.0;
/// The share of the misfit that a new unbounded term must remove. Unless it is nearly exact, it is wild in the tails.
const UNBOUNDED_SHARE: f64 = 0.3;
/// The highest degree in each role. Shapes are harder to learn than locations.
const HIGHEST_DEGREES: [usize; 4] = [5, 4, 3, 2];

/// A coordinate with its present score, and the coordinates that may be its parents.
pub(super) struct Conditional<'a> {
    pub x: &'a [f32],
    pub score: &'a [f32],
    pub candidates: Candidates<'a>,
    /// The terms of its [pool](super::pool), if it has one.
    pub pool: &'a [Term],
    /// The factor on the evidence needed of a term that brings a new parent.
    pub new_parent: f64,
}

struct Model {
    terms: Vec<Term>,
    coefficients: Vec<f64>,
}

impl Conditional<'_> {
    /// Stops at a mean squared misfit of `enough`.
    pub fn eliminate(&self, growth: Growth, enough: f64) -> (Fitted, Eliminated) {
        let with_result = |fitted: Fitted| {
            let eliminated = fitted.forward(self.candidates, self.x, self.score);
            (fitted, eliminated)
        };
        let (fitted, eliminated) = with_result(self.fit(growth, enough));
        let columns = eliminated.updates.iter().map(|(_, update)| update).chain([&eliminated.y, &eliminated.score]);
        if columns.into_iter().all(Column::is_moderate) { (fitted, eliminated) } else { with_result(Fitted::default()) }
    }

    fn fit(&self, growth: Growth, enough: f64) -> Fitted {
        let mut schedule = Schedule::new(self.candidates.layout, growth);
        let mut model =
            if self.pool.is_empty() { self.linear_model(&schedule) } else { self.pooled_model(&mut schedule) };
        let (mut misfit, mut earlier) = (self.misfit(&model, schedule.tier().len), Vec::new());
        loop {
            let tier = schedule.tier();
            if misfit.residual.len() < tier.len {
                (model, misfit) =
                    self.carried_over(model, std::mem::take(&mut earlier), misfit.mean_square(), tier.len);
            }
            let loss = inner_product(&misfit.residual, &misfit.residual);
            schedule.is_close_enough |= loss < enough * tier.weight;
            let mut tried = [&model.terms[..], &self.hinted_terms(&model, &misfit, &schedule)].concat();
            let hinted = model.terms.len()..tried.len();
            if schedule.rounds() < POOLED_ROUNDS && !schedule.is_close_enough {
                tried.extend(Vec::from_iter(self.pool.iter().filter(|term| !tried.contains(term))));
            }
            let mut formulas: Vec<Formula<'_>> = tried.iter().map(|term| self.slope(term, &misfit).into()).collect();
            formulas.push(Product::of(&misfit.residual).into());
            let folds = schedule.has_all_draws().then(|| Gram::by_fold(&formulas, self.candidates.layout));
            let gram = folds.as_ref().map_or_else(|| Gram::of(&formulas, tier.len), Gram::sum);
            let new = &formulas[hinted.start..tried.len()];
            let mut variance_ratios = variance_ratios(new, &misfit.residual, tier.weight);
            for (variance_ratio, term) in variance_ratios.iter_mut().zip(&tried[hinted]) {
                *variance_ratio *= if model.has_parents_of(term) { 1.0 } else { self.new_parent };
                if term.monomial.degree() == 1 && term.inputs().all(|input| matches!(input, Input::Linear(_))) {
                    *variance_ratio = (UNBOUNDED_SHARE / schedule.least_share()).max(1.0);
                }
            }
            let step = gram.select_with(&variance_ratios, schedule.least_share(), schedule.most_terms());

            let improved = self.search_line(&model, &tried, &step, &misfit);
            let share = improved.as_ref().map_or(1.0, |improved| improved.loss / loss);
            // The first round has not tried the shapes, so it shows no stall.
            let share = if schedule.rounds() == 0 { 0.0 } else { share };
            if let (true, Some(folds)) = (schedule.ends_after(share), folds) {
                // A step that failed in full is no guide to the folds' own optima either.
                let length = improved.map_or(0.0, |improved| improved.length);
                return model.cross_fitted(&tried, &step.terms, &Gram::cross_fit(&folds, &step), length);
            }
            if let Some(improved) = improved {
                earlier.push(std::mem::replace(&mut model, improved.model));
                misfit = improved.misfit;
            }
        }
    }

    /// The `model` on a larger tier of `len` slots. If it is wild there, beside the misfit that is `expected`, the
    /// `earlier` ones are tried, since Gauss–Newton steps would be spent on the few draws that it misses.
    fn carried_over(&self, mut model: Model, mut earlier: Vec<Model>, expected: f64, len: usize) -> (Model, Misfit) {
        let mut misfit = self.misfit(&model, len);
        while let Some(other) = earlier.pop().filter(|_| misfit.mean_square() > WILD * expected) {
            let own = self.misfit(&other, len);
            if own.mean_square() < misfit.mean_square() {
                (model, misfit) = (other, own);
            }
        }
        (model, misfit)
    }

    fn slope<'m>(&'m self, term: &Term, misfit: &'m Misfit) -> Product<'m> {
        Product::of(&misfit.slopes[term.role as usize])
            .times_hermite(term.monomial, |variable| self.candidates.basis(variable))
    }

    fn misfit(&self, model: &Model, len: usize) -> Misfit {
        let mut parameters: ByRole = ROLES.map(|_| Column::zeros(len));
        for (term, &coefficient) in model.terms.iter().zip(&model.coefficients) {
            self.candidates.feature(term).add_to(coefficient, &mut parameters[term.role as usize]);
        }
        Misfit::new(self.x, self.score, &self.candidates.layout.roots, &parameters)
    }

    /// The constant shapes, and the products of a term and a variable that the residual hints at.
    fn hinted_terms(&self, model: &Model, misfit: &Misfit, schedule: &Schedule<'_>) -> Vec<Term> {
        let room = schedule.room(model.terms.len());
        if room == 0 {
            return Vec::new();
        }
        let tier = schedule.tier();
        let constants = ROLES.map(|role| Term { role, monomial: Monomial::ONE });
        let sizes = model.terms.iter().zip(&model.coefficients).map(|(&term, coefficient)| (coefficient.abs(), term));
        let can_grow = |(_, term): &(f64, Term)| term.monomial.degree() < HIGHEST_DEGREES[term.role as usize];
        let ranked = constants.map(|term| (f64::INFINITY, term)).into_iter().chain(sizes).filter(can_grow);
        let extended = strongest(ranked.collect(), MOST_EXTENDED);

        let residual = winsorised(&misfit.residual, tier.weight);
        let pull = |term: &Term| Formula::from(self.slope(term, misfit).times(&residual)).column(tier.len);
        let pulls: Vec<Column> = extended.iter().map(pull).collect();
        let variables: Vec<&[f32]> = self.candidates.parents.iter().map(|parent| parent.warped.power(1)).collect();
        let sums = inner_products(&pulls.iter().map(|pull| &**pull).collect::<Vec<_>>(), &variables, tier.len);
        let mut hints: Vec<_> = constants.map(|term| (f64::INFINITY, term)).into();
        for (index, (term, pull)) in extended.iter().zip(&pulls).enumerate() {
            let noise = inner_product(pull, pull) * tier.weight / tier.effective;
            for (k, sum) in sums[index * variables.len()..][..variables.len()].iter().enumerate() {
                let hint = sum * sum / noise;
                let product =
                    term.monomial.times(Input::Warped(k).variable()).filter(|_| hint > schedule.growth.least_hint);
                hints.extend(product.map(|monomial| (hint, Term { monomial, ..*term })));
            }
        }
        // In a centred hierarchy m and log σ are exactly linear, however far out. A warped term would hide that.
        for term in model
            .terms
            .iter()
            .filter(|term| term.monomial.degree() == 1 && matches!(term.role, Role::Mean | Role::Scale))
        {
            let linear = term.inputs().map(|input| Monomial::of(Input::Linear(input.candidate()).variable()));
            hints.extend(linear.map(|monomial| (f64::INFINITY, Term { monomial, ..*term })));
        }
        hints.retain(|(_, term)| !model.terms.contains(term));
        // A scale that varies looks like heavy tails, until a round has fitted it.
        hints.retain(|(_, term)| schedule.rounds() > 0 || matches!(term.role, Role::Mean | Role::Scale));
        strongest(hints, room)
    }

    fn search_line(&self, model: &Model, tried: &[Term], step: &Selection, before: &Misfit) -> Option<Improved> {
        let len = before.residual.len();
        let loss_before = inner_product(&before.residual, &before.residual);
        STEPS.into_iter().find_map(|length| {
            let model = model.moved(tried, step, length);
            let misfit = self.misfit(&model, len);
            // Both are measured with the σ from before the step, so that shrinking σ is no way to win.
            let mut rescaled = Column::spare(len);
            let (out, residual) = (&mut *rescaled, &*misfit.residual);
            let (new, old) = (&*misfit.inverse_sigma, &*before.inverse_sigma);
            lanewise!(len, |at| at.set(out, at.get(residual) * at.get(new) / at.get(old)));
            let loss = inner_product(&rescaled, &rescaled);
            // At the optimum, rounding decides which is lower.
            (loss <= 1.001 * loss_before + 1e-10 * len as f64).then_some(Improved { model, misfit, loss, length })
        })
    }
}

struct Improved {
    model: Model,
    misfit: Misfit,
    loss: f64,
    length: f64,
}

impl Model {
    fn has_parents_of(&self, term: &Term) -> bool {
        let is_parent = |k: usize| self.terms.iter().any(|own| own.inputs().any(|input| input.candidate() == k));
        term.inputs().all(|input| is_parent(input.candidate()))
    }

    /// After a share `length` of the `step`. The `tried` terms start with this model's.
    fn moved(&self, tried: &[Term], step: &Selection, length: f64) -> Self {
        let mut moved = Self { terms: self.terms.clone(), coefficients: self.coefficients.clone() };
        for (&chosen, change) in step.terms.iter().zip(&step.coefficients) {
            if chosen < self.terms.len() {
                moved.coefficients[chosen] += length * change;
            } else {
                moved.terms.push(tried[chosen]);
                moved.coefficients.push(length * change);
            }
        }
        moved
    }

    /// After a share `length` of each fold's own `steps` in the `chosen` ones of the `tried` terms.
    fn cross_fitted(mut self, tried: &[Term], chosen: &[usize], steps: &[[f64; FOLDS]], length: f64) -> Fitted {
        let known = self.terms.len();
        let mut coefficients: Vec<_> = self.coefficients.iter().map(|&coefficient| [coefficient; FOLDS]).collect();
        for (&chosen, steps) in chosen.iter().zip(steps).filter(|_| length > 0.0) {
            if chosen < known {
                coefficients[chosen] = steps.map(|step| self.coefficients[chosen] + length * step);
            } else {
                self.terms.push(tried[chosen]);
                coefficients.push(steps.map(|step| length * step));
            }
        }
        Fitted { terms: self.terms, coefficients }
    }
}

#[cfg(test)]
mod tests;
