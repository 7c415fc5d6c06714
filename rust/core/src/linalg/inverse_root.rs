//! A square root C of (I + G Gᵀ)⁻¹, for a tall G, that is never formed.
//!
//! With H Hᵀ = I + GᵀG, it is C = I − G H⁻ᵀ (H + I)⁻¹ Gᵀ. Woodbury's formula for the inverse itself would cancel
//! twice as many digits.

use super::cholesky::{factor_dropping, solve_lower, solve_transposed};
use super::{Matrix, View, add_gram, add_product, product};
use crate::context::Context;
use crate::error::Result;
use crate::split::blocks;

pub(crate) struct InverseRoot {
    /// Gᵀ
    wide: Matrix,
    inner: Matrix,
    inner_plus_one: Matrix,
}

impl InverseRoot {
    pub fn new(wide: Matrix, context: &Context) -> Result<Self> {
        let rank = wide.nrows();
        let mut inner = Matrix::identity(rank, rank);
        for some in blocks(0..wide.ncols(), 512) {
            add_gram(inner.as_mut(), 1.0, wide.get(.., some.clone()).transpose());
            context.advance((some.len() * rank * rank) as f64)?;
        }
        factor_dropping(inner.as_mut(), 0.0, context)?;
        Ok(Self { wide, inner_plus_one: &inner + Matrix::identity(rank, rank), inner })
    }

    pub fn times(&self, vectors: View<'_>) -> Matrix {
        self.subtract(vectors, &self.inner_plus_one, &self.inner)
    }

    pub fn transposed_times(&self, vectors: View<'_>) -> Matrix {
        self.subtract(vectors, &self.inner, &self.inner_plus_one)
    }

    /// `vectors` − G `second`⁻ᵀ `first`⁻¹ Gᵀ `vectors`
    fn subtract(&self, vectors: View<'_>, first: &Matrix, second: &Matrix) -> Matrix {
        let mut small = product(self.wide.as_ref(), vectors);
        let mut rest = vectors.to_owned();
        solve_lower(first.as_ref(), small.as_mut());
        solve_transposed(second.as_ref(), small.as_mut());
        add_product(rest.as_mut(), -1.0, self.wide.transpose(), small.as_ref());
        rest
    }
}
