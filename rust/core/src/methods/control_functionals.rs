//! Control functionals (CF) and semi-exact control functionals (SECF): the choices made before a solver runs.

use super::kernel_solvers::{KernelFit, Plan};
use super::linear::ON_FIT_ROWS;
use super::reporting::Outcome;
use super::zvcv::{polynomial_space, require_draws};
use crate::check::separate_modes;
use crate::context::Context;
use crate::controls::{Controls, Degree, Design, Polynomials};
use crate::data::{Distinct, Problem, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::fit::{Factored, Knots};
use crate::kernel::{Kernel, MEDIAN_DRAWS, Operator, SteinKernel, median_lengthscale};
use crate::report::{Estimate, Notes, Warning};

/// The draws on which a kernel is tuned, unless the polynomial needs more.
const TUNING_DRAWS: usize = 1000;
/// The lengthscales tried, as multiples of the median rule's.
const TUNING_MULTIPLES: [f64; 5] = [0.5, 1.0, 2.0, 4.0, 8.0];

/// How the base kernel is chosen.
#[derive(Debug, Clone, Copy)]
pub enum KernelChoice {
    /// This kernel.
    Given(Kernel),
    /// This kind of kernel, with the median rule's lengthscale.
    MedianRule(Kernel),
    /// A rational quadratic kernel, with the lengthscale that predicts held-out blocks best.
    Tuned,
}

/// How the kernel's coefficients are found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Solver {
    /// Exact while that is quick and fits in memory, and low-rank beyond.
    Auto,
    /// Cholesky factorisation.
    Exact,
    /// The same system, by preconditioned conjugate gradients.
    Iterative,
    /// Least squares on some of the kernel's columns.
    LowRank,
}

/// The options of CF (Oates, Girolami and Chopin, 2017) and SECF (South and others, 2022).
#[derive(Debug, Clone)]
pub struct ControlFunctionals {
    /// The base kernel.
    pub kernel: KernelChoice,
    /// The Stein operator that is applied to it.
    pub operator: Operator,
    /// The order of the polynomial that is integrated exactly: zero for CF.
    pub order: usize,
    /// The coordinates that the polynomial depends on; all if `None`.
    pub coordinates: Option<Vec<usize>>,
    /// Whether to work in coordinates where draws and scores have equal covariances.
    pub whiten: bool,
    /// The share of its diagonal that is added to the kernel matrix; only what is needed if `None`.
    pub ridge: Option<f64>,
    /// The solver.
    pub solver: Solver,
    /// The number of kernel columns, or the rank of the preconditioner.
    pub rank: Option<usize>,
    /// The rows to fit on, when the average is to be over the others only.
    pub fit_rows: Option<Vec<usize>>,
    /// Whether the constant is part of the kernel, which shrinks the estimate towards zero.
    pub one_in_denominator: bool,
    /// Whether to compute an error bar.
    pub mcse: bool,
}

impl ControlFunctionals {
    /// Runs the method.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        problem.require_movement()?;
        let (fitted, others) = self.fit_rows.as_ref().map(|rows| problem.sample.split(rows)).transpose()?.unzip();
        let fitted = fitted.unwrap_or_else(|| problem.sample.clone());
        let (degree, chosen) = (Degree::full(self.order), polynomial_space(problem, self.coordinates.as_deref())?);
        let width = 1.0 + degree.count(chosen.dimension());
        let plan = Plan::new(self, &fitted, &problem.space, width, context)?;
        require_draws(&fitted, &problem.space, width, context)?;

        let space = if self.whiten { problem.space.whitened(&fitted) } else { problem.space.clone() };
        let polynomials = match (self.whiten, chosen.dimension() == space.dimension()) {
            (true, true) => Polynomials::new(space.clone(), degree),
            (true, false) => Polynomials::new(chosen.balanced(&fitted), degree),
            (false, _) => Polynomials::with_given_operator(chosen.standardised(&fitted), degree),
        };
        let basis = Design(vec![&polynomials]);
        let (kernel, lengthscale) = self.choose_kernel(&fitted, &space, &basis, context)?;

        let mut notes = Notes::default();
        notes.add("kernel", kernel.to_string());
        lengthscale.into_iter().for_each(|lengthscale| notes.add("lengthscale", lengthscale));
        let fit =
            KernelFit { options: self, kernel, space: &space, basis: &basis, fitted: &fitted, others: others.as_ref() };
        let (means, variances, solved_by) = fit.run(plan, &mut notes, context)?;
        let name = if self.order == 0 { "CF".into() } else { format!("SECF of {degree}") };
        let method = format!("{name}, {kernel}, {solved_by}{}", if others.is_some() { ON_FIT_ROWS } else { "" });
        let mut outcome = Outcome { means, variances, method, notes };
        if self.mcse && others.is_none() {
            allow_for_modes(&mut outcome, problem, context)?;
        }
        outcome.report_named(problem, context)
    }

    /// Tuning favours lengthscales so long that, with no ridge at all, rounding would decide the last digits.
    pub(super) fn exact_ridge(&self) -> f64 {
        self.ridge.unwrap_or(if matches!(self.kernel, KernelChoice::Tuned) { 1e-11 } else { 0.0 })
    }

    /// The kernel, and its lengthscale if that was chosen here.
    fn choose_kernel(
        &self,
        sample: &Sample<'_>,
        space: &Space<'_>,
        basis: &Design<'_>,
        context: &Context,
    ) -> Result<(SteinKernel, Option<f64>)> {
        let median = |draws: usize| {
            let some = sample.subset(&Distinct::spread(sample, space, draws, context)?);
            median_lengthscale(space.read(&some.all_rows()).0.as_ref())
        };
        let (kind, lengthscale) = match self.kernel {
            KernelChoice::Given(kernel) => return Ok((SteinKernel::new(kernel, self.operator)?, None)),
            KernelChoice::MedianRule(kind) => (kind, median(MEDIAN_DRAWS)?),
            KernelChoice::Tuned => {
                let kind = Kernel::RationalQuadratic { lengthscale: 1.0 };
                (kind, self.tune(kind, median(TUNING_DRAWS / 2)?, (sample, space, basis), context)?)
            }
        };
        Ok((SteinKernel::new(kind.with_lengthscale(|_| lengthscale), self.operator)?, Some(lengthscale)))
    }

    /// The multiple of `median` with the least geometric mean, over integrands, of the held-out variance.
    fn tune(
        &self,
        kind: Kernel,
        median: f64,
        (sample, space, basis): (&Sample<'_>, &Space<'_>, &Design<'_>),
        context: &Context,
    ) -> Result<f64> {
        let affordable = (context.capacity() / 2.0).sqrt() as usize;
        let count = TUNING_DRAWS.min(affordable).max(basis.width() * 3 / 2);
        let some = sample.subset(&Distinct::spread(sample, space, count, context)?);
        let (knots, batches) = (Knots::at_most(count, &some, space, basis, context)?, Batches::about(&some, 1));
        let mut best = (f64::INFINITY, None);
        for lengthscale in TUNING_MULTIPLES.map(|multiple| multiple * median) {
            let kernel = SteinKernel::new(kind.with_lengthscale(|_| lengthscale), self.operator)?;
            let factored = Factored::new(&kernel, &knots, self.exact_ridge(), context)?;
            let interpolants = factored.solve(knots.values.as_ref(), &[basis.width()], context)?;
            let fits = factored.held_out(&interpolants, (&some, &batches), basis, context)?;
            let squares = fits.iter().flat_map(|fit| &fit.held_out).flat_map(|tally| &tally.squares);
            // Integrands that every lengthscale fits to rounding must not decide.
            let loss: f64 = squares.map(|squares| (squares + 1e-18).ln()).sum();
            if loss < best.0 {
                best = (loss, Some(lengthscale));
            }
        }
        best.1.ok_or_else(|| Error::overflow("The held-out error"))
    }
}

/// An interpolant weighs separated modes by their shapes, not by their masses, and its residuals do not show it.
fn allow_for_modes(outcome: &mut Outcome, problem: &Problem<'_>, context: &Context) -> Result<()> {
    let sample = &problem.sample;
    let strata = separate_modes(&problem.space.whitened(sample), sample, context)?;
    if strata.count() == 0 {
        return Ok(());
    }
    let batches = Batches::of(sample);
    let plain = crate::error_bar::Tally::plain(sample, &batches, context)?.long_runs(&batches, context)?;
    for ((variance, mean), plain) in outcome.variances.iter_mut().flatten().zip(&outcome.means).zip(plain) {
        *variance = variance.max(plain.variance + mean * mean);
    }
    outcome.notes.warnings.push(Warning::reliability(format!(
        "The draws fall into {} separated modes, whose weights the scores cannot reveal. The error bars were widened \
         to cover the plain average. Use estimate(), which allows for such modes.",
        strata.count() + 1
    )));
    Ok(())
}
