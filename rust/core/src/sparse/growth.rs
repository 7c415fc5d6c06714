//! When a fit takes more terms, when it moves on to more draws, and when it ends.

use super::{Column, Formula, Layout, Tier};
use crate::simd::{Cursor, inner_product, lanewise, on_widest};

/// The limits of a growing fit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Growth {
    pub most_terms: usize,
    /// A term needs this many effective draws.
    pub draws_per_term: f64,
    /// The terms that one round tries.
    pub candidates: usize,
    /// The squared z-score that lets a term be tried. It understates that of a term which overlaps the fit.
    pub least_hint: f64,
    /// The squared z-score that lets it in.
    pub least_evidence: f64,
    /// A round that leaves more than this share of the loss has exhausted its tier.
    pub stall: f64,
    pub most_rounds: usize,
}

impl Growth {
    /// With `size` times as many terms. Further ones would go unused without more rounds, and more patience in each.
    pub fn sized(self, size: f64) -> Self {
        Self { most_terms: (self.most_terms as f64 * size) as usize, ..self }.with_patience(size.max(1.0))
    }

    /// With so many times the rounds, which may each gain less.
    pub fn with_patience(self, patience: f64) -> Self {
        Self {
            most_rounds: (self.most_rounds as f64 * patience) as usize,
            stall: 1.0 - (1.0 - self.stall) / patience.powi(3),
            ..self
        }
    }
}

/// A fit's way through the tiers.
pub(crate) struct Schedule<'a> {
    tiers: &'a [Tier],
    pub growth: Growth,
    index: usize,
    rounds: usize,
    /// Whether nothing is left to seek, so that the next round only fits.
    pub is_close_enough: bool,
}

impl<'a> Schedule<'a> {
    pub fn new(layout: &'a Layout, growth: Growth) -> Self {
        Self { tiers: &layout.tiers, growth, index: 0, rounds: 0, is_close_enough: false }
    }

    pub fn tier(&self) -> Tier {
        self.tiers[self.index]
    }

    /// Those that have ended.
    pub fn rounds(&self) -> usize {
        self.rounds
    }

    pub fn skip_to_all_draws(&mut self) {
        self.index = self.tiers.len() - 1;
    }

    pub fn has_all_draws(&self) -> bool {
        self.index + 1 == self.tiers.len()
    }

    pub fn most_terms(&self) -> usize {
        let supported = self.tier().effective / self.growth.draws_per_term;
        self.growth.most_terms.min(supported as usize).max(2)
    }

    /// How many terms to try, beside the `count` that the fit has.
    pub fn room(&self, count: usize) -> usize {
        if self.is_close_enough { 0 } else { self.growth.candidates.min(3 * self.most_terms().saturating_sub(count)) }
    }

    /// The least share of the loss that a new term must remove.
    pub fn least_share(&self) -> f64 {
        self.growth.least_evidence / self.tier().effective
    }

    /// Records a round that left this `share` of the loss. Returns whether it was the last.
    pub fn ends_after(&mut self, share: f64) -> bool {
        self.rounds += 1;
        let is_spent = self.is_close_enough || self.rounds + 1 >= self.growth.most_rounds;
        let has_stalled = share.is_nan() || share > self.growth.stall;
        if self.has_all_draws() {
            return is_spent || has_stalled;
        }
        if is_spent {
            self.skip_to_all_draws();
        } else if has_stalled {
            self.index += 1;
        }
        false
    }
}

/// A residual in units of its root mean square, with its outliers drawn in, so that no term is tried for one draw's sake.
pub(crate) fn winsorised(residual: &[f32], weight: f64) -> Column {
    const LIMIT: f32 = 3.0;
    let inverse = (weight / inner_product(residual, residual).max(1e-60)).sqrt() as f32;
    let mut column = Column::spare(residual.len());
    let out = &mut *column;
    lanewise!(residual.len(), |at| at.set(out, (at.get(residual) * inverse).within(LIMIT)));
    column
}

/// How many times more the evidence for a `term` varies than least squares assumes (White, 1980), given a `residual`
/// with this `mean_square`.
///
/// That is large for a term that lives on a few draws with large residuals, and which would be wild beyond them.
pub(crate) fn variance_ratio(term: &[f32], residual: &[f32], mean_square: f64) -> f64 {
    /// The full ratio would also bar the terms that a skewed tail needs.
    const CAUTION: f64 = 0.75;
    let (assumed, found) = on_widest!(simd => {
        let (len, mut at) = (residual.len(), Cursor::new(simd));
        let (mut assumed, mut found) = (at.splat(0.0), at.splat(0.0));
        while at.is_before(len) {
            let entry = at.get(&term[..len]);
            let product = entry * at.get(residual);
            (assumed, found) = (assumed + entry * entry, found + product * product);
            at.advance();
        }
        (assumed.total(), found.total())
    });
    (f64::from(found) / (f64::from(assumed) * mean_square)).max(1.0).powf(CAUTION)
}

/// That for each of `terms`, on draws of this total `weight`.
pub(crate) fn variance_ratios(terms: &[Formula<'_>], residual: &[f32], weight: f64) -> Vec<f64> {
    let mean_square = inner_product(residual, residual) / weight;
    let mut column = Column::spare(residual.len());
    let of_term = |term: &Formula<'_>| {
        term.write(0..residual.len(), &mut column);
        variance_ratio(&column, residual, mean_square)
    };
    terms.iter().map(of_term).collect()
}

/// At most `count` different items with the most evidence, the best first.
pub(crate) fn strongest<T: PartialEq>(mut evidence: Vec<(f64, T)>, count: usize) -> Vec<T> {
    evidence.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut best = Vec::new();
    for (_, item) in evidence {
        if best.len() == count {
            break;
        }
        if !best.contains(&item) {
            best.push(item);
        }
    }
    best
}
