//! Dense linear algebra: serial kernels, mostly faer's, spread over rayon's threads here.

mod cholesky;
mod inverse_root;
mod packed;
mod products;
mod scratch;
mod single_gram;
mod tiled_product;

pub(crate) use cholesky::{Cholesky, Orthogonaliser, orthonormalise};
pub(crate) use faer::reborrow::ReborrowMut;
pub(crate) use inverse_root::InverseRoot;
pub(crate) use packed::PackedCholesky;
pub(crate) use products::{add_gram, add_product, gram, product};
pub(crate) use scratch::with_scratch;
pub(crate) use single_gram::add_single_gram;
pub use tiled_product::TiledProduct;

/// A column-major matrix.
pub type Matrix = faer::Mat<f64>;
/// A view of part of a matrix.
pub type View<'a> = faer::MatRef<'a, f64>;
/// A mutable view of part of a matrix.
pub type ViewMut<'a> = faer::MatMut<'a, f64>;

/// Column `j` of a column-major view.
#[inline]
pub(crate) fn column(matrix: View<'_>, j: usize) -> &[f64] {
    matrix.col(j).try_as_col_major().expect("views that are read by column are column-major").as_slice()
}

/// Column `j` of a column-major view.
#[inline]
pub fn column_mut(matrix: ViewMut<'_>, j: usize) -> &mut [f64] {
    let column = matrix.col_mut(j).try_as_col_major_mut();
    column.expect("views that are written by column are column-major").as_slice_mut()
}

/// Multiplies row `i` by `factors[i]`.
pub(crate) fn scale_rows(mut matrix: ViewMut<'_>, factors: &[f64]) {
    for j in 0..matrix.ncols() {
        for (entry, factor) in column_mut(matrix.rb_mut(), j).iter_mut().zip(factors) {
            *entry *= factor;
        }
    }
}

/// Multiplies column `j` by `factors[j]`.
pub(crate) fn scale_columns(mut matrix: ViewMut<'_>, factors: &[f64]) {
    for (j, factor) in factors.iter().enumerate().take(matrix.ncols()) {
        column_mut(matrix.rb_mut(), j).iter_mut().for_each(|entry| *entry *= factor);
    }
}

/// Views of `height` rows each, with the index of their first row.
pub(crate) fn row_chunks(mut matrix: ViewMut<'_>, height: usize) -> Vec<(usize, ViewMut<'_>)> {
    let mut chunks = Vec::new();
    for rows in crate::split::blocks(0..matrix.nrows(), height) {
        let (chunk, rest) = matrix.split_at_row_mut(rows.len());
        chunks.push((rows.start, chunk));
        matrix = rest;
    }
    chunks
}

pub(crate) fn take_rows(matrix: View<'_>, rows: &[usize]) -> Matrix {
    Matrix::from_fn(rows.len(), matrix.ncols(), |i, j| matrix[(rows[i], j)])
}

pub(crate) fn column_means(matrix: View<'_>) -> Vec<f64> {
    matrix.col_iter().map(|column| column.sum() / matrix.nrows() as f64).collect()
}

/// Each column minus its mean.
pub(crate) fn centred(matrix: View<'_>) -> Matrix {
    let means = column_means(matrix);
    Matrix::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)] - means[j])
}

pub(crate) fn row_to_vec(matrix: View<'_>, i: usize) -> Vec<f64> {
    matrix.row(i).iter().copied().collect()
}

/// Q and R by Householder reflections. Q is orthonormal even if the columns are dependent.
pub(crate) fn thin_qr(columns: Matrix) -> (Matrix, Matrix) {
    let qr = columns.qr();
    (qr.compute_thin_Q(), qr.thin_R().to_owned())
}

#[cfg(test)]
pub(crate) fn random_matrix(rows: usize, columns: usize, seed: u64) -> Matrix {
    let mut rng = fastrand::Rng::with_seed(seed);
    Matrix::from_fn(rows, columns, |_, _| 2.0 * rng.f64() - 1.0)
}
