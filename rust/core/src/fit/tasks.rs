//! Interpolating several related integrands at once, each at its own draws (Sun, Barp and Briol, 2023).
//!
//! Between a draw x of task t and a draw y of task u the kernel is Bₜᵤ k₀(x, y), where each draw brings the score of its
//! own target. Each task has its own constant.

use nalgebra::DMatrix;

use super::knots::Noise;
use super::leave_out::folds_of;
use super::{Factored, Fit, Knots};
use crate::context::Context;
use crate::data::Sample;
use crate::error::Result;
use crate::error_bar::Batches;
use crate::kernel::{Points, SteinKernel};
use crate::linalg::{Matrix, ViewMut, column_mut, product};

/// One integrand, at every distinct draw of its sample.
pub(crate) struct Task<'a> {
    pub sample: Sample<'a>,
    pub knots: Knots,
}

pub(crate) struct Tasks<'a> {
    tasks: &'a [Task<'a>],
    /// Those of all tasks, one after another.
    knots: Knots,
    /// The task of each of them.
    owners: Vec<usize>,
}

impl<'a> Tasks<'a> {
    pub fn new(tasks: &'a [Task<'a>]) -> Self {
        let owners: Vec<_> = tasks.iter().enumerate().flat_map(|(t, task)| vec![t; task.knots.len()]).collect();
        let values: Vec<f64> = tasks.iter().flat_map(|task| task.knots.values.col_as_slice(0)).copied().collect();
        let knots = Knots {
            positions: (0..owners.len()).collect(),
            distinct: None,
            points: Points::joined(&tasks.iter().map(|task| &task.knots.points).collect::<Vec<_>>()),
            basis: Matrix::from_fn(owners.len(), tasks.len(), |i, t| f64::from(owners[i] == t)),
            values: Matrix::from_fn(owners.len(), 1, |i, _| values[i]),
            noise: Noise::default(),
        };
        Self { tasks, knots, owners }
    }

    fn factor(
        &self,
        kernel: &SteinKernel,
        covariance: &DMatrix<f64>,
        ridge: f64,
        context: &Context,
    ) -> Result<Factored> {
        let block = |row: usize, column: usize, mut out: ViewMut<'_>| {
            kernel.fill((&self.knots.points, row), (&self.knots.points, column), out.as_mut())?;
            for (j, &other) in self.owners[column..][..out.ncols()].iter().enumerate() {
                let entries = column_mut(out.as_mut(), j).iter_mut().zip(&self.owners[row..]);
                entries.for_each(|(entry, &own)| *entry *= covariance[(own, other)]);
            }
            Ok(())
        };
        Factored::of_matrix(block, &self.knots, ridge, context)
    }

    /// Minus twice the restricted log likelihood of a Gaussian process with this kernel, at its best overall scale.
    pub fn deviance(
        &self,
        kernel: &SteinKernel,
        covariance: &DMatrix<f64>,
        ridge: f64,
        context: &Context,
    ) -> Result<f64> {
        let factored = self.factor(kernel, covariance, ridge, context)?;
        let count = self.tasks.len();
        let norm = factored.solve(self.knots.values.as_ref(), &[count], context)?[0].norms[0];
        let of_constants: f64 = (0..count).map(|t| -2.0 * factored.r_inverse[(t, t)].abs().ln()).sum();
        let of_values = 2.0 * (self.knots.len() - count) as f64 * norm.max(1e-100).ln();
        Ok(of_values + factored.cholesky.log_determinant() + of_constants)
    }

    /// Each task's fit, with its residuals when blocks of its own draws are held out; and the jitter that was needed.
    pub fn fit(
        &self,
        kernel: &SteinKernel,
        covariance: &DMatrix<f64>,
        ridge: f64,
        context: &Context,
    ) -> Result<(Vec<Fit>, f64)> {
        let factored = self.factor(kernel, covariance, ridge, context)?;
        let interpolants = factored.solve(self.knots.values.as_ref(), &[self.tasks.len()], context)?;
        // Column t holds the weight of every knot in task t's estimate.
        let mut weights = product(factored.q.as_ref(), factored.r_inverse.transpose());
        factored.cholesky.backward(weights.as_mut(), context)?;
        let start_of = |t: usize| self.owners.partition_point(|&owner| owner < t);
        let folds_of_task = |(t, task): (usize, &Task<'_>)| {
            folds_of(task.knots.len()).into_iter().map(move |fold| start_of(t) + fold.start..start_of(t) + fold.end)
        };
        let folds: Vec<_> = self.tasks.iter().enumerate().flat_map(folds_of_task).collect();
        let misses = factored.misses(&self.knots, &interpolants, &folds, context)?.swap_remove(0);

        let fit = |(t, Task { sample, knots }): (usize, &Task<'_>)| {
            let own = start_of(t)..start_of(t + 1);
            let batches = Batches::of(sample);
            let estimate = (vec![interpolants[0].basis[(t, 0)]], &weights.col_as_slice(t)[own.clone()]);
            let distinct = knots.distinct.as_ref().expect("a task's knots are all of its distinct draws");
            knots.fit(
                estimate,
                (&folds_of(knots.len()), misses.get(own, ..).to_owned()),
                (sample, &batches),
                distinct,
                context,
            )
        };
        Ok((self.tasks.iter().enumerate().map(fit).collect::<Result<_>>()?, factored.jitter()))
    }
}
