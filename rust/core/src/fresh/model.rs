//! The caller's model, and its evaluation at batches of points.

use super::pareto::median;
use crate::context::Context;
use crate::data::{Problem, Sample, describe_row};
use crate::error::{Error, Result};
use crate::report::list;
use crate::transport::Points;

/// With fewer evaluations, a pilot would have too few draws in the tails, and the weights too few for their diagnostics.
const LEAST_EVALUATIONS: usize = 2000;
/// The model's scores are not the chains' if they differ by this share of their usual size at half of the draws.
/// Draws that were rounded to six digits stay far below it, unless their scores are useless already.
const MISMATCH: f64 = 0.05;

/// Whether they seem to have been computed in single precision.
pub(crate) fn are_single(log_densities: &[f64]) -> bool {
    log_densities.iter().all(|&log| f64::from(log as f32) == log)
}

/// A posterior that can be evaluated at new points, on the scale of the draws.
///
/// ```
/// struct StandardGaussian;
///
/// impl zerovar::Model for StandardGaussian {
///     fn evaluate(&self, points: &[f64], log_densities: &mut [f64], scores: Option<&mut [f64]>) -> zerovar::Result<()> {
///         for (point, log_density) in points.chunks(points.len() / log_densities.len()).zip(log_densities) {
///             *log_density = -point.iter().map(|x| x * x).sum::<f64>() / 2.0;
///         }
///         scores.into_iter().flatten().zip(points).for_each(|(score, x)| *score = -x);
///         Ok(())
///     }
/// }
/// ```
pub trait Model: Sync {
    /// Writes the log density of each of the `points`, with its Jacobian, and if asked the `scores` too. Both tables
    /// hold one row after another, and there is at least one. Calls never overlap.
    ///
    /// A log density of NaN or −∞ rejects its point. An error ends the computation, which returns it.
    fn evaluate(&self, points: &[f64], log_densities: &mut [f64], scores: Option<&mut [f64]>) -> Result<()>;

    /// Whether it may be asked for scores.
    fn has_scores(&self) -> bool {
        true
    }
}

/// A model, with the evaluations that it has had and may have.
pub(crate) struct Evaluator<'a> {
    model: &'a dyn Model,
    pub spent: usize,
    pub budget: usize,
    /// Whether it seems to work in single precision.
    is_single: bool,
}

impl<'a> Evaluator<'a> {
    /// With the caller's number of `evaluations`, or else the `usual` one.
    pub fn new(model: &'a dyn Model, evaluations: Option<usize>, usual: usize) -> Result<Self> {
        match evaluations.unwrap_or(usual.max(LEAST_EVALUATIONS)) {
            budget @ LEAST_EVALUATIONS.. => Ok(Self { model, spent: 0, budget, is_single: false }),
            few => Err(Error::Input(format!("`evaluations` is {few}, but must be at least {LEAST_EVALUATIONS}."))),
        }
    }

    pub fn has_scores(&self) -> bool {
        self.model.has_scores()
    }

    pub fn left(&self) -> usize {
        self.budget.saturating_sub(self.spent)
    }

    /// The log densities of `some` of the `problem`'s own draws, and those points. It refuses another posterior's model.
    pub fn at_draws(
        &mut self,
        problem: &Problem<'_>,
        some: &Sample<'_>,
        context: &Context,
    ) -> Result<(Vec<f64>, Points)> {
        /// The points, the model's two tables, its scores by columns, and the mapped points.
        const COPIES: usize = 8;
        let (len, dimension) = (some.len(), problem.space.dimension());
        context.admit((COPIES * len * dimension) as f64, format!("Evaluating {len} draws"), "fewer `evaluations`")?;
        let own = Points::of(problem, some, context)?;
        let (log_densities, computed) = self.at(own.draws.clone(), self.has_scores())?;
        if let Some(i) = log_densities.iter().position(|log| !log.is_finite()) {
            return Err(Error::Input(format!(
                "`model` gives the log density {} at {} of the chains. Pass the model that was sampled, as a function \
                 of the unconstrained draws.",
                log_densities[i],
                describe_row(some.all_rows().get(i), &problem.sample.chains)
            )));
        }
        let differs = |&k: &usize| {
            let gaps = own.scores[k].iter().zip(&computed.scores[k]).map(|(own, computed)| (own - computed).abs());
            let gap = median(gaps.collect());
            gap.is_nan() || gap > MISMATCH * median(own.scores[k].iter().map(|score| score.abs()).collect())
        };
        let are_comparable = self.has_scores() && problem.has_exact_scores();
        let wrong = (0..own.scores.len()).filter(|k| are_comparable && differs(k));
        let wrong: Vec<String> = wrong.map(|k| problem.names.of(k)).collect();
        if !wrong.is_empty() {
            return Err(Error::Input(format!(
                "The scores of `model` differ from those of the chains, in coordinate {}. Pass the model that was \
                 sampled, with the data that it had and its coordinates in the order of the draws.",
                list(&wrong)
            )));
        }
        self.is_single = are_single(&log_densities);
        Ok((log_densities, own))
    }

    /// The log densities, which are NaN where a draw is not finite, and the points at which they were taken.
    ///
    /// A model in single precision sees rounded draws. In a neck that changes their density under the map a great deal.
    pub fn at(&mut self, mut draws: Vec<Vec<f64>>, with_scores: bool) -> Result<(Vec<f64>, Points)> {
        if self.is_single {
            draws.iter_mut().flatten().for_each(|x| *x = f64::from(*x as f32));
        }
        let (len, dimension) = (draws[0].len(), draws.len());
        let mut is_finite = vec![true; len];
        draws.iter().for_each(|column| is_finite.iter_mut().zip(column).for_each(|(all, x)| *all &= x.is_finite()));
        let rows: Vec<usize> = (0..len).filter(|&i| is_finite[i]).collect();
        let by_rows: Vec<f64> = rows.iter().flat_map(|&i| draws.iter().map(move |column| column[i])).collect();
        let mut found = vec![f64::NAN; rows.len()];
        let mut slopes = vec![f64::NAN; if with_scores { by_rows.len() } else { 0 }];
        if !rows.is_empty() {
            self.model.evaluate(&by_rows, &mut found, with_scores.then_some(&mut slopes))?;
        }
        self.spent += len;

        let (mut log_densities, mut scores) = (vec![f64::NAN; len], vec![vec![0.0; len]; dimension]);
        rows.iter().zip(found).for_each(|(&i, log)| log_densities[i] = log);
        for (&i, row) in rows.iter().zip(slopes.chunks(dimension)) {
            scores.iter_mut().zip(row).for_each(|(column, &slope)| column[i] = slope);
        }
        Ok((log_densities, Points::new(draws, scores)))
    }
}
