//! Hermite polynomials of one bounded variable.

use std::sync::OnceLock;

use super::{Column, Monomial};
use crate::simd::{Singles, lanewise};

/// The identity up to ± `knee`, which then levels off at ± (`knee` + `room`). Polynomials of it cannot explode.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bound {
    pub knee: f32,
    pub room: f32,
}

impl Bound {
    /// The bounded value, and its derivative.
    #[inline(always)]
    pub fn apply<S: pulp::Simd>(self, x: Singles<S>) -> [Singles<S>; 2] {
        let inner = x.within(self.knee);
        let excess = x - inner;
        let damping = self.room / (excess.abs() + self.room);
        [excess.mul_add(damping, inner), damping * damping]
    }
}

pub(crate) struct Basis {
    /// He₁, He₂ and so on, each computed when it is first used.
    powers: [OnceLock<Column>; Monomial::HIGHEST_DEGREE],
    /// The variable's derivative by its coordinate.
    pub slope: Column,
}

impl Basis {
    pub fn new(variable: Column, slope: Column) -> Self {
        let mut powers: [OnceLock<Column>; Monomial::HIGHEST_DEGREE] = Default::default();
        powers[0] = variable.into();
        Self { powers, slope }
    }

    /// Of the coordinate `x` under `bound`.
    pub fn bounded(x: &[f32], bound: Bound) -> Self {
        let mut variable = Column::spare(x.len());
        let mut slope = Column::spare(x.len());
        let (values, slopes) = (&mut *variable, &mut *slope);
        lanewise!(x.len(), |at| {
            let [value, slope] = bound.apply(at.get(x));
            at.set(values, value);
            at.set(slopes, slope);
        });
        Self::new(variable, slope)
    }

    /// Of x / √(1 + x²/`limit`²), which has no knee. It is scaled to keep a standard Gaussian's variance near one.
    pub fn saturating(x: &[f32], limit: f32) -> Self {
        let (mut variable, mut slope) = (Column::spare(x.len()), Column::spare(x.len()));
        let (values, slopes) = (&mut *variable, &mut *slope);
        let curvature = limit.powi(-2);
        let scale = (1.0 + 3.0 * curvature).sqrt();
        lanewise!(x.len(), |at| {
            let damping = 1.0 / (at.get(x) * at.get(x) * curvature + 1.0).sqrt();
            at.set(values, at.get(x) * damping * scale);
            at.set(slopes, damping * damping * damping * scale);
        });
        Self::new(variable, slope)
    }

    /// He of this `power`, which is at least one.
    pub fn power(&self, power: usize) -> &[f32] {
        self.powers[power - 1].get_or_init(|| {
            let (x, below) = (self.power(1), self.power(power - 1));
            let mut column = Column::spare(x.len());
            let out = &mut *column;
            if power == 2 {
                lanewise!(x.len(), |at| at.set(out, at.get(x) * at.get(x) - 1.0));
            } else {
                let (lowest, factor) = (self.power(power - 2), power as f32 - 1.0);
                lanewise!(x.len(), |at| at.set(out, at.get(x) * at.get(below) - at.get(lowest) * factor));
            }
            column
        })
    }
}
