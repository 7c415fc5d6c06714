//! The bias of smoothing, as a ladder of ever narrower windows shows it (Goldenshluger and Lepski, 2011).
//!
//! A narrower window has less bias and more noise. What it differs by, beyond that noise, is the wider one's bias.

/// The squared z-score from which a difference is clear. A ladder makes about ten comparisons for each window.
const CLEAR: f64 = 10.0;
/// A ladder ends at a window with fewer effective draws. So many estimate a variance to within a factor of two.
pub(crate) const LEAST_WINDOW_DRAWS: f64 = 12.0;
/// The coefficients of the fourth-order kernel (315/512)(1 − u²)³(3 − 11u²) on [−1, 1], in powers of u².
pub(crate) const KERNEL: [f64; 5] = {
    const SCALE: f64 = 315.0 / 512.0;
    [3.0 * SCALE, -20.0 * SCALE, 42.0 * SCALE, -36.0 * SCALE, 11.0 * SCALE]
};
/// u times the kernel times this gives half of any jump in a density at the centre, and nothing for a quadratic.
pub(crate) const HALF_JUMP: f64 = 512.0 / 63.0;

/// A noisy measure of a bias.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Contrast {
    pub difference: f64,
    pub variance: f64,
}

impl Contrast {
    /// An estimate of the squared bias.
    pub fn excess(self) -> f64 {
        (self.difference.powi(2) - self.variance).max(0.0)
    }

    fn is_clear(self) -> bool {
        self.difference.powi(2) > CLEAR * self.variance
    }
}

/// What one window gives.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rung {
    pub estimate: f64,
    pub variance: f64,
    /// For a density. Every symmetric window lands halfway up a jump, so no other rung would show one.
    pub half_jump: Contrast,
    /// From structure that was seen within the window.
    pub known_bias: f64,
}

/// What is known of one window's bias. Those of independent sets of draws add up.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SmoothingBias {
    /// Its distance from the next narrower window. That always counts, since a test would miss a bias of two errors.
    next: Contrast,
    /// The largest bias that anything else shows clearly.
    clear: f64,
}

impl SmoothingBias {
    /// For each of `rungs`, the widest first. `between` gives the variance of the difference of a wider and a narrower.
    pub fn of_each(rungs: &[Rung], between: impl Fn(usize, usize) -> f64) -> Vec<Self> {
        let mut has_jump = false;
        let bias = |(k, rung): (usize, &Rung)| {
            let contrast =
                |j: usize| Contrast { difference: rung.estimate - rungs[j].estimate, variance: between(k, j) };
            let mut narrower = (k + 1..rungs.len()).map(contrast);
            let next = narrower.next().unwrap_or_default();
            let clear = narrower.filter(|own| own.is_clear()).map(Contrast::excess).fold(0.0, f64::max).sqrt();
            let clear = clear.max(rung.known_bias);
            // A jump that a wide window shows is still there when a narrow one's noise hides it.
            has_jump |= rung.half_jump.is_clear();
            Self { next, clear: if has_jump { clear.max(rung.half_jump.difference.abs()) } else { clear } }
        };
        rungs.iter().enumerate().map(bias).collect()
    }

    /// The one of `rungs`, which are not empty, with the least mean squared error, and its bias.
    pub fn least(rungs: &[Rung], between: impl Fn(usize, usize) -> f64) -> (usize, Self) {
        let risk = |&(k, bias): &(usize, Self)| rungs[k].variance + bias.squared();
        let all = Self::of_each(rungs, between).into_iter().enumerate();
        all.min_by(|a, b| risk(a).total_cmp(&risk(b))).unwrap_or_default()
    }

    /// With this `bias` known from elsewhere.
    pub fn at_least(self, bias: f64) -> Self {
        Self { clear: self.clear.max(bias), ..self }
    }

    pub fn squared(self) -> f64 {
        self.next.excess().max(self.clear.powi(2))
    }

    /// That of this estimate plus `factor` times an `other`.
    pub fn plus(self, factor: f64, other: Self) -> Self {
        let next = Contrast {
            difference: self.next.difference + factor * other.next.difference,
            variance: self.next.variance + factor * factor * other.next.variance,
        };
        Self { next, clear: self.clear + factor.abs() * other.clear }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn least(estimates: &[f64], half_jumps: &[f64]) -> (usize, f64) {
        let variance = |k: usize| 2_f64.powi(k as i32);
        let rung = |k: usize| Rung {
            estimate: estimates[k],
            variance: variance(k),
            half_jump: Contrast { difference: half_jumps[k], variance: variance(k) },
            known_bias: 0.0,
        };
        let rungs: Vec<Rung> = (0..estimates.len()).map(rung).collect();
        let (index, bias) = SmoothingBias::least(&rungs, |wide, narrow| variance(narrow) - variance(wide));
        (index, bias.squared())
    }

    #[test]
    fn the_widest_window_stays_while_the_others_agree() {
        assert_eq!(least(&[0.0, 0.5, -1.0, 4.0], &[1.0; 4]), (0, 0.0));
    }

    #[test]
    fn a_ripple_that_two_wide_windows_both_miss_is_found() {
        assert_eq!(least(&[0.0, 0.0, 0.0, 30.0, 31.0], &[0.0; 5]), (3, 0.0));
    }

    #[test]
    fn a_jump_counts_although_all_windows_agree() {
        assert!(least(&[0.0; 4], &[5.0, 4.0, 4.0, 4.0]).1 >= 16.0);
    }

    #[test]
    fn the_kernel_has_its_stated_moments() {
        let half = |power: usize| (0..5).map(|k| KERNEL[k] / (2 * k + power + 1) as f64).sum::<f64>();
        assert!((half(0) - 0.5).abs() < 1e-14 && half(2).abs() < 1e-14 && (HALF_JUMP * half(1) - 0.5).abs() < 1e-13);
    }
}
