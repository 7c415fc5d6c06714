//! Choosing and running a solver for CF and SECF.

use super::control_functionals::{ControlFunctionals, Solver};
use crate::context::Context;
use crate::controls::{Controls, Design, KernelColumns};
use crate::data::{Distinct, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, variances};
use crate::fit::{Factored, Fit, Interpolant, Iterative, Knots, Model, Penalty, Regression, average_over};
use crate::kernel::SteinKernel;
use crate::report::{Notes, Warning};

/// The most distinct draws for which `Solver::Auto` is exact: a few seconds' work.
const QUICK_EXACT_DRAWS: usize = 6000;
const SECOND_OPINION_DRAWS: usize = 1000;
const DEFAULT_RANK: usize = 1000;
/// A low-rank fit's default ridge. It matters only when the columns are nearly as many as the draws.
const LOW_RANK_RIDGE: f64 = 1e-11;

/// A solver that fits in the memory budget.
pub(super) enum Plan {
    Exact(Distinct),
    Iterative { distinct: Distinct, rank: usize },
    LowRank { rank: usize },
}

impl Plan {
    /// `width` is the number of columns in the basis.
    pub fn new(
        options: &ControlFunctionals,
        sample: &Sample<'_>,
        space: &Space<'_>,
        width: f64,
        context: &Context,
    ) -> Result<Self> {
        let (dimension, integrands) = (space.dimension(), sample.integrands());
        let (columns, holds_out) = (width + integrands as f64, options.mcse && options.fit_rows.is_none());
        let exact = |knots: usize| Factored::storage(knots, dimension, columns, holds_out) + sample.len() as f64;
        let low_rank = |rank: usize| {
            let pool = (6 * KernelColumns::POOL_PER_CENTRE * dimension) as f64;
            Regression::storage(width + rank as f64, integrands, holds_out) + rank as f64 * (rank as f64 + pool)
        };
        let largest = |most: usize, storage: &dyn Fn(usize) -> f64| {
            let halvings = std::iter::successors(Some(most), |&rank| (rank > 50).then_some(rank * 4 / 5));
            halvings.reduce(|rank, less| if storage(rank) <= context.capacity() { rank } else { less }).unwrap_or(most)
        };

        let wants_low_rank =
            options.solver == Solver::LowRank || (options.solver == Solver::Auto && options.rank.is_some());
        let limit = match options.solver {
            _ if wants_low_rank => 0,
            Solver::Auto if !options.one_in_denominator => QUICK_EXACT_DRAWS.max(2 * (width as usize).min(1 << 20)),
            Solver::Exact => {
                (2.0 * context.capacity()).sqrt().min(context.capacity() / (2 * dimension) as f64) as usize
            }
            _ => (context.capacity() / Iterative::storage(1, dimension, columns, 0)) as usize,
        };
        let distinct = if wants_low_rank { None } else { Distinct::of(sample, space, limit, context)? };
        let knots = distinct.as_ref().map_or(sample.len(), Distinct::len);
        let iterative = |rank: usize| Iterative::storage(knots, dimension, columns, rank);
        let fits = |numbers: f64| distinct.is_some() && numbers <= context.capacity();
        let preconditioner = options.rank.unwrap_or_else(|| largest((knots / 4).min(3000), &iterative)).min(knots);

        let solver = match options.solver {
            Solver::Auto if !wants_low_rank && fits(exact(knots)) => Solver::Exact,
            Solver::Auto if !wants_low_rank && options.one_in_denominator => Solver::Iterative,
            Solver::Auto => Solver::LowRank,
            chosen => chosen,
        };
        let work = |name: &str| format!("solver=\"{name}\" on {knots} draws, with {width:.0} polynomial terms,");
        let instead = "solver=\"low_rank\" or a lower `order`";
        match solver {
            Solver::Exact if options.rank.is_some() => {
                return Err(Error::Input("`rank` has no meaning for solver=\"exact\". Leave one of them out.".into()));
            }
            Solver::Exact => context.admit(exact(knots), work("exact"), instead)?,
            Solver::Iterative => context.admit(iterative(preconditioner), work("iterative"), instead)?,
            _ => {}
        }
        match (solver, distinct) {
            (Solver::Exact, Some(distinct)) => Ok(Self::Exact(distinct)),
            (Solver::Iterative, Some(distinct)) => Ok(Self::Iterative { distinct, rank: preconditioner }),
            _ if options.one_in_denominator || options.rank == Some(0) => Err(Error::Input(
                "The low-rank solver needs a positive `rank`, and has no `one_in_denominator`. Use solver=\"exact\" \
                 or solver=\"iterative\"."
                    .into(),
            )),
            _ => {
                let rank = options.rank.unwrap_or_else(|| largest(DEFAULT_RANK, &low_rank)).min(sample.len());
                context.admit(
                    low_rank(rank),
                    format!("`rank` {rank} with {width:.0} polynomial terms"),
                    "a lower `rank` or `order`",
                )?;
                Ok(Self::LowRank { rank })
            }
        }
    }
}

/// Everything but the solver.
pub(super) struct KernelFit<'a> {
    pub options: &'a ControlFunctionals,
    pub kernel: SteinKernel,
    pub space: &'a Space<'a>,
    pub basis: &'a Design<'a>,
    pub fitted: &'a Sample<'a>,
    pub others: Option<&'a Sample<'a>>,
}

/// The means, their variances if those were asked for, and the solver in words.
type Solved = (Vec<f64>, Option<Vec<f64>>, String);

impl KernelFit<'_> {
    pub fn run(&self, plan: Plan, notes: &mut Notes, context: &Context) -> Result<Solved> {
        let batches = Batches::of(self.others.unwrap_or(self.fitted));
        let mut knots_of = |distinct: Distinct, solver: &str| {
            let knots = Knots::all(self.fitted, self.space, self.basis, distinct, context)?;
            notes.add("solver", solver.to_string());
            notes.add("distinct_draws", knots.len());
            notes.warnings.extend(knots.warning.clone());
            Ok::<_, Error>(knots)
        };
        match plan {
            Plan::Exact(distinct) => self.exact(&knots_of(distinct, "exact")?, &batches, notes, context),
            Plan::Iterative { distinct, rank } => {
                self.iterative(&knots_of(distinct, "iterative")?, rank, &batches, notes, context)
            }
            Plan::LowRank { rank } => {
                let ridge = self.options.ridge.unwrap_or(LOW_RANK_RIDGE);
                let (fit, rank) = self.low_rank(rank, ridge, &batches, context)?;
                notes.add("solver", "low_rank".to_string());
                notes.add("rank", rank);
                notes.add("ridge", ridge);
                let variances = self.variances(&fit, &batches, context)?;
                Ok((fit.mean, variances, format!("low-rank approximation with {rank} columns")))
            }
        }
    }

    fn holds_out(&self) -> bool {
        self.options.mcse && self.others.is_none()
    }

    fn variances(&self, fit: &Fit, batches: &Batches, context: &Context) -> Result<Option<Vec<f64>>> {
        if !self.options.mcse {
            return Ok(None);
        }
        let mut variances = variances(fit, batches, context)?;
        // A smooth kernel can fit every draw and still be wrong beyond them. A shorter one is wrong in another way,
        // so the distance between the two counts, as far as the shorter one is as good.
        let other = self.second_opinion(batches, context)?;
        for (j, variance) in variances.iter_mut().enumerate() {
            let merit = (fit.held_out().squares[j] / other.held_out().squares[j]).sqrt().min(1.0);
            *variance += merit * (fit.mean[j] - other.mean[j]).powi(2);
        }
        Ok(Some(variances))
    }

    fn second_opinion(&self, batches: &Batches, context: &Context) -> Result<Fit> {
        let (kernel, width) = (self.kernel.with_half_the_lengthscale(), self.basis.width());
        let count = SECOND_OPINION_DRAWS.min((context.capacity() / 2.0).sqrt() as usize).max(width * 3 / 2);
        let knots = Knots::at_most(count, self.fitted, self.space, self.basis, context)?;
        let columns = KernelColumns { kernel, space: self.space, centres: &knots.points };
        context
            .expect(Factored::flops(knots.len(), width as f64, true) + self.fitted.len() as f64 * columns.row_flops());
        let factored = Factored::new(&kernel, &knots, self.options.exact_ridge(), context)?;
        let interpolants = factored.solve(knots.values.as_ref(), &[width], context)?;
        let design = self.basis.and(&columns);
        match self.others {
            Some(others) => average_over((others, batches), &design, interpolants[0].coefficients(width), context),
            None => Ok(factored.held_out(&interpolants, (self.fitted, batches), &design, context)?.swap_remove(0)),
        }
    }

    fn exact(&self, knots: &Knots, batches: &Batches, notes: &mut Notes, context: &Context) -> Result<Solved> {
        let (ridge, width) = (self.options.exact_ridge(), self.basis.width());
        context.expect(Factored::flops(knots.len(), (width + knots.values.ncols()) as f64, self.holds_out()));
        let factored = Factored::new(&self.kernel, knots, ridge, context)?;
        let mut interpolants = factored.solve(knots.values.as_ref(), &[width], context)?;
        notes.add("ridge", ridge + factored.jitter());
        notes.add("jitter", factored.jitter());
        let reference = match self.holds_out() {
            true => factored.held_out(&interpolants, (self.fitted, batches), self.basis, context)?.pop(),
            false => None,
        };
        drop(factored);
        let (means, variances) = self.finish(interpolants.swap_remove(0), knots, reference, batches, notes, context)?;
        Ok((means, variances, "exact solver".into()))
    }

    fn iterative(
        &self,
        knots: &Knots,
        rank: usize,
        batches: &Batches,
        notes: &mut Notes,
        context: &Context,
    ) -> Result<Solved> {
        let solved = Iterative::solve(&self.kernel, knots, self.options.ridge, rank, context)?;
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
            self.holds_out().then(|| self.low_rank(DEFAULT_RANK.min(affordable), solved.ridge, batches, context));
        let reference = reference.transpose()?.map(|(fit, _)| fit);
        let (means, variances) = self.finish(solved.interpolant, knots, reference, batches, notes, context)?;
        Ok((means, variances, format!("iterative solver to a residual of {:.0e}", solved.residual)))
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
    ) -> Result<(Vec<f64>, Option<Vec<f64>>)> {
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
            let fit = average_over((others, batches), &self.basis.and(&columns), coefficients, context)?;
            let variances = self.variances(&fit, batches, context)?;
            return Ok((fit.mean, variances));
        }
        if let Some(distinct) = &knots.distinct {
            let sizes = distinct.sizes();
            notes
                .add("weights", distinct.groups.iter().map(|&k| interpolant.weights[k] / sizes[k]).collect::<Vec<_>>());
        }
        let means = interpolant.means();
        let Some(reference) = reference else { return Ok((means, None)) };
        let mut variances = self.variances(&reference, batches, context)?;
        for ((variance, own), other) in variances.iter_mut().flatten().zip(&means).zip(&reference.mean) {
            *variance += (own - other).powi(2);
        }
        Ok((means, variances))
    }

    /// The fit, and the number of columns that it had.
    fn low_rank(&self, rank: usize, ridge: f64, batches: &Batches, context: &Context) -> Result<(Fit, usize)> {
        let centres = KernelColumns::choose_centres(&self.kernel, self.space, self.fitted, rank, context)?;
        let columns = KernelColumns { kernel: self.kernel, space: self.space, centres: &centres };
        let design = self.basis.and(&columns);
        context.expect(Regression::flops(self.fitted, design.width() as f64, design.row_flops(), self.holds_out()));
        let penalty = Penalty::Quadratic { free: self.basis.width(), matrix: columns.penalty()? };
        let regression = Regression {
            sample: self.fitted,
            design: &design,
            penalty,
            models: vec![Model { width: design.width(), ridge }],
        };
        let result = regression.run(self.holds_out().then_some(batches), context)?.swap_remove(0);
        let fit = match self.others {
            Some(others) => average_over((others, batches), &design, result.coefficients, context)?,
            None => result.fit,
        };
        Ok((fit, centres.len()))
    }
}
