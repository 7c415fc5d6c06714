//! Choosing the stages. A few maps are fitted in turn, and the one nearest to Gaussian on held-out draws is kept.

use std::sync::Arc;

use super::affine::Affine;
use super::block::{Block, Eliminated, Loadings};
use super::triangular::{Governors, Triangular};
use super::{Map, Points, Stage, Transport};
use crate::context::Context;
use crate::error::Result;
use crate::sparse::{Column, Layout};

/// A map with less misfit is not worth a dense rival. Whitening would also mix a hidden bound into all variables.
const POOR_MISFIT: f64 = 0.1;

impl Transport {
    /// Fits the stages in turn, to `points` in the order of the chains. `size` multiplies the usual number of terms.
    ///
    /// A block stage comes first, since the affine one may mix its effects. It stays only if the whole map is better for it.
    pub fn fit(points: Points, weights: Option<&[f64]>, size: f64, context: &Context) -> Result<Self> {
        let mut rivals = Rivals::new(weights, size, context);
        let layout = Layout::new(points.log_jacobians.len(), weights);
        // Even a block that fails has found the scales, which the sparse stage should eliminate last.
        let mut known = Governors::default();
        if let Some(Eliminated { block, mapped, is_exact, loadings }) =
            Block::eliminate(&points, &layout, size, context)?
        {
            known.shared_scales = block.outline().shared_scales;
            let (tied, start) = (block.tied(), Start::Block(Arc::new(block), loadings.map(Box::new)));
            if let Some(mapped) = mapped {
                if is_exact {
                    drop(points);
                    return rivals.only(start, mapped);
                }
                rivals.enter(start, mapped)?;
            }
            if let Some(tied) = tied.filter(|_| rivals.least_misfit() > POOR_MISFIT) {
                rivals.enter(Start::Governed(tied), points.clone())?;
            }
        }
        let spare = Affine::can_whiten(&points, context).then(|| points.clone());
        let sparse = rivals.enter(Start::Governed(known), points)?;
        if let Some(mut points) = spare.filter(|_| rivals.least_misfit() > POOR_MISFIT) {
            let (whitening, gaussian) = Affine::whiten(&mut points, context)?;
            if gaussian < sparse {
                rivals.enter(Start::Whitening(whitening), points)?;
            }
        }
        Ok(rivals.winner())
    }

    /// A map for `points` that another map has made nearly Gaussian, given the coordinates that were `shared` in it.
    pub fn fit_mapped(
        points: Points,
        shared: &[usize],
        weights: Option<&[f64]>,
        size: f64,
        context: &Context,
    ) -> Result<Self> {
        let governors = Governors { shared_scales: shared.into(), ..Governors::default() };
        Rivals::new(weights, size, context).only(Start::Governed(governors), points)
    }

    /// A map for other `points` with this one's block, if it has any. A search would be misled by draws deep in a neck.
    pub fn refit(&self, mut points: Points, weights: &[f64], size: f64, context: &Context) -> Result<Self> {
        let folds = Layout::new(weights.len(), Some(weights)).fold_of_each_draw();
        let block = self.block_stage.as_ref().map_or(Ok(None), |block| block.refit(&points, &folds, size, context))?;
        block.iter().try_for_each(|block| block.forward(&mut points, &folds, context))?;
        let start = block.map_or(Start::Governed(Governors::default()), |own| Start::Block(Arc::new(own), None));
        Rivals::new(Some(weights), size, context).only(start, points)
    }
}

/// What the points have been through, before the affine and the triangular stage.
enum Start {
    Block(Arc<Block>, Option<Box<Loadings>>),
    Whitening(Affine),
    /// No stage of this map, but something may be known of their order.
    Governed(Governors),
}

/// Maps for the same draws.
struct Rivals<'a> {
    weights: Option<&'a [f64]>,
    size: f64,
    context: &'a Context,
    best: Option<Transport>,
}

impl<'a> Rivals<'a> {
    fn new(weights: Option<&'a [f64]>, size: f64, context: &'a Context) -> Self {
        Self { weights, size, context, best: None }
    }

    /// The Fisher divergence of the best map's variables from standard Gaussians, on draws that their coefficients did not see.
    fn least_misfit(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.variables.iter().map(|own| own.noise).sum())
    }

    fn winner(self) -> Transport {
        self.best.expect("the first map has no rival to give up against")
    }

    fn only(mut self, start: Start, points: Points) -> Result<Transport> {
        self.enter(start, points)?;
        Ok(self.winner())
    }

    /// Fits the later stages. Returns their misfit if it is the least so far, and infinity if they gave up before their end.
    fn enter(&mut self, start: Start, mut points: Points) -> Result<f64> {
        let mut layout = Layout::new(points.log_jacobians.len(), self.weights);
        if self.best.is_some() {
            self.context.expect_more(layout.flops() * points.draws.len() as f64);
        }
        let affine = Affine::fit(&mut points, &layout, self.context)?;

        // The last stage works in single precision, and expects columns with a spread near one.
        let arranged = |columns: Vec<Vec<f64>>| columns.into_iter().map(|own| layout.arrange(&own)).collect();
        let columns: [Vec<Column>; 2] = [points.draws, points.scores].map(arranged);
        let some: Vec<&[f32]> = columns[0].iter().step_by(columns[0].len().div_ceil(64)).map(|own| &**own).collect();
        layout.allow_for_autocorrelation(&some);
        let (first, block, loadings, governors): (Option<Arc<dyn Stage>>, _, _, _) = match start {
            Start::Block(block, loadings) => {
                (Some(block.clone()), Some(block.clone()), loadings.map(|own| *own), block.governors())
            }
            Start::Whitening(whitening) => (Some(Arc::new(whitening)), None, None, Governors::default()),
            Start::Governed(governors) => (None, None, None, governors),
        };
        let Some((triangular, mut variables)) =
            Triangular::fit(&layout, columns, &governors, self.size, self.least_misfit(), self.context)?
        else {
            return Ok(f64::INFINITY);
        };
        let loadings = loadings.filter(|Loadings { effects, .. }| {
            let parents = variables.iter().enumerate().flat_map(|(k, own)| own.parents.iter().map(move |&j| (k, j)));
            affine.dependencies().chain(parents).all(|(k, parent)| effects.contains(&k) || !effects.contains(&parent))
        });
        let shared = if block.is_some() { &[][..] } else { &governors.shared_scales };
        let local = (0..variables.len()).filter(|k| !shared.contains(k));
        let inherited = local.flat_map(|child| shared.iter().map(move |&parent| (child, parent)));
        for (child, parent) in block.iter().flat_map(|block| block.dependencies()).chain(inherited) {
            if !variables[child].parents.contains(&parent) {
                variables[child].parents.push(parent);
                variables[parent].children += 1;
            }
        }
        let (order, outline) = (triangular.order().collect(), block.as_ref().map(|block| block.outline()));
        let later: [Arc<dyn Stage>; 2] = [Arc::new(affine), Arc::new(triangular)];
        let map = Map(first.into_iter().chain(later).collect());
        self.best = Some(Transport { map, layout, variables, order, block: outline, loadings, block_stage: block });
        Ok(self.least_misfit())
    }
}
