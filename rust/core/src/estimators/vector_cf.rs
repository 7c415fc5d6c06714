//! Vector-valued control functionals: related integrands that share strength through a task covariance.

use nalgebra::DMatrix;

use super::control_functionals::allow_for_modes;
use super::reporting::{Outcome, named_check};
use super::tuning::{KernelChoice, Tuning};
use crate::context::Context;
use crate::controls::Design;
use crate::data::{Distinct, Frame, Problem, Sample};
use crate::error::{Error, Result, require_not_negative};
use crate::error_bar::Batches;
use crate::fit::{Factored, Knots, Task, Tasks, allow_for_second_opinion, uncertainties};
use crate::kernel::{Kernel, Operator, SteinKernel};
use crate::report::{Estimate, Notes};

/// The draws of all tasks together from which the kernel and the covariance are learned.
const LEARNING_DRAWS: usize = 300;
const LEAST_LEARNING_DRAWS_PER_TASK: usize = 10;
/// Keeps the likelihood smooth where the kernel matrix is singular to rounding.
const LEARNING_RIDGE: f64 = 1e-10;
const MOST_SWEEPS: usize = 60;

/// The options of vector-valued control functionals (Sun, Barp and Briol, 2023).
pub struct VectorCf {
    /// Between the tasks, in the units of their values; learned if `None`.
    pub covariance: Option<DMatrix<f64>>,
    /// The base kernel. A tuned one gets its lengthscale from the likelihood.
    pub kernel: KernelChoice,
    /// The Stein operator that is applied to it.
    pub operator: Operator,
    /// Whether all tasks work in the whitened coordinates of the one with the most draws.
    pub whiten: bool,
    /// The share of its diagonal that is added to the kernel matrix.
    pub ridge: Option<f64>,
}

impl VectorCf {
    /// An estimate for each of `problems`, which have one integrand each.
    pub fn estimate(&self, problems: &[Problem<'_>], context: &Context) -> Result<Vec<Estimate>> {
        let lead = self.check(problems)?;
        let space = if self.whiten { lead.space.whitened(&lead.sample) } else { lead.space.clone() };
        let frame = space.frame();
        let tasks = all_knots(problems, &frame, context)?;
        let learns = self.covariance.is_none() || matches!(self.kernel, KernelChoice::Tuned);
        let ridge = self.ridge.unwrap_or(if learns { LEARNING_RIDGE } else { 0.0 });

        let kernel = match self.kernel {
            KernelChoice::Tuned => KernelChoice::MedianRule(Kernel::RationalQuadratic { lengthscale: 1.0 }),
            chosen => chosen,
        };
        let tuning = Tuning { kernel, operator: self.operator, ridge: None, noisy_scores: false };
        let kernel = tuning.run(&lead.sample, &space, &Design(Vec::new()), context)?.kernel;
        let scales: Vec<f64> = problems.iter().map(|problem| problem.sample.summaries[0].scale).collect();
        let (kernel, covariance) = self.learn(kernel, &scales, problems, &frame, ridge, context)?;

        let joint = Tasks::new(&tasks);
        let (fits, jitter) = joint.fit(&kernel, &covariance, ridge, context)?;
        let others = joint.fit(&kernel.with_lengthscale_times(0.5), &covariance, ridge, context)?.0;
        let mut notes = Notes::default();
        notes.add("kernel", kernel.to_string());
        notes.add("ridge", ridge + jitter);
        notes.add("task_covariance", in_units(&covariance, &scales, 1).as_slice().to_vec());
        let source = if self.covariance.is_some() { "given" } else { "learned" };
        let method = format!("vector-valued CF of {} tasks, {kernel}, {source} task covariance", tasks.len());
        let report = |t: usize| {
            let mut uncertainties = uncertainties(&fits[t], &Batches::of(&problems[t].sample), context)?;
            allow_for_second_opinion(&mut uncertainties, &fits[t], &others[t]);
            let means = fits[t].mean.clone();
            let mut notes = notes.clone();
            notes.warnings.extend(tasks[t].knots.warning());
            let mut outcome = Outcome { means, uncertainties: Some(uncertainties), method: method.clone(), notes };
            allow_for_modes(&mut outcome, &problems[t], context)?;
            outcome.report_named(&problems[t], &named_check(&problems[t], true, context)?, context)
        };
        (0..tasks.len()).map(report).collect()
    }

    /// The problem with the most draws, if all can be fitted together.
    fn check<'a, 'b>(&self, problems: &'a [Problem<'b>]) -> Result<&'a Problem<'b>> {
        let refuse = |fault: &str| Error::Input(fault.into());
        let lead = problems.iter().max_by_key(|problem| problem.sample.len());
        let lead = lead.ok_or_else(|| refuse("`draws` has no tasks. Pass one array for each."))?;
        self.ridge.iter().try_for_each(|&ridge| require_not_negative("ridge", ridge))?;
        for problem in problems {
            problem.require_movement()?;
            if problem.space.frame() != lead.space.frame() || problem.sample.integrands() != 1 {
                return Err(refuse(
                    "Every task needs the same moving coordinates in `draws`, and one column of `values`.",
                ));
            }
        }
        let Some(given) = &self.covariance else { return Ok(lead) };
        let is_valid = || {
            let spreads: Vec<f64> = given.diagonal().iter().map(|variance| variance.sqrt()).collect();
            let correlation = given.map_with_location(|t, u, entry| entry / spreads[t] / spreads[u]);
            correlation.iter().all(|entry| entry.is_finite())
                && (&correlation - correlation.transpose()).amax() < 1e-9
                && (correlation + DMatrix::identity(spreads.len(), spreads.len()) * 1e-9).cholesky().is_some()
        };
        if given.shape() == (problems.len(), problems.len()) && is_valid() {
            return Ok(lead);
        }
        Err(refuse(
            "`task_covariance` must be symmetric and positive semi-definite, with a positive variance for each task. \
             Correct it, or leave it out to learn it.",
        ))
    }

    /// The kernel, and the covariance in standardised units. What is left open maximises the restricted likelihood.
    fn learn(
        &self,
        kernel: SteinKernel,
        scales: &[f64],
        problems: &[Problem<'_>],
        frame: &Frame,
        ridge: f64,
        context: &Context,
    ) -> Result<(SteinKernel, DMatrix<f64>)> {
        let count = problems.len();
        let given = self.covariance.as_ref().map(|given| in_units(given, scales, -1));
        let is_tuned = matches!(self.kernel, KernelChoice::Tuned);
        // The logarithm of the lengthscale, then the rows of a Cholesky factor with logarithms on its diagonal.
        let model = |point: &[f64]| {
            let entry = |t: usize, u: usize| match point[t * (t + 1) / 2 + u.min(t)] {
                _ if u > t => 0.0,
                _ if t == 0 => 1.0,
                own if u == t => own.max(-12.0).exp(),
                own => own,
            };
            let learned = || DMatrix::from_fn(count, count, entry) * DMatrix::from_fn(count, count, |u, t| entry(t, u));
            (kernel.with_lengthscale_times(point[0].clamp(-3.0, 3.0).exp()), given.clone().unwrap_or_else(learned))
        };
        let parameters = count * (count + 1) / 2;
        let free = usize::from(!is_tuned)..if given.is_some() { 1 } else { parameters };
        let each = (LEARNING_DRAWS / count).max(LEAST_LEARNING_DRAWS_PER_TASK);
        let thinned = |problem: &Problem<'_>| Distinct::spread(&problem.sample, &problem.space, each, context);
        let tasks =
            problems.iter().map(|problem| task(problem, problem.sample.subset(&thinned(problem)?), frame, context));
        let tasks = tasks.collect::<Result<Vec<_>>>()?;
        let joint = Tasks::new(&tasks);
        let deviance = |point: &[f64]| {
            let (kernel, covariance) = model(point);
            joint.deviance(&kernel, &covariance, ridge, context)
        };
        Ok(model(&descend(vec![0.0; parameters], free, deviance)?))
    }
}

/// `covariance` with row and column t multiplied by `scales[t]` to this `power`, and then scaled to a first entry of one.
fn in_units(covariance: &DMatrix<f64>, scales: &[f64], power: i32) -> DMatrix<f64> {
    let factor = |t: usize| (scales[t] / scales[0]).powi(power);
    covariance.map_with_location(|t, u, entry| entry / covariance[(0, 0)] * factor(t) * factor(u))
}

fn task<'a>(problem: &Problem<'_>, sample: Sample<'a>, frame: &Frame, context: &Context) -> Result<Task<'a>> {
    let space = problem.space.in_frame(frame);
    let distinct = Distinct::all(&sample, &space, context)?;
    Ok(Task { knots: Knots::all(&sample, &space, &Design(Vec::new()), distinct, context)?, sample })
}

fn all_knots<'a>(problems: &[Problem<'a>], frame: &Frame, context: &Context) -> Result<Vec<Task<'a>>> {
    let counts = problems.iter().map(|problem| Ok(problem.distinct(context)?.len()));
    let knots = counts.sum::<Result<usize>>()?;
    let columns = problems.len() as f64 + 1.0;
    let numbers = Factored::storage(knots, frame.axes.len(), columns, true);
    context.admit(numbers, format!("A joint fit on {knots} distinct draws"), "estimate() on each task")?;
    context.expect(2.0 * Factored::flops(knots, columns, true));
    problems.iter().map(|problem| task(problem, problem.sample.clone(), frame, context)).collect()
}

/// A local minimum over the `free` coordinates, by steps along each that double on success and shrink on failure.
fn descend(
    mut point: Vec<f64>,
    free: std::ops::Range<usize>,
    loss: impl Fn(&[f64]) -> Result<f64>,
) -> Result<Vec<f64>> {
    if free.is_empty() {
        return Ok(point);
    }
    let mut least = loss(&point)?;
    let mut steps = vec![0.5; point.len()];
    let mut recent_gain = 1.0;
    for _ in 0..MOST_SWEEPS {
        let before = least;
        for k in free.clone() {
            let start = point[k];
            let step = steps[k];
            steps[k] /= 3.0;
            for step in [step, -step] {
                point[k] = start + step;
                let trial = loss(&point)?;
                if trial < least {
                    (least, steps[k]) = (trial, (2.0 * step).clamp(-2.0, 2.0));
                    break;
                }
                point[k] = start;
            }
        }
        recent_gain = recent_gain / 2.0 + (before - least);
        if recent_gain < 0.02 {
            break;
        }
    }
    Ok(point)
}
