//! Inner products between `f32` columns that lie anywhere in memory. Nothing is packed, which suits few long columns.

use std::ops::Range;

use pulp::Simd;

use super::{Cursor, WIDEST_LANES, on_widest};
use crate::split::blocks;

/// So many rows of four columns stay in the first cache, while the others stream past.
const MOST_ROWS: usize = 640;
/// So many of the right columns are read from memory once for all left ones. It is a multiple of every tile's width.
const BAND: usize = 48;
/// A lone product has so many running sums, since each must wait for its last addition.
const CHAINS: usize = 4;

/// Adds leftᵢ · rightⱼ over `rows` to `out[i * right.len() + j]`.
///
/// With `lower`, the left columns are the last of the right ones, and products with later ones are not all set.
pub(crate) fn add_inner_products(out: &mut [f64], left: &[&[f32]], right: &[&[f32]], rows: Range<usize>, lower: bool) {
    let height = rows.len().div_ceil(rows.len().div_ceil(MOST_ROWS).max(1)).next_multiple_of(WIDEST_LANES);
    for rows in blocks(rows, height.max(WIDEST_LANES)) {
        match right.len() {
            1 => on_widest!(simd => add_tiles::<_, 8, 1>(simd, out, [left, right], rows, lower)),
            _ => on_widest!(simd => add_tiles::<_, 4, 3>(simd, out, [left, right], rows, lower)),
        }
    }
}

/// The inner product over the length of `left`.
pub(crate) fn inner_product(left: &[f32], right: &[f32]) -> f64 {
    let part = |rows: Range<usize>| on_widest!(simd => interleaved(simd, &left[rows.clone()], &right[rows.clone()]));
    blocks(0..left.len(), CHAINS * MOST_ROWS).map(|rows| f64::from(part(rows))).sum()
}

#[inline(always)]
fn interleaved<S: Simd>(simd: S, left: &[f32], right: &[f32]) -> f32 {
    let [left, right] = [left, right].map(|column| column.chunks_exact(CHAINS * S::F32_LANES));
    let mut total = tile(simd, [left.remainder()], [right.remainder()])[0][0];
    let mut sums = [Cursor::new(simd).splat(0.0); CHAINS];
    for (left, right) in left.zip(right) {
        let mut at = Cursor::new(simd);
        for sum in &mut sums {
            *sum = at.get(left).mul_add(at.get(right), *sum);
            at.advance();
        }
    }
    for sum in sums {
        total += sum.total();
    }
    total
}

#[inline(always)]
fn add_tiles<S: Simd, const M: usize, const N: usize>(
    simd: S,
    out: &mut [f64],
    [left, right]: [&[&[f32]]; 2],
    rows: Range<usize>,
    lower: bool,
) {
    let bands = blocks(0..right.len(), if lower { right.len().max(1) } else { BAND });
    for (band, first) in bands.flat_map(|band| (0..left.len()).step_by(M).map(move |first| (band.clone(), first))) {
        let own = some_columns::<M>(left, first, &rows);
        let end = if lower { band.end.min(right.len() - left.len() + first + M) } else { band.end };
        for other in (band.start..end).step_by(N) {
            let sums = tile(simd, own, some_columns::<N>(right, other, &rows));
            for (i, sums) in (first..left.len()).zip(sums) {
                for (j, sum) in (other..right.len()).zip(sums) {
                    out[i * right.len() + j] += f64::from(sum);
                }
            }
        }
    }
}

/// The last column stands in for those beyond it.
#[inline(always)]
fn some_columns<'a, const N: usize>(columns: &[&'a [f32]], first: usize, rows: &Range<usize>) -> [&'a [f32]; N] {
    let mut some = [&[][..]; N];
    for (k, slot) in some.iter_mut().enumerate() {
        *slot = &columns[(first + k).min(columns.len() - 1)][rows.clone()];
    }
    some
}

#[inline(always)]
fn tile<S: Simd, const M: usize, const N: usize>(simd: S, left: [&[f32]; M], right: [&[f32]; N]) -> [[f32; N]; M] {
    let len = left[0].len();
    // Lets the compiler drop the checks of bounds in the loop.
    for column in left.into_iter().chain(right) {
        assert_eq!(column.len(), len);
    }
    let mut at = Cursor::new(simd);
    let mut sums = [[at.splat(0.0); N]; M];
    while at.is_before(len) {
        let mut others = [at.splat(0.0); N];
        for j in 0..N {
            others[j] = at.get(&right[j][..len]);
        }
        for i in 0..M {
            let own = at.get(&left[i][..len]);
            for j in 0..N {
                sums[i][j] = own.mul_add(others[j], sums[i][j]);
            }
        }
        at.advance();
    }
    let mut totals = [[0.0; N]; M];
    for i in 0..M {
        for j in 0..N {
            totals[i][j] = sums[i][j].total();
        }
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_matches_plain_sums() {
        let mut rng = fastrand::Rng::with_seed(1);
        let columns: Vec<Vec<f32>> = (0..11).map(|_| (0..1600).map(|_| rng.f32() - 0.5).collect()).collect();
        let all: Vec<&[f32]> = columns.iter().map(Vec::as_slice).collect();
        for (count, others, lower) in [(11, 1, false), (1, 7, false), (6, 5, false), (11, 11, true)] {
            let mut found = vec![0.0; count * others];
            add_inner_products(&mut found, &all[..count], &all[..others], 16..1600, lower);
            for (i, j) in (0..count).flat_map(|i| (0..others).map(move |j| (i, j))).filter(|(i, j)| !lower || j <= i) {
                let expected: f64 = (16..1600).map(|row| f64::from(all[i][row]) * f64::from(all[j][row])).sum();
                assert!((found[i * others + j] - expected).abs() < 1e-4);
                assert!((inner_product(&all[i][16..], &all[j][16..]) - expected).abs() < 1e-4);
            }
        }
    }
}
