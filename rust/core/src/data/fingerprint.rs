//! A hash of everything in a problem but its values.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use super::problem::Problem;
use super::table::{RowSelection, block_height, read};
use crate::context::Context;
use crate::error::Result;
use crate::split::{blocks, map_reduce};

impl Problem<'_> {
    /// Equal for problems that differ only in their values. It reads every row here, and is never stored.
    pub(crate) fn fingerprint(&self, context: &Context) -> Result<u64> {
        let height = block_height(self.space.given_dimension());
        let of_rows = |range: Range<usize>| {
            let mut hasher = DefaultHasher::new();
            let mut add = |numbers: &[f64]| numbers.iter().map(|x| x.to_bits()).collect::<Vec<_>>().hash(&mut hasher);
            for rows in blocks(range, height).map(RowSelection::Run) {
                for block in self.space.tables().map(|table| read(table, &rows)) {
                    (0..block.ncols()).for_each(|j| add(block.col_as_slice(j)));
                }
                add(&self.sample.weights(&rows).unwrap_or_default());
                add(&self.space.ratios_at(&rows).unwrap_or_default());
                context.advance(0.0)?;
            }
            Ok(hasher.finish())
        };
        let numbers = map_reduce(0..self.sample.len(), 8 * height, &of_rows, &|early, late| hash_of([early, late]))?;
        Ok(hash_of((numbers, &self.sample.chains, self.noisy_scores, self.names.0)))
    }
}

fn hash_of(parts: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    parts.hash(&mut hasher);
    hasher.finish()
}
