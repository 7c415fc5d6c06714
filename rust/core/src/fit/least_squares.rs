//! Streamed least squares for nested models, with residuals on held-out blocks.

use std::ops::Range;

use rayon::prelude::*;

use super::nested::{Factors, LEAST_RIDGE, Nested, Penalty, Solution};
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

impl From<Solution> for Regressed {
    fn from(Solution { coefficients, collinear }: Solution) -> Self {
        let fit = Fit { mean: row_to_vec(coefficients.as_ref(), 0), held_out: None, fold_means: Vec::new() };
        Self { fit, coefficients, collinear }
    }
}

/// The factors of the Gram matrix of all draws, and of those without each fold. They serve any values.
pub(crate) struct FoldFactors {
    whole: Factors,
    without: Vec<Factors>,
}

impl FoldFactors {
    /// The numbers that they hold.
    pub fn storage(width: f64, ridges: usize) -> f64 {
        ((FOLDS + 1) * ridges) as f64 * width * width
    }
}

/// What a regression has from earlier values, or is to leave for later ones.
pub(crate) enum Known<'a> {
    Nothing,
    ToKeep(&'a mut Option<FoldFactors>),
    Factors(&'a FoldFactors),
}

/// Each model's solution with one fold left out, or with none.
type Solver<'a> = &'a (dyn Fn(Option<usize>) -> Result<Vec<Solution>> + Sync);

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

    /// Fits each model. With `batches`, it also tallies their residuals on held-out blocks.
    pub fn run(&self, batches: Option<&Batches>, context: &Context) -> Result<Vec<Regressed>> {
        let len = self.sample.len();
        let folds: Vec<_> = even_parts(len, if batches.is_some() { FOLDS.min(len) } else { 1 }).collect();
        let mut sums = self.sums(&folds, context)?;
        let mut mapping = None;
        if matches!(self.nested.penalty, Penalty::None) {
            let gram = NormalEquations::total(&sums, None).gram;
            if Cholesky::new(gram.clone(), LEAST_RIDGE, context)?.inverse_norm() > WELL_CONDITIONED {
                sums.clear();
                mapping = Some(Orthogonaliser::new(gram, context)?);
                sums = NormalEquations::by_fold(self.sample, self.design, mapping.as_ref(), &folds, context)?;
            }
        }
        let solve = |skipped| self.nested.solve(&NormalEquations::total(&sums, skipped), mapping.as_ref(), context);
        match batches {
            Some(batches) => self.held_out(&solve, batches, context),
            None => Ok(solve(None)?.into_iter().map(Regressed::from).collect()),
        }
    }

    /// Each penalised model's fit, with held-out residuals. Factors that are `known` must be of the same draws.
    ///
    /// With a `part`, it fits on at most so many evenly spaced draws, and averages each fold of all draws by the fit
    /// without it. Applying a fit is linear in its columns, where making it is quadratic.
    pub fn fits(
        &self,
        part: Option<usize>,
        known: Known<'_>,
        batches: &Batches,
        context: &Context,
    ) -> Result<Vec<Fit>> {
        let fitted = self.sample.thinned(part.unwrap_or(usize::MAX));
        let folds: Vec<_> = even_parts(fitted.len(), FOLDS.min(fitted.len())).collect();
        let finish = |solve: Solver<'_>| match part {
            Some(_) => self.averaged(solve, batches, context),
            None => Ok(self.held_out(solve, batches, context)?.into_iter().map(|result| result.fit).collect()),
        };
        let sums = || match part {
            Some(_) => NormalEquations::by_fold(&fitted, self.design, None, &folds, context),
            None => self.sums(&folds, context),
        };
        let (factors, crosses): (&FoldFactors, Vec<Matrix>) = match known {
            Known::Nothing => {
                let sums = sums()?;
                return finish(&|skipped| self.nested.solve(&NormalEquations::total(&sums, skipped), None, context));
            }
            Known::ToKeep(slot) => {
                let sums = sums()?;
                let factor = |skipped| self.nested.factor(&NormalEquations::total(&sums, skipped).gram, false, context);
                let without = (0..folds.len()).into_par_iter().map(|k| factor(Some(k))).collect::<Result<_>>()?;
                let factors = slot.insert(FoldFactors { whole: factor(None)?, without });
                (factors, sums.into_iter().map(|fold| fold.cross).collect())
            }
            Known::Factors(factors) => (factors, NormalEquations::crosses(&fitted, self.design, &folds, context)?),
        };
        finish(&|skipped| {
            let mut cross = Matrix::zeros(crosses[0].nrows(), crosses[0].ncols());
            crosses.iter().enumerate().filter(|&(k, _)| Some(k) != skipped).for_each(|(_, fold)| cross += fold);
            let factors = skipped.map_or(&factors.whole, |k| &factors.without[k]);
            factors.solve(&self.nested.models, cross.as_ref(), None, context)
        })
    }

    fn sums(&self, folds: &[Range<usize>], context: &Context) -> Result<Vec<NormalEquations>> {
        match self.nested.penalty {
            Penalty::Quadratic { free, .. } => {
                NormalEquations::by_fold_with_kernel(self.sample, self.design, free, folds, context)
            }
            _ => NormalEquations::by_fold(self.sample, self.design, None, folds, context),
        }
    }

    /// The estimates that average each fold by the fit without it.
    fn averaged(&self, solve: Solver<'_>, batches: &Batches, context: &Context) -> Result<Vec<Fit>> {
        let whole = solve(None)?;
        let without = |(k, draws): (usize, Range<usize>)| {
            let mut coefficients: Vec<Matrix> = solve(Some(k))?.into_iter().map(|own| own.coefficients).collect();
            for (own, whole) in coefficients.iter_mut().zip(&whole) {
                own.row_mut(0).copy_from(whole.coefficients.row(0));
            }
            Ok(FoldFits { draws, coefficients })
        };
        let folds: Vec<_> = even_parts(self.sample.len(), FOLDS).enumerate().map(without).collect::<Result<_>>()?;
        let tallies = tally_folds(self.sample, batches, self.design, &folds, context)?;
        let fit = |(solution, tally): (Solution, Tally)| {
            Fit { held_out: Some(tally), ..Regressed::from(solution).fit }.cross_fitted(batches)
        };
        Ok(whole.into_iter().zip(tallies).map(fit).collect())
    }

    /// The fits to all draws, with the residuals of each fold under the fit without it.
    fn held_out(&self, solve: Solver<'_>, batches: &Batches, context: &Context) -> Result<Vec<Regressed>> {
        let mut results: Vec<Regressed> = solve(None)?.into_iter().map(Regressed::from).collect();
        let mut tallies: Vec<_> = results.iter().map(|_| Tally::zeros(batches, self.sample.integrands())).collect();
        let mut fold_means = vec![Vec::new(); results.len()];
        let hold_out = |(k, fold): &(usize, Range<usize>)| {
            let mut fitted: Vec<Matrix> = solve(Some(*k))?.into_iter().map(|own| own.coefficients).collect();
            let means: Vec<_> = fitted.iter().map(|c| row_to_vec(c.as_ref(), 0)).collect();
            for (own, whole) in fitted.iter_mut().zip(&results) {
                own.row_mut(0).copy_from(whole.coefficients.row(0));
            }
            Ok((tally_residuals(self.sample, batches, fold.clone(), self.design, &fitted, context)?, means))
        };
        let (width, ridges) = (self.design.width(), self.nested.ridges().len());
        let each = (width * (width + self.sample.integrands())) as f64;
        // A fold's tallies are about a fifth of the whole while they are made.
        let tallied = (results.len() * batches.len() * self.sample.integrands()) as f64 / 5.0;
        let concurrency = context.concurrency(each * FOLDS as f64, each * (1 + ridges) as f64 + tallied);
        let folds: Vec<_> = even_parts(self.sample.len(), FOLDS.min(self.sample.len())).enumerate().collect();
        in_waves(&folds, concurrency, hold_out, |_, (parts, means)| {
            tallies.iter_mut().zip(&parts).for_each(|(tally, part)| tally.join(part));
            fold_means.iter_mut().zip(means).for_each(|(all, one)| all.push(one));
        })?;
        for ((result, tally), means) in results.iter_mut().zip(tallies).zip(fold_means) {
            (result.fit.held_out, result.fit.fold_means) = (Some(tally), means);
        }
        Ok(results)
    }
}
