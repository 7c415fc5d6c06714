//! An integrand as a sparse sum of Hermite polynomials, or of their controls, grown by forward selection.

use std::collections::BTreeMap;

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use super::TUNING;
use super::design::Design;
use super::scope::Scope;
use crate::simd::{Cursor, inner_product};
use crate::sparse::{
    Column, FOLDS, Formula, Gram, Growth, Monomial, Schedule, Selection, Tier, inner_products, strongest,
    variance_ratio, winsorised,
};

/// The terms whose products are tried, and the axes that they are multiplied by.
const MOST_EXTENDED: usize = 32;
const MOST_MULTIPLIERS: usize = 24;
/// The products of so many of the strongest axes are tried even if they have no linear term, as in a square.
const ALWAYS_EXTENDED: usize = 6;

/// What stands for each monomial.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Controls,
    /// The polynomial itself.
    Values,
}

/// How far an expansion should go.
#[derive(Clone, Copy)]
pub(super) struct Aim {
    pub growth: Growth,
    /// That of the plain series, if the target is already a reduced one.
    pub variance: Option<f64>,
    /// The share of the variance at which it stops growing.
    pub negligible_share: f64,
    /// Below this share, it seeks terms only on the first tier.
    pub ample_share: f64,
    /// The share that another fit leaves. It stops growing once it cannot catch up with that.
    pub rival_share: f64,
}

pub(super) struct Expansion<'s, 'a> {
    scope: &'s Scope<'a>,
    /// Weighted.
    target: &'s [f32],
    form: Form,
    /// The first is the constant.
    terms: Vec<Monomial>,
    coefficients: Vec<f64>,
    design: Design<'s>,
}

/// A finished expansion.
pub(super) struct Expanded<'s> {
    /// The first is the constant.
    pub terms: Vec<Monomial>,
    /// For each term and fold, the coefficient that the other folds gave.
    pub coefficients: Vec<[f64; FOLDS]>,
    /// The share of it that may be used.
    pub trust: f64,
    /// The same for its terms with [an effect](Scope::has_effect), or zero if it has none.
    pub trust_in_effects: f64,
    design: Design<'s>,
}

impl<'s, 'a> Expansion<'s, 'a> {
    fn new(scope: &'s Scope<'a>, target: &'s [f32], form: Form) -> Self {
        let mean = inner_product(target, &scope.layout.roots) / scope.layout.last().weight;
        let design = Design::new(scope.layout, form.of(scope, Monomial::ONE));
        Self { scope, target, form, terms: vec![Monomial::ONE], coefficients: vec![mean], design }
    }

    /// The axes that enter linearly, with their coefficients, from the first tier.
    ///
    /// `None` if a round takes all that it tries, or if many hint at slopes that are too small for that tier to show.
    pub fn linear(scope: &'s Scope<'a>, target: &'s [f32], form: Form, growth: Growth) -> Option<Vec<(usize, f64)>> {
        let mut expansion = Self::new(scope, target, form);
        let schedule = Schedule::new(scope.layout, growth);
        let tier = schedule.tier();
        for _ in 0..3 {
            let residual = expansion.residual(tier);
            let mut hints = expansion.linear_hints(&expansion.pull(&residual, tier), tier);
            hints.retain(|(hint, term)| *hint > growth.least_hint && !expansion.terms.contains(term));
            let is_crowded = hints.len() > 2 * growth.candidates;
            let tried = strongest(hints, schedule.room(expansion.terms.len()));
            let gram = expansion.trial(&tried, &residual);
            let step = gram.select(expansion.terms.len(), schedule.least_share(), schedule.most_terms());
            let has_stalled = step.loss > growth.stall * gram.loss();
            if step.terms.len() == expansion.terms.len() + growth.candidates || (has_stalled && is_crowded) {
                return None;
            }
            expansion.take(&tried, &step);
            if has_stalled {
                break;
            }
        }
        let slopes = expansion.terms.iter().zip(expansion.coefficients);
        Some(slopes.flat_map(|(term, slope)| term.factors().map(move |(axis, _)| (axis, slope))).collect())
    }

    /// Starts from the linear terms of these `axes`.
    pub fn fit(scope: &'s Scope<'a>, target: &'s [f32], form: Form, axes: &[usize], aim: Aim) -> Expanded<'s> {
        let mut expansion = Self::new(scope, target, form);
        let mut schedule = Schedule::new(scope.layout, aim.growth);
        let own = inner_product(target, target) / scope.layout.last().weight - expansion.coefficients[0].powi(2);
        let variance = aim.variance.unwrap_or(own);
        if !axes.is_empty() {
            let tried: Vec<Monomial> = axes.iter().copied().map(Monomial::of).collect();
            let residual = expansion.residual(schedule.tier());
            let gram = expansion.trial(&tried, &residual);
            expansion.take(&tried, &gram.select(1, schedule.least_share(), schedule.most_terms()));
        }
        loop {
            let tier = schedule.tier();
            let residual = expansion.residual(tier);
            let left = inner_product(&residual, &residual) / tier.weight;
            schedule.is_close_enough |= left <= aim.negligible_share * variance;
            let is_poor = left > TUNING.poor_share * variance;
            schedule.growth.stall = if is_poor { TUNING.patient_stall.max(aim.growth.stall) } else { aim.growth.stall };
            let tried = expansion.candidates(&residual, &schedule);
            let gram = scope.steadied(expansion.trial(&tried, &residual));
            let places = expansion.terms.len()..expansion.terms.len() + tried.len();
            let ratios: Vec<f64> =
                places.map(|k| variance_ratio(expansion.design.column(k), &residual, left)).collect();
            let step = gram.select_with(&ratios, schedule.least_share(), schedule.most_terms());
            let (kept, share) = (step.loss / gram.loss(), step.loss / tier.weight / variance);
            schedule.is_close_enough |= kept > schedule.growth.stall && share < aim.ample_share;
            schedule.is_close_enough |= share * kept.powi(TUNING.hoped_rounds) > TUNING.hopeless_lag * aim.rival_share;
            if schedule.ends_after(kept) {
                let trust = if form == Form::Controls { trust(&gram, &step.terms, tier) } else { 1.0 };
                let all = [&expansion.terms[..], &tried].concat();
                let effects = Vec::from_iter(step.terms.iter().copied().filter(|&k| scope.has_effect(all[k])));
                let trust_in_effects = if effects.is_empty() { 0.0 } else { self::trust(&gram, &effects, tier) };
                return Expanded { trust, trust_in_effects, ..expansion.cross_fitted(&tried, &step) };
            }
            expansion.take(&tried, &step);
        }
    }

    /// Of the terms, those that are `tried`, and the `residual`.
    fn trial(&mut self, tried: &[Monomial], residual: &[f32]) -> Gram {
        let (form, scope) = (self.form, self.scope);
        self.design.trial(tried.iter().map(|&term| form.of(scope, term)), residual)
    }

    fn residual(&mut self, tier: Tier) -> Column {
        self.design.reach(tier);
        self.design.residual(self.target, &self.coefficients)
    }

    /// What an unweighted column is multiplied by, to see whether it would help.
    fn pull(&self, residual: &[f32], tier: Tier) -> Column {
        self.scope.layout.weighted(&winsorised(residual, tier.weight))
    }

    fn linear_hints(&self, pull: &[f32], tier: Tier) -> Vec<(f64, Monomial)> {
        let axes = self.scope.axes.iter().take_while(|axis| !axis.is_derived());
        let sums = inner_products(&axes.map(|axis| &**axis.y).collect::<Vec<_>>(), &[pull], tier.len);
        let noise = inner_product(pull, pull) * tier.weight / tier.effective;
        sums.iter().enumerate().map(|(axis, sum)| (sum * sum / noise, Monomial::of(axis))).collect()
    }

    /// Any axis alone, and the products of a term and an axis, as far as the residual hints at them.
    fn candidates(&self, residual: &[f32], schedule: &Schedule<'_>) -> Vec<Monomial> {
        let room = schedule.room(self.terms.len());
        if room == 0 {
            return Vec::new();
        }
        let tier = schedule.tier();
        let multipliers = self.multipliers();
        let sizes = self.terms.iter().zip(&self.coefficients).skip(1).map(|(&term, slope)| (slope.abs(), term));
        let always = multipliers.iter().take(ALWAYS_EXTENDED).map(|&axis| (f64::INFINITY, Monomial::of(axis)));
        let can_grow = |(_, term): &(f64, Monomial)| term.degree() < Monomial::HIGHEST_DEGREE;
        let extended = strongest(always.chain(sizes).filter(can_grow).collect(), MOST_EXTENDED);

        let pull = self.pull(residual, tier);
        let pull_on = |&term: &Monomial| Formula::from(self.scope.value(term, &pull)).column(tier.len);
        let pulls: Vec<Column> = extended.iter().map(pull_on).collect();
        let variables: Vec<&[f32]> = multipliers.iter().map(|&axis| self.scope.basis(axis).power(1)).collect();
        let sums = inner_products(&pulls.iter().map(|pull| &**pull).collect::<Vec<_>>(), &variables, tier.len);
        let mut hints = self.linear_hints(&pull, tier);
        for ((term, pull), sums) in extended.iter().zip(&pulls).zip(sums.chunks(multipliers.len().max(1))) {
            let noise = inner_product(pull, pull) * tier.weight / tier.effective;
            for (&axis, sum) in multipliers.iter().zip(sums) {
                let hint = sum * sum / noise / (1 + term.power_of(axis)) as f64;
                hints.extend(
                    (hint > schedule.growth.least_hint).then(|| term.times(axis)).flatten().map(|term| (hint, term)),
                );
            }
        }
        hints.retain(|(hint, term)| *hint > schedule.growth.least_hint && !self.terms.contains(term));
        hints.retain(|&(_, term)| self.form == Form::Values || self.scope.has_control(term));
        strongest(hints, room)
    }

    /// The axes that matter most so far, the strongest first.
    fn multipliers(&self) -> Vec<usize> {
        let total: f64 = self.coefficients[1..].iter().map(|slope| slope * slope).sum();
        let mut strengths: Vec<(f64, usize)> = self.scope.axes.iter().map(|axis| axis.prior).zip(0..).collect();
        for (term, slope) in self.terms.iter().zip(&self.coefficients) {
            term.factors().for_each(|(axis, _)| strengths[axis].0 += slope * slope / (total + 1e-300));
        }
        if strengths.len() > MOST_MULTIPLIERS {
            strengths.retain(|&(strength, _)| strength > 0.0);
        }
        strongest(strengths, MOST_MULTIPLIERS)
    }

    /// Takes the `step` of a trial with these further terms. Returns each of its terms' place among those that stay.
    fn take(&mut self, tried: &[Monomial], step: &Selection) -> Vec<usize> {
        let known = self.terms.len();
        let mut chosen: Vec<usize> = step.terms.iter().copied().filter(|&term| term >= known).collect();
        chosen.sort_unstable();
        self.design.keep(known, &chosen);
        self.terms.extend(chosen.iter().map(|term| tried[term - known]));
        self.coefficients.resize(self.terms.len(), 0.0);
        let place = |&term: &usize| chosen.binary_search(&term).map_or(term, |rank| known + rank);
        let places: Vec<usize> = step.terms.iter().map(place).collect();
        places.iter().zip(&step.coefficients).for_each(|(&place, change)| self.coefficients[place] += change);
        places
    }

    fn cross_fitted(mut self, tried: &[Monomial], step: &Selection) -> Expanded<'s> {
        let changes = Gram::cross_fit(&self.design.folds().map(|own| self.scope.steadied(own)), step);
        let mut coefficients: Vec<_> = self.coefficients.iter().map(|&coefficient| [coefficient; FOLDS]).collect();
        let places = self.take(tried, step);
        coefficients.resize(self.terms.len(), [0.0; FOLDS]);
        for (place, changes) in places.into_iter().zip(changes) {
            coefficients[place] = changes.map(|change| coefficients[place][0] + change);
        }
        Expanded { terms: self.terms, coefficients, trust: 1.0, trust_in_effects: 0.0, design: self.design }
    }
}

/// One, unless some mixture of the controls is nearly constant on the draws.
///
/// Such a mixture has its mean of zero only through a tail that the draws missed. It can then move the estimate anywhere,
/// and no residual shows that. It inflates the variance of the constant's coefficient, which chance hardly does.
fn trust(gram: &Gram, terms: &[usize], tier: Tier) -> f64 {
    /// By chance the inflation exceeds one by about the terms over the draws, and by a little more in a slow direction.
    const BY_CHANCE: f64 = 3.0;
    const SLOW_DIRECTION: f64 = 0.08;
    /// The further excess at which no trust is left.
    const HOPELESS: f64 = 0.25;
    let excess = gram.inflation(terms) - 1.0 - BY_CHANCE * terms.len() as f64 / tier.effective - SLOW_DIRECTION;
    if excess > 0.0 { (1.0 - excess / HOPELESS).max(0.0) } else { 1.0 }
}

impl Form {
    fn of<'s>(self, scope: &'s Scope<'_>, term: Monomial) -> Formula<'s> {
        match self {
            Self::Controls => scope.control(term),
            Self::Values => scope.value(term, &scope.layout.roots).into(),
        }
    }
}

impl Expanded<'_> {
    /// The bias from the bounded variables levelling off beyond the draws, where the integrand's powers go on growing.
    pub fn levelling_bias(&self, draws: f64) -> f64 {
        const STEP: f64 = 0.25;
        let reached = -Normal::standard().inverse_cdf((draws + 2.0).recip());
        let mut tails = [0.0; Monomial::HIGHEST_DEGREE + 1];
        for y in (0..12).map(|k| reached + (f64::from(k) + 0.5) * STEP) {
            let bounded = TUNING.variable_bound.apply(Cursor::new(pulp::Scalar).splat(y as f32))[0].total();
            for (sign, x) in [(1.0, y), (-1.0, bounded.into())] {
                let mut hermite = [1.0, x];
                for (power, tail) in tails.iter_mut().enumerate().skip(2) {
                    hermite = [hermite[1], x * hermite[1] - (power - 1) as f64 * hermite[0]];
                    *tail += sign * hermite[1] * Normal::standard().pdf(y) * STEP;
                }
            }
        }
        // A product with another variable has mean zero in either tail. Each variable's two tails err independently.
        let mut sums: BTreeMap<usize, [f64; 2]> = BTreeMap::new();
        for (term, coefficients) in
            self.terms.iter().zip(&self.coefficients).filter(|(term, _)| term.factors().count() == 1)
        {
            for (axis, power) in term.factors() {
                let [upper, lower] = sums.entry(axis).or_default();
                *upper += coefficients[0] * tails[power];
                *lower += coefficients[0] * tails[power] * (-1_f64).powi(power as i32);
            }
        }
        self.trust * sums.values().flatten().map(|sum| sum * sum).sum::<f64>().sqrt()
    }

    /// The weighted sum of the terms that `count` but the constant, at each draw with the coefficients of the other folds.
    pub fn held_out(&self, count: impl Fn(Monomial) -> bool) -> Column {
        let counted = |(&term, &own): (&Monomial, &[f64; FOLDS])| if count(term) { own } else { [0.0; FOLDS] };
        self.design.sum_by_fold(&self.terms.iter().zip(&self.coefficients).map(counted).collect::<Vec<_>>())
    }
}
