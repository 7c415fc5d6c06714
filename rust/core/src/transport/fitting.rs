//! Choosing the stages. A few maps are fitted in turn, and the one nearest to Gaussian on held-out draws is kept.

use std::sync::Arc;

use super::affine::Affine;
use super::block::{Block, Eliminated, Loadings};
use super::triangular::{Governors, Plan, Style, Triangular, Variable};
use super::{Map, Points, Stage, Transport};
use crate::context::Context;
use crate::error::Result;
use crate::sparse::{Column, Layout};

/// A map with less misfit is not worth a dense rival. Whitening would also mix a hidden bound into all variables.
const POOR_MISFIT: f64 = 0.1;
/// The limits at which the parents of a further fit [level off](Style::thorough), each with the misfit of the parents'
/// own variables from which it is tried. The near one suits scales of non-centred effects, whose influence fades.
const FURTHER_FITS: [(f32, f64); 2] = [(6.0, 0.0), (2.5, POOR_MISFIT)];
/// Its time grows with the coordinates, and so does the misfit that is worth it: by so much for each.
const REFITTED_MISFIT: f64 = 3e-4;
/// A further fit seldom lowers the misfit more times than this.
const HOPE: f64 = 2.0;
/// More coordinates pin their parents down to a range in which it does not matter how those level off.
const MOST_REFITTED: usize = 600;
/// The columns that are kept for a further fit, and its variables, may take a sixth of the budget.
const REFITTING_COPIES: usize = 18;

impl Transport {
    /// Fits the stages in turn, to `points` in the order of the chains. `size` multiplies the usual number of terms.
    ///
    /// A block stage comes first, since the affine one may mix its effects. It stays only if the whole map is better for it.
    pub fn fit(points: Points, weights: Option<&[f64]>, size: f64, context: &Context) -> Result<Self> {
        let mut rivals = Rivals::new(&points, weights, size, context);
        let (len, dimension) = (points.log_jacobians.len(), points.draws.len());
        rivals.may_refit = size >= 1.0
            && dimension <= MOST_REFITTED
            && (REFITTING_COPIES * len * dimension) as f64 <= context.capacity();
        // Even a block that fails has found the scales, which the sparse stage should eliminate last.
        let mut known = Governors::default();
        if let Some(Eliminated { block, mapped, is_exact, loadings }) =
            Block::eliminate(&points, &rivals.layout, size, context)?
        {
            known.shared_scales.clone_from(&block.outline.shared_scales);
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
        rivals.refit()?;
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
        Rivals::new(&points, weights, size, context).only(Start::Governed(governors), points)
    }

    /// A map for other `points` with this one's block, if it has any. A search would be misled by draws deep in a neck.
    pub fn refit(&self, mut points: Points, weights: &[f64], size: f64, context: &Context) -> Result<Self> {
        let rivals = Rivals::new(&points, Some(weights), size, context);
        let folds = rivals.layout.fold_of_each_draw();
        let block = self.block.as_ref().map_or(Ok(None), |block| block.refit(&points, &folds, size, context))?;
        block.iter().try_for_each(|block| block.forward(&mut points, &folds, context))?;
        let start = block.map_or(Start::Governed(Governors::default()), |own| Start::Block(Arc::new(own), None));
        rivals.only(start, points)
    }
}

/// What the points have been through, before the affine and the triangular stage.
enum Start {
    Block(Arc<Block>, Option<Box<Loadings>>),
    Whitening(Affine),
    /// No stage of this map, but something may be known of their order.
    Governed(Governors),
}

/// All of a map but its triangular stage, with the points that this is to be fitted on.
#[derive(Clone)]
struct Unfinished {
    first: Option<Arc<dyn Stage>>,
    block: Option<Arc<Block>>,
    affine: Arc<Affine>,
    layout: Layout,
    plan: Plan,
}

/// A map that a further fit of its triangular stage may improve.
struct Contender {
    unfinished: Unfinished,
    misfit: f64,
    /// The part in the variables that others depend on. All that the conditionals miss of their parents ends up there.
    misfit_of_parents: f64,
}

/// Maps for the same draws.
struct Rivals<'a> {
    layout: Layout,
    size: f64,
    context: &'a Context,
    best: Option<Transport>,
    may_refit: bool,
    /// The best with no block. A block leaves the conditionals little that depends on their parents' tails.
    contender: Option<Contender>,
}

/// The Fisher divergence of some `variables` from standard Gaussians, on draws that their coefficients did not see.
fn misfit<'a>(variables: impl IntoIterator<Item = &'a Variable>) -> f64 {
    variables.into_iter().map(|variable| variable.noise).sum()
}

impl<'a> Rivals<'a> {
    fn new(points: &Points, weights: Option<&[f64]>, size: f64, context: &'a Context) -> Self {
        let layout = Layout::new(points.log_jacobians.len(), weights);
        Self { layout, size, context, best: None, may_refit: false, contender: None }
    }

    fn least_misfit(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| misfit(&best.variables))
    }

    fn winner(self) -> Transport {
        self.best.expect("the first map has no rival to give up against")
    }

    fn only(mut self, start: Start, points: Points) -> Result<Transport> {
        self.enter(start, points)?;
        Ok(self.winner())
    }

    /// Fits the later stages. Returns their misfit, or infinity if they gave up before their end.
    fn enter(&mut self, start: Start, mut points: Points) -> Result<f64> {
        let mut layout = self.layout.clone();
        let affine = Arc::new(Affine::fit(&mut points, &layout, self.context)?);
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
        let plan = Plan::new(&layout, columns, governors, self.context)?;
        let unfinished = Unfinished { first, block, affine, layout, plan };

        let spare = (self.may_refit && unfinished.block.is_none()).then(|| unfinished.clone());
        let bar = self.least_misfit() * if spare.is_some() { HOPE } else { 1.0 };
        let Some(transport) = self.finish(unfinished, loadings, Style::quick(self.size), bar)? else {
            return Ok(f64::INFINITY);
        };
        let own = misfit(&transport.variables);
        if let Some(unfinished) = spare.filter(|_| self.contender.as_ref().is_none_or(|other| own < other.misfit)) {
            let misfit_of_parents = misfit(transport.variables.iter().filter(|variable| variable.children > 0));
            self.contender = Some(Contender { unfinished, misfit: own, misfit_of_parents });
        }
        self.keep_if_best(transport);
        Ok(own)
    }

    /// Gives the contender its further fits.
    fn refit(&mut self) -> Result<()> {
        let Some(Contender { unfinished, misfit_of_parents, .. }) = self.contender.take() else { return Ok(()) };
        let worth = REFITTED_MISFIT * unfinished.plan.dimension() as f64;
        for (limit, _) in FURTHER_FITS.into_iter().filter(|&(_, least)| misfit_of_parents > least.max(worth)) {
            let further =
                self.finish(unfinished.clone(), None, Style::thorough(self.size, limit), self.least_misfit())?;
            further.into_iter().for_each(|transport| self.keep_if_best(transport));
        }
        Ok(())
    }

    fn keep_if_best(&mut self, transport: Transport) {
        if self.best.is_none() || misfit(&transport.variables) <= self.least_misfit() {
            self.best = Some(transport);
        }
    }

    /// With its triangular stage, unless its misfit exceeds the `bar`.
    fn finish(
        &self,
        Unfinished { first, block, affine, layout, plan }: Unfinished,
        loadings: Option<Loadings>,
        style: Style,
        bar: f64,
    ) -> Result<Option<Transport>> {
        if self.best.is_some() {
            self.context.expect_more(layout.flops() * plan.dimension() as f64);
        }
        let shared = if block.is_some() { Vec::new() } else { plan.governors.shared_scales.clone() };
        let Some((triangular, mut variables)) = Triangular::fit(&layout, plan, style, bar, self.context)? else {
            return Ok(None);
        };
        let loadings = loadings.filter(|Loadings { effects, .. }| {
            let parents = variables.iter().enumerate().flat_map(|(k, own)| own.parents.iter().map(move |&j| (k, j)));
            affine.dependencies().chain(parents).all(|(k, parent)| effects.contains(&k) || !effects.contains(&parent))
        });
        let local = (0..variables.len()).filter(|k| !shared.contains(k));
        let inherited = local.flat_map(|child| shared.iter().map(move |&parent| (child, parent)));
        for (child, parent) in block.iter().flat_map(|block| block.dependencies()).chain(inherited) {
            if !variables[child].parents.contains(&parent) {
                variables[child].parents.push(parent);
                variables[parent].children += 1;
            }
        }
        let order = triangular.order().collect();
        let later: [Arc<dyn Stage>; 2] = [affine, Arc::new(triangular)];
        let map = Map(first.into_iter().chain(later).collect());
        Ok(Some(Transport { map, layout, variables, order, loadings, block }))
    }
}
