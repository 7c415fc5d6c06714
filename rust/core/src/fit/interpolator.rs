//! A kernel's interpolants and their held-out residuals, factored once for any values.

use super::folds::HeldOutBlock;
use super::leave_out::folds_of;
use super::{Factored, Fit, Interpolant, Knots};
use crate::context::Context;
use crate::controls::{Design, KernelColumns};
use crate::data::{Sample, Space};
use crate::error::Result;
use crate::error_bar::Batches;
use crate::kernel::SteinKernel;
use crate::linalg::{Matrix, PackedCholesky, View, add_product, product};
use crate::report::Warning;

pub(crate) struct Interpolator {
    kernel: SteinKernel,
    /// With no values.
    knots: Knots,
    factored: Factored,
    /// L⁻ᵀQ
    corrections: Matrix,
    /// The leading parts of the basis that it serves.
    widths: Vec<usize>,
    /// For each fold, one for each of those.
    blocks: Vec<Vec<HeldOutBlock>>,
}

impl Interpolator {
    /// The numbers that it holds, for so many `knots`, a basis of this `width`, and so many leading `parts` of it.
    pub fn storage(knots: usize, dimension: usize, width: f64, parts: usize) -> f64 {
        let blocks = parts * super::leave_out::fold_len(knots);
        PackedCholesky::storage(knots) + knots as f64 * (3.0 * (width + dimension as f64) + blocks as f64)
    }

    pub fn new(kernel: SteinKernel, ridge: f64, knots: Knots, widths: &[usize], context: &Context) -> Result<Self> {
        let factored = Factored::new(&kernel, &knots, ridge, context)?;
        let corrections = factored.corrections(context)?;
        let blocks = factored.map_blocks(&corrections, widths, &folds_of(knots.len()), |_, blocks| blocks, context)?;
        let knots = Knots { values: Matrix::new(), ..knots };
        Ok(Self { kernel, knots, factored, corrections, widths: widths.into(), blocks })
    }

    /// The fits with these `widths` of the `basis`, which are among those that it was made for, and any warning.
    pub fn fits(
        &self,
        widths: &[usize],
        sample: &Sample<'_>,
        batches: &Batches,
        space: &Space<'_>,
        basis: &Design<'_>,
        context: &Context,
    ) -> Result<(Vec<Fit>, Option<Warning>)> {
        let knots = self.knots.with_values_of(sample, context)?;
        let folds = folds_of(knots.len());
        let interpolants = self.interpolants(knots.values.as_ref(), widths, context)?;
        let misses_of = |(interpolant, width): (&Interpolant, &usize)| {
            let part = self.widths.iter().position(|own| own == width).expect("each width was factored");
            let mut misses = Matrix::zeros(knots.len(), sample.integrands());
            for (fold, blocks) in folds.iter().cloned().zip(&self.blocks) {
                let [image, values] = [&interpolant.kernel, &knots.values].map(|all| all.get(fold.clone(), ..));
                misses.get_mut(fold, ..).copy_from(blocks[part].misses(image, values));
            }
            misses
        };
        let misses = interpolants.iter().zip(widths).map(misses_of).collect();
        let columns = KernelColumns { kernel: self.kernel, space, centres: &knots.points };
        let fits =
            self.factored.fits(&knots, &interpolants, misses, (sample, batches), &basis.and(&columns), context)?;
        Ok((fits, knots.warning()))
    }

    /// As [`Factored::solve`], but with one backward substitution for all `widths`, and with no norms.
    fn interpolants(&self, values: View<'_>, widths: &[usize], context: &Context) -> Result<Vec<Interpolant>> {
        let Factored { cholesky, q, r_inverse } = &self.factored;
        let mut widest = values.to_owned();
        cholesky.forward(widest.as_mut(), context)?;
        let projections = product(q.transpose(), widest.as_ref());
        add_product(widest.as_mut(), -1.0, q.as_ref(), projections.as_ref());
        cholesky.backward(widest.as_mut(), context)?;
        let interpolant = |&width: &usize| {
            // The kernel takes over what the columns that are left out explained.
            let mut kernel = widest.clone();
            add_product(kernel.as_mut(), 1.0, self.corrections.get(.., width..), projections.get(width.., ..));
            let r_inverse = r_inverse.get(..width, ..width);
            let intercept = r_inverse.get(..1, ..).transpose();
            Interpolant {
                basis: product(r_inverse, projections.get(..width, ..)),
                kernel,
                norms: Vec::new(),
                weights: product(self.corrections.get(.., ..width), intercept).col_as_slice(0).to_vec(),
                intercept_covariances: product(r_inverse, intercept).col_as_slice(0).to_vec(),
            }
        };
        Ok(widths.iter().map(interpolant).collect())
    }
}
