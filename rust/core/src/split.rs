//! Cutting ranges of rows into pieces. No cut depends on the number of threads, so no result does.

use std::ops::Range;

use rayon::prelude::*;

use crate::error::Result;

/// Consecutive pieces of `range` with `size` items each; the last may be shorter.
pub(crate) fn blocks(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}

/// `count` consecutive pieces of `0..len` whose lengths differ by one at most.
pub(crate) fn even_parts(len: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    let edge = move |part: usize| (part as u128 * len as u128 / count as u128) as usize;
    (0..count).map(move |part| edge(part)..edge(part + 1))
}

/// At most `count` evenly spaced members of `0..len`.
pub(crate) fn evenly_spaced(len: usize, count: usize) -> Vec<usize> {
    even_parts(len, count.min(len)).map(|part| part.start).collect()
}

/// Halves `range` until the pieces have `grain` items or fewer, and merges their results in order.
pub(crate) fn map_reduce<T: Send>(
    range: Range<usize>,
    grain: usize,
    map: &(impl Fn(Range<usize>) -> Result<T> + Sync),
    merge: &(impl Fn(T, T) -> T + Sync),
) -> Result<T> {
    if range.len() <= grain.max(1) {
        return map(range);
    }
    let middle = range.start + range.len() / 2;
    let (left, right) = rayon::join(
        || map_reduce(range.start..middle, grain, map, merge),
        || map_reduce(middle..range.end, grain, map, merge),
    );
    Ok(merge(left?, right?))
}

/// Maps `width` items at a time in parallel, and hands the results over in order. That bounds the memory in use.
pub(crate) fn in_waves<T: Sync, U: Send>(
    items: &[T],
    width: usize,
    map: impl Fn(&T) -> Result<U> + Sync,
    mut consume: impl FnMut(&T, U),
) -> Result<()> {
    for wave in items.chunks(width) {
        let results: Vec<U> = wave.par_iter().with_max_len(1).map(&map).collect::<Result<_>>()?;
        wave.iter().zip(results).for_each(|(item, result)| consume(item, result));
    }
    Ok(())
}
