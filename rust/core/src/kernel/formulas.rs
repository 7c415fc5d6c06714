//! Each Stein kernel as a function of a few inner products.
//!
//! To add a radial kernel Ψ(|x − y|²), implement [`Profile`]; both operators follow from it.

use pulp::Simd;

use crate::simd::Lanes;

/// What a kernel needs to know of draws x and y with scores s and t, where δ = x − y.
#[derive(Clone, Copy)]
pub(super) struct Pair<S: Simd> {
    /// δ·δ
    pub z: Lanes<S>,
    pub delta_s: Lanes<S>,
    pub delta_t: Lanes<S>,
    pub s_t: Lanes<S>,
    pub x_x: Lanes<S>,
    pub x_s: Lanes<S>,
    pub y_y: Lanes<S>,
    pub y_t: Lanes<S>,
}

pub(super) trait SteinForm {
    /// If not, `delta_s` is δ·(s − t), which saves a quarter of the products, and `delta_t` and x's norms are zero.
    const READS_SLOPES_APART: bool = true;

    /// k₀(x, y) in `d` dimensions.
    fn at<S: Simd>(&self, pair: Pair<S>, d: f64) -> Lanes<S>;
}

/// Derivatives of Ψ(z), times the powers of z that keep them finite at zero.
pub(super) trait Profile {
    /// Ψ, Ψ′ and zΨ″.
    fn low<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 3];
    /// Ψ′, Ψ″, zΨ‴ and z²Ψ⁗.
    fn high<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 4];
}

pub(super) struct FirstOrder<P>(pub P);

impl<P: Profile> SteinForm for FirstOrder<P> {
    const READS_SLOPES_APART: bool = false;

    /// Ψ s·t − 2Ψ′(d + δ·s − δ·t) − 4zΨ″
    #[inline(always)]
    fn at<S: Simd>(&self, pair: Pair<S>, d: f64) -> Lanes<S> {
        let [value, first, z_second] = self.0.low(pair.z);
        let slopes = first.mul_add(pair.delta_s - pair.delta_t + d, z_second + z_second);
        value.mul_add(pair.s_t, slopes * -2.0)
    }
}

pub(super) struct SecondOrder<P>(pub P);

impl<P: Profile> SteinForm for SecondOrder<P> {
    /// ΔΔk + 2(Δk)′(δ·s − δ·t) − 4Ψ″(δ·s)(δ·t) − 2Ψ′ s·t, where Δk = 4zΨ″ + 2dΨ′.
    #[inline(always)]
    fn at<S: Simd>(&self, pair: Pair<S>, d: f64) -> Lanes<S> {
        let [first, second, z_third, zz_fourth] = self.0.high(pair.z);
        let laplacians = zz_fourth * 16.0 + z_third * (16.0 * (d + 2.0)) + second * (4.0 * d * (d + 2.0));
        let mixed = (z_third * 8.0 + second * (4.0 * (d + 2.0))) * (pair.delta_s - pair.delta_t);
        laplacians + mixed - second * pair.delta_s * pair.delta_t * 4.0 - first * pair.s_t * 2.0
    }
}

/// Ψ = exp(−rate · z)
pub(super) struct Exponential {
    pub rate: f64,
}

impl Profile for Exponential {
    #[inline(always)]
    fn low<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 3] {
        let exponent = z * -self.rate;
        let value = exponent.exp();
        let first = value * -self.rate;
        [value, first, first * exponent]
    }

    #[inline(always)]
    fn high<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 4] {
        let exponent = z * -self.rate;
        let first = exponent.exp() * -self.rate;
        let second = first * -self.rate;
        [first, second, second * exponent, second * exponent * exponent]
    }
}

/// Ψ = (1 + rate · z)^−β, where β is ½ with `ROOT` and 1 without.
pub(super) struct Power<const ROOT: bool> {
    pub rate: f64,
}

impl<const ROOT: bool> Power<ROOT> {
    const BETA: f64 = if ROOT { 0.5 } else { 1.0 };

    /// Ψ, and the `step` for which the (k + 1)th derivative is (β + k) · step times the kth.
    #[inline(always)]
    fn value_and_step<S: Simd>(&self, z: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let inverse = z.mul_add(z.constant(self.rate), z.constant(1.0)).recip();
        (if ROOT { inverse.sqrt() } else { inverse }, inverse * -self.rate)
    }
}

impl<const ROOT: bool> Profile for Power<ROOT> {
    #[inline(always)]
    fn low<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 3] {
        let (value, step) = self.value_and_step(z);
        let first = value * step * Self::BETA;
        [value, first, first * (z * step) * (Self::BETA + 1.0)]
    }

    #[inline(always)]
    fn high<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 4] {
        let (value, step) = self.value_and_step(z);
        let first = value * step * Self::BETA;
        let second = first * step * (Self::BETA + 1.0);
        let z_third = second * (z * step) * (Self::BETA + 2.0);
        [first, second, z_third, z_third * (z * step) * (Self::BETA + 3.0)]
    }
}

/// Ψ ∝ e⁻ʳ θₚ(r), with r = √(2νz)/ℓ, p = ν − ½ and θₚ a reverse Bessel polynomial.
///
/// Each derivative in z lowers p by one and brings a factor −ν/ℓ². Every term that an operator
/// needs is then e⁻ʳ times a polynomial, with nothing singular at r = 0.
pub(super) struct Matern {
    inverse_range: f64,
    low: [Vec<f64>; 3],
    high: [Vec<f64>; 4],
}

impl Matern {
    pub fn new(lengthscale: f64, nu: f64) -> Self {
        let p = nu.floor() as i32;
        let r_squared_per_z = 2.0 * nu / lengthscale.powi(2);
        let at_zero = reverse_bessel(p, 0)[0];
        let term = |derivative: i32, z_power: i32| -> Vec<f64> {
            let factor = (-0.5f64).powi(derivative) * r_squared_per_z.powi(derivative - z_power) / at_zero;
            reverse_bessel(p - derivative, 2 * z_power).iter().map(|c| c * factor).collect()
        };
        Self {
            inverse_range: r_squared_per_z.sqrt(),
            low: [term(0, 0), term(1, 0), term(2, 1)],
            high: [term(1, 0), term(2, 0), term(3, 1), term(4, 2)],
        }
    }

    #[inline(always)]
    fn terms<S: Simd, const N: usize>(&self, z: Lanes<S>, polynomials: &[Vec<f64>; N]) -> [Lanes<S>; N] {
        let r = z.sqrt() * self.inverse_range;
        let mut terms = [(r * -1.0).exp(); N];
        for (term, coefficients) in terms.iter_mut().zip(polynomials) {
            *term = *term * r.polynomial(coefficients);
        }
        terms
    }
}

impl Profile for Matern {
    #[inline(always)]
    fn low<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 3] {
        self.terms(z, &self.low)
    }

    #[inline(always)]
    fn high<S: Simd>(&self, z: Lanes<S>) -> [Lanes<S>; 4] {
        self.terms(z, &self.high)
    }
}

/// The coefficients of rᵖᵒʷᵉʳ θₚ(r), lowest first; none if that is not a polynomial.
fn reverse_bessel(p: i32, power: i32) -> Vec<f64> {
    // θ₋ₚ(r) = r¹⁻²ᵖ θₚ₋₁(r)
    let (degree, shift) = if p < 0 { (-p - 1, power + 2 * p + 1) } else { (p, power) };
    let (Ok(degree), Ok(shift)) = (usize::try_from(degree), usize::try_from(shift)) else {
        return Vec::new();
    };
    let mut coefficients = vec![0.0; shift + degree + 1];
    let mut coefficient = 1.0;
    for k in 0..=degree {
        coefficients[shift + degree - k] = coefficient;
        coefficient *= ((degree + k + 1) * (degree - k)) as f64 / (2 * (k + 1)) as f64;
    }
    coefficients
}

/// The first-order Stein kernel of exp(−βz/2) over a weight that grows with |x| and |y|.
pub(super) struct Product {
    pub a: f64,
    pub beta: f64,
    pub separable: bool,
}

impl SteinForm for Product {
    /// k · ((s + ∇ₓ log k)·(t + ∇ᵧ log k) + ∇ₓ·∇ᵧ log k), where ∇ₓ log k = −βδ − αₓx.
    #[inline(always)]
    fn at<S: Simd>(&self, pair: Pair<S>, d: f64) -> Lanes<S> {
        let Pair { z, delta_s, delta_t, s_t, x_x, x_s, y_y, y_t } = pair;
        let Self { a, beta, separable } = *self;
        let (weight, alpha_x, alpha_y, x_y_count) = if separable {
            let left = (x_x * a + 1.0).recip();
            let right = (y_y * a + 1.0).recip();
            (left * right, left * (2.0 * a), right * (2.0 * a), 1.0)
        } else {
            let joint = ((x_x + y_y) * a + 1.0).recip();
            (joint, joint * (2.0 * a), joint * (2.0 * a), 2.0)
        };
        let x_y = (x_x + y_y - z) * 0.5;
        let delta_x = (x_x - y_y + z) * 0.5;
        let gaussian = s_t + (delta_s - delta_t + d - z * beta) * beta;
        let weighted = alpha_y * ((delta_x - z) * beta - (x_s - delta_s)) - alpha_x * (delta_x * beta + y_t + delta_t)
            + alpha_x * alpha_y * x_y * x_y_count;
        (z * (-0.5 * beta)).exp() * weight * (gaussian + weighted)
    }
}
