//! The plain chain's rank-normalised effective sample sizes and R̂ (Vehtari, Gelman, Simpson, Carpenter and Bürkner,
//! 2021). They ignore importance weights, since they are about the sampler.

use std::ops::Range;

use super::normal_score;
use crate::data::Ranking;
use crate::simd::{dot, vectorised};

/// The quantiles whose indicators give the tails' effective sample size.
pub(super) const TAIL_PROBS: [f64; 2] = [0.05, 0.95];
/// Autocorrelations that outlast so many pairs of lags are smooth, and are then read at ever fewer lags. That keeps
/// chains that do not mix from costing the square of their length.
const EXACT_PAIRS: usize = 512;

#[derive(Debug, Clone, Copy)]
pub(super) struct Convergence {
    pub ess_bulk: f64,
    pub ess_tail: f64,
    pub r_hat: f64,
}

impl Convergence {
    pub const UNKNOWN: Self = Self { ess_bulk: f64::NAN, ess_tail: f64::NAN, r_hat: f64::NAN };
}

/// The two halves of each chain, and what all columns share.
pub(super) struct Halves {
    rows: Vec<Range<usize>>,
    /// False for the middle draw of an odd chain, and for a chain too short to split.
    is_used: Vec<bool>,
    /// The normal score of each rank among the draws that are used.
    scores: Vec<f64>,
}

impl Halves {
    pub fn of(chains: &[Range<usize>]) -> Self {
        let split = |chain: &Range<usize>| {
            let half = chain.len() / 2;
            [chain.start..chain.start + half, chain.end - half..chain.end]
        };
        let rows: Vec<_> = chains.iter().filter(|chain| chain.len() >= 4).flat_map(split).collect();
        let mut is_used = vec![false; chains.last().map_or(0, |chain| chain.end)];
        rows.iter().for_each(|half| is_used[half.clone()].fill(true));
        let count = rows.iter().map(Range::len).sum();
        Self { rows, is_used, scores: (0..count).map(|rank| blom(rank as f64, count)).collect() }
    }

    pub fn diagnose(&self, values: &[f64], ranking: &Ranking) -> Convergence {
        if self.rows.is_empty() {
            return Convergence::UNKNOWN;
        }
        let used: Vec<(f64, usize)> = ranking.pairs().filter(|&(_, row)| self.is_used[row]).collect();
        let bulk = Split::new(self.normalised(&used), &self.rows);
        let folded = Split::new(self.normalised(&by_distance_from_median(&used)), &self.rows);
        let tail = |prob: f64| {
            let threshold = ranking.unweighted_quantile(prob);
            Split::new(values.iter().map(|&value| f64::from(value <= threshold)).collect(), &self.rows).ess()
        };
        Convergence {
            ess_bulk: bulk.ess(),
            ess_tail: tail(TAIL_PROBS[0]).min(tail(TAIL_PROBS[1])),
            r_hat: bulk.r_hat().max(folded.r_hat()),
        }
    }

    /// The normal score of each row, from increasing values with their rows. Ties share their mean rank.
    fn normalised(&self, increasing: &[(f64, usize)]) -> Vec<f64> {
        let mut series = vec![0.0; self.is_used.len()];
        let mut rank = 0;
        for tied in increasing.chunk_by(|a, b| a.0 == b.0) {
            let score = match tied.len() % 2 {
                1 => self.scores[rank + tied.len() / 2],
                _ => blom(rank as f64 + (tied.len() - 1) as f64 / 2.0, increasing.len()),
            };
            tied.iter().for_each(|&(_, row)| series[row] = score);
            rank += tied.len();
        }
        series
    }
}

/// Blom's (1958) normal score of a rank that counts from zero.
fn blom(rank: f64, count: usize) -> f64 {
    normal_score((rank + 0.625) / (count as f64 + 0.25))
}

/// Merges the two sides of the median, so that no second sort is needed. There is an even number of values.
fn by_distance_from_median(increasing: &[(f64, usize)]) -> Vec<(f64, usize)> {
    let (lower, upper) = increasing.split_at(increasing.len() / 2);
    let median = f64::midpoint(lower[lower.len() - 1].0, upper[0].0);
    let distance = |&(value, row): &(f64, usize)| ((value - median).abs(), row);
    let mut lower = lower.iter().rev().map(distance).peekable();
    let mut upper = upper.iter().map(distance).peekable();
    let nearest = || match (lower.peek(), upper.peek()) {
        (Some(below), Some(above)) if below.0 > above.0 => upper.next(),
        _ => lower.next().or_else(|| upper.next()),
    };
    std::iter::from_fn(nearest).collect()
}

/// A series in half chains, each about its own mean. Longer halves count for more.
pub(super) struct Split<'a> {
    centred: Vec<f64>,
    halves: &'a [Range<usize>],
    count: f64,
    /// The mean variance within a half.
    within: f64,
    /// The estimate of the target's variance, from within and between the halves.
    pooled: f64,
}

impl<'a> Split<'a> {
    pub fn new(mut series: Vec<f64>, halves: &'a [Range<usize>]) -> Self {
        let count = halves.iter().map(Range::len).sum::<usize>() as f64;
        // Differences from one entry keep a constant series exactly constant.
        let origin = series[halves[0].start];
        let centre = |half: &Range<usize>| {
            let own = &mut series[half.clone()];
            let mean = own.iter().map(|entry| entry - origin).sum::<f64>() / own.len() as f64;
            own.iter_mut().for_each(|entry| *entry = (*entry - origin) - mean);
            mean
        };
        let means: Vec<f64> = halves.iter().map(centre).collect();
        let shares: Vec<f64> = halves.iter().map(|half| half.len() as f64 / count).collect();
        let overall = dot(&means, &shares);
        let spread: f64 = means.iter().zip(&shares).map(|(mean, share)| share * (mean - overall).powi(2)).sum();
        let pieces = halves.len() as f64;
        let mut split = Self { centred: series, halves, count, within: 0.0, pooled: 0.0 };
        let variance = split.autocovariance(0);
        split.within = variance * count / (count - pieces);
        split.pooled = variance + spread * pieces / (pieces - 1.0);
        split
    }

    fn autocovariance(&self, lag: usize) -> f64 {
        let halves = self.halves.iter().filter(|half| half.len() > lag).map(|half| &self.centred[half.clone()]);
        vectorised(
            #[inline(always)]
            || {
                let mut sum = 0.0;
                for half in halves {
                    sum += dot(&half[lag..], &half[..half.len() - lag]);
                }
                sum / self.count
            },
        )
    }

    fn autocorrelation(&self, lag: usize) -> f64 {
        if lag == 0 { 1.0 } else { 1.0 - (self.within - self.autocovariance(lag)) / self.pooled }
    }

    /// NaN for a constant series.
    pub fn r_hat(&self) -> f64 {
        (self.pooled / self.within).sqrt()
    }

    /// By Geyer's (1992) initial monotone sequence, which ends as in Stan: with the last even lag, if that is positive.
    pub fn ess(&self) -> f64 {
        if self.pooled == 0.0 {
            return self.count;
        }
        let longest = self.halves.iter().map(Range::len).max().unwrap_or(0);
        let last_pair = longest.saturating_sub(3) / 2;
        let mut time = -1.0;
        let mut least = f64::INFINITY;
        let mut pair = 0;
        loop {
            let even = self.autocorrelation(2 * pair);
            let sum = even + self.autocorrelation(2 * pair + 1);
            if sum <= 0.0 || pair == last_pair {
                time += if sum >= 0.0 { even } else { even.max(0.0) };
                return self.count / time.max(self.count.log10().recip());
            }
            let stride = (1 + pair / EXACT_PAIRS).min(last_pair - pair);
            least = least.min(sum);
            time += 2.0 * least * stride as f64;
            pair += stride;
        }
    }
}
