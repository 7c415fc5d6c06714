//! Streamed least squares for nested models, with residuals on held-out blocks.

use std::ops::Range;

use super::nested::{LEAST_RIDGE, Nested, Penalty};
use super::normal_equations::NormalEquations;
use super::{FOLDS, Fit, FoldFits, tally_folds, tally_residuals};
use crate::context::Context;
use crate::controls::Design;
use crate::data::{Sample, block_height};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Cholesky, Matrix, Orthogonaliser, row_to_vec};
use crate::split::{even_parts, in_waves};

/// Normal equations with a larger inverse than this may lose more than half of the digits.
const WELL_CONDITIONED: f64 = 1e7;

pub(crate) struct Regression<'a> {
    pub sample: &'a Sample<'a>,
    pub design: &'a Design<'a>,
    pub nested: &'a Nested,
}

/// One model, fitted on the whole sample.
pub(crate) struct Regressed {
    pub fit: Fit,
    pub coefficients: Matrix,
    /// The number of columns that others made redundant.
    pub collinear: usize,
}

impl Regression<'_> {
    /// The least memory for `width` columns, in numbers.
    pub fn storage(width: f64, integrands: usize, holds_out: bool) -> f64 {
        let copies = if holds_out { FOLDS + 4 } else { 4 };
        (copies as f64 * width + 2.0 * block_height(width as usize) as f64) * (width + integrands as f64)
    }

    /// The work for one ridge, of which each row of the design takes `row_flops`.
    pub fn flops(sample: &Sample<'_>, width: f64, row_flops: f64, holds_out: bool) -> f64 {
        let rows = sample.len() as f64;
        let products = 2.0 * width * sample.integrands() as f64;
        let (passes, solves) = if holds_out { (2.0, FOLDS as f64 + 1.0) } else { (1.0, 1.0) };
        rows * (width * width + passes * (row_flops + products)) + solves * width.powi(3) / 3.0
    }

    /// Fits each model on at most `count` evenly spaced draws, and averages each fold of all draws by the fit without it.
    ///
    /// Applying a fit is linear in its columns, where making it is quadratic.
    pub fn run_on_part(&self, count: usize, batches: &Batches, context: &Context) -> Result<Vec<Fit>> {
        let part = self.sample.thinned(count);
        let folds: Vec<_> = even_parts(part.len(), FOLDS).collect();
        let sums = NormalEquations::by_fold(&part, (self.design, None), &folds, context)?;
        let whole = self.nested.solve(&NormalEquations::total(&sums, None), None, context)?;
        let without = |(k, draws): (usize, Range<usize>)| {
            let solved = self.nested.solve(&NormalEquations::total(&sums, Some(k)), None, context)?;
            let mut coefficients: Vec<Matrix> = solved.into_iter().map(|(coefficients, _)| coefficients).collect();
            coefficients.iter_mut().zip(&whole).for_each(|(own, (whole, _))| own.row_mut(0).copy_from(whole.row(0)));
            Ok(FoldFits { draws, coefficients })
        };
        let folds: Vec<_> = even_parts(self.sample.len(), FOLDS).enumerate().map(without).collect::<Result<_>>()?;
        let tallies = tally_folds((self.sample, batches), self.design, &folds, context)?;
        let fit = |((coefficients, _), tally): (&(Matrix, usize), Tally)| {
            Fit { mean: row_to_vec(coefficients.as_ref(), 0), held_out: Some(tally), fold_means: Vec::new() }
                .cross_fitted(batches)
        };
        Ok(whole.iter().zip(tallies).map(fit).collect())
    }

    /// Fits each model. With `batches`, it also tallies their residuals on held-out blocks.
    pub fn run(&self, batches: Option<&Batches>, context: &Context) -> Result<Vec<Regressed>> {
        let len = self.sample.len();
        let folds: Vec<_> = even_parts(len, if batches.is_some() { FOLDS.min(len) } else { 1 }).collect();
        let mut sums = match self.nested.penalty {
            Penalty::Quadratic { free, .. } => {
                NormalEquations::by_fold_with_kernel(self.sample, (self.design, free), &folds, context)?
            }
            _ => NormalEquations::by_fold(self.sample, (self.design, None), &folds, context)?,
        };
        let mut mapping = None;
        if matches!(self.nested.penalty, Penalty::None) {
            let gram = NormalEquations::total(&sums, None).gram;
            if Cholesky::new(gram.clone(), LEAST_RIDGE, context)?.inverse_norm() > WELL_CONDITIONED {
                sums.clear();
                mapping = Some(Orthogonaliser::new(gram, context)?);
                sums = NormalEquations::by_fold(self.sample, (self.design, mapping.as_ref()), &folds, context)?;
            }
        }
        let solve = |skipped| self.nested.solve(&NormalEquations::total(&sums, skipped), mapping.as_ref(), context);
        let regressed = |(coefficients, collinear): (Matrix, usize)| {
            let fit = Fit { mean: row_to_vec(coefficients.as_ref(), 0), held_out: None, fold_means: Vec::new() };
            Regressed { fit, coefficients, collinear }
        };
        let mut results: Vec<Regressed> = solve(None)?.into_iter().map(regressed).collect();
        let Some(batches) = batches else { return Ok(results) };

        let mut tallies = vec![Tally::zeros(batches, self.sample.integrands()); results.len()];
        let mut fold_means = vec![Vec::new(); results.len()];
        let hold_out = |(k, fold): &(usize, Range<usize>)| {
            let mut fitted: Vec<Matrix> = solve(Some(*k))?.into_iter().map(|(coefficients, _)| coefficients).collect();
            let means: Vec<_> = fitted.iter().map(|c| row_to_vec(c.as_ref(), 0)).collect();
            for (own, whole) in fitted.iter_mut().zip(&results) {
                own.row_mut(0).copy_from(whole.coefficients.row(0));
            }
            Ok((tally_residuals((self.sample, batches), fold.clone(), self.design, &fitted, context)?, means))
        };
        let each = (self.design.width() * (self.design.width() + self.sample.integrands())) as f64;
        let concurrency = context.concurrency(each * FOLDS as f64, each * (1 + self.nested.ridges().len()) as f64);
        in_waves(&folds.into_iter().enumerate().collect::<Vec<_>>(), concurrency, hold_out, |_, (parts, means)| {
            tallies.iter_mut().zip(&parts).for_each(|(tally, part)| tally.join(part));
            fold_means.iter_mut().zip(means).for_each(|(all, one)| all.push(one));
        })?;
        for ((result, tally), means) in results.iter_mut().zip(tallies).zip(fold_means) {
            (result.fit.held_out, result.fit.fold_means) = (Some(tally), means);
        }
        Ok(results)
    }
}
