//! The part of a surrogate's error that depends on the integrand's own value.
//!
//! Averaging a mismatch over nearby levels would turn that part into a bias. An increasing map of the integrand removes
//! it, and changes no event.

use nalgebra::{DMatrix, DVector};

use crate::sparse::Layout;

/// The spline's knots are this far apart, and reach so far to each side. The integrand is roughly standard Gaussian.
const SPACING: f64 = 0.25;
const REACH: f64 = 3.5;
const PIECES: usize = (2.0 * REACH / SPACING) as usize;
/// The weight of its second differences, in draws. It only bridges the pieces that have none.
const STIFFNESS: f64 = 0.01;
/// The F statistic from which the error counts as systematic.
const LEAST_EVIDENCE: f64 = 5.0;

/// f ↦ f − h(f), for a cubic spline h that is constant beyond its knots.
pub(super) struct Calibration(DVector<f64>);

impl Calibration {
    /// `None` unless the integrand's `values` clearly explain their distance from the `surrogate`'s.
    pub fn fit(values: &[f32], surrogate: &[f32], layout: &Layout) -> Option<Self> {
        let mut gram = DMatrix::<f64>::zeros(PIECES + 3, PIECES + 3);
        let mut cross = DVector::<f64>::zeros(PIECES + 3);
        let mut squares = 0.0;
        for &slot in layout.slots.iter().filter(|&&slot| f64::from(values[slot]).abs() < REACH) {
            let weight = f64::from(layout.roots[slot]).powi(2);
            let error = f64::from(values[slot] - surrogate[slot]);
            let (first, bumps) = bumps_at(values[slot].into());
            for (i, bump) in bumps.iter().enumerate() {
                cross[first + i] += weight * bump * error;
                (0..=i).for_each(|j| gram[(first + i, first + j)] += weight * bump * bumps[j]);
            }
            squares += weight * error * error;
        }
        let bend = [1.0, -2.0, 1.0];
        for (first, i) in (0..=PIECES).flat_map(|first| (0..3).map(move |i| (first, i))) {
            (0..=i).for_each(|j| gram[(first + i, first + j)] += STIFFNESS * bend[i] * bend[j]);
        }
        let coefficients = gram.cholesky()?.solve(&cross);
        let explained = coefficients.dot(&cross);
        let is_clear = explained * layout.last().effective > LEAST_EVIDENCE * PIECES as f64 * (squares - explained);
        // Limiting each rise keeps the map increasing.
        let mut coefficients = coefficients;
        let middle = PIECES / 2 + 1;
        (middle + 1..PIECES + 3)
            .for_each(|k| coefficients[k] = coefficients[k].min(coefficients[k - 1] + 0.9 * SPACING));
        (0..middle).rev().for_each(|k| coefficients[k] = coefficients[k].max(coefficients[k + 1] - 0.9 * SPACING));
        is_clear.then_some(Self(coefficients))
    }

    pub fn apply(&self, value: f64) -> f64 {
        let (first, bumps) = bumps_at(value);
        value - bumps.iter().enumerate().map(|(i, bump)| bump * self.0[first + i]).sum::<f64>()
    }
}

/// The four B-splines that are not zero at `value`, and the index of the first.
fn bumps_at(value: f64) -> (usize, [f64; 4]) {
    let place = (value.clamp(-REACH, REACH) + REACH) / SPACING;
    let first = (place as usize).min(PIECES - 1);
    let t = place - first as f64;
    let outer = |t: f64| t * t * t / 6.0;
    let inner = |t: f64| 2.0 / 3.0 - t * t * (1.0 - t / 2.0);
    (first, [outer(1.0 - t), inner(t), inner(1.0 - t), outer(t)])
}
