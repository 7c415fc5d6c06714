//! Where each draw stands in a column.
//!
//! Terms are sought on a few of the draws, and then on more. So the slots come in tiers, and the slots up to the end of
//! any tier hold evenly spaced draws. Within a tier they come in folds, which are contiguous in time.

use std::ops::Range;

use super::Column;
use crate::simd::{WIDEST_LANES, inner_product, lanewise, vectorised};
use crate::split::even_parts;

/// Each fold's draws get the coefficients that the others give.
pub(crate) const FOLDS: usize = 5;
/// The tiers before the last hold every so many draws, up to so many in all.
const EARLY_TIERS: [(usize, usize); 2] = [(4, 1536), (2, 4096)];
/// A smaller tier would miss too many terms to save any time.
const LEAST_TIER: usize = 700;

/// Floating-point operations for each draw, in a typical sparse fit. It only scales the progress.
pub(crate) const TYPICAL_FLOPS: f64 = 1e4;
/// The multiply-adds that one column may take to be screened against all coordinates, and the fewest draws for it.
const SCREENING_WORK: usize = 1 << 20;
const LEAST_SCREENED: usize = 128;

/// The slots `0..len`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tier {
    pub len: usize,
    /// The sum of their weights.
    pub weight: f64,
    /// The independent draws that they are worth, when a term is tested.
    pub effective: f64,
}

#[derive(Clone)]
pub(crate) struct Layout {
    /// The draw in each slot. Slots that only fill up a vector repeat a draw, and have no weight.
    pub draws: Vec<usize>,
    /// The slot of each draw.
    pub slots: Vec<usize>,
    /// The square root of each slot's weight.
    pub roots: Column,
    pub tiers: Vec<Tier>,
    /// Each fold's slots in every tier.
    pub folds: [Vec<Range<usize>>; FOLDS],
    /// The number of slots in each early tier that the first fold has.
    opening_lens: Vec<usize>,
    /// Summed in double precision.
    total_weight: f64,
}

impl Layout {
    /// For `count` draws in order, which are at least as many as the folds.
    pub fn new(count: usize, weights: Option<&[f64]>) -> Self {
        let mut strides: Vec<usize> = EARLY_TIERS
            .iter()
            .map(|&(stride, most)| stride.max(count.div_ceil(most)).next_power_of_two())
            .filter(|stride| count / stride >= LEAST_TIER)
            .collect();
        strides.push(1);
        let mut members = even_parts(count, FOLDS).map(Vec::from_iter);
        Self::with_folds(std::array::from_fn(|_| members.next().unwrap_or_default()), &strides, weights)
    }

    /// For points that are only mapped, each with the coefficients of its entry of `folds`.
    pub fn of_folds(folds: &[usize]) -> Self {
        let members = std::array::from_fn(|fold| (0..folds.len()).filter(|&i| folds[i] == fold).collect());
        Self::with_folds(members, &[1], None)
    }

    fn with_folds(members: [Vec<usize>; FOLDS], strides: &[usize], weights: Option<&[f64]>) -> Self {
        let count = members.iter().map(Vec::len).sum();
        let tier_of = |draw: usize| strides.iter().position(|&stride| draw.is_multiple_of(stride));

        let mut draws = Vec::new();
        let mut roots = Vec::new();
        let mut slots = vec![0; count];
        let mut folds: [Vec<Range<usize>>; FOLDS] = Default::default();
        let mut tiers = Vec::new();
        let mut opening_lens = Vec::new();
        for tier in 0..strides.len() {
            for (index, (fold, members)) in folds.iter_mut().zip(&members).enumerate() {
                let start = draws.len();
                for draw in members.iter().copied().filter(|&draw| tier_of(draw) == Some(tier)) {
                    slots[draw] = draws.len();
                    draws.push(draw);
                    roots.push(weights.map_or(1.0, |weights| weights[draw].sqrt() as f32));
                }
                if index == 0 {
                    opening_lens.push(draws.len() - start);
                }
                draws.resize(draws.len().next_multiple_of(WIDEST_LANES), members.first().copied().unwrap_or(0));
                roots.resize(draws.len(), 0.0);
                fold.push(start..draws.len());
            }
            let weight = inner_product(&roots, &roots);
            let squares: f64 = roots.iter().map(|&root| f64::from(root).powi(4)).sum();
            tiers.push(Tier { len: draws.len(), weight, effective: weight * weight / squares.max(1e-300) });
        }
        let total_weight = exact_product(&roots, &roots);
        Self { draws, slots, roots: Column::copy_of(&roots), tiers, folds, opening_lens, total_weight }
    }

    pub fn len(&self) -> usize {
        self.draws.len()
    }

    pub fn first(&self) -> Tier {
        self.tiers[0]
    }

    pub fn last(&self) -> Tier {
        self.tiers[self.tiers.len() - 1]
    }

    /// The work of a typical sparse fit.
    pub fn flops(&self) -> f64 {
        TYPICAL_FLOPS * self.len() as f64
    }

    /// The slots on which a column is screened against all coordinates. That step alone is not linear in their number.
    pub fn screening_len(&self, dimension: usize) -> usize {
        (SCREENING_WORK / dimension).max(LEAST_SCREENED).next_multiple_of(WIDEST_LANES).min(self.first().len)
    }

    /// In the order of the draws.
    pub fn fold_of_each_draw(&self) -> Vec<usize> {
        let fold_of = |slot: &usize| self.folds.iter().position(|fold| fold.iter().any(|slots| slots.contains(slot)));
        self.slots.iter().filter_map(fold_of).collect()
    }

    /// The entries of `column`, in the order of the draws.
    pub fn in_order(&self, column: &[f32]) -> Vec<f64> {
        self.slots.iter().map(|&slot| column[slot].into()).collect()
    }

    /// The column with these entries, which are in the order of the draws.
    pub fn arrange(&self, entries: &[f64]) -> Column {
        let mut column = Column::zeros(self.len());
        column.iter_mut().zip(&self.draws).for_each(|(slot, &draw)| *slot = entries[draw] as f32);
        column
    }

    /// `column` times the roots of the weights, which is how least squares takes it.
    pub fn weighted(&self, column: &[f32]) -> Column {
        let mut weighted = Column::spare(column.len());
        let (out, roots) = (&mut *weighted, &*self.roots);
        lanewise!(column.len(), |at| at.set(out, at.get(column) * at.get(roots)));
        weighted
    }

    /// The weighted mean of `column`, which ends with a tier.
    pub fn mean(&self, column: &[f32]) -> f64 {
        let roots = &self.roots[..column.len()];
        inner_product(&self.weighted(column), roots) / inner_product(roots, roots)
    }

    /// The mean of a column that is `weighted` already. It sums in double precision.
    pub fn weighted_mean(&self, weighted: &[f32]) -> f64 {
        exact_product(weighted, &self.roots) / self.total_weight
    }

    /// Its variance.
    pub fn variance(&self, weighted: &[f32]) -> f64 {
        let mut centred = Column::copy_of(weighted);
        centred.add(-self.weighted_mean(weighted), &self.roots);
        inner_product(&centred, &centred) / self.last().weight
    }

    /// Lowers each tier's effective draws by the autocorrelation of some standardised `columns`.
    ///
    /// By Bartlett's formula, the correlation of two unrelated series with lag-one autocorrelation ρ varies as if they
    /// were shorter by the factor (1 + ρ²)/(1 − ρ²).
    pub fn allow_for_autocorrelation(&mut self, columns: &[&[f32]]) {
        let count = self.slots.len();
        let last = self.tiers.len() - 1;
        for (index, tier) in self.tiers.iter_mut().enumerate() {
            let in_first_fold: usize = self.opening_lens[..=index].iter().sum();
            let lag = if index == last { 1 } else { (count / FOLDS).div_ceil(in_first_fold.max(1)).max(1) };
            let pairs = || self.slots.iter().zip(&self.slots[lag.min(count)..]).step_by(count.div_ceil(1024));
            let correlation = |column: &&[f32]| {
                let steps: f32 = pairs().map(|(&a, &b)| (column[a] - column[b]).powi(2)).sum();
                (1.0 - f64::from(steps) / (2 * pairs().count()) as f64).clamp(0.0, 0.99)
            };
            let mut correlations: Vec<f64> = columns.iter().map(correlation).collect();
            let middle = correlations.len() / 2;
            let square = correlations.select_nth_unstable_by(middle, f64::total_cmp).1.powi(2);
            tier.effective *= (1.0 - square) / (1.0 + square);
        }
    }
}

/// The inner product of two columns, in double precision.
fn exact_product(left: &[f32], right: &[f32]) -> f64 {
    vectorised(
        #[inline(always)]
        || {
            let mut sums = [0.0; WIDEST_LANES];
            for (left, right) in left.as_chunks::<WIDEST_LANES>().0.iter().zip(right.as_chunks::<WIDEST_LANES>().0) {
                for lane in 0..WIDEST_LANES {
                    sums[lane] += f64::from(left[lane]) * f64::from(right[lane]);
                }
            }
            sums.iter().sum()
        },
    )
}
