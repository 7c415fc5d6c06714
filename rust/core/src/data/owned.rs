//! A copy of the sampler's output, for what outlives the caller's arrays.

use super::problem::{Inputs, Mapping, Problem};
use super::sample::Sample;
use super::table::{Table, block_height};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::Matrix;
use crate::split::blocks;

/// The [`Inputs`] without their values, in memory.
pub(crate) struct OwnedInputs {
    pub draws: Matrix,
    pub scores: Matrix,
    pub chains: Vec<usize>,
    pub log_weights: Option<Vec<f64>>,
    pub log_surrogate_ratios: Option<Vec<f64>>,
    pub noisy_scores: bool,
    pub coordinate_names: Option<Vec<String>>,
    pub mapping: Option<Mapping>,
}

impl OwnedInputs {
    /// The rows of `some`, which is a sample of the `problem`.
    pub fn of(problem: &Problem<'_>, some: &Sample<'_>, context: &Context) -> Result<Self> {
        let [draws, scores] = problem.space.tables().map(|table| copy_rows(table, some, context));
        let logs = |numbers: Vec<f64>| numbers.into_iter().map(f64::ln).collect();
        Ok(Self {
            draws: draws?,
            scores: scores?,
            chains: some.chains.clone(),
            log_weights: some.weights(&some.all_rows()).map(logs),
            log_surrogate_ratios: problem.space.ratios_at(&some.all_rows()).map(logs),
            noisy_scores: problem.noisy_scores,
            coordinate_names: problem.names.0.map(Into::into),
            mapping: problem.mapping.cloned(),
        })
    }

    pub fn borrowed(&self) -> Inputs<'_> {
        let inputs = Inputs::new(&self.draws, &self.scores).with_chains(&self.chains);
        let inputs = self.log_weights.as_deref().into_iter().fold(inputs, Inputs::with_log_weights);
        let inputs = self.log_surrogate_ratios.as_deref().into_iter().fold(inputs, Inputs::with_log_surrogate_ratios);
        let inputs = self.coordinate_names.as_deref().into_iter().fold(inputs, Inputs::with_coordinate_names);
        let inputs = self.mapping.iter().fold(inputs, Inputs::with_mapping);
        if self.noisy_scores { inputs.with_noisy_scores() } else { inputs }
    }
}

/// The rows of `table` that are in `sample`.
pub(crate) fn copy_rows(table: &dyn Table, sample: &Sample<'_>, context: &Context) -> Result<Matrix> {
    let mut copy = Matrix::zeros(sample.len(), table.shape().1);
    for positions in blocks(0..sample.len(), block_height(copy.ncols())) {
        table.copy(&sample.rows(positions.clone()), 0, copy.get_mut(positions, ..));
        context.advance(0.0)?;
    }
    Ok(copy)
}
