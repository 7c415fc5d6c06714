//! A polynomial g in the new variables that follows an integrand, and the control that cancels the jump of 1{g ≤ q}.
//!
//! Along one axis y, the event is y ≤ c for a c that depends on the other axes alone. The field G(y; c) then has the
//! control 1{y ≤ c} − Φ(c) + G(y + t), which needs no derivative of c, and has mean zero whatever c is.

use pulp::Simd;

use super::calibration::Ranks;
use super::gaussian::Kink;
use crate::elimination::TUNING;
use crate::elimination::expansion::Expanded;
use crate::elimination::scope::{Axis, Scope};
use crate::simd::{Cursor, Singles, lanewise};
use crate::sparse::{Column, Formula, Layout, Product};

/// From the linear term's guess, and from the crossings of a nearby level.
const NEWTON_STEPS: usize = 4;
const FURTHER_STEPS: usize = 2;
/// No draw lies beyond this, in standard deviations.
const FARTHEST: f32 = 7.0;

/// The outermost draws that speak for what lies beyond them.
const RIM_DRAWS: usize = 12;

/// g = by + Σ Aₚ Heₚ(u), for the axis y and its bounded version u. The Aₚ depend on the other axes.
pub(super) struct Surrogate {
    axis: usize,
    linear: Column,
    by_power: Vec<Column>,
    /// The usual derivative along the axis.
    slope: f32,
    /// At each draw.
    pub values: Column,
}

/// For each draw, where along the axis g reaches a `level`. The draw's own place on the axis plays no part.
pub(super) struct Crossings {
    level: f32,
    pub places: Column,
}

/// How well the outermost draws on one side are fitted.
pub(super) struct Rim {
    /// The integrand's level where they start.
    pub level: f64,
    /// The root mean square of the axis plus its score.
    pub score_misfit: f64,
    pub slots: Vec<usize>,
}

impl Surrogate {
    /// From the expansion of an integrand. `None` unless that rises along `axis`.
    pub fn new(scope: &Scope<'_>, axis: usize, expanded: &Expanded<'_>) -> Option<Self> {
        let layout = scope.layout;
        let mut linear = Column::zeros(layout.len());
        let highest = expanded.terms.iter().map(|term| term.power_of(axis)).max().unwrap_or(0);
        let mut by_power = vec![linear.clone(); highest + 1];
        let ones = Column::ones(layout.len());
        for (&term, &coefficients) in expanded.terms.iter().zip(&expanded.coefficients) {
            let (rest, sum) = match (term.degree(), term.power_of(axis)) {
                (1, 1) => (Product::of(&ones), &mut linear),
                (_, 0) => (scope.value(term, &ones), &mut by_power[0]),
                (_, power) => (
                    Product::of(&ones).times_hermite(term.without(axis), |axis| scope.basis(axis)),
                    &mut by_power[power],
                ),
            };
            Formula::from(rest).add_by_fold(coefficients, layout, sum);
        }
        let slope = layout.mean(&linear) as f32;
        let surrogate = Self { axis, linear, by_power, slope, values: Column::zeros(0) };
        let mut values = ones;
        let (y, out) = (&**scope.axes[axis].y, &mut *values);
        lanewise!(y.len(), |at| at.set(out, surrogate.at(at, at.get(y))[0]));
        (slope > 0.0 && values.is_moderate()).then_some(Self { values, ..surrogate })
    }

    /// g and its derivative, where the axis has the value `y`.
    #[inline(always)]
    fn at<S: Simd>(&self, at: Cursor<S>, y: Singles<S>) -> [Singles<S>; 2] {
        let [u, rate] = TUNING.variable_bound.apply(y);
        let mut hermite = [at.splat(0.0), at.splat(1.0)];
        let mut value = at.get(&self.by_power[0]);
        let mut derivative = at.splat(0.0);
        for power in 1..self.by_power.len() {
            hermite = [hermite[1], u * hermite[1] - hermite[0] * (power - 1) as f32];
            let coefficient = at.get(&self.by_power[power]);
            value = coefficient.mul_add(hermite[1], value);
            derivative = (coefficient * power as f32).mul_add(hermite[0], derivative);
        }
        let linear = at.get(&self.linear);
        [linear.mul_add(y, value), derivative.mul_add(rate, linear)]
    }

    pub fn crossings(&self, level: f64) -> Crossings {
        let mut start = Column::spare(self.linear.len());
        let (out, level) = (&mut *start, level as f32);
        lanewise!(out.len(), |at| at.set(out, ((level - at.get(&self.by_power[0])) / self.slope).within(3.0)));
        self.solve(level, start, NEWTON_STEPS)
    }

    /// From those of a `nearby` level.
    pub fn crossings_from(&self, nearby: &Crossings, level: f64) -> Crossings {
        self.solve(level as f32, nearby.places.clone(), FURTHER_STEPS)
    }

    fn solve(&self, level: f32, mut places: Column, steps: usize) -> Crossings {
        let out = &mut *places;
        // Each step is a long chain of dependent operations, so the draws take it in turn.
        for _ in 0..steps {
            lanewise!(out.len(), |at| {
                let [value, derivative] = self.at(at, at.get(out));
                let step = ((level - value) / derivative.at_least(0.1 * self.slope)).within(2.0);
                at.set(out, (at.get(out) + step).within(FARTHEST));
            });
        }
        Crossings { level, places }
    }

    /// 1{g ≤ the level of these `crossings`} less its control, weighted.
    pub fn reduced_event(&self, scope: &Scope<'_>, crossings: &Crossings) -> Column {
        self.reduced_event_of(&self.values, scope, crossings)
    }

    /// With the same control, the event of any other `values` at that level.
    pub fn reduced_event_of(&self, values: &[f32], scope: &Scope<'_>, crossings: &Crossings) -> Column {
        let (level, crossings) = (crossings.level, &*crossings.places);
        let mut event = Column::spare(crossings.len());
        let (y, score) = (&**scope.axes[self.axis].y, &**scope.axes[self.axis].score);
        let (out, roots) = (&mut *event, &*scope.layout.roots);
        lanewise!(out.len(), |at| {
            let kink = Kink::new(at.get(y), at.get(crossings));
            let below = at.splat(level).if_below(at.get(values), at.splat(0.0), at.splat(1.0));
            let root = at.get(roots);
            at.set(out, (below - kink.jump) * root - kink.value * at.get(y).mul_add(root, at.get(score)));
        });
        event
    }

    /// The central difference of g's event, over a `step` to each side of the level of these `crossings`.
    pub fn rise(&self, scope: &Scope<'_>, crossings: &Crossings, step: f64) -> Column {
        let [low, high] = [-step, step].map(|step| self.crossings_from(crossings, f64::from(crossings.level) + step));
        let mut rise = self.reduced_event(scope, &high);
        rise.add(-1.0, &self.reduced_event(scope, &low));
        let factor = (f64::from(high.level) - f64::from(low.level)).recip() as f32;
        rise.iter_mut().for_each(|entry| *entry *= factor);
        rise
    }

    /// How far the `crossings` would move if the polynomial went on beyond the knee, where its variable levels off.
    pub fn levelling(&self, layout: &Layout, crossings: &Crossings) -> f64 {
        let mut moves = Column::spare(layout.len());
        let (out, places) = (&mut *moves, &*crossings.places);
        lanewise!(out.len(), |at| {
            let ([u, rate], [_, derivative]) =
                (TUNING.variable_bound.apply(at.get(places)), self.at(at, at.get(places)));
            let change = (at.get(places) - u) * (derivative - at.get(&self.linear)) / rate;
            at.set(out, (change / derivative.at_least(0.1 * self.slope)).abs());
        });
        layout.mean(&moves)
    }

    /// Of the draws with the highest or the lowest `integrand`, which has these `ranks`.
    pub fn rim(&self, scope: &Scope<'_>, integrand: &[f32], ranks: &Ranks, is_upper: bool) -> Rim {
        let (roots, Axis { y, score, .. }) = (&scope.layout.roots, &scope.axes[self.axis]);
        let mut slots = ranks.slots.clone();
        slots.retain(|&slot| roots[slot] > 1e-6);
        if is_upper {
            slots.reverse();
        }
        // A rejected move repeats a draw, and says nothing new.
        let last = (RIM_DRAWS as f64 * scope.layout.last().weight / scope.layout.last().effective) as usize;
        let Some(last) = last.min(slots.len() / 4).checked_sub(1) else {
            return Rim { level: 0.0, score_misfit: f64::INFINITY, slots };
        };
        slots.truncate(last + 1);
        let squares: f64 = slots.iter().map(|&slot| f64::from(y[slot] + score[slot] / roots[slot]).powi(2)).sum();
        Rim { level: integrand[slots[last]].into(), score_misfit: (squares / slots.len() as f64).sqrt(), slots }
    }
}
