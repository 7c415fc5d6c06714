//! The map from the draws to nearly independent standard Gaussians, as a list of stages.
//!
//! Every stage carries the scores along exactly, so a poor map costs gain but adds no bias. With its Jacobian the map
//! is also a normalised density, and with its inverse that density can be sampled.

mod affine;
mod block;
mod fitting;
mod triangular;

use std::ops::Range;
use std::sync::Arc;

use block::Block;
pub(crate) use block::{Conditioned, Loadings, Outline};
use rayon::prelude::*;
pub(crate) use triangular::Variable;

use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::Result;
use crate::sparse::Layout;
use crate::split::blocks;

/// Some points, with a column for each coordinate.
#[derive(Clone)]
pub(crate) struct Points {
    pub draws: Vec<Vec<f64>>,
    /// The gradient of the log density of these coordinates.
    pub scores: Vec<Vec<f64>>,
    /// For each point, log |det| of the Jacobian of the stages that it has been through.
    pub log_jacobians: Vec<f64>,
}

impl Points {
    /// Before any stage. There is at least one coordinate.
    pub fn new(draws: Vec<Vec<f64>>, scores: Vec<Vec<f64>>) -> Self {
        Self { log_jacobians: vec![0.0; draws[0].len()], draws, scores }
    }

    /// The draws and scores of a `sample` of the `problem`.
    pub fn of(problem: &Problem<'_>, sample: &Sample<'_>, context: &Context) -> Result<Self> {
        /// The coordinates that are read together.
        const BATCH: usize = 32;
        let rows = sample.all_rows();
        let read = |axes: Range<usize>| {
            context.advance(0.0)?;
            let [draws, scores] = problem.space.given_axes(&rows, axes.clone());
            Ok((0..axes.len()).map(|j| (draws.col_as_slice(j).to_vec(), scores.col_as_slice(j).to_vec())).collect())
        };
        let batches: Vec<_> = blocks(0..problem.space.dimension(), BATCH).collect();
        let parts: Vec<Vec<_>> = batches.into_par_iter().map(read).collect::<Result<_>>()?;
        let (draws, scores) = parts.into_iter().flatten().unzip();
        Ok(Self::new(draws, scores))
    }

    /// Those at these `rows`.
    pub fn subset(&self, rows: &[usize]) -> Self {
        let pick = |column: &Vec<f64>| rows.iter().map(|&row| column[row]).collect();
        let [draws, scores] = [&self.draws, &self.scores].map(|columns| columns.iter().map(pick).collect());
        Self { draws, scores, log_jacobians: pick(&self.log_jacobians) }
    }

    /// Puts the first points of `new` at these `rows`.
    fn replace(&mut self, rows: &[usize], new: &Self) {
        let columns = self.draws.iter_mut().chain(&mut self.scores).chain([&mut self.log_jacobians]);
        for (column, new) in columns.zip(new.draws.iter().chain(&new.scores).chain([&new.log_jacobians])) {
            rows.iter().zip(new).for_each(|(&row, &entry)| column[row] = entry);
        }
    }
}

/// An invertible change of variables that keeps its coefficients.
///
/// A stage may have a set of them for each [fold](crate::sparse::FOLDS) of the draws, fitted on the other folds. `folds`
/// says which set each point takes.
pub(crate) trait Stage: Send + Sync {
    /// Moves the `points` to the new variables, with their exact scores, and adds to their log Jacobians.
    fn forward(&self, points: &mut Points, folds: &[usize], context: &Context) -> Result<()>;
    /// Moves `draws` back.
    fn inverse(&self, draws: &mut [Vec<f64>], folds: &[usize], context: &Context) -> Result<()>;
}

/// Stages, each of which takes what the one before gives.
pub(crate) struct Map(Vec<Arc<dyn Stage>>);

impl Stage for Map {
    fn forward(&self, points: &mut Points, folds: &[usize], context: &Context) -> Result<()> {
        self.0.iter().try_for_each(|stage| stage.forward(points, folds, context))
    }

    fn inverse(&self, draws: &mut [Vec<f64>], folds: &[usize], context: &Context) -> Result<()> {
        self.0.iter().rev().try_for_each(|stage| stage.inverse(draws, folds, context))
    }
}

/// A map, with the draws that it was fitted on in its new variables.
pub(crate) struct Transport {
    pub map: Map,
    pub layout: Layout,
    /// In the order of the coordinates.
    pub variables: Vec<Variable>,
    /// The coordinates in the order of their elimination.
    pub order: Vec<usize>,
    /// Those of its block, if they were kept, and if the other variables alone determine its scales.
    pub loadings: Option<Loadings>,
    block: Option<Arc<Block>>,
}

impl Transport {
    /// What its block stage eliminates, if it has one.
    pub fn block(&self) -> Option<&Outline> {
        self.block.as_ref().map(|block| &block.outline)
    }

    /// The variables that many conditionals depend on, from the last eliminated to the first.
    pub fn shared(&self) -> Vec<usize> {
        self.order.iter().rev().copied().filter(|&variable| self.is_shared(variable)).collect()
    }

    /// Whether many conditionals depend on this variable.
    pub fn is_shared(&self, variable: usize) -> bool {
        self.variables[variable].children as f64 >= (2.0 * (self.variables.len() as f64).sqrt()).max(4.0)
    }
}

#[cfg(test)]
mod tests;
