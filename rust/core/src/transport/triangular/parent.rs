//! The variables through which a coordinate enters the conditionals of others.

use crate::simd::{inner_product, lanewise};
use crate::sparse::{Basis, Bound, Column, Layout};

/// In a parent's standard deviations. Beyond the knee few draws say anything about a conditional.
const BOUND: Bound = Bound { knee: 2.5, room: 2.0 };
/// A smaller skewness is left alone.
const LEAST_SKEWNESS: f64 = 0.15;
/// The largest |λ|, for a coordinate with unit variance.
const MOST_BENDING: f64 = 0.8;

/// How a parent levels off beyond the draws, so that its polynomials cannot explode.
#[derive(Clone, Copy)]
pub(super) enum Levelling {
    /// Not at all in the bulk of the draws, where a conditional that is a polynomial then stays one.
    AtKnee,
    /// Gradually, towards so many standard deviations. A knee shows in the misfit of any other smooth conditional.
    Towards(f32),
}

impl Levelling {
    fn basis(self, x: &[f32]) -> Basis {
        match self {
            Self::AtKnee => Basis::bounded(x, BOUND),
            Self::Towards(limit) => Basis::saturating(x, limit),
        }
    }
}

pub(super) struct Parent {
    /// The coordinate itself. It keeps a mean that is linear exact, however far out.
    pub linear: Basis,
    /// (exp(λx) − 1)/λ, standardised and bounded, with the λ that leaves no skewness (Box and Cox, 1964).
    ///
    /// The logarithm of a scale has a long lower tail, in which nothing depends on it any more. This levels off there.
    pub warped: Basis,
    /// Unless the coordinate is nearly symmetric.
    pub bend: Option<Bend>,
}

/// x ↦ (exp(`rate` x) − `mean`) × `scale`
#[derive(Clone, Copy)]
pub(super) struct Bend {
    rate: f64,
    mean: f32,
    scale: f32,
}

impl Parent {
    pub fn new(x: &[f32], layout: &Layout, levelling: Levelling) -> Self {
        let standardised = |rate: f64| {
            let Moments { mean, sd, .. } = Moments::of(&exponential(x, rate), layout);
            Bend { rate, mean: mean as f32, scale: (rate.signum() / sd) as f32 }
        };
        Self::with_bend(x, bending(x, layout).map(standardised), levelling)
    }

    pub fn with_bend(x: &[f32], bend: Option<Bend>, levelling: Levelling) -> Self {
        let linear = Basis::new(Column::copy_of(x), Column::ones(x.len()));
        let Some(Bend { rate, mean, scale }) = bend else {
            return Self { linear, warped: levelling.basis(x), bend };
        };
        let raised = exponential(x, rate);
        let mut bent = Column::zeros(x.len());
        let (raised, values) = (&*raised, &mut *bent);
        lanewise!(x.len(), |at| at.set(values, (at.get(raised) - mean) * scale));
        let mut warped = levelling.basis(&bent);
        let (slope, limit) = (&mut *warped.slope, EXPONENT_LIMIT / rate.abs() as f32);
        lanewise!(x.len(), |at| {
            let inner = at.get(x).abs().if_below(at.splat(limit), at.get(raised), at.splat(0.0));
            at.set(slope, at.get(slope) * inner * (scale * rate as f32));
        });
        Self { linear, warped, bend }
    }
}

/// Keeps the cube of the exponential finite.
const EXPONENT_LIMIT: f32 = 12.0;

fn exponential(x: &[f32], bending: f64) -> Column {
    let mut column = Column::zeros(x.len());
    let out = &mut *column;
    lanewise!(x.len(), |at| at.set(out, (at.get(x) * bending as f32).within(EXPONENT_LIMIT).exp()));
    column
}

/// λ, by a few Newton steps. Near a Gaussian the skewness rises by 3 for each unit of it.
fn bending(x: &[f32], layout: &Layout) -> Option<f64> {
    let mut skewness = Moments::of(x, layout).skewness;
    if skewness.is_nan() || skewness.abs() < LEAST_SKEWNESS {
        return None;
    }
    let sign = -skewness.signum();
    let mut size: f64 = 0.0;
    for _ in 0..4 {
        size = (size - sign * skewness.clamp(-1.0, 1.0) / 3.5).clamp(0.02, MOST_BENDING);
        skewness = sign * Moments::of(&exponential(x, sign * size), layout).skewness;
    }
    skewness.is_finite().then_some(sign * size)
}

struct Moments {
    mean: f64,
    sd: f64,
    skewness: f64,
}

impl Moments {
    fn of(x: &[f32], layout: &Layout) -> Self {
        let mean = layout.mean(x);
        let mut columns = [Column::zeros(x.len()), Column::zeros(x.len())];
        let [first, second] = columns.each_mut().map(|column| &mut **column);
        let roots = &*layout.roots;
        lanewise!(x.len(), |at| {
            let centred = at.get(x) - mean as f32;
            at.set(first, centred * at.get(roots));
            at.set(second, centred * centred * at.get(roots));
        });
        let weight = layout.last().weight;
        let sd = (inner_product(first, first) / weight).sqrt();
        Self { mean, sd, skewness: inner_product(first, second) / weight / sd.powi(3) }
    }
}
