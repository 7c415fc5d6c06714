//! Control functionals (CF) and semi-exact control functionals (SECF): the choices made before a solver runs.

use super::kernel_solvers::KernelFit;
use super::linear::ON_FIT_ROWS;
use super::reporting::{Outcome, named_check};
use super::solver_plan::Plan;
use super::tuning::{KernelChoice, Tuned, Tuning};
use super::zvcv::{polynomial_space, require_draws};
use crate::check::separate_modes;
use crate::context::Context;
use crate::controls::{Controls, Degree, Design, Polynomials};
use crate::data::Problem;
use crate::error::{Error, Result, require_not_negative};
use crate::error_bar::{Batches, Tally};
use crate::fit::Minibatch;
use crate::kernel::Operator;
use crate::report::{Estimate, Notes};

/// How the coefficients are found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Solver {
    /// Exact while that is quick and fits in memory, and low-rank beyond.
    #[default]
    Auto,
    /// Cholesky factorisation.
    Exact,
    /// The same system, by preconditioned conjugate gradients.
    Iterative,
    /// Least squares on some of the kernel's columns.
    LowRank,
    /// Least squares by stochastic gradient steps, on more columns than could be factored.
    Minibatch,
}

impl Solver {
    pub(super) fn minibatch(self, epochs: Option<usize>) -> Result<Option<Minibatch>> {
        match (self, epochs) {
            (Self::Minibatch, _) => Ok(Some(Minibatch { epochs })),
            (_, None) => Ok(None),
            _ => Err(Error::Input("`epochs` is only for solver=\"minibatch\". Pass both, or neither.".into())),
        }
    }
}

/// Control functionals (Oates, Girolami and Chopin, 2017) and their semi-exact form (South and others, 2022).
///
/// With K the Stein kernel matrix of the distinct draws, and P holding a column of ones and the controls of
/// [`Zvcv`](crate::Zvcv), the estimate is the first entry of (PᵀK⁻¹P)⁻¹PᵀK⁻¹f.
///
/// ```
/// # use zerovar::{Context, ControlFunctionals, Inputs, Problem, Solver};
/// # let draws = zerovar::internal::example_draws(500, 1);
/// let scores = -&draws;
/// let waves = draws.map(f64::cos);
/// let context = Context::default();
/// let problem = Problem::new(Inputs::new(&draws, &scores).with_values(&waves), &context)?;
/// let mut secf = ControlFunctionals::secf(1);
/// for solver in [Solver::Exact, Solver::Iterative, Solver::LowRank, Solver::Minibatch] {
///     secf.solver = solver;
///     assert!((secf.estimate(&problem, &context)?.mean[0] - f64::exp(-0.5)).abs() < 2e-3);
/// }
/// # Ok::<(), zerovar::Error>(())
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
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
    /// The epochs of the minibatch solver; if `None`, until the held-out loss stops falling.
    pub epochs: Option<usize>,
    /// The rows to fit on, when the average is to be over the others only.
    pub fit_rows: Option<Vec<usize>>,
    /// Whether the constant is part of the kernel, which shrinks the estimate towards zero.
    pub one_in_denominator: bool,
    /// Whether to compute an error bar.
    pub mcse: bool,
}

impl ControlFunctionals {
    /// CF with a tuned kernel, whitening, the automatic solver and an error bar.
    pub fn cf() -> Self {
        Self::secf(0)
    }

    /// SECF with a polynomial of this `order`, and otherwise as [`cf`](Self::cf).
    pub fn secf(order: usize) -> Self {
        Self {
            kernel: KernelChoice::default(),
            operator: Operator::default(),
            order,
            coordinates: None,
            whiten: true,
            ridge: None,
            solver: Solver::default(),
            rank: None,
            epochs: None,
            fit_rows: None,
            one_in_denominator: false,
            mcse: true,
        }
    }

    /// Runs the method.
    pub fn estimate(&self, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        self.check(problem)?;
        let (fitted, others) = self.fit_rows.as_ref().map(|rows| problem.sample.split(rows)).transpose()?.unzip();
        let fitted = fitted.unwrap_or_else(|| problem.sample.clone());
        let degree = Degree::full(self.order).checked()?;
        let chosen = polynomial_space(problem, self.coordinates.as_deref())?;
        let width = 1.0 + degree.count(chosen.dimension());
        let cross_fits = problem.noisy_scores && others.is_none();
        let holds_out = self.mcse && others.is_none();
        let holds_out = holds_out || cross_fits;
        let plan = Plan::new(self, &fitted, &problem.space, width, holds_out, context)?;
        require_draws(&fitted, &problem.space, width, context)?;

        let space = if self.whiten { problem.space.whitened(&fitted) } else { problem.space.clone() };
        let polynomials = match (self.whiten, chosen.dimension() == space.dimension()) {
            (true, true) => Polynomials::new(space.clone(), degree),
            (true, false) => Polynomials::new(chosen.balanced(&fitted), degree),
            (false, _) => Polynomials::with_given_operator(chosen.standardised(&fitted), degree),
        };
        let basis = Design(vec![&polynomials]);
        let tuning = Tuning {
            kernel: self.kernel,
            operator: self.operator,
            ridge: self.ridge,
            noisy_scores: problem.noisy_scores,
        };
        let Tuned { kernel, lengthscale, ridge } = tuning.run(&fitted, &space, &basis, context)?;

        let mut notes = Notes::default();
        notes.add("kernel", kernel.to_string());
        lengthscale.into_iter().for_each(|lengthscale| notes.add("lengthscale", lengthscale));
        let fit = KernelFit {
            options: self,
            kernel,
            ridge,
            space: &space,
            basis: &basis,
            fitted: &fitted,
            others: others.as_ref(),
            holds_out,
            cross_fits,
        };
        // A small factorisation leaves threads idle, which the check can use.
        let is_quick = !self.mcse && matches!(plan, Plan::Exact(_));
        let (solve, check) = (|| fit.run(plan, &mut notes, context), || named_check(problem, self.mcse, context));
        let (solved, check) = if is_quick { rayon::join(solve, check) } else { (Ok(solve()?), check()) };
        let (means, uncertainties, solved_by) = solved?;
        let name = if self.order == 0 { "CF".into() } else { format!("SECF of {degree}") };
        let averaged = if others.is_some() {
            ON_FIT_ROWS
        } else if cross_fits {
            ", cross-fitted"
        } else {
            ""
        };
        let method = format!("{name}, {kernel}, {solved_by}{averaged}");
        let mut outcome = Outcome { means, uncertainties, method, notes };
        if self.mcse && others.is_none() {
            allow_for_modes(&mut outcome, problem, context)?;
        }
        outcome.report_named(problem, &check?, context)
    }

    fn check(&self, problem: &Problem<'_>) -> Result<()> {
        self.ridge.iter().try_for_each(|&ridge| require_not_negative("ridge", ridge))?;
        let fault = if self.solver.minibatch(self.epochs)?.is_some() && self.ridge.is_some() {
            "`ridge` has no meaning for solver=\"minibatch\", which stops early instead. Leave one of them out."
        } else if problem.sample.is_weighted() {
            "`log_weights` is not for CF and SECF, which choose their own weights. Leave it out."
        } else if problem.noisy_scores && (self.solver == Solver::Iterative || self.one_in_denominator) {
            "`noisy_scores` needs held-out fits, which solver=\"iterative\" and `one_in_denominator` lack. Leave them out."
        } else {
            return problem.require_movement();
        };
        Err(Error::Input(fault.into()))
    }
}

/// Widens the error bars of a kernel fit if the draws fall into separated modes.
pub(super) fn allow_for_modes(outcome: &mut Outcome, problem: &Problem<'_>, context: &Context) -> Result<()> {
    let sample = &problem.sample;
    let cuts = separate_modes(&problem.space.whitened(sample), sample, context)?.count();
    if cuts > 0 {
        let batches = Batches::of(sample);
        outcome.allow_for_modes(cuts + 1, &Tally::plain(sample, &batches, context)?.long_runs(&batches, context)?);
    }
    Ok(())
}
