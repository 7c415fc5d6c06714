//! A polynomial g in the new variables that follows an integrand, and the control that cancels the jump of 1{g ≤ q}.
//!
//! Along one axis y, the event is y ≤ c for a c that depends on the other axes alone. The field G(y; c) then has the
//! control 1{y ≤ c} − Φ(c) + G(y + t), which needs no derivative of c, and has mean zero whatever c is.

use pulp::Simd;

use super::calibration::Calibration;
use super::gaussian::{Kink, smooth_step};
use crate::elimination::TUNING;
use crate::elimination::expansion::Expanded;
use crate::elimination::scope::Scope;
use crate::simd::{Cursor, Singles, inner_product, lanewise};
use crate::sparse::{Column, Formula, Product};

const NEWTON_STEPS: usize = 4;
/// No draw lies beyond this, in standard deviations.
const FARTHEST: f32 = 7.0;

/// g = by + Σ Aₚ Heₚ(u), for the axis y and its bounded version u. The Aₚ depend on the other axes.
pub(super) struct Surrogate {
    axis: usize,
    linear: Column,
    by_power: Vec<Column>,
    /// The usual derivative along the axis.
    slope: f32,
    values: Column,
    /// The integrand, on the scale of g.
    integrand: Column,
    calibration: Option<Calibration>,
    /// The mean square of the integrand less g.
    pub misfit: f64,
}

impl Surrogate {
    /// From the expansion of an integrand with these `values`. `None` unless that rises along `axis`.
    pub fn new(scope: &Scope<'_>, axis: usize, expanded: &Expanded, values: &[f32]) -> Option<Self> {
        let layout = scope.layout;
        let mut linear = Column::zeros(layout.len());
        let highest = expanded.terms.iter().map(|term| term.power_of(axis)).max().unwrap_or(0);
        let mut by_power = vec![linear.clone(); highest + 1];
        let mut ones = linear.clone();
        ones.fill(1.0);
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
        let mut surrogate = Self {
            axis,
            linear,
            by_power,
            slope,
            values: Column::zeros(0),
            integrand: Column::copy_of(values),
            calibration: None,
            misfit: 0.0,
        };
        let mut misses = ones.clone();
        let (y, own, out) = (&**scope.axes[axis].y, &mut *ones, &mut *misses);
        lanewise!(y.len(), |at| {
            let value = surrogate.at(at, at.get(y))[0];
            at.set(own, value);
            at.set(out, (at.get(values) - value) * at.get(&layout.roots));
        });
        surrogate.calibration = Calibration::fit(values, &ones, layout);
        if let Some(calibration) = &surrogate.calibration {
            surrogate.integrand.iter_mut().for_each(|value| *value = calibration.apply((*value).into()) as f32);
        }
        surrogate.values = ones;
        surrogate.misfit = inner_product(&misses, &misses) / layout.last().weight;
        (slope > 0.0 && surrogate.misfit.is_finite()).then_some(surrogate)
    }

    pub fn is_calibrated(&self) -> bool {
        self.calibration.is_some()
    }

    /// The level of g that stands for this `level` of the integrand. The other methods take that.
    pub fn own_level(&self, level: f32) -> f32 {
        self.calibration.as_ref().map_or(level, |calibration| calibration.apply(level.into()) as f32)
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

    /// For each draw, where along the axis g reaches `level`. The draw's own place on the axis plays no part.
    pub fn crossings(&self, level: f32) -> Column {
        let mut crossings = Column::zeros(self.linear.len());
        let out = &mut *crossings;
        lanewise!(out.len(), |at| at.set(out, ((level - at.get(&self.by_power[0])) / self.slope).within(3.0)));
        // Each step is a long chain of dependent operations, so the draws take it in turn.
        for _ in 0..NEWTON_STEPS {
            lanewise!(out.len(), |at| {
                let [value, derivative] = self.at(at, at.get(out));
                let step = ((level - value) / derivative.at_least(0.1 * self.slope)).within(2.0);
                at.set(out, (at.get(out) + step).within(FARTHEST));
            });
        }
        crossings
    }

    /// 1{g ≤ `level`} less its control, weighted.
    pub fn reduced_event(&self, scope: &Scope<'_>, level: f32, crossings: &[f32]) -> Column {
        let mut event = Column::zeros(crossings.len());
        let (y, score) = (&**scope.axes[self.axis].y, &**scope.axes[self.axis].score);
        let (out, roots, values) = (&mut *event, &*scope.layout.roots, &*self.values);
        lanewise!(out.len(), |at| {
            let kink = Kink::new(at.get(y), at.get(crossings));
            let below = at.splat(level).if_below(at.get(values), at.splat(0.0), at.splat(1.0));
            let root = at.get(roots);
            at.set(out, (below - kink.jump) * root - kink.value * at.get(y).mul_add(root, at.get(score)));
        });
        event
    }

    /// Adds to `sum` the weighted 1{f ≤ level} − 1{g ≤ level}, averaged over the levels within `width`.
    ///
    /// As it stands it is a rare event, whose variance is the misfit's root. Averaged, the variance is the misfit
    /// itself. Its mean is tiny and smooth in the level, so the averaging moves that by far less than its error.
    pub fn add_mismatch(&self, roots: &[f32], (level, width): (f32, f32), sum: &mut [f32]) {
        let (values, own, inverse) = (&*self.integrand, &*self.values, width.recip());
        lanewise!(sum.len(), |at| {
            let gap = smooth_step((level - at.get(values)) * inverse) - smooth_step((level - at.get(own)) * inverse);
            at.set(sum, gap.mul_add(at.get(roots), at.get(sum)));
        });
    }
}
