//! The standard Gaussian's tail, and the field whose control jumps.

use pulp::Simd;

use crate::error_bar::KERNEL;
use crate::simd::Singles;

const DENSITY_AT_ZERO: f32 = 0.398_942_3;

/// Mills' ratio (1 − Φ(x))/φ(x), for x ≥ 0.
#[inline(always)]
fn mills<S: Simd>(x: Singles<S>) -> Singles<S> {
    // A least-squares fit in t, whose relative error is below rounding on the whole half line.
    const FIT: [f32; 10] = [
        0.25,
        0.250_002_6,
        0.234_273_61,
        0.204_684_24,
        0.147_040_98,
        0.162_233_33,
        -0.084_369_16,
        0.244_964_86,
        -0.205_863_22,
        0.050_346_937,
    ];
    let t = 1.0 / (x * 0.25 + 1.0);
    t * t.polynomial(FIT)
}

/// The bounded, continuous G with G′ − yG = 1{y ≤ c} − Φ(c) (Stein, 1972).
pub(super) struct Kink<S: Simd> {
    pub value: Singles<S>,
    /// 1{y ≤ c} − Φ(c)
    pub jump: Singles<S>,
}

impl<S: Simd> Kink<S> {
    #[inline(always)]
    pub fn new(y: Singles<S>, c: Singles<S>) -> Self {
        // By symmetry, y can be taken to lie below c.
        let side = (c - y).sign();
        let (y, c) = (y * side, c * side);
        let zero = y.constant(0.0);
        let (of_y, of_c) = (mills(y.abs()), mills(c.abs()));
        let tail = of_c * (c * c * -0.5).exp() * DENSITY_AT_ZERO;
        let beyond = c.if_below(zero, 1.0 - tail, tail);
        let on_the_same_side = ((y * y - c * c) * 0.5).min(zero).exp() * of_c - of_y * beyond;
        Self { value: y.if_below(zero, of_y * beyond, on_the_same_side), jump: beyond * side }
    }
}

/// The smoothing [`KERNEL`].
#[inline(always)]
pub(super) fn kernel<S: Simd>(u: Singles<S>) -> Singles<S> {
    // In factors it is exactly zero beyond its reach.
    let inside = (1.0 - u * u).at_least(0.0);
    inside * inside * inside * (inside * KERNEL[4] as f32 + (KERNEL[0] - KERNEL[4]) as f32)
}

/// Its integral from zero.
#[inline(always)]
pub(super) fn smooth_step<S: Simd>(u: Singles<S>) -> Singles<S> {
    const INTEGRAL: [f32; 5] = {
        let [a, b, c, d, e] = KERNEL;
        [a as f32, (b / 3.0) as f32, (c / 5.0) as f32, (d / 7.0) as f32, (e / 9.0) as f32]
    };
    let u = u.within(1.0);
    u * (u * u).polynomial(INTEGRAL)
}

#[cfg(test)]
mod tests {
    use statrs::distribution::{Continuous, ContinuousCDF, Normal};

    use super::*;

    #[test]
    fn the_kink_matches_its_closed_form() {
        let normal = Normal::standard();
        let at = crate::simd::Cursor::new(pulp::Scalar);
        for (y, c) in (-40..=40).flat_map(|i| (-8..=8).map(move |j| (f64::from(i) * 0.137, f64::from(j) * 0.75))) {
            let kink = Kink::new(at.splat(y as f32), at.splat(c as f32));
            let value = normal.cdf(y.min(c)) * normal.sf(y.max(c)) / normal.pdf(y);
            assert!((f64::from(kink.value.total()) - value).abs() < 2e-6, "{y} {c}");
            assert!((f64::from(kink.jump.total()) - (f64::from(y <= c) - normal.cdf(c))).abs() < 1e-6, "{y} {c}");
        }
    }
}
