//! Which entries of the precision are fitted, and the order of the effects that keeps its factor small.

use std::collections::{BTreeMap, BTreeSet};

use crate::sparse::strongest;

/// An effect that more sparse rows than this depend on is a hub, even if its own score did not show it.
const MOST_DEPENDANTS: usize = 48;

#[derive(Clone)]
pub(super) struct Pattern {
    /// The effects with few neighbours. Each lists its own in order, with itself and with hubs.
    pub sparse: BTreeMap<usize, Vec<usize>>,
    /// The other effects, which are all each other's neighbours.
    pub hubs: Vec<usize>,
}

impl Pattern {
    /// From the neighbours that were `found` for some of the `effects`, which need not be mutual.
    pub fn new(effects: &[usize], mut found: BTreeMap<usize, Vec<usize>>) -> Self {
        let mut dependants: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
        for (&own, neighbours) in &found {
            neighbours.iter().for_each(|&k| _ = dependants.entry(k).or_default().insert(own));
        }
        found.retain(|own, _| dependants[own].len() <= MOST_DEPENDANTS);
        let mutual = |(own, neighbours): (&usize, &Vec<usize>)| {
            let all = dependants[own].iter().filter(|k| found.contains_key(k)).chain(neighbours);
            (*own, all.copied().collect::<BTreeSet<_>>().into_iter().collect())
        };
        let hubs = effects.iter().copied().filter(|k| !found.contains_key(k)).collect();
        Self { sparse: found.iter().map(mutual).collect(), hubs }
    }

    /// The sparse effects in the order of nested dissection (George, 1973): each half of a chain, and then its middle.
    ///
    /// An effect then depends on few of the new variables, and the factor's size is nearly linear in theirs.
    pub fn dissection_order(&self) -> Vec<usize> {
        let mut left: BTreeSet<usize> = self.sparse.keys().copied().collect();
        let mut seeds: Vec<usize> = left.iter().copied().collect();
        let mut reversed = Vec::new();
        while let Some(seed) = seeds.pop() {
            if !left.contains(&seed) {
                continue;
            }
            // The last that a search from anywhere reaches is at one end.
            let end = self.levels(seed, &left).pop().map_or(seed, |level| level[0]);
            let levels = self.levels(end, &left);
            let (total, mut before) = (levels.iter().map(Vec::len).sum::<usize>(), 0);
            let balance = |level: &Vec<usize>| {
                let smaller = before.min(total - before - level.len());
                before += level.len();
                (smaller as f64 + 0.5) / level.len() as f64
            };
            let middle = strongest(levels.iter().map(balance).zip(0..).collect(), 1)[0];
            levels[middle].iter().for_each(|k| _ = left.remove(k));
            reversed.extend(&levels[middle]);
            seeds.extend(levels.concat());
        }
        reversed.into_iter().rev().collect()
    }

    /// Those of the effects `left` that are no, one, two or more steps from `start`.
    fn levels(&self, start: usize, left: &BTreeSet<usize>) -> Vec<Vec<usize>> {
        let (mut levels, mut level, mut seen) = (Vec::new(), vec![start], BTreeSet::from([start]));
        while !level.is_empty() {
            let next = level.iter().flat_map(|own| &self.sparse[own]).filter(|k| left.contains(k) && seen.insert(**k));
            let next = next.copied().collect();
            levels.push(std::mem::replace(&mut level, next));
        }
        levels
    }
}
