//! Coefficients for any controls, by any objective and penalty, on all draws or on a part of them.

use super::objectives::{Criterion, Quadratic, Totals};
use super::paths::Folded;
use super::{FOLDS, Fit, Minibatch, Nested, Penalty, Regression, average_over, tally_residuals};
use crate::context::Context;
use crate::controls::Design;
use crate::data::Sample;
use crate::error::{Error, Result};
use crate::error_bar::{Batches, Tally};
use crate::linalg::{Matrix, row_to_vec};
use crate::report::Notes;
use crate::simd::dot;
use crate::split::even_parts;

/// Each fold of a penalised fit keeps a whole Gram matrix, so there are fewer.
const PENALTY_FOLDS: usize = 5;

/// A penalty on the coefficients of standardised controls. Its strength is chosen on held-out blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shrinkage {
    /// The sum of squares.
    Ridge,
    /// The sum of absolute values.
    Lasso,
    /// A mixture of both, by default in halves.
    ElasticNet,
}

/// Which draws the coefficients are fitted on.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Splitting {
    /// The same that are averaged.
    #[default]
    None,
    /// These rows; the others are averaged.
    FitRows(Vec<usize>),
    /// For each chain, the other chains.
    CrossFit,
}

#[derive(Clone, Copy)]
pub(crate) struct Rule<'a> {
    pub criterion: Criterion<'a>,
    pub shrinkage: Option<Shrinkage>,
    /// The lasso's share of an elastic net.
    pub l1_ratio: f64,
    /// For least squares with no penalty, in place of the normal equations.
    pub minibatch: Option<Minibatch>,
}

pub(crate) struct FittedRule {
    pub fit: Fit,
    /// The intercepts above the controls' coefficients. With cross-fitting, those of the last fit.
    pub coefficients: Matrix,
    /// The penalty's strength for each integrand.
    pub strengths: Vec<f64>,
    /// The number of controls that others made redundant, for least squares with no penalty.
    pub collinear: Option<usize>,
    /// What the solver has to say.
    pub notes: Notes,
}

impl<'a> Rule<'a> {
    pub fn new(criterion: Criterion<'a>, shrinkage: Option<Shrinkage>) -> Self {
        Self { criterion, shrinkage, l1_ratio: 0.5, minibatch: None }
    }

    pub fn is_ordinary(&self) -> bool {
        matches!(self.criterion, Criterion::LeastSquares) && self.shrinkage.is_none()
    }

    /// The memory for a design of `width` columns, in numbers.
    pub fn storage(&self, width: f64, sample: &Sample<'_>, holds_out: bool) -> f64 {
        let columns = width + sample.integrands() as f64;
        let window = 8.0 * (self.criterion.window(sample) + 512) as f64 * columns;
        match self.shrinkage {
            _ if self.minibatch.is_some() => Minibatch::storage(width, sample.integrands()),
            _ if self.is_ordinary() => Regression::storage(width, sample.integrands(), holds_out),
            Some(_) => (PENALTY_FOLDS + 3) as f64 * width * (columns + sample.integrands() as f64) + window,
            None => (FOLDS + 3) as f64 * width * columns + window,
        }
    }

    /// The estimate, with held-out residuals if `holds_out` or the draws are split; and the batches of those.
    pub fn estimate(
        &self,
        sample: &Sample<'_>,
        design: &Design<'_>,
        splitting: &Splitting,
        holds_out: bool,
        context: &Context,
    ) -> Result<(FittedRule, Option<Batches>)> {
        match splitting {
            Splitting::None => {
                let batches = holds_out.then(|| Batches::of(sample));
                Ok((self.fit(sample, design, batches.as_ref(), context)?, batches))
            }
            Splitting::FitRows(rows) => {
                let (fitted, others) = sample.split(rows)?;
                let fitted_rule = self.fit(&fitted, design, None, context)?;
                let batches = Batches::of(&others);
                let fit = average_over(&others, &batches, design, fitted_rule.coefficients.clone(), context)?;
                Ok((FittedRule { fit, ..fitted_rule }, Some(batches)))
            }
            Splitting::CrossFit => {
                let batches = Batches::of(sample);
                Ok((self.cross_fit(sample, &batches, design, context)?, Some(batches)))
            }
        }
    }

    /// Nothing about a chain's own coefficients, not even their penalty, depends on that chain.
    fn cross_fit(
        &self,
        sample: &Sample<'_>,
        batches: &Batches,
        design: &Design<'_>,
        context: &Context,
    ) -> Result<FittedRule> {
        let chains = sample.chain_ranges();
        let mut tally = Tally::zeros(batches, sample.integrands());
        let mut last = None;
        for group in even_parts(chains.len(), chains.len().min(FOLDS)).filter(|_| chains.len() > 1) {
            let own = chains[group.start].start..chains[group.end - 1].end;
            let others: Vec<usize> = (0..own.start).chain(own.end..sample.len()).collect();
            let fitted_rule = self.fit(&sample.subset(&others), design, None, context)?;
            let mut coefficients = fitted_rule.coefficients.clone();
            // Residuals are taken about one common centre, and moved to the estimate at the end.
            let centre: &FittedRule = last.as_ref().unwrap_or(&fitted_rule);
            coefficients.row_mut(0).copy_from(centre.coefficients.row(0));
            tally
                .join(&tally_residuals(sample, batches, own, design, std::slice::from_ref(&coefficients), context)?[0]);
            last = Some(FittedRule { coefficients, ..fitted_rule });
        }
        let last =
            last.ok_or_else(|| Error::Input("`cross_fit` needs at least 2 chains. With one, use `fit_rows`.".into()))?;
        Ok(FittedRule {
            fit: Fit::shifted(&row_to_vec(last.coefficients.as_ref(), 0), &tally.means(batches), tally, batches),
            ..last
        })
    }

    /// Fits on all of `sample`. With `batches`, it also tallies residuals on held-out blocks.
    pub fn fit(
        &self,
        sample: &Sample<'_>,
        design: &Design<'_>,
        batches: Option<&Batches>,
        context: &Context,
    ) -> Result<FittedRule> {
        if let Some(minibatch) = self.minibatch {
            return minibatch.fit(sample, design, batches, context);
        }
        let width = design.width();
        let terms = sample.len() / self.criterion.window(sample);
        if terms <= if self.shrinkage.is_some() { 1 } else { width } {
            return Err(Error::Input(format!(
                "There are {terms} draws, or batches of draws, to fit on, but {} controls need more than {width} \
                 unless there is a `penalty`. Draw more, use fewer controls, or pass penalty=\"lasso\".",
                width - 1
            )));
        }
        if !self.is_ordinary() {
            return self.fit_quadratic(sample, design, batches, context);
        }
        let regression = Regression { sample, design, nested: &Nested::one(Penalty::None, width, 0.0) };
        let result = regression.run(batches, context)?.swap_remove(0);
        Ok(FittedRule {
            fit: result.fit,
            coefficients: result.coefficients,
            strengths: Vec::new(),
            collinear: Some(result.collinear),
            notes: Notes::default(),
        })
    }

    fn fit_quadratic(
        &self,
        sample: &Sample<'_>,
        design: &Design<'_>,
        batches: Option<&Batches>,
        context: &Context,
    ) -> Result<FittedRule> {
        let width = design.width();
        let integrands = sample.integrands();
        let count = if self.shrinkage.is_some() { PENALTY_FOLDS } else { FOLDS };
        let folds: Vec<_> = even_parts(sample.len(), count.min(sample.len())).collect();
        let totals: Vec<_> =
            folds.iter().map(|fold| Totals::of(sample, design, fold.clone(), context)).collect::<Result<_>>()?;
        let means = Totals::means(&totals, None);
        let mut parts = Quadratic::by_fold(sample, design, self.criterion, &folds, &means, context)?;

        let inverse_spread = |variance: f64| if variance > 1e-280 { variance.sqrt().recip() } else { 0.0 };
        let of_controls: Vec<f64> =
            (0..width - 1).map(|j| inverse_spread(parts.iter().map(|part| part.gram[(j, j)]).sum())).collect();
        let of_values: Vec<f64> =
            (width..width + integrands).map(|j| inverse_spread(means[j + integrands] - means[j].powi(2))).collect();
        parts.iter_mut().for_each(|part| part.rescale(&of_controls, &of_values));
        let mut total = parts[0].clone();
        for part in &parts[1..] {
            total.gram += &part.gram;
            total.cross += &part.cross;
        }
        let objective = Folded { total, folds: parts };
        let chosen = match self.shrinkage {
            None => objective.unpenalised(context),
            Some(Shrinkage::Ridge) => objective.ridge(context),
            Some(Shrinkage::Lasso) => objective.sparse(1.0, context),
            Some(Shrinkage::ElasticNet) => objective.sparse(self.l1_ratio, context),
        }?;

        // Whatever the objective, the estimate is the mean of f − θᵀu.
        let restore = |(k, standardised): (usize, &Matrix)| {
            let means = Totals::means(&totals, (k < folds.len()).then_some(k));
            let slope =
                |i: usize, j: usize| standardised[(i, j)] * of_controls[i] / of_values[j].max(f64::MIN_POSITIVE);
            let mut coefficients =
                Matrix::from_fn(width, integrands, |i, j| i.checked_sub(1).map_or(0.0, |i| slope(i, j)));
            (0..integrands).for_each(|j| {
                coefficients[(0, j)] = means[width + j] - dot(coefficients.col_as_slice(j), &means[..width])
            });
            coefficients
        };
        let mut without: Vec<Matrix> = chosen.coefficients.iter().enumerate().map(restore).collect();
        let coefficients = without.swap_remove(folds.len());
        let without = folds.into_iter().zip(without).collect();
        let fit = Fit::with_folds(sample, batches, design, &coefficients, without, context)?;
        Ok(FittedRule { fit, coefficients, strengths: chosen.strengths, collinear: None, notes: Notes::default() })
    }
}
