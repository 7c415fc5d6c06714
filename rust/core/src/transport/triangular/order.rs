//! The order of elimination: by multiple minimum degree (Liu, 1985), so that few coordinates become new neighbours.
//!
//! Local effects go first, and what many depend on goes last. A chain halves in each round.

use std::collections::BTreeSet;

use super::neighbours::Structure;

/// Given its scale, an effect is near Gaussian, while the reverse is not. So scaling another counts as so many edges.
const SCALE_WEIGHT: usize = 3;

/// Coordinates that are known to govern others, though an earlier stage may have left little sign of it.
///
/// All others are eliminated first, then the hubs, then the local scales, and last the shared ones.
#[derive(Clone, Default)]
pub(in crate::transport) struct Governors {
    pub shared_scales: Vec<usize>,
    pub local_scales: Vec<usize>,
    pub hubs: Vec<usize>,
    /// Effects that are all tied to each other, with slopes that vary with the shared scales. They go first, in this order.
    pub tied: Vec<usize>,
}

#[derive(Clone)]
pub(super) struct Graph {
    edges: Vec<BTreeSet<usize>>,
    /// The coordinates that each one is scaled by, and the number left that it scales.
    scales: Vec<Vec<usize>>,
    scaled: Vec<usize>,
    /// What counts towards a coordinate's degree for edges that are not listed.
    unlisted: Vec<usize>,
    popular: Vec<usize>,
    /// From the last to go.
    tied: Vec<usize>,
    pub left: BTreeSet<usize>,
}

impl Graph {
    pub fn new(Structure { neighbours, mut popular, has_implicit_edges }: Structure, known: &Governors) -> Self {
        let dimension = neighbours.len();
        let mut edges = vec![BTreeSet::new(); dimension];
        let mut scaled = vec![0; dimension];
        for (own, found) in neighbours.iter().enumerate() {
            for &other in found.linear.iter().chain(&found.scales) {
                edges[own].insert(other);
                edges[other].insert(own);
            }
            found.scales.iter().for_each(|&scale| scaled[scale] += 1);
        }
        let mut unlisted = vec![0; dimension];
        popular.iter().filter(|_| has_implicit_edges).for_each(|&k| unlisted[k] = dimension);
        for (rank, tier) in [&known.hubs, &known.local_scales, &known.shared_scales].into_iter().enumerate() {
            // No degree bridges this gap.
            tier.iter().for_each(|&k| unlisted[k] = (rank + 1) * (SCALE_WEIGHT + 3) * dimension);
        }
        let last = [&known.shared_scales[..], &known.hubs].concat();
        popular.retain(|k| !last.contains(k));
        popular.splice(..0, last.iter().copied());
        let scales = neighbours.into_iter().map(|found| found.scales).collect();
        Self {
            edges,
            scales,
            scaled,
            unlisted,
            popular,
            tied: known.tied.iter().rev().copied().collect(),
            left: (0..dimension).collect(),
        }
    }

    fn degree(&self, own: usize) -> usize {
        self.edges[own].len() + SCALE_WEIGHT * self.scaled[own]
    }

    /// Takes out the coordinates to eliminate next. No two of them are neighbours.
    pub fn next_round(&mut self) -> Vec<usize> {
        if let Some(own) = self.tied.pop() {
            self.left.remove(&own);
            return vec![own];
        }
        let mut ranked: Vec<(usize, usize)> =
            self.left.iter().map(|&k| (self.degree(k) + self.unlisted[k], k)).collect();
        ranked.sort_unstable();
        let Some(&(least, first)) = ranked.first() else { return Vec::new() };
        let limit = least + 1 + self.degree(first) / 4;
        let mut round = Vec::new();
        let mut blocked: BTreeSet<usize> = BTreeSet::new();
        for (_, own) in ranked.into_iter().take_while(|&(degree, _)| degree <= limit) {
            // The last few may depend on each other too weakly to have shown while all the others were there.
            if !blocked.contains(&own) && (round.is_empty() || self.left.len() - round.len() > 8) {
                blocked.extend(&self.edges[own]);
                round.push(own);
            }
        }
        for own in &round {
            self.left.remove(own);
        }
        round
    }

    /// The coordinates left that are known to be neighbours of `own`.
    pub fn neighbours(&self, own: usize) -> impl Iterator<Item = usize> {
        self.edges[own].iter().copied().filter(|other| self.left.contains(other))
    }

    /// The coordinates left that enter many scores.
    pub fn popular(&self) -> impl Iterator<Item = usize> {
        self.popular.iter().copied().filter(|other| self.left.contains(other))
    }

    /// Eliminating `own` ties its `parents` to each other.
    pub fn eliminate(&mut self, own: usize, parents: &[usize]) {
        for other in std::mem::take(&mut self.edges[own]) {
            self.edges[other].remove(&own);
        }
        std::mem::take(&mut self.scales[own]).into_iter().for_each(|scale| self.scaled[scale] -= 1);
        for &parent in parents {
            self.edges[parent].extend(parents.iter().filter(|&&other| other != parent));
        }
    }
}
