//! What a linear fit would have missed on a block of draws that it was not fitted on.
//!
//! If a symmetric M takes the values f to a = M f, the fit without block k misses it by Mₖₖ⁻¹ aₖ.

use std::ops::Range;

use crate::linalg::{Cholesky, Matrix, View};
use crate::simd::dot;

/// The factor of one diagonal block Mₖₖ.
pub(super) struct HeldOutBlock(pub Cholesky);

impl HeldOutBlock {
    /// From the block's part of a, and its `values`.
    pub fn misses(&self, image: View<'_>, values: View<'_>) -> Matrix {
        // If the other folds cannot determine the fit, they are credited with explaining nothing.
        if self.0.has_dropped() { values.to_owned() } else { self.0.solve(image) }
    }
}

/// The estimates with each fold left out, from the whole fit's `means` and each draw's weight in those.
///
/// The `misses` are about each fold's own estimate, and are moved to be about the whole fit's.
pub(super) fn leave_out(means: &[f64], weights: &[f64], folds: &[Range<usize>], misses: &mut Matrix) -> Vec<Vec<f64>> {
    let without = |fold: &Range<usize>| {
        let moved = |(j, mean): (usize, &f64)| {
            let own = &mut misses.col_as_slice_mut(j)[fold.clone()];
            let shift = dot(own, &weights[fold.clone()]);
            own.iter_mut().for_each(|miss| *miss -= shift);
            mean - shift
        };
        means.iter().enumerate().map(moved).collect()
    };
    folds.iter().map(without).collect()
}
