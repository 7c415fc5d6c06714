//! A Gram matrix from products in single precision, at twice the speed. Each block's sums are added up in double.

use pulp::Simd;

use super::{ReborrowMut, View, ViewMut, column, column_mut, with_scratch};
use crate::simd::{Cursor, Singles, WIDEST_LANES, on_widest};

/// A tile is this many vectors high, and this many columns wide.
const VECTORS: usize = 2;
const WIDTH: usize = 6;
/// A panel is as wide as three tiles are high, so it also holds whole tiles across. This is its most.
const WIDEST_PANEL: usize = 3 * VECTORS * WIDEST_LANES;
/// So many rows of two panels stay in the first-level cache.
const DEPTH: usize = 72;
/// Products of smaller entries would be subnormal, and a hundred times slower.
const NEGLIGIBLE: f32 = 1e-15;

/// The lower triangle of `out += columnsᵀ · columns`. `norms` bring each column's entries near one.
pub(crate) fn add_single_gram(out: ViewMut<'_>, columns: View<'_>, norms: &[f64]) {
    // Two singles take the place of a double, and the last panel is padded.
    with_scratch(columns.nrows() * (columns.ncols() + WIDEST_PANEL) / 2 + 1, 1, |storage| {
        let panels: &mut [f32] = bytemuck::cast_slice_mut(column_mut(storage, 0));
        on_widest!(simd => add_panels(simd, out, (columns, norms), panels))
    })
}

#[inline(always)]
fn add_panels<S: Simd>(simd: S, mut out: ViewMut<'_>, (columns, norms): (View<'_>, &[f64]), storage: &mut [f32]) {
    let (rows, count) = columns.shape();
    let height = VECTORS * S::F32_LANES;
    let side = 3 * height;
    let panels = &mut storage[..rows * count.next_multiple_of(side)];
    let mut singles = vec![0.0; 2 * rows];
    for (first, panel) in (0..count).step_by(side).zip(panels.chunks_exact_mut(rows * side)) {
        for offset in (0..side.min(count - first)).step_by(2) {
            for (k, own) in singles.chunks_exact_mut(rows).enumerate() {
                let j = (first + offset + k).min(count - 1);
                let factor = norms[j].recip();
                for (single, entry) in own.iter_mut().zip(column(columns, j)) {
                    let scaled = (entry * factor) as f32;
                    *single = scaled * f32::from(scaled.abs() >= NEGLIGIBLE);
                }
            }
            for (target, (a, b)) in panel.chunks_exact_mut(side).zip(singles.iter().zip(&singles[rows..])) {
                target[offset..offset + 2].copy_from_slice(&[*a, *b]);
            }
        }
        if first + side > count {
            panel.chunks_exact_mut(side).for_each(|row| row[count - first..].fill(0.0));
        }
    }

    let mut sums = vec![0.0; side * side];
    for (first_column, right) in (0..count).step_by(side).zip(panels.chunks_exact(rows * side)) {
        for (first_row, left) in (0..count).step_by(side).zip(panels.chunks_exact(rows * side)) {
            if first_row < first_column {
                continue;
            }
            sums.fill(0.0);
            for (left, right) in left.chunks(DEPTH * side).zip(right.chunks(DEPTH * side)) {
                for (j, sums) in (0..side).step_by(WIDTH).zip(sums.chunks_exact_mut(WIDTH * side)) {
                    for i in (0..side.min(count - first_row)).step_by(height) {
                        if first_row + i + height > first_column + j {
                            add_tile(simd, (left, i), (right, j), side, sums);
                        }
                    }
                }
            }
            for (j, sums) in (first_column..count).zip(sums.chunks_exact(side)) {
                let start = first_row.max(j);
                let targets = column_mut(out.rb_mut(), j)[start..].iter_mut().zip(&norms[start..]);
                for ((target, norm), sum) in targets.zip(&sums[start - first_row..]) {
                    *target += f64::from(*sum) * (norm * norms[j]);
                }
            }
        }
    }
}

/// Adds to `sums`, which has `WIDTH` columns of `side` entries, the products of two panels' columns from `i` and `j` on.
#[inline(always)]
fn add_tile<S: Simd>(simd: S, (left, i): (&[f32], usize), (right, j): (&[f32], usize), side: usize, sums: &mut [f32]) {
    let at = Cursor::new(simd);
    let mut tile: [[Singles<S>; VECTORS]; WIDTH] = [[at.splat(0.0); VECTORS]; WIDTH];
    for (left, right) in left.chunks_exact(side).zip(right.chunks_exact(side)) {
        let (left, right) = (&left[i..i + VECTORS * S::F32_LANES], &right[j..j + WIDTH]);
        let own = [at.get(left), at.get(&left[S::F32_LANES..])];
        for column in 0..WIDTH {
            let factor = at.splat(right[column]);
            for k in 0..VECTORS {
                tile[column][k] = own[k].mul_add(factor, tile[column][k]);
            }
        }
    }
    for (vectors, sums) in tile.into_iter().zip(sums.chunks_exact_mut(side)) {
        for (vector, target) in vectors.into_iter().zip(sums[i..].chunks_exact_mut(S::F32_LANES)) {
            at.set(target, at.get(target) + vector);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Matrix, random_matrix, scale_columns};

    #[test]
    fn matches_the_plain_sums_at_any_scale_and_width_of_vector() {
        for (rows, count) in [(1, 1), (7, 25), (301, 101)] {
            let norms: Vec<f64> = (0..count).map(|j| 10f64.powi(60 * (j as i32 % 3 - 1))).collect();
            let mut columns = random_matrix(rows, count, 1);
            scale_columns(columns.as_mut(), &norms);
            let mut found = [(); 3].map(|()| Matrix::zeros(count, count));
            let mut storage = vec![0.0; rows * (count + WIDEST_PANEL)];
            add_single_gram(found[0].as_mut(), columns.as_ref(), &norms);
            add_panels(pulp::Scalar, found[1].as_mut(), (columns.as_ref(), &norms), &mut storage);
            add_panels(pulp::Scalar512b, found[2].as_mut(), (columns.as_ref(), &norms), &mut storage);
            for (i, j) in (0..count).flat_map(|i| (0..count).map(move |j| (i, j))) {
                let expected: f64 = (0..rows).filter(|_| j <= i).map(|k| columns[(k, i)] * columns[(k, j)]).sum();
                assert!(found.iter().all(|own| (own[(i, j)] - expected).abs() < 1e-4 * norms[i] * norms[j]));
            }
        }
    }
}
