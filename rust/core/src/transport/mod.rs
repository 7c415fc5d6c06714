//! The map from the draws to nearly independent standard Gaussians, as a list of stages.
//!
//! Every stage carries the scores along exactly, so a poor map costs gain but adds no bias. With its Jacobian the map
//! is also a normalised density, and with its inverse that density can be sampled.

mod affine;
mod block;
mod triangular;

use std::sync::Arc;

use affine::Affine;
use block::{Block, Eliminated};
pub(crate) use block::{Conditioned, Loadings, Outline};
pub(crate) use triangular::Variable;
use triangular::{Governors, Triangular};

use crate::context::Context;
use crate::error::Result;
use crate::sparse::{Column, Layout};

/// A map with less misfit is not worth whitening, which would mix a hidden bound into all variables.
const POOR_MISFIT: f64 = 0.1;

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
    /// What its block stage eliminates, if it has one.
    pub block: Option<Outline>,
    /// Those of that block, if they were kept, and if the other variables alone determine its scales.
    pub loadings: Option<Loadings>,
    block_stage: Option<Arc<Block>>,
}

impl Transport {
    /// Fits the stages in turn, to `points` in the order of the chains. `size` multiplies the usual number of terms.
    ///
    /// A block stage comes first, since the affine one may mix its effects. It stays only if the whole map is better for it.
    pub fn fit(points: Points, weights: Option<&[f64]>, size: f64, context: &Context) -> Result<Self> {
        let first = Layout::new(points.log_jacobians.len(), weights);
        let Some(Eliminated { block, points: mapped, is_exact, loadings }) =
            Block::eliminate(&points, &first, size, context)?
        else {
            return Self::without_block(points, weights, size, context);
        };
        if is_exact {
            drop(points);
            return Self::after(Some((block, loadings)), &[], mapped, first, size, context);
        }
        context.expect_more(first.flops() * points.draws.len() as f64);
        let with = Self::after(Some((block, loadings)), &[], mapped, first, size, context)?;
        let without = Self::without_block(points, weights, size, context)?;
        Ok(if with.misfit() < without.misfit() { with } else { without })
    }

    /// The sparse map, unless a single Gaussian fits the `points` better. It is then fitted again after whitening them.
    fn without_block(points: Points, weights: Option<&[f64]>, size: f64, context: &Context) -> Result<Self> {
        let sparse = |points: Points| Self::fit_mapped(points, &[], weights, size, context);
        let spare = Affine::can_whiten(&points, context).then(|| points.clone());
        let plain = sparse(points)?;
        let Some(mut points) = spare.filter(|_| plain.misfit() > POOR_MISFIT) else { return Ok(plain) };
        let (whitening, misfit) = Affine::whiten(&mut points, context)?;
        if misfit.is_nan() || misfit >= plain.misfit() {
            return Ok(plain);
        }
        let mut whitened = sparse(points)?;
        whitened.map.0.insert(0, Arc::new(whitening));
        Ok(if whitened.misfit() < plain.misfit() { whitened } else { plain })
    }

    /// A map for `points` that another map has made nearly Gaussian, given the coordinates that were `shared` in it.
    pub fn fit_mapped(
        points: Points,
        shared: &[usize],
        weights: Option<&[f64]>,
        size: f64,
        context: &Context,
    ) -> Result<Self> {
        let layout = Layout::new(points.log_jacobians.len(), weights);
        Self::after(None, shared, points, layout, size, context)
    }

    /// A map for other `points` with this one's block, if it has any. A search would be misled by draws deep in a neck.
    pub fn refit(&self, mut points: Points, weights: &[f64], size: f64, context: &Context) -> Result<Self> {
        let layout = Layout::new(weights.len(), Some(weights));
        let folds = layout.fold_of_each_draw();
        let block = self.block_stage.as_ref().map_or(Ok(None), |block| block.refit(&points, &folds, size, context))?;
        block.iter().try_for_each(|block| block.forward(&mut points, &folds, context))?;
        Self::after(block.map(|block| (block, None)), &[], points, layout, size, context)
    }

    /// Fits the other stages to `points` that have been through the `block`, or through a map with `shared` coordinates.
    fn after(
        block: Option<(Block, Option<Loadings>)>,
        shared: &[usize],
        mut points: Points,
        mut layout: Layout,
        size: f64,
        context: &Context,
    ) -> Result<Self> {
        let (block, loadings) = block.unzip();
        let affine = Affine::fit(&mut points, &layout, context)?;

        // The last stage works in single precision, and expects columns with a spread near one.
        let arranged = |columns: Vec<Vec<f64>>| columns.into_iter().map(|own| layout.arrange(&own)).collect();
        let (draws, scores): (Vec<Column>, Vec<Column>) = (arranged(points.draws), arranged(points.scores));
        let some: Vec<&[f32]> = draws.iter().step_by(draws.len().div_ceil(64)).map(|column| &**column).collect();
        layout.allow_for_autocorrelation(&some);
        let outline = block.as_ref().map(Block::outline);
        let given = Governors { shared_scales: shared.into(), ..Governors::default() };
        let governors = block.as_ref().map_or(given, Block::governors);
        let (triangular, mut variables) = Triangular::fit(&layout, draws, scores, &governors, size, context)?;
        let loadings = loadings.flatten().filter(|Loadings { effects, .. }| {
            let parents = variables.iter().enumerate().flat_map(|(k, own)| own.parents.iter().map(move |&j| (k, j)));
            affine.dependencies().chain(parents).all(|(k, parent)| effects.contains(&k) || !effects.contains(&parent))
        });
        let local = (0..variables.len()).filter(|k| !shared.contains(k));
        let inherited = local.flat_map(|child| shared.iter().map(move |&parent| (child, parent)));
        for (child, parent) in block.iter().flat_map(Block::dependencies).chain(inherited) {
            if !variables[child].parents.contains(&parent) {
                variables[child].parents.push(parent);
                variables[parent].children += 1;
            }
        }
        let order = triangular.order().collect();
        let block_stage = block.map(Arc::new);
        let mut stages: Vec<Arc<dyn Stage>> = vec![Arc::new(affine), Arc::new(triangular)];
        stages.splice(..0, block_stage.clone().map(|block| block as Arc<dyn Stage>));
        Ok(Self { map: Map(stages), layout, variables, order, block: outline, loadings, block_stage })
    }

    /// The Fisher divergence of the new variables from standard Gaussians, on draws that their coefficients did not see.
    fn misfit(&self) -> f64 {
        self.variables.iter().map(|variable| variable.noise).sum()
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
