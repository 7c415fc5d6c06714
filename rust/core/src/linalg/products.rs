//! Matrix products, halved recursively until each piece is worth one task.

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Par};

use super::tiled_product::TiledProduct;
use super::{Matrix, View, ViewMut};

/// Multiply-adds below which a product is not split. Smaller pieces repack their operands too often.
const TASK_SIZE: usize = 1 << 25;

/// `out += factor · left · right`.
pub(crate) fn add_product(out: ViewMut<'_>, factor: f64, left: View<'_>, right: View<'_>) {
    if out.row_stride() != 1 && out.col_stride() == 1 {
        return add_product(out.transpose_mut(), factor, right.transpose(), left.transpose());
    }
    let (rows, columns) = out.shape();
    if rows * columns * left.ncols() <= TASK_SIZE || rows.max(columns) < 256 {
        add_product_serially(out, factor, left, right);
    } else if rows >= columns {
        let (top, bottom) = out.split_at_row_mut(half(rows));
        let (upper, lower) = left.split_at_row(half(rows));
        rayon::join(|| add_product(top, factor, upper, right), || add_product(bottom, factor, lower, right));
    } else {
        let (first, second) = out.split_at_col_mut(half(columns));
        let (early, late) = right.split_at_col(half(columns));
        rayon::join(|| add_product(first, factor, left, early), || add_product(second, factor, left, late));
    }
}

/// The lower triangle of `out += factor · columnsᵀ · columns`.
pub(crate) fn add_gram(out: ViewMut<'_>, factor: f64, columns: View<'_>) {
    let size = out.nrows();
    if size * size * columns.nrows() / 2 <= 8 * TASK_SIZE || size < 256 {
        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        return triangular::matmul(out, lower, Accum::Add, columns.transpose(), full, columns, full, factor, Par::Seq);
    }
    let (first, _, between, second) = out.split_at_mut(half(size), half(size));
    let (early, late) = columns.split_at_col(half(size));
    rayon::join(
        || add_product(between, factor, late.transpose(), early),
        || rayon::join(|| add_gram(first, factor, early), || add_gram(second, factor, late)),
    );
}

/// As [`add_product`], for a caller that keeps all threads busy itself.
pub(crate) fn add_product_serially(out: ViewMut<'_>, factor: f64, left: View<'_>, right: View<'_>) {
    let product = TiledProduct { out, factor, left, right };
    if product.suits() { product.run(pulp::Arch::new()) } else { product.run_by_faer() }
}

pub(crate) fn product(left: View<'_>, right: View<'_>) -> Matrix {
    let mut out = Matrix::zeros(left.nrows(), right.ncols());
    add_product(out.as_mut(), 1.0, left, right);
    out
}

/// The lower triangle of `columnsᵀ · columns`.
pub(crate) fn gram(columns: View<'_>) -> Matrix {
    let mut out = Matrix::zeros(columns.ncols(), columns.ncols());
    add_gram(out.as_mut(), 1.0, columns);
    out
}

/// About half, on a cache line.
pub(super) fn half(len: usize) -> usize {
    (len / 2).next_multiple_of(8)
}
