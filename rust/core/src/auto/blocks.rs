//! Cutting many integrands into blocks, so that a contest's memory does not grow with their number.

use std::collections::BTreeSet;

/// Products are taken in tiles of so many factors each way, so that a block of a covariance matrix needs few factors.
const TILE: usize = 8;

/// Some integrands that go through the contest together.
pub(super) struct Block {
    /// In increasing order. They include the factors of every product among them.
    pub integrands: Vec<usize>,
    /// The factors of the last ones, by their places in this block.
    pub products: Vec<[usize; 2]>,
}

impl Block {
    /// Blocks of about `size` for `count` integrands, whose last ones are made of these pairs of earlier ones.
    pub fn all(count: usize, products: &[[usize; 2]], size: usize) -> Vec<Self> {
        let simple = count - products.len();
        let factors = |j: usize| j.checked_sub(simple).map_or([j; 2], |product| products[product]);
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by_key(|&j| factors(j).map(|factor| factor / TILE.min(size.div_ceil(2))));
        let mut sets = vec![BTreeSet::new()];
        for j in order {
            if sets[sets.len() - 1].len() >= size {
                sets.push(BTreeSet::new());
            }
            let last = sets.len() - 1;
            sets[last].extend(factors(j).into_iter().chain([j]));
        }
        let block = |set: BTreeSet<usize>| {
            let integrands: Vec<usize> = set.into_iter().collect();
            let place = |factor: usize| integrands.partition_point(|&own| own < factor);
            let products = integrands.iter().filter(|&&j| j >= simple).map(|&j| factors(j).map(place)).collect();
            Self { integrands, products }
        };
        sets.into_iter().map(block).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_and_its_square_come_once_and_together() {
        let squares: Vec<_> = (0..100).map(|j| [j, j]).collect();
        let blocks = Block::all(200, &squares, 64);
        assert_eq!(blocks.iter().map(|block| block.integrands.len()).collect::<Vec<_>>(), [64, 64, 64, 8]);
        assert_eq!(blocks[3].integrands, [96, 97, 98, 99, 196, 197, 198, 199]);
        assert_eq!(blocks[3].products, [[0, 0], [1, 1], [2, 2], [3, 3]]);
    }

    #[test]
    fn every_pair_is_in_a_block_with_its_factors() {
        let pairs: Vec<_> = (0..30).flat_map(|a| (0..=a).map(move |b| [a, b])).collect();
        for size in [1, 5, 64, 1000] {
            let mut seen = BTreeSet::new();
            for Block { integrands, products } in Block::all(30 + pairs.len(), &pairs, size) {
                assert!(integrands.len() <= size + 2);
                for (&j, places) in integrands[integrands.len() - products.len()..].iter().zip(products) {
                    assert_eq!(places.map(|place| integrands[place]), pairs[j - 30]);
                }
                seen.extend(integrands);
            }
            assert_eq!(seen.len(), 30 + pairs.len());
        }
    }
}
