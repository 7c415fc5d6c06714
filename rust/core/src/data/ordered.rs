//! One column's draws in increasing order, and their plain distribution.

/// The rows of a column, by increasing value. Equal values keep the order of their rows.
pub(crate) struct Ranking {
    values: Vec<f64>,
    rows: Vec<usize>,
}

impl Ranking {
    pub fn of(values: &[f64]) -> Self {
        // The keys are in the order of the values. Adding zero drops the sign of −0.
        let key = |row: usize| {
            let bits = (values[row] + 0.0).to_bits();
            if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
        };
        // Few values share the upper half of their keys, which a radix sort orders several times faster.
        let mut entries = radix_sorted((0..values.len()).map(|row| ((key(row) >> 32) as u32, row)).collect());
        for alike in entries.chunk_by_mut(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
            alike.sort_by_cached_key(|&(_, row)| key(row));
        }
        let rows: Vec<usize> = entries.into_iter().map(|(_, row)| row).collect();
        Self { values: rows.iter().map(|&row| values[row]).collect(), rows }
    }

    /// Each value with its row.
    pub fn pairs(&self) -> impl Iterator<Item = (f64, usize)> {
        self.values.iter().copied().zip(self.rows.iter().copied())
    }

    pub fn unweighted_quantile(&self, prob: f64) -> f64 {
        let position = prob * (self.values.len() - 1) as f64;
        let below = (position as usize).min(self.values.len() - 2);
        between(self.values[below], self.values[below + 1], position - below as f64)
    }
}

/// By their keys. Entries with equal keys keep their order.
fn radix_sorted(mut entries: Vec<(u32, usize)>) -> Vec<(u32, usize)> {
    const BITS: usize = 11;
    let mut moved = entries.clone();
    for shift in (0..32).step_by(BITS) {
        let digit = |key: u32| (key >> shift) as usize % (1 << BITS);
        let mut places = [0; 1 << BITS];
        entries.iter().for_each(|&(key, _)| places[digit(key)] += 1);
        places.iter_mut().fold(0, |before, place| before + std::mem::replace(place, before));
        for &entry in &entries {
            moved[places[digit(entry.0)]] = entry;
            places[digit(entry.0)] += 1;
        }
        std::mem::swap(&mut entries, &mut moved);
    }
    entries
}

/// The point a `share` of the way from `low` to `high`. It cannot overflow, or leave the two.
fn between(low: f64, high: f64, share: f64) -> f64 {
    let half_step = share * (high / 2.0 - low / 2.0);
    (low + half_step + half_step).clamp(low, high)
}

/// The draws that have any weight, in increasing order.
pub(crate) struct Ordered {
    pub values: Vec<f64>,
    /// The share of the weight below each value, with half of its own.
    pub levels: Vec<f64>,
    /// In increasing order.
    repeats: Vec<Repeat>,
    is_integer: bool,
}

/// A value that the chains came to more than once. A rejected move repeats a value too, but is no new visit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Repeat {
    pub value: f64,
    pub visits: usize,
}

/// The values that the chains returned to, within some range.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Ties {
    /// The most visits to any one of them.
    pub most_visits: usize,
    /// If there are any, the least distance between two values: the step to which they were rounded.
    pub step: f64,
}

impl Ordered {
    pub fn new(ranking: &Ranking, weights: Option<&[f64]>) -> Self {
        let weight = |row: usize| weights.map_or(1.0, |weights| weights[row]);
        let mut kept: Vec<(f64, usize)> = ranking.pairs().collect();
        kept.retain(|&(_, row)| weight(row) > 0.0);
        let visited = |tied: &[(f64, usize)]| Repeat {
            value: tied[0].0,
            visits: 1 + tied.windows(2).filter(|pair| pair[1].1 > pair[0].1 + 1).count(),
        };
        let ties = kept.chunk_by(|a, b| a.0 == b.0).filter(|tied| tied.len() > 1);
        let repeats = ties.map(visited).filter(|repeat| repeat.visits > 1).collect();
        Self::of_masses(kept.iter().map(|&(value, row)| (value, weight(row))).collect(), repeats)
    }

    /// From increasing values, each with a positive mass. Its quantiles and levels need at least two.
    pub fn of_masses(masses: Vec<(f64, f64)>, repeats: Vec<Repeat>) -> Self {
        let total: f64 = masses.iter().map(|&(_, mass)| mass).sum();
        let mut below = 0.0;
        let middle = |&(_, mass): &(f64, f64)| {
            below += mass;
            (below - mass / 2.0) / total
        };
        let values: Vec<f64> = masses.iter().map(|&(value, _)| value).collect();
        let is_integer = !repeats.is_empty() && values.iter().all(|value| value.fract() == 0.0);
        Self { values, levels: masses.iter().map(middle).collect(), repeats, is_integer }
    }

    pub fn least(&self) -> f64 {
        self.values[0]
    }

    pub fn most(&self) -> f64 {
        self.values[self.values.len() - 1]
    }

    /// Whether the values are whole numbers that recur, as counts and labels do.
    pub fn is_integer(&self) -> bool {
        self.is_integer
    }

    /// The quantile as NumPy and R give it by default (Hyndman and Fan's type 7), extended to weights.
    pub fn quantile(&self, prob: f64) -> f64 {
        self.at_level(between(self.levels[0], self.levels[self.levels.len() - 1], prob))
    }

    /// The inverse of the distribution function that passes through the middle of each step.
    pub fn at_level(&self, level: f64) -> f64 {
        let above = self.levels.partition_point(|&own| own < level).clamp(1, self.levels.len() - 1);
        let share = (level - self.levels[above - 1]) / (self.levels[above] - self.levels[above - 1]);
        // Negligible weights can leave two levels equal.
        between(self.values[above - 1], self.values[above], if share > 0.0 { share.min(1.0) } else { 0.0 })
    }

    /// The draw's value that is nearest to `value`, or the lower of two.
    pub fn nearest(&self, value: f64) -> f64 {
        let above = self.values.partition_point(|&own| own < value).clamp(1, self.values.len() - 1);
        let [low, high] = [self.values[above - 1], self.values[above]];
        if value <= f64::midpoint(low, high) { low } else { high }
    }

    /// The share of the weight at or below `value`, to within half a draw.
    pub fn level_of(&self, value: f64) -> f64 {
        match self.values.partition_point(|&own| own <= value) {
            0 => 0.0,
            above if above == self.values.len() => 1.0,
            above => f64::midpoint(self.levels[above - 1], self.levels[above]),
        }
    }

    pub fn ties_within(&self, low: f64, high: f64) -> Ties {
        let first = self.repeats.partition_point(|repeat| repeat.value < low);
        let within = &self.repeats[first..self.repeats.partition_point(|repeat| repeat.value <= high).max(first)];
        Ties {
            most_visits: within.iter().map(|repeat| repeat.visits).max().unwrap_or(0),
            step: self.step_within(low, high).filter(|_| !within.is_empty()).unwrap_or(0.0),
        }
    }

    fn step_within(&self, low: f64, high: f64) -> Option<f64> {
        let first = self.values.partition_point(|&value| value < low);
        let within = &self.values[first..self.values.partition_point(|&value| value <= high).max(first)];
        within.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 0.0).reduce(f64::min)
    }

    /// The mean distance by which the outermost `share` of the weight lies beyond the rest, on one side.
    pub fn mean_excess(&self, side: Side, share: f64) -> f64 {
        const POINTS: usize = 16;
        let edge = self.at_level(side.level(share));
        let excess = |k: usize| (self.at_level(side.level(share * (k as f64 + 0.5) / POINTS as f64)) - edge).abs();
        (0..POINTS).map(|k| excess(k) / POINTS as f64).sum()
    }
}

/// One of a distribution's two tails.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Lower,
    Upper,
}

impl Side {
    pub fn of(prob: f64) -> Self {
        if prob <= 0.5 { Self::Lower } else { Self::Upper }
    }

    /// The level that has this share of the weight beyond it.
    pub fn level(self, share: f64) -> f64 {
        if self == Self::Lower { share } else { 1.0 - share }
    }
}

#[test]
fn a_ranking_is_a_stable_sort_even_of_values_that_differ_in_their_last_digits() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut value = |k: usize| [rng.f64() - 0.5, 1e9 + rng.f64(), f64::from(rng.i8(-3..3)), -1e-300 * rng.f64()][k % 4];
    let values: Vec<f64> = (0..5000).map(&mut value).collect();
    let mut rows: Vec<usize> = (0..values.len()).collect();
    rows.sort_by(|&a, &b| values[a].total_cmp(&values[b]));
    assert_eq!(Ranking::of(&values).rows, rows);
}
