//! The increasing function of an integrand that a surrogate can follow.
//!
//! A kink, a gap or a ripple in the integrand defeats every polynomial, but changes no event. So the surrogate is fitted
//! to the integrand's normal scores, and then to its own regression on the integrand (Breiman and Friedman, 1985).

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use crate::data::{Ordered, Ranking};
use crate::sparse::{Column, Layout};

/// The integrand is roughly standard Gaussian. Its misfit is averaged in so many bins, within this reach.
const BINS: usize = 96;
const REACH: f32 = 3.0;
/// If the bins explain less of the misfit than this, beyond chance, a calibration could not even halve it.
const LEAST_EXPLAINED: f64 = 0.25;

/// So many times a Gaussian's mode, the integrand's density has a spike, whose draws even a small misfit shuffles.
const SPIKE: f64 = 2.5;
/// The draws to each side of a level that show the surrogate's noise there.
const NEIGHBOURS: usize = 6;

/// Whether much of the distance from the integrand's `values` to the `surrogate`'s is a function of the former, or
/// they crowd together somewhere.
pub(super) fn is_worthwhile(values: &[f32], surrogate: &[f32], layout: &Layout) -> bool {
    let (mut sums, mut weights, mut squares) = ([0.0; BINS], [0.0; BINS], 0.0);
    for ((&value, &own), &root) in values.iter().zip(surrogate).zip(layout.roots.iter()) {
        let bin = (((value + REACH) * (BINS as f32 / (2.0 * REACH))) as usize).min(BINS - 1);
        let (weight, error) = (f64::from(root * root) * f64::from(value.abs() < REACH), f64::from(value - own));
        sums[bin] += weight * error;
        weights[bin] += weight;
        squares += weight * error * error;
    }
    let explained: f64 = sums.iter().zip(weights).map(|(sum, weight)| sum * sum / (weight + 1e-300)).sum();
    let most_density = weights.chunks(2).map(|pair| pair[0] + pair[1]).fold(0.0, f64::max) * BINS as f64
        / f64::from(4.0 * REACH)
        / layout.last().weight;
    most_density > SPIKE * Normal::standard().pdf(0.0)
        || explained > (LEAST_EXPLAINED + (BINS as f64 / layout.last().effective).min(0.5)) * squares
}

/// The slots that have any weight, by increasing value of an integrand.
pub(super) struct Ranks {
    pub slots: Vec<usize>,
    pub ordered: Ordered,
    weights: Vec<f64>,
}

impl Ranks {
    pub fn of(values: &[f32], layout: &Layout) -> Self {
        let ranking = Ranking::of(&values.iter().map(|&value| value.into()).collect::<Vec<_>>());
        let mut slots: Vec<usize> = ranking.pairs().map(|(_, slot)| slot).collect();
        slots.retain(|&slot| layout.roots[slot] > 0.0);
        let weights: Vec<f64> = slots.iter().map(|&slot| f64::from(layout.roots[slot]).powi(2)).collect();
        let masses = slots.iter().zip(&weights).map(|(&slot, &weight)| (values[slot].into(), weight)).collect();
        Self { ordered: Ordered::of_masses(masses, Vec::new()), slots, weights }
    }

    /// How far the `surrogate` strays from the line through its two neighbours, at the draws about `level` (Gasser, Sroka
    /// and Jennen-Steinmetz, 1986). No smooth structure adds to that. `None` if a side has too few draws.
    pub fn scatter(&self, surrogate: &[f32], level: f64) -> Option<f64> {
        let point = |rank: usize| (self.ordered.values[rank], f64::from(surrogate[self.slots[rank]]));
        let distinct = |ranks: &mut dyn Iterator<Item = usize>| {
            let mut last = None;
            ranks.map(point).filter(|&own| last.replace(own) != Some(own)).take(NEIGHBOURS + 1).collect::<Vec<_>>()
        };
        let first = self.ordered.values.partition_point(|&value| value <= level);
        let (mut points, above) = (distinct(&mut (0..first).rev()), distinct(&mut (first..self.slots.len())));
        if points.len().min(above.len()) < 2 {
            return None;
        }
        points.reverse();
        points.extend(above);
        let square = |three: &[(f64, f64)]| {
            let way = if three[2].0 > three[0].0 { (three[1].0 - three[0].0) / (three[2].0 - three[0].0) } else { 0.5 };
            (three[0].1 * (1.0 - way) + three[2].1 * way - three[1].1).powi(2) / (1.0 + way * way + (1.0 - way).powi(2))
        };
        Some((points.windows(3).map(square).sum::<f64>() / (points.len() - 2) as f64).sqrt())
    }

    /// The integrand's normal scores.
    pub fn normal_scores(&self) -> Calibration {
        // A draw of next to no weight would get an enormous score.
        let least = 0.5 / self.slots.len() as f64;
        self.regression(|rank| Normal::standard().inverse_cdf(self.ordered.levels[rank].clamp(least, 1.0 - least)))
    }

    /// The increasing function of the integrand that is nearest to `surrogate`.
    pub fn calibration(&self, surrogate: &[f32]) -> Calibration {
        self.regression(|rank| surrogate[self.slots[rank]].into())
    }

    /// By pooling adjacent violators. Joining the pools' centres makes it continuous (Oron and Flournoy, 2017).
    fn regression(&self, response: impl Fn(usize) -> f64) -> Calibration {
        struct Pool {
            weight: f64,
            value: f64,
            response: f64,
            last_value: f64,
        }
        let mut pools: Vec<Pool> = Vec::with_capacity(self.slots.len());
        for (rank, (&value, &weight)) in self.ordered.values.iter().zip(&self.weights).enumerate() {
            let mut pool = Pool { weight, value, response: response(rank), last_value: value };
            while let Some(last) = pools.pop_if(|last| last.response >= pool.response || last.last_value == value) {
                let share = last.weight / (last.weight + pool.weight);
                pool.weight += last.weight;
                pool.value += share * (last.value - pool.value);
                pool.response += share * (last.response - pool.response);
            }
            pools.push(pool);
        }
        let (values, responses) = pools.iter().map(|pool| (pool.value, pool.response)).unzip();
        Calibration { values, responses }
    }
}

/// An increasing broken line, which is level beyond its ends.
pub(super) struct Calibration {
    values: Vec<f64>,
    responses: Vec<f64>,
}

impl Calibration {
    pub fn apply(&self, value: f64) -> f64 {
        interpolate(&self.values, &self.responses, value)
    }

    pub fn apply_to(&self, values: &[f32]) -> Column {
        let mut column = Column::copy_of(values);
        column.iter_mut().for_each(|value| *value = self.apply((*value).into()) as f32);
        column
    }
}

/// On the broken line through the increasing `xs`, of which there is at least one, and their `ys`.
fn interpolate(xs: &[f64], ys: &[f64], x: f64) -> f64 {
    match xs.partition_point(|&own| own <= x) {
        0 => ys[0],
        above if above == xs.len() => ys[above - 1],
        above => ys[above - 1] + (ys[above] - ys[above - 1]) * (x - xs[above - 1]) / (xs[above] - xs[above - 1]),
    }
}

#[test]
fn a_calibration_pools_what_falls_and_what_is_tied() {
    let layout = Layout::new(6, None);
    let ranks = Ranks::of(&layout.arrange(&[3.0, 0.0, 1.0, 2.0, 5.0, 5.0]), &layout);
    let calibration = ranks.calibration(&layout.arrange(&[4.0, 0.0, 3.0, 1.0, 5.0, 7.0]));
    assert_eq!([-1.0, 0.75, 1.5, 3.0, 5.0, 9.0].map(|value| calibration.apply(value)), [0.0, 1.0, 2.0, 4.0, 6.0, 6.0]);
}
