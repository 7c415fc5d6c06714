//! The map from a coordinate x to a variable Y that is standard Gaussian given the coordinate's parents.
//!
//! With z = (x − m)/σ and R = √(1 + z²/9), it is Y = T(z) = z + a₂b₂(z) + a₃b₃(z), where b₂ = 9(R − 1) − ½ skews and
//! b₃ = 9(z − z/R) − 1.1z bends the tails. Both grow only linearly far out. The four parameters vary from draw to draw.

use pulp::Simd;

use crate::simd::{Singles, inner_product, lanewise};
use crate::sparse::Column;

/// What a term of a conditional adds to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// m
    Mean,
    /// log σ
    Scale,
    /// a₂
    Skew,
    /// a₃
    Tails,
}

pub(super) const ROLES: [Role; 4] = [Role::Mean, Role::Scale, Role::Skew, Role::Tails];

/// A column for each [`Role`].
pub(super) type ByRole = [Column; 4];

/// Where b₂ and b₃ turn linear.
const REACH: f32 = 3.0;
/// Makes b₃ nearly uncorrelated with z.
const TILT: f32 = 1.1;
/// The shape is scaled down where it would let T′ fall by more than this, so the map is always monotone.
const MOST_FALL: f32 = 0.85;
/// The limit of |log σ|, in standard deviations of x.
const LOG_SCALE_LIMIT: f32 = 12.0;

/// The map at one vector of draws.
struct Point<S: Simd> {
    z: Singles<S>,
    inverse_sigma: Singles<S>,
    /// One where log σ is within its limits, and otherwise zero.
    scale_is_free: Singles<S>,
    /// T and its first three derivatives.
    map: [Singles<S>; 4],
    /// b₂ and b₃, each with its first two derivatives.
    bends: [[Singles<S>; 3]; 2],
    guard: Guard<S>,
}

/// The factor that keeps the map monotone: (a₂, a₃) is `factor` times the fitted pair.
struct Guard<S: Simd> {
    fitted: [Singles<S>; 2],
    factor: Singles<S>,
    /// The factor's derivatives by the fitted pair.
    slopes: [Singles<S>; 2],
}

impl<S: Simd> Guard<S> {
    #[inline(always)]
    fn new([skew, tails]: [Singles<S>; 2]) -> Self {
        // With v = z/R, T′ ≥ 1 − |a₂|v − a₃(TILT − v²) for some v up to REACH. This v is the worst.
        let worst = (skew.abs() / (tails * 2.0).at_least(1e-12)).min(skew.constant(REACH));
        let worst = tails.if_below(skew.constant(0.0), skew.constant(REACH), worst);
        let by_tails = TILT - worst * worst;
        let fall = skew.abs() * worst + tails * by_tails;
        let inverse = 1.0 / fall.at_least(MOST_FALL);
        let factor = inverse * MOST_FALL;
        let rate = fall.if_below(skew.constant(MOST_FALL), skew.constant(0.0), -(factor * inverse));
        Self { fitted: [skew, tails], factor, slopes: [rate * skew.sign() * worst, rate * by_tails] }
    }

    /// Turns derivatives by (a₂, a₃) into derivatives by the fitted pair.
    #[inline(always)]
    fn chain(&self, [skew, tails]: [Singles<S>; 2]) -> [Singles<S>; 2] {
        let by_factor = self.fitted[0] * skew + self.fitted[1] * tails;
        [self.factor * skew + self.slopes[0] * by_factor, self.factor * tails + self.slopes[1] * by_factor]
    }
}

impl<S: Simd> Point<S> {
    #[inline(always)]
    fn new(x: Singles<S>, [mean, log_sigma, skew, tails]: [Singles<S>; 4]) -> Self {
        const SQUARE: f32 = REACH * REACH;
        let inverse_sigma = (-log_sigma.within(LOG_SCALE_LIMIT)).exp();
        let scale_is_free = log_sigma.abs().if_below(x.constant(LOG_SCALE_LIMIT), x.constant(1.0), x.constant(0.0));
        let z = (x - mean) * inverse_sigma;
        let root = (z * z * (1.0 / SQUARE) + 1.0).sqrt();
        let r1 = 1.0 / root;
        let r3 = r1 * r1 * r1;
        let r5 = r3 * r1 * r1;
        let b2 = [(root - 1.0) * SQUARE - 0.5, z * r1, r3];
        let b3 = [(z - z * r1) * SQUARE - z * TILT, (1.0 - r3) * SQUARE - TILT, z * r5 * 3.0];
        let guard = Guard::new([skew, tails]);
        let (a2, a3) = (skew * guard.factor, tails * guard.factor);
        let third = a2 * z * r5 * (-3.0 / SQUARE) + a3 * r5 * (3.0 - b2[1] * b2[1] * (15.0 / SQUARE));
        let map = [z + a2 * b2[0] + a3 * b3[0], a2 * b2[1] + a3 * b3[1] + 1.0, a2 * b2[2] + a3 * b3[2], third];
        Self { z, inverse_sigma, scale_is_free, map, bends: [b2, b3], guard }
    }
}

/// How well the map explains a coordinate's score.
pub(super) struct Misfit {
    /// σ (t − t̂), for the score t̂ that the map implies, times the root of the weight.
    pub residual: Column,
    /// The derivatives of σ t̂ with σ held fixed, times the same. They do not involve t, so its noise biases no fit.
    pub slopes: ByRole,
    pub inverse_sigma: Column,
}

impl Misfit {
    /// On as many slots as `parameters` have.
    pub fn new(x: &[f32], score: &[f32], roots: &[f32], parameters: &ByRole) -> Self {
        let len = parameters[0].len();
        let spare = || Column::spare(len);
        let mut misfit = Self { residual: spare(), slopes: ROLES.map(|_| spare()), inverse_sigma: spare() };
        let [m, s, a2, a3] = parameters.each_ref().map(|column| &**column);
        let [by_mean, by_scale, by_skew, by_tails] = misfit.slopes.each_mut().map(|column| &mut **column);
        let (residual, inverse_sigma) = (&mut *misfit.residual, &mut *misfit.inverse_sigma);
        lanewise!(len, |at| {
            let point = Point::new(at.get(x), [at.get(m), at.get(s), at.get(a2), at.get(a3)]);
            let [t0, t1, t2, t3] = point.map;
            let root = at.get(roots);
            let inverse = 1.0 / t1;
            let curvature = t2 * inverse;
            // ψ is minus the score of z.
            let psi = t0 * t1 - curvature;
            let psi_slope = t1 * t1 + t0 * t2 - t3 * inverse + curvature * curvature;
            let [b2, b3] = point.bends;
            let by_slope = t0 + curvature * inverse;
            // Where the guard acts, the true derivative along the fitted pair is zero, and a step would be endless.
            let skew = (b2[2] * inverse - b2[0] * t1 - b2[1] * by_slope) * point.guard.factor;
            let tails = (b3[2] * inverse - b3[0] * t1 - b3[1] * by_slope) * point.guard.factor;
            at.set(residual, (at.get(score) / point.inverse_sigma + psi) * root);
            at.set(by_mean, psi_slope * point.inverse_sigma * root);
            at.set(by_scale, (psi + point.z * psi_slope) * point.scale_is_free * root);
            at.set(by_skew, skew * root);
            at.set(by_tails, tails * root);
            at.set(inverse_sigma, point.inverse_sigma);
        });
        misfit
    }

    /// Of the residual, over its slots.
    pub fn mean_square(&self) -> f64 {
        inner_product(&self.residual, &self.residual) / self.residual.len() as f64
    }
}

/// A coordinate after the change of variables.
pub(super) struct Mapped {
    pub y: Column,
    /// The joint density's score along Y.
    pub score: Column,
    /// The derivative of Y by x.
    pub slope: Column,
    /// What each parameter's derivative by a parent multiplies, in that parent's new score.
    pub carriers: ByRole,
}

impl Mapped {
    pub fn new(x: &[f32], score: &[f32], parameters: &ByRole) -> Self {
        let zeros = || Column::zeros(x.len());
        let mut mapped = Self { y: zeros(), score: zeros(), slope: zeros(), carriers: ROLES.map(|_| zeros()) };
        let [m, s, a2, a3] = parameters.each_ref().map(|column| &**column);
        let [of_mean, of_scale, of_skew, of_tails] = mapped.carriers.each_mut().map(|column| &mut **column);
        let (y, new_score, slope) = (&mut *mapped.y, &mut *mapped.score, &mut *mapped.slope);
        lanewise!(x.len(), |at| {
            let point = Point::new(at.get(x), [at.get(m), at.get(s), at.get(a2), at.get(a3)]);
            let inverse = 1.0 / point.map[1];
            let along_z = at.get(score) / point.inverse_sigma;
            let along_y = (along_z - point.map[2] * inverse) * inverse;
            let [b2, b3] = point.bends;
            let [skew, tails] =
                point.guard.chain([-(b2[1] * inverse + b2[0] * along_y), -(b3[1] * inverse + b3[0] * along_y)]);
            at.set(y, point.map[0]);
            at.set(new_score, along_y);
            at.set(slope, point.map[1] * point.inverse_sigma);
            at.set(of_mean, at.get(score));
            at.set(of_scale, (point.z * along_z + 1.0) * point.scale_is_free);
            at.set(of_skew, skew);
            at.set(of_tails, tails);
        });
        mapped
    }
}

/// The x that the map takes to `y`.
pub(super) fn invert(y: &[f32], parameters: &ByRole) -> Column {
    /// Newton's method needs about six. This many halvings reach single precision without it.
    const ITERATIONS: usize = 28;
    let mut x = Column::zeros(y.len());
    let [m, s, a2, a3] = parameters.each_ref().map(|column| &**column);
    let out = &mut *x;
    lanewise!(y.len(), |at| {
        let (zero, y) = (at.splat(0.0), at.get(y));
        let shape = [zero, zero, at.get(a2), at.get(a3)];
        // The guard keeps T′ above 1 − MOST_FALL, which brackets the root.
        let reach = (Point::new(y, shape).map[0] - y).abs() * (1.0 / (1.0 - MOST_FALL));
        let (mut z, mut low, mut high) = (y, y - reach, y + reach);
        for _ in 0..ITERATIONS {
            let [value, slope, ..] = Point::new(z, shape).map;
            (low, high) = (value.if_below(y, z, low), value.if_below(y, high, z));
            let (newton, middle) = (z + (y - value) / slope, (low + high) * 0.5);
            z = newton.if_below(low, middle, high.if_below(newton, middle, newton));
        }
        at.set(out, z.mul_add(at.get(s).within(LOG_SCALE_LIMIT).exp(), at.get(m)));
    });
    x
}
