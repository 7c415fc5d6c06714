//! Cutting chains into batches. Short chains get one batch for each draw, so nothing is approximated.

use std::ops::Range;

use crate::data::Sample;
use crate::data::workers::HeldRows;
use crate::report::BatchSums;
use crate::split::even_parts;

/// The most batches of any series. It has one for each draw of the usual chains.
const FINEST: usize = 16_384;
/// For each of many fits or series, whose time goes into these sums. They give a variance to a tenth.
const COARSE: usize = 1024;
/// A long chain has few fits, and its time goes into the draws.
const OF_LONG_CHAINS: usize = 4096;

pub(crate) struct Batches {
    /// The position at which each batch starts, and then the number of draws.
    pub edges: Vec<usize>,
    /// The batches of each chain.
    pub chains: Vec<Range<usize>>,
    /// The total weight of each batch.
    pub weights: Vec<f64>,
    pub total_weight: f64,
    pub squared_weights: f64,
}

impl Batches {
    /// As many batches as a few megabytes for each fit allow.
    pub fn of(sample: &Sample<'_>) -> Self {
        Self::about(sample, Self::count_for(sample.integrands()))
    }

    /// The same for any integrands, so that none's error bar depends on the others.
    pub fn fixed(sample: &Sample<'_>) -> Self {
        // Workers sum for only one set of edges.
        if sample.is_long() || sample.workers().is_some() { Self::coarse(sample) } else { Self::about(sample, FINEST) }
    }

    /// As [fixed](Self::fixed), but fewer.
    pub fn coarse(sample: &Sample<'_>) -> Self {
        Self::about(sample, coarse_count(sample))
    }

    /// For one of many series that are at hand, however long the chain.
    pub fn for_one_series(sample: &Sample<'_>) -> Self {
        Self::about(sample, COARSE)
    }

    pub fn count_for(integrands: usize) -> usize {
        ((1 << 19) / integrands).clamp(512, FINEST)
    }

    /// About `count` batches, none of which spans two chains.
    pub fn about(sample: &Sample<'_>, count: usize) -> Self {
        let (edges, chains) = cut(sample, count);
        let (weights, squares): (Vec<f64>, Vec<f64>) = sample.weight_sums(&edges).into_iter().map(Into::into).unzip();
        Self { edges, chains, total_weight: weights.iter().sum(), squared_weights: squares.iter().sum(), weights }
    }

    /// If workers hold the weights, lets the [coarse](Self::coarse) batches share their next pass.
    pub fn announce(sample: &Sample<'_>) {
        if sample.workers().is_some() {
            sample.announce_weight_sums(&cut(sample, coarse_count(sample)).0);
        }
    }

    /// The parts of the batches between these `edges` that are in a worker's `chunk`.
    pub fn within(chunk: &HeldRows<'_>, edges: &[usize]) -> Self {
        Self::between(edges.iter().map(|&edge| chunk.position(edge)).collect(), Vec::new())
    }

    /// Batches of unweighted draws.
    pub fn between(edges: Vec<usize>, chains: Vec<Range<usize>>) -> Self {
        let weights: Vec<f64> = edges.windows(2).map(|pair| (pair[1] - pair[0]) as f64).collect();
        let total_weight = weights.iter().sum();
        Self { edges, chains, weights, total_weight, squared_weights: total_weight }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn draws(&self) -> usize {
        self.edges[self.len()]
    }

    /// What a result keeps of the residuals with these `sums`.
    pub fn condense(&self, sums: &[f64]) -> BatchSums {
        let mean = sums.iter().sum::<f64>() / self.total_weight;
        let mut parts = [0.0; BatchSums::COUNT];
        for ((start, sum), weight) in self.edges.iter().zip(sums).zip(&self.weights) {
            parts[start * BatchSums::COUNT / self.draws()] += (sum - mean * weight) / self.total_weight;
        }
        BatchSums::new(parts)
    }

    /// The batches that hold any of `positions`.
    pub(super) fn touching(&self, positions: &Range<usize>) -> Range<usize> {
        let first = self.edges.partition_point(|&edge| edge <= positions.start) - 1;
        first..self.edges.partition_point(|&edge| edge < positions.end)
    }

    pub(super) fn positions(&self, batch: usize) -> Range<usize> {
        self.edges[batch]..self.edges[batch + 1]
    }
}

fn coarse_count(sample: &Sample<'_>) -> usize {
    if sample.is_long() { OF_LONG_CHAINS } else { COARSE }
}

/// The edges of about `count` batches, and the batches of each chain.
fn cut(sample: &Sample<'_>, count: usize) -> (Vec<usize>, Vec<Range<usize>>) {
    let size = sample.len().div_ceil(count);
    let mut edges = vec![0];
    let mut chains = Vec::new();
    for &len in &sample.chains {
        let first = edges.len() - 1;
        let start = edges[edges.len() - 1];
        edges.extend(even_parts(len, len.div_ceil(size)).map(|part| start + part.end));
        chains.push(first..edges.len() - 1);
    }
    (edges, chains)
}
