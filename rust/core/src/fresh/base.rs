//! The density of the map's variables from which fresh draws are taken.
//!
//! A few variables are *watched*. Each of those has a defensive mixture (Hesterberg, 1995) of the standard Gaussian and
//! of others that lie ever further out, and the rest are standard Gaussians. All are independent.

use crate::sparse::strongest;
use crate::transport::Transport;

/// The components beyond the standard one, on each side: mean, sd, and share of that side's mass. They double their reach
/// in turn, so that together they fall off as slowly as Student's t.
const TAIL: [[f64; 3]; 4] = [[1.5, 1.0, 0.4], [3.0, 1.5, 0.36], [6.0, 3.0, 0.18], [12.0, 6.0, 0.06]];
const COMPONENTS: usize = 1 + 2 * TAIL.len();
/// The mass that the tails of all scales have together, and those of the other watched variables. It is lost to the bulk.
const SCALES_TAILS: f64 = 0.3;
const OTHERS_TAILS: f64 = 0.1;
/// A pilot is there to test the tails, so they get this many times as much.
const EXPLORATION: f64 = 3.0;
/// With more, each would get too few draws in its tails.
const MOST_SCALES: usize = 8;
const MOST_OTHERS: usize = 16;
/// The steps of the EM algorithm. A few move enough mass, and more would follow the noise.
const EM_STEPS: usize = 5;

/// The shares of the components.
type Mixture = [f64; COMPONENTS];

#[derive(Clone)]
pub(crate) struct Base {
    dimension: usize,
    /// The variables that many others depend on, and then those whose conditionals fit worst.
    pub watched: Vec<usize>,
    /// The number of the former.
    pub scales: usize,
    mixtures: Vec<Mixture>,
}

/// The mean and the sd of a component.
fn component(index: usize) -> [f64; 2] {
    let Some(index) = index.checked_sub(1) else { return [0.0, 1.0] };
    let [mean, sd, _] = TAIL[index / 2];
    [if index.is_multiple_of(2) { -mean } else { mean }, sd]
}

/// Each component's share times its density at `y`, without 1/√(2π).
fn terms(mixture: &Mixture, y: f64) -> Mixture {
    std::array::from_fn(|index| {
        let [mean, sd] = component(index);
        mixture[index] * (-((y - mean) / sd).powi(2) / 2.0).exp() / sd
    })
}

/// Two standard Gaussians, by Marsaglia's polar method.
fn gaussians(rng: &mut fastrand::Rng) -> [f64; 2] {
    loop {
        let point = [(); 2].map(|()| 2.0 * rng.f64() - 1.0);
        let square = point[0] * point[0] + point[1] * point[1];
        if 0.0 < square && square < 1.0 {
            let factor = (-2.0 * square.ln() / square).sqrt();
            return point.map(|x| x * factor);
        }
    }
}

impl Base {
    pub fn of(transport: &Transport) -> Self {
        let mut watched = transport.shared();
        watched.truncate(MOST_SCALES);
        // Whatever all others are conditioned on may act as a scale.
        watched.extend(transport.order.last().filter(|_| watched.is_empty()));
        let others = transport.variables.iter().zip(0..).filter(|(_, k)| !watched.contains(k));
        let (scales, others) = (watched.len(), strongest(others.map(|(own, k)| (own.noise, k)).collect(), MOST_OTHERS));
        watched.extend(others);
        let mut base = Self { dimension: transport.variables.len(), watched, scales, mixtures: Vec::new() };
        base.mixtures = (0..base.watched.len()).map(|rank| base.mixture(rank, 1.0)).collect();
        base
    }

    /// With more mass in the tails, for a pilot.
    pub fn exploring(self) -> Self {
        Self { mixtures: (0..self.watched.len()).map(|rank| self.mixture(rank, EXPLORATION)).collect(), ..self }
    }

    /// With this multiple of the usual mass in its tails.
    fn mixture(&self, rank: usize, multiple: f64) -> Mixture {
        let tails = match rank < self.scales {
            true => multiple * SCALES_TAILS / self.scales.max(2) as f64,
            false => multiple * OTHERS_TAILS / (self.watched.len() - self.scales) as f64,
        };
        std::array::from_fn(|index| index.checked_sub(1).map_or(1.0 - tails, |own| tails * TAIL[own / 2][2] / 2.0))
    }

    /// A column of `count` draws for each variable.
    pub fn sample(&self, count: usize, rng: &mut fastrand::Rng) -> Vec<Vec<f64>> {
        let column = |_| std::iter::repeat_with(|| gaussians(rng)).flatten().take(count).collect();
        let mut draws: Vec<Vec<f64>> = (0..self.dimension).map(column).collect();
        for (&variable, mixture) in self.watched.iter().zip(&self.mixtures) {
            for y in &mut draws[variable] {
                let mut left = rng.f64();
                let is_reached = |share: &f64| {
                    left -= share;
                    left < 0.0
                };
                let [mean, sd] = component(mixture.iter().position(is_reached).unwrap_or(0));
                *y = mean + sd * *y;
            }
        }
        draws
    }

    /// The logarithm of its density over the standard Gaussian's, from a column for each `watched` variable.
    pub fn log_ratios(&self, watched: &[Vec<f64>]) -> Vec<f64> {
        let mut sums = vec![0.0; watched[0].len()];
        for (column, mixture) in watched.iter().zip(&self.mixtures) {
            let of = |y: f64| terms(mixture, y).iter().sum::<f64>().max(f64::MIN_POSITIVE).ln() + y * y / 2.0;
            sums.iter_mut().zip(column).for_each(|(sum, &y)| *sum += of(y));
        }
        sums
    }

    /// With each mixture moved halfway to what weighted draws show of its variable (Cappé and others, 2008).
    ///
    /// The usual mixtures stay in it, so no weight more than doubles for each.
    pub fn adapted(&self, watched: &[Vec<f64>], shares: &[f64]) -> Self {
        let adapt = |(rank, column): (usize, &Vec<f64>)| {
            let first = self.mixture(rank, 1.0);
            let mut mixture = first;
            for _ in 0..EM_STEPS {
                let mut next = [0.0; COMPONENTS];
                for (&y, share) in column.iter().zip(shares).filter(|&(_, &share)| share > 0.0) {
                    let terms = terms(&mixture, y);
                    let factor = share / terms.iter().sum::<f64>().max(f64::MIN_POSITIVE);
                    next.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
                }
                mixture = next;
            }
            let both: Mixture = std::array::from_fn(|index| first[index] + mixture[index]);
            both.map(|share| share / both.iter().sum::<f64>())
        };
        Self { mixtures: watched.iter().enumerate().map(adapt).collect(), ..self.clone() }
    }
}
