//! Ridge regression on more columns than a fold has draws, factored once for any values.
//!
//! With the hat matrix H, the residuals are (I − H) f, so a fold's block of I − H gives those that are held out. That
//! is smaller and quicker than a factor of the other folds' Gram matrix.

use std::ops::Range;

use rayon::prelude::*;

use super::folds::{HeldOutBlock, leave_out};
use super::nested::{Factors, Model, Nested, Solution};
use super::{FOLDS, Fit};
use crate::context::Context;
use crate::controls::Design;
use crate::data::{Sample, block_height};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Cholesky, Matrix, add_gram, add_product, gram, product, row_chunks, row_to_vec, scale_rows};
use crate::split::even_parts;

/// A leverage within this of one is lost in the rounding of the Gram matrix.
const LEAST_PIVOT: f64 = 1e-11;

pub(crate) struct Projection {
    /// The design, with each row times the root of its weight.
    columns: Matrix,
    factors: Factors,
    folds: Vec<Range<usize>>,
    models: Vec<Projected>,
}

struct Projected {
    model: Model,
    /// Of each draw in the estimate.
    weights: Vec<f64>,
    blocks: Vec<HeldOutBlock>,
}

impl Projection {
    /// Whether it is the cheaper form for so many `draws` and columns.
    pub fn suits(draws: usize, width: f64) -> bool {
        /// Narrower fits are cheap in either form, and factors of each fold lose fewer digits at a high leverage.
        const LEAST_WIDTH: f64 = 400.0;
        /// With more, the design itself is too much to hold.
        const MOST_DRAWS: usize = 6000;
        (FOLDS..=MOST_DRAWS).contains(&draws) && width > LEAST_WIDTH.max(draws.div_ceil(FOLDS) as f64)
    }

    /// The numbers that it holds, for so many `models` and `ridges`.
    pub fn storage(draws: usize, width: f64, models: usize, ridges: usize) -> f64 {
        (draws as f64 + ridges as f64 * width) * width + (models * draws * (draws.div_ceil(FOLDS) + 1)) as f64
    }

    pub fn new(sample: &Sample<'_>, design: &Design<'_>, nested: &Nested, context: &Context) -> Result<Self> {
        let (len, width) = (sample.len(), design.width());
        let roots = roots_of_weights(sample);
        let mut columns = Matrix::zeros(len, width);
        row_chunks(columns.as_mut(), block_height(width)).into_par_iter().try_for_each(|(first, mut block)| {
            design.fill(&sample.rows(first..first + block.nrows()), block.as_mut())?;
            scale_rows(block, &roots[first..]);
            context.advance(0.0)
        })?;
        let gram = gram(columns.as_ref());
        context.advance((len * width * width) as f64)?;
        if !gram.diagonal().column_vector().iter().all(|entry| *entry < 1e300) {
            return Err(Error::overflow("A control variate"));
        }
        let factors = nested.factor(&gram, false, context)?;
        drop(gram);
        let folds: Vec<_> = even_parts(len, FOLDS).collect();
        let project = |&model: &Model| {
            let (factor, columns) = (factors.of(model), columns.get(.., ..model.width));
            let block = |fold: &Range<usize>| {
                let mut rotated = columns.get(fold.clone(), ..).transpose().to_owned();
                factor.forward(rotated.as_mut());
                let mut block = Matrix::identity(fold.len(), fold.len());
                add_gram(block.as_mut(), -1.0, rotated.as_ref());
                context.advance((fold.len() * model.width * (model.width + fold.len())) as f64)?;
                Cholesky::unscaled(block, LEAST_PIVOT, context).map(HeldOutBlock)
            };
            let intercept = factor.solve(Matrix::identity(model.width, 1).as_ref());
            let weights = product(columns, intercept.as_ref());
            let weights = weights.col_as_slice(0).iter().zip(&roots).map(|(weight, root)| weight * root).collect();
            Ok(Projected { model, weights, blocks: folds.par_iter().map(block).collect::<Result<_>>()? })
        };
        let models = nested.models.iter().map(project).collect::<Result<_>>()?;
        Ok(Self { columns, factors, folds, models })
    }

    /// The fits of `models`, which are among those that it was made for, to the integrands of the same draws.
    pub fn fits(
        &self,
        models: &[Model],
        sample: &Sample<'_>,
        batches: &Batches,
        context: &Context,
    ) -> Result<Vec<Fit>> {
        let roots = roots_of_weights(sample);
        let inverse_roots: Vec<f64> = roots.iter().map(|&root| if root > 0.0 { root.recip() } else { 0.0 }).collect();
        let mut values = sample.values(&sample.all_rows());
        scale_rows(values.as_mut(), &roots);
        let cross = product(self.columns.transpose(), values.as_ref());
        let fit = |(model, solution): (&Model, Solution)| {
            let own = self.models.iter().find(|own| own.model == *model).expect("each model was projected");
            let mut residuals = values.clone();
            let columns = self.columns.get(.., ..model.width);
            add_product(residuals.as_mut(), -1.0, columns, solution.coefficients.as_ref());
            context.advance(4.0 * (sample.len() * model.width * sample.integrands()) as f64)?;
            let miss = |(fold, block): (&Range<usize>, &HeldOutBlock)| {
                block.misses(residuals.get(fold.clone(), ..), values.get(fold.clone(), ..))
            };
            let misses: Vec<Matrix> = self.folds.par_iter().zip(&own.blocks).map(miss).collect();
            self.folds.iter().zip(misses).for_each(|(fold, own)| residuals.get_mut(fold.clone(), ..).copy_from(own));
            scale_rows(residuals.as_mut(), &inverse_roots);
            let mean = row_to_vec(solution.coefficients.as_ref(), 0);
            let fold_means = leave_out(&mean, &own.weights, &self.folds, &mut residuals);
            Ok(Fit { mean, held_out: Some(Tally::whole(sample, batches, residuals)), fold_means })
        };
        models.iter().zip(self.factors.solve(models, cross.as_ref(), None, context)?).map(fit).collect()
    }
}

fn roots_of_weights(sample: &Sample<'_>) -> Vec<f64> {
    let weights = sample.weights(&sample.all_rows()).unwrap_or_else(|| vec![1.0; sample.len()]);
    weights.into_iter().map(f64::sqrt).collect()
}
