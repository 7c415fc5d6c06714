//! Running a solver for CF and SECF.

use super::control_functionals::ControlFunctionals;
use super::solver_plan::{DEFAULT_RANK, Plan, surrogate_rank};
use crate::context::Context;
use crate::controls::{Controls, Design, KernelColumns};
use crate::data::{Distinct, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, Uncertainty};
use crate::fit::{
    Factored, Fit, Interpolant, Iterative, Knots, Minibatch, Nested, Penalty, Regression, allow_for_second_opinion,
    average_over, uncertainties,
};
use crate::kernel::SteinKernel;
use crate::linalg::Matrix;
use crate::report::{Notes, Warning};

const SECOND_OPINION_DRAWS: usize = 1000;
/// A low-rank fit's default ridge. It matters only when the columns are nearly as many as the draws.
pub(crate) const LOW_RANK_RIDGE: f64 = 1e-11;
/// With a surrogate's scores. It keeps the few draws whose density ratio is near zero from setting the constant.
pub(super) const SURROGATE_RIDGE: f64 = 1e-3;

/// Everything but the solver.
pub(super) struct KernelFit<'a> {
    pub options: &'a ControlFunctionals,
    pub kernel: SteinKernel,
    /// `None` leaves it to the solver.
    pub ridge: Option<f64>,
    pub space: &'a Space<'a>,
    pub basis: &'a Design<'a>,
    pub fitted: &'a Sample<'a>,
    pub others: Option<&'a Sample<'a>>,
    /// Whether each block of the fitted draws is also predicted from the others.
    pub holds_out: bool,
    /// Whether those predictions give the estimate.
    pub cross_fits: bool,
}

/// The means, their uncertainties if those were asked for, and the solver in words.
type Solved = (Vec<f64>, Option<Vec<Uncertainty>>, String);

impl KernelFit<'_> {
    pub fn run(&self, plan: Plan, notes: &mut Notes, context: &Context) -> Result<Solved> {
        let batches = Batches::of(self.others.unwrap_or(self.fitted));
        let mut knots_of = |distinct: Distinct, solver: &str| {
            let knots = Knots::all(self.fitted, self.space, self.basis, distinct, context)?;
            notes.add("solver", solver.to_string());
            notes.add("distinct_draws", knots.len());
            notes.warnings.extend(knots.warning().filter(|_| !self.cross_fits));
            Ok::<_, Error>(knots)
        };
        match plan {
            Plan::Exact(distinct) => self.exact(&knots_of(distinct, "exact")?, &batches, notes, context),
            Plan::Iterative { distinct, rank } => {
                self.iterative(&knots_of(distinct, "iterative")?, rank, &batches, notes, context)
            }
            Plan::LowRank { rank } => {
                let usual = if self.space.ratios.is_some() { SURROGATE_RIDGE } else { LOW_RANK_RIDGE };
                let ridge = self.ridge.unwrap_or(usual);
                let (fit, rank) = self.low_rank(rank, ridge, &batches, context)?;
                notes.add("solver", "low_rank".to_string());
                notes.add("rank", rank);
                notes.add("ridge", ridge);
                self.solved(fit, &batches, format!("low-rank approximation with {rank} columns"), context)
            }
            Plan::Minibatch { minibatch, rank } => self.minibatch(minibatch, rank, &batches, notes, context),
        }
    }

    fn solved(&self, fit: Fit, batches: &Batches, solver: String, context: &Context) -> Result<Solved> {
        let fit = if self.cross_fits { fit.cross_fitted(batches) } else { fit };
        let uncertainties = self.uncertainties(&fit, batches, context)?;
        Ok((fit.mean, uncertainties, solver))
    }

    fn exact_ridge(&self) -> f64 {
        self.ridge.unwrap_or(self.options.kernel.least_ridge())
    }

    fn uncertainties(&self, fit: &Fit, batches: &Batches, context: &Context) -> Result<Option<Vec<Uncertainty>>> {
        if !self.options.mcse {
            return Ok(None);
        }
        let mut uncertainties = uncertainties(fit, batches, context)?;
        // A cross-fitted estimate is an average of its own held-out residuals, so they show all of its error.
        if !self.cross_fits {
            allow_for_second_opinion(&mut uncertainties, fit, &self.second_opinion(batches, context)?);
        }
        Ok(Some(uncertainties))
    }

    /// A fit with a shorter lengthscale.
    fn second_opinion(&self, batches: &Batches, context: &Context) -> Result<Fit> {
        let kernel = self.kernel.with_lengthscale_times(0.5);
        let width = self.basis.width();
        if self.space.ratios.is_some() {
            // As for the fit itself, an interpolant would be decided by the draws whose ratios are near zero.
            let rank = surrogate_rank(self.fitted).min(SECOND_OPINION_DRAWS / 4);
            return Ok(Self { kernel, ..*self }.low_rank(rank, SURROGATE_RIDGE, batches, context)?.0);
        }
        let count = SECOND_OPINION_DRAWS.min((context.capacity() / 2.0).sqrt() as usize).max(width * 3 / 2);
        let knots = Knots::at_most(count, self.fitted, self.space, self.basis, context)?;
        let columns = KernelColumns { kernel, space: self.space, centres: &knots.points };
        context
            .expect(Factored::flops(knots.len(), width as f64, true) + self.fitted.len() as f64 * columns.row_flops());
        let factored = Factored::new(&kernel, &knots, self.exact_ridge(), context)?;
        let interpolants = factored.solve(knots.values.as_ref(), &[width], context)?;
        let design = self.basis.and(&columns);
        match self.others {
            Some(others) => average_over(others, batches, &design, interpolants[0].coefficients(width), context),
            None => {
                Ok(factored.held_out(&knots, &interpolants, self.fitted, batches, &design, context)?.swap_remove(0))
            }
        }
    }

    fn exact(&self, knots: &Knots, batches: &Batches, notes: &mut Notes, context: &Context) -> Result<Solved> {
        let ridge = self.exact_ridge();
        let width = self.basis.width();
        context.expect(Factored::flops(knots.len(), (width + knots.values.ncols()) as f64, self.holds_out));
        let factored = Factored::new(&self.kernel, knots, ridge, context)?;
        let mut interpolants = factored.solve(knots.values.as_ref(), &[width], context)?;
        notes.add("ridge", ridge + factored.jitter());
        notes.add("jitter", factored.jitter());
        let mut reference = match self.holds_out {
            true => factored.held_out(knots, &interpolants, self.fitted, batches, self.basis, context)?.pop(),
            false => None,
        };
        drop(factored);
        if let Some(fit) = reference.take_if(|_| self.cross_fits) {
            return self.solved(fit, batches, "exact solver".into(), context);
        }
        let (means, uncertainties) =
            self.finish(interpolants.swap_remove(0), knots, reference, batches, notes, context)?;
        Ok((means, uncertainties, "exact solver".into()))
    }

    fn iterative(
        &self,
        knots: &Knots,
        rank: usize,
        batches: &Batches,
        notes: &mut Notes,
        context: &Context,
    ) -> Result<Solved> {
        let solved = Iterative::solve(&self.kernel, knots, self.ridge, rank, context)?;
        let has_converged = solved.has_converged();
        notes.add("ridge", solved.ridge);
        notes.add("rank", solved.rank);
        notes.add("iterations", solved.iterations);
        notes.add("residual", solved.residual);
        notes.add("converged", has_converged);
        if !has_converged {
            notes.warnings.push(Warning::reliability(format!(
                "The iterative solver did not converge: its relative residual is {:.1e} after {} iterations. Raise \
                 `ridge` or `rank`, or use solver=\"low_rank\".",
                solved.residual, solved.iterations
            )));
        }
        // Holding out blocks would take a solve for each, so a low-rank fit vouches for the answer instead.
        let affordable = (context.capacity() / 40.0).sqrt() as usize;
        let reference =
            self.holds_out.then(|| self.low_rank(DEFAULT_RANK.min(affordable), solved.ridge, batches, context));
        let reference = reference.transpose()?.map(|(fit, _)| fit);
        let (means, uncertainties) = self.finish(solved.interpolant, knots, reference, batches, notes, context)?;
        Ok((means, uncertainties, format!("iterative solver to a residual of {:.0e}", solved.residual)))
    }

    /// The estimate of an interpolant. Its error bar is that of `reference`, widened by the distance between them.
    fn finish(
        &self,
        mut interpolant: Interpolant,
        knots: &Knots,
        reference: Option<Fit>,
        batches: &Batches,
        notes: &mut Notes,
        context: &Context,
    ) -> Result<(Vec<f64>, Option<Vec<Uncertainty>>)> {
        let summaries = &self.fitted.summaries;
        if self.options.one_in_denominator {
            interpolant
                .shrink_towards(&summaries.iter().map(|of| -of.mean / of.scale - of.remainder).collect::<Vec<_>>());
        }
        notes.add("ksd", interpolant.intercept_covariances[0].sqrt());
        notes.add(
            "norm",
            interpolant.norms.iter().zip(summaries.iter()).map(|(norm, of)| norm * of.scale).collect::<Vec<_>>(),
        );
        if let Some(others) = self.others {
            let columns = KernelColumns { kernel: self.kernel, space: self.space, centres: &knots.points };
            let coefficients = interpolant.coefficients(self.basis.width());
            let fit = average_over(others, batches, &self.basis.and(&columns), coefficients, context)?;
            let uncertainties = self.uncertainties(&fit, batches, context)?;
            return Ok((fit.mean, uncertainties));
        }
        if let Some(distinct) = &knots.distinct {
            let sizes = distinct.sizes();
            notes
                .add("weights", distinct.groups.iter().map(|&k| interpolant.weights[k] / sizes[k]).collect::<Vec<_>>());
        }
        let means = interpolant.means();
        let Some(reference) = reference else { return Ok((means, None)) };
        let mut uncertainties = self.uncertainties(&reference, batches, context)?;
        for ((Uncertainty { variance, .. }, own), other) in
            uncertainties.iter_mut().flatten().zip(&means).zip(&reference.mean)
        {
            *variance += (own - other).powi(2);
        }
        Ok((means, uncertainties))
    }

    /// The fit, and the number of columns that it had.
    fn low_rank(&self, rank: usize, ridge: f64, batches: &Batches, context: &Context) -> Result<(Fit, usize)> {
        let centres = KernelColumns::choose_centres(&self.kernel, self.space, self.fitted, rank, context)?;
        let columns = KernelColumns { kernel: self.kernel, space: self.space, centres: &centres };
        let design = self.basis.and(&columns);
        context.expect(Regression::flops(self.fitted, design.width() as f64, design.row_flops(), self.holds_out));
        let penalty = Penalty::Quadratic { free: self.basis.width(), matrix: columns.penalty()? };
        let regression =
            Regression { sample: self.fitted, design: &design, nested: &Nested::one(penalty, design.width(), ridge) };
        let result = regression.run(self.holds_out.then_some(batches), context)?.swap_remove(0);
        Ok((self.averaged(result.fit, &design, result.coefficients, batches, context)?, centres.len()))
    }

    /// Its columns are too many to choose by pivoting, so they are evenly spaced.
    fn minibatch(
        &self,
        minibatch: Minibatch,
        rank: usize,
        batches: &Batches,
        notes: &mut Notes,
        context: &Context,
    ) -> Result<Solved> {
        let chosen = self.fitted.subset(&Distinct::spread(self.fitted, self.space, rank, context)?);
        let centres = self.space.points(&chosen.all_rows());
        let columns = KernelColumns { kernel: self.kernel, space: self.space, centres: &centres };
        let design = self.basis.and(&columns);
        let fitted_rule = minibatch.fit(self.fitted, &design, self.holds_out.then_some(batches), context)?;
        notes.add("solver", "minibatch".to_string());
        notes.add("rank", centres.len());
        notes.diagnostics.extend(fitted_rule.notes.diagnostics);
        let fit = self.averaged(fitted_rule.fit, &design, fitted_rule.coefficients, batches, context)?;
        self.solved(fit, batches, format!("{} columns in minibatches", centres.len()), context)
    }

    /// `fit` itself, or its average over the draws that it was not fitted on if there are any.
    fn averaged(
        &self,
        fit: Fit,
        design: &Design<'_>,
        coefficients: Matrix,
        batches: &Batches,
        context: &Context,
    ) -> Result<Fit> {
        self.others.map_or(Ok(fit), |others| average_over(others, batches, design, coefficients, context))
    }
}
