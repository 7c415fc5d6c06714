//! A serial matrix product on packed panels (Goto and van de Geijn, 2008).
//!
//! faer leaves its right operand in place, which with AVX2 costs up to a quarter of the speed on tall products. On all
//! other shapes it is as fast or faster, as `benches/products.rs` shows.

use pulp::{Arch, Simd};

use super::{ReborrowMut, View, ViewMut, column, column_mut, with_scratch};
use crate::simd::Lanes;
use crate::split::blocks;

/// Vectors in one column of a tile.
const TILE_VECTORS: usize = 2;
/// Terms that are summed at a time, so that a panel of the right operand stays in the first-level cache.
const DEPTH: usize = 256;
/// Rows of the left operand that stay in the second-level cache. It is a multiple of every tile's height.
const ROWS: usize = 112;
const COLUMNS: usize = 1020;

/// `out += factor · left · right`, for a column-major `out`.
#[allow(missing_docs, reason = "the formula names the fields")]
pub struct TiledProduct<'a> {
    pub out: ViewMut<'a>,
    pub factor: f64,
    pub left: View<'a>,
    pub right: View<'a>,
}

impl TiledProduct<'_> {
    /// Whether packing pays.
    pub fn suits(&self) -> bool {
        let is_large = self.out.nrows() >= 256 && self.out.ncols() >= 128 && self.left.ncols() >= 96;
        is_large && self.out.row_stride() == 1 && self.left.row_stride() == 1
    }

    /// With faer's kernels instead.
    pub fn run_by_faer(self) {
        faer::linalg::matmul::matmul(self.out, faer::Accum::Add, self.left, self.right, self.factor, faer::Par::Seq);
    }

    /// With the instructions of `arch`.
    pub fn run(self, arch: Arch) {
        let both_panels = DEPTH * (ROWS + COLUMNS.min(self.out.ncols().next_multiple_of(12)));
        with_scratch(both_panels, 1, |storage| arch.dispatch(Job(self, column_mut(storage, 0))));
    }

    #[inline(always)]
    fn multiply<S: Simd, const WIDTH: usize>(mut self, simd: S, storage: &mut [f64]) {
        let height = TILE_VECTORS * S::F64_LANES;
        let (left_panels, right_panels) = storage.split_at_mut(DEPTH * ROWS);
        for columns in blocks(0..self.out.ncols(), COLUMNS) {
            for terms in blocks(0..self.left.ncols(), DEPTH) {
                let depth = terms.len();
                pack(self.right.get(terms.clone(), columns.clone()).transpose(), WIDTH, right_panels);
                for rows in blocks(0..self.out.nrows(), ROWS) {
                    pack(self.left.get(rows.clone(), terms.clone()), height, left_panels);
                    for (right, first_column) in right_panels.chunks(depth * WIDTH).zip(columns.clone().step_by(WIDTH))
                    {
                        for (left, first_row) in left_panels.chunks(depth * height).zip(rows.clone().step_by(height)) {
                            self.add_tile(simd, tile::<S, WIDTH>(simd, left, right), (first_row, first_column));
                        }
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn add_tile<S: Simd, const WIDTH: usize>(
        &mut self,
        simd: S,
        sums: [[Lanes<S>; TILE_VECTORS]; WIDTH],
        (row, first_column): (usize, usize),
    ) {
        let height = TILE_VECTORS * S::F64_LANES;
        let factor = Lanes::splat(simd, self.factor);
        for (sums, j) in sums.into_iter().zip(first_column..self.out.ncols()) {
            let target = &mut column_mut(self.out.rb_mut(), j)[row..];
            if target.len() >= height {
                for (sum, part) in sums.into_iter().zip(target.chunks_exact_mut(S::F64_LANES)) {
                    sum.mul_add(factor, Lanes::load(simd, part)).store(part);
                }
            } else {
                let mut spilled = [0.0; TILE_VECTORS * 8];
                for (sum, part) in sums.into_iter().zip(spilled.chunks_exact_mut(S::F64_LANES)) {
                    sum.store(part);
                }
                for (entry, sum) in target.iter_mut().zip(&spilled[..height]) {
                    *entry += self.factor * sum;
                }
            }
        }
    }
}

struct Job<'a, 'b>(TiledProduct<'a>, &'b mut [f64]);

impl pulp::WithSimd for Job<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        // A tile's sums fill three quarters of the registers.
        if S::REGISTER_COUNT >= 32 {
            self.0.multiply::<S, 12>(simd, self.1)
        } else {
            self.0.multiply::<S, 6>(simd, self.1)
        }
    }
}

#[inline(always)]
fn tile<S: Simd, const WIDTH: usize>(simd: S, left: &[f64], right: &[f64]) -> [[Lanes<S>; TILE_VECTORS]; WIDTH] {
    let mut sums = [[Lanes::splat(simd, 0.0); TILE_VECTORS]; WIDTH];
    for (left, right) in left.chunks_exact(TILE_VECTORS * S::F64_LANES).zip(right.as_chunks::<WIDTH>().0) {
        let left = [Lanes::load(simd, left), Lanes::load(simd, &left[S::F64_LANES..])];
        for j in 0..WIDTH {
            let factor = Lanes::splat(simd, right[j]);
            for k in 0..TILE_VECTORS {
                sums[j][k] = left[k].mul_add(factor, sums[j][k]);
            }
        }
    }
    sums
}

/// Copies `source` to panels of `height` rows, each stored column by column. The last one is padded with zeros.
#[inline(always)]
fn pack(source: View<'_>, height: usize, panels: &mut [f64]) {
    let depth = source.ncols();
    let whole = source.nrows() / height;
    if source.row_stride() == 1 {
        for k in 0..depth {
            for (panel, part) in column(source, k).chunks_exact(height).enumerate() {
                panels[(panel * depth + k) * height..][..height].copy_from_slice(part);
            }
        }
    }
    for (rows, panel) in blocks(0..source.nrows(), height).zip(panels.chunks_mut(depth * height)) {
        if rows.start < whole * height && source.row_stride() == 1 {
            continue;
        }
        if rows.len() == height && source.col_stride() == 1 {
            let row = |i: usize| column(source.transpose(), rows.start + i);
            for offset in (0..height / 4 * 4).step_by(4) {
                let entries = row(offset).iter().zip(row(offset + 1)).zip(row(offset + 2)).zip(row(offset + 3));
                for (target, (((a, b), c), d)) in panel.chunks_exact_mut(height).zip(entries) {
                    target[offset..offset + 4].copy_from_slice(&[*a, *b, *c, *d]);
                }
            }
            // Heights are even.
            if height % 4 == 2 {
                for (target, (a, b)) in panel.chunks_exact_mut(height).zip(row(height - 2).iter().zip(row(height - 1)))
                {
                    target[height - 2..].copy_from_slice(&[*a, *b]);
                }
            }
        } else {
            panel.fill(0.0);
            for (i, row) in source.get(rows, ..).row_iter().enumerate() {
                panel.chunks_exact_mut(height).zip(row.iter()).for_each(|(target, entry)| target[i] = *entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Matrix, random_matrix};
    use crate::simd::instruction_sets;

    #[test]
    fn matches_the_plain_sum_for_every_layout_and_instruction_set() {
        for (rows, columns, depth) in [(25, 31, 17), (131, 1030, 259)] {
            let left = random_matrix(rows, depth, 1);
            let right = random_matrix(depth, columns, 2);
            let start = random_matrix(rows, columns, 3);
            let sum = |i: usize, j: usize| (0..depth).map(|k| left[(i, k)] * right[(k, j)]).sum::<f64>();
            let expected = Matrix::from_fn(rows, columns, |i, j| start[(i, j)] - 2.0 * sum(i, j));
            let flipped = (left.transpose().to_owned(), right.transpose().to_owned());
            for (left, right) in [(left.as_ref(), right.as_ref()), (flipped.0.transpose(), flipped.1.transpose())] {
                // `None` is the tile of processors with 32 registers, which this one need not have.
                for arch in instruction_sets().into_iter().map(Some).chain([None]) {
                    let mut out = start.clone();
                    let product = TiledProduct { out: out.as_mut(), factor: -2.0, left, right };
                    match arch {
                        Some(arch) => product.run(arch),
                        None => product.multiply::<_, 12>(pulp::Scalar512b, &mut vec![0.0; DEPTH * (ROWS + COLUMNS)]),
                    }
                    assert!((out - &expected).norm_max() < 1e-12, "{arch:?} {rows}");
                }
            }
        }
    }
}
