//! The draws that one transport is fitted on.
//!
//! A long chain is thinned into several interleaved strands, each with a transport of its own. So the memory is
//! bounded, the time is linear, and every draw counts.

use std::sync::{Arc, OnceLock};

use super::TUNING;
use super::edges::Edge;
use super::expansion::Aim;
use super::sketch::Sketch;
use super::unreached::{bound_warning, narrows, neck_warning};
use crate::context::Context;
use crate::data::{Problem, Sample};
use crate::error::Result;
use crate::error_bar::DOUBTFUL;
use crate::linalg::Matrix;
use crate::report::Notes;
use crate::sparse::{Column, FOLDS, Growth, Layout, TYPICAL_FLOPS};
use crate::transport::{Outline, Points, Transport};

/// More draws in a strand would gain little, and would not fit in the caches.
const MOST_DRAWS: usize = 12_000;
/// With fewer, no conditional can be told from noise.
const LEAST_DRAWS: usize = 20 * FOLDS;
/// The mean number of parents from which a posterior counts as dense.
const DENSE: usize = 12;
/// In more, a dense fit to a sparse posterior has too few terms for each.
const FEW_COORDINATES: usize = 20;
/// In more of a block's scales, small dense fits seldom beat the expansion.
const MOST_SCALES: usize = 6;
/// The chance below which draws that end too soon get a warning. NUTS enters a tail in clusters, so the true one is higher.
const CLEAR_BOUND: f64 = 1e-5;
/// The evenly spaced draws that give an integrand's variance roughly.
const TYPICAL_DRAWS: usize = 256;
/// The integrands that are read together.
const BATCH: usize = 32;
/// The memory for each draw, in `f64` numbers: for each coordinate, and for each thread's own columns.
const EACH_COORDINATE: f64 = 2.25;
const EACH_THREAD: f64 = 400.0;
/// Up to this dimension the polynomials of all variables are kept, and beyond it only those of shared ones.
pub(super) const MOST_CACHED: usize = 256;

/// All draws of a problem, as strands. The first is kept once it has been fitted.
///
/// It borrows nothing, so every call must bring the same draws, scores and weights. The values may differ.
pub(crate) struct Strands {
    draws: usize,
    dimension: usize,
    count: usize,
    /// A multiple of the usual number of terms.
    size: f64,
    first: OnceLock<Strand>,
}

pub(crate) struct Strand {
    /// Of its draws, within the sample.
    pub positions: Vec<usize>,
    /// The number of draws in all strands.
    pub(super) all_draws: usize,
    pub transport: Arc<Transport>,
    pub(super) growth: Growth,
    pub(super) edges: Vec<Edge>,
    is_weighted: bool,
}

impl Strands {
    /// `None` if the draws are too few, or the memory budget holds too few of them.
    pub fn new(problem: &Problem<'_>, size: f64, context: &Context) -> Option<Self> {
        let (sample, dimension) = (&problem.sample, problem.space.dimension());
        // The threads are not counted, since the result must not depend on them.
        let each_draw =
            EACH_COORDINATE * dimension as f64 + 6.0 * dimension.min(MOST_CACHED) as f64 + 2.0 * EACH_THREAD;
        // The first strand stays while the others are fitted, and the tallies need room too.
        let affordable = (context.capacity() / each_draw / 1.5) as usize;
        let most =
            if sample.len() <= affordable.min(MOST_DRAWS) { sample.len() } else { MOST_DRAWS.min(affordable / 2) };
        let count = sample.len().div_ceil(most.max(1));
        (sample.len() / count >= LEAST_DRAWS).then(|| Self {
            draws: sample.len(),
            dimension,
            count,
            size,
            first: OnceLock::new(),
        })
    }

    pub fn is_possible(draws: usize) -> bool {
        draws >= LEAST_DRAWS
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// The work of fitting every strand, and so many expansions on each.
    pub fn flops(&self, expansions: usize) -> f64 {
        let unfitted = self.count - usize::from(self.first.get().is_some());
        let fits = unfitted * self.dimension + self.count * expansions;
        TYPICAL_FLOPS * (fits * self.draws / self.count) as f64
    }

    /// Says what structure was found, with coordinates as the caller's columns.
    pub fn describe(&self, problem: &Problem<'_>, notes: &mut Notes, context: &Context) -> Result<()> {
        let first = self.first(problem, context)?;
        let shared: Vec<usize> = first.shared().into_iter().map(|axis| problem.space.axes[axis].column).collect();
        notes.add("local_coordinates", problem.space.dimension() - shared.len());
        notes.add("shared_coordinates", shared);
        notes.add("transports", self.count);
        notes.add("most_parents", first.most_parents());
        if let Some(Outline { effects, shared_scales, local_scales }) = first.transport.block() {
            let columns = |axes: &[usize]| axes.iter().map(|&axis| problem.space.axes[axis].column).collect::<Vec<_>>();
            notes.add("block_coordinates", columns(effects));
            notes.add("block_scales", columns(&[&shared_scales[..], local_scales].concat()));
        }
        notes.warnings.extend(self.neck(problem, context)?.map(|neck| neck_warning(problem, neck)));
        notes.warnings.extend(first.bound(CLEAR_BOUND).map(|bound| bound_warning(problem, bound)));
        Ok(())
    }

    /// The share of the posterior that a bound may have cut off, as far as the first strand has been fitted.
    pub fn unreached(&self) -> f64 {
        self.first.get().and_then(|first| first.bound(DOUBTFUL)).map_or(0.0, |bound| bound.missing)
    }

    /// The shared coordinate's tail that the chains most clearly missed, if any.
    pub fn neck(&self, problem: &Problem<'_>, context: &Context) -> Result<Option<&Edge>> {
        let first = self.first(problem, context)?;
        let draws = first.layout().last().effective;
        let is_neck = |edge: &&Edge| {
            (self.count == 1 || edge.is_thin) && first.transport.is_shared(edge.axis) && edge.is_neck(draws)
        };
        Ok(first.edges.iter().filter(is_neck).max_by(|a, b| a.missing.total_cmp(&b.missing)))
    }

    pub fn first(&self, problem: &Problem<'_>, context: &Context) -> Result<&Strand> {
        if let Some(first) = self.first.get() {
            return Ok(first);
        }
        let first = self.fit(problem, 0, context)?;
        Ok(self.first.get_or_init(|| first))
    }

    /// Calls `work` with each strand after the first.
    pub fn for_the_rest(
        &self,
        problem: &Problem<'_>,
        mut work: impl FnMut(&Strand) -> Result<()>,
        context: &Context,
    ) -> Result<()> {
        (1..self.count).try_for_each(|index| work(&self.fit(problem, index, context)?))
    }

    fn fit(&self, problem: &Problem<'_>, index: usize, context: &Context) -> Result<Strand> {
        let positions: Vec<usize> = (index..self.draws).step_by(self.count).collect();
        let sample = problem.sample.subset(&positions);
        let (points, weights) = (Points::of(problem, &sample, context)?, sample.weights(&sample.all_rows()));
        let transport = Arc::new(match problem.mapping.filter(|mapping| !mapping.shared.is_empty()) {
            Some(mapping) => Transport::fit_mapped(points, &mapping.shared, weights.as_deref(), self.size, context)?,
            None => Transport::fit(points, weights.as_deref(), self.size, context)?,
        });
        let mut edges = Edge::all(&transport);
        // Fresh draws have heavy tails, and their weights tell more of the mass beyond them than any conditional.
        if let Some(mapping) = problem.mapping {
            edges.iter_mut().for_each(|edge| edge.missing = edge.missing.min(mapping.unreached));
        }
        for edge in edges.iter_mut().filter(|edge| transport.is_shared(edge.axis)) {
            let mut rim: Vec<usize> = edge.slots.iter().map(|&slot| transport.layout.draws[slot]).collect();
            rim.sort_unstable();
            edge.narrows = narrows(problem, &sample.subset(&rim));
            if edge.narrows && problem.mapping.is_none() {
                edge.allow_for_narrowing(&transport, self.count);
            }
        }
        Ok(Strand {
            edges,
            is_weighted: weights.is_some(),
            positions,
            all_draws: self.draws,
            transport,
            growth: TUNING.expansions.sized(self.size),
        })
    }
}

impl Strand {
    pub(super) fn layout(&self) -> &Layout {
        &self.transport.layout
    }

    /// The edge that is most like a bound, if draws end so soon by less than this `chance`.
    fn bound(&self, chance: f64) -> Option<&Edge> {
        // Weighted draws end where their own density does, which is no sign of a bound in the target's.
        let is_early = |edge: &&Edge| !self.is_weighted && edge.chance_with_no_bound(&self.transport) < chance;
        self.edges.iter().filter(is_early).max_by(|a, b| a.missing.total_cmp(&b.missing))
    }

    /// Whether it has a [marginal](Self::marginal) in which dense fits pay, and can tell what lies beyond the draws.
    ///
    /// Where those end before the posterior does, some field fits any mean at all, and only its smoothness singles out
    /// the true one. Exact scores show that, and restore a neck. Noisy ones left means a whole sd off.
    pub fn has_few_scales(&self) -> bool {
        self.marginal().is_some_and(|[draws, _]| draws.ncols() <= MOST_SCALES)
            && (self.has_exact_marginal() || !self.edges.iter().any(|edge| edge.is_cut_scale))
    }

    pub fn has_exact_marginal(&self) -> bool {
        self.transport.loadings.as_ref().is_some_and(|own| own.is_exact)
    }

    /// Of all draws.
    pub(super) fn share(&self) -> f64 {
        self.positions.len() as f64 / self.all_draws as f64
    }

    /// These `integrands` of the whole `sample`, standardised and weighted.
    pub fn targets(&self, sample: &Sample<'_>, integrands: &[usize]) -> Vec<Column> {
        let own = sample.subset(&self.positions).picked(integrands);
        let values = own.values(&own.all_rows());
        (0..integrands.len()).map(|j| self.layout().weighted(&self.layout().arrange(values.col_as_slice(j)))).collect()
    }

    /// For an integrand with this `sketch`.
    pub(super) fn aim(&self, sketch: &Sketch) -> Aim {
        self.aim_with(sketch, TUNING.negligible_local_share)
    }

    /// For its mean, where another fit leaves the `rival_share` of its variance.
    pub(super) fn aim_against(&self, sketch: &Sketch, rival_share: f64) -> Aim {
        // What it leaves of a block's effects goes on to a further fit, which may catch up.
        if self.marginal().is_some() {
            return self.aim(sketch);
        }
        let aim = Aim { rival_share, ..self.aim(sketch) };
        let enough = if sketch.is_spread() { TUNING.negligible_local_share } else { aim.negligible_share };
        // The linear terms alone then remain, as a witness and for the tails that the draws missed.
        if rival_share < enough { Aim { negligible_share: f64::INFINITY, ..aim } } else { aim }
    }

    /// For that integrand's events.
    pub(super) fn event_aim(&self, sketch: &Sketch) -> Aim {
        self.aim_with(sketch, TUNING.negligible_local_event_share)
    }

    fn aim_with(&self, sketch: &Sketch, local_share: f64) -> Aim {
        let is_local = sketch.direction.first().is_some_and(|&(variable, _)| !self.transport.is_shared(variable));
        let is_one_of_many = is_local && self.transport.variables.len() > TUNING.many_coordinates;
        let negligible_share = if is_one_of_many { local_share } else { TUNING.negligible_share };
        // A sum of many variables is one term, but it has as many coefficients.
        let summed = if sketch.is_diffuse { sketch.direction.len() } else { 0 };
        let most_terms = self.growth.most_terms.saturating_sub(summed).max(self.growth.most_terms / 3);
        Aim {
            growth: Growth { most_terms, ..self.growth },
            variance: None,
            negligible_share,
            ample_share: if sketch.is_spread() { TUNING.poor_share } else { 0.0 },
            rival_share: f64::INFINITY,
        }
    }

    /// The bias that the unvisited tails may cause in the estimate `mean` of an integrand with this `value` in each slot.
    ///
    /// That is a function of some `source`, such as the value whose event it is.
    pub(super) fn missed(&self, mean: f64, value: impl Fn(usize) -> f64, source: impl Fn(usize) -> f64) -> f64 {
        let Layout { slots, .. } = self.layout();
        let typical: Vec<usize> = slots.iter().copied().step_by(slots.len().div_ceil(TYPICAL_DRAWS)).collect();
        // Weighted draws may be spread far wider than their target.
        let variance = if self.is_weighted { 0.0 } else { variance_at(&typical, &value) };
        let usual = variance_at(&typical, &source);
        let squared_bias = |edge: &Edge| {
            let bias = edge.bias(mean, variance, variance_at(&edge.slots, &source) / usual, &value);
            // Where it ends by chance, the other strands go further out.
            (if edge.is_thin { bias } else { self.share() * bias }).powi(2)
        };
        self.edges.iter().map(squared_bias).sum::<f64>().sqrt()
    }

    /// The axes of the space that many conditionals depend on, from the last eliminated to the first.
    pub fn shared(&self) -> Vec<usize> {
        self.transport.shared()
    }

    /// Whether coordinates have so many parents on average that some were probably missed.
    pub fn is_dense(&self) -> bool {
        let variables = &self.transport.variables;
        variables.iter().map(|variable| variable.parents.len()).sum::<usize>() > DENSE * variables.len()
    }

    /// Whether polynomials and kernels in all coordinates may find what an expansion left.
    pub fn suits_dense_fits(&self) -> bool {
        self.transport.variables.len() <= FEW_COORDINATES || self.is_dense()
    }

    /// The draws and the marginal scores of a block's scales, if it has all draws and faces its integrands.
    pub fn marginal(&self) -> Option<&[Matrix; 2]> {
        self.transport.loadings.as_ref().filter(|_| self.positions.len() == self.all_draws).map(|own| &own.marginal)
    }

    /// The entries of a `weighted` column without their weights, in the order of the draws.
    pub fn entries(&self, weighted: &[f32]) -> Vec<f64> {
        let Layout { slots, roots, .. } = self.layout();
        slots
            .iter()
            .map(|&slot| if roots[slot] > 0.0 { f64::from(weighted[slot] / roots[slot]) } else { 0.0 })
            .collect()
    }

    /// The most parents that any coordinate has.
    pub fn most_parents(&self) -> usize {
        self.transport.variables.iter().map(|variable| variable.parents.len()).max().unwrap_or(0)
    }
}

/// That of the finite values in these `slots`.
fn variance_at(slots: &[usize], value: impl Fn(usize) -> f64) -> f64 {
    let values = || slots.iter().map(|&slot| value(slot)).filter(|own| own.is_finite());
    let count = values().count().max(2) as f64;
    let mean = values().sum::<f64>() / count;
    values().map(|own| (own - mean).powi(2)).sum::<f64>() / (count - 1.0)
}

/// Batches of `integrands` that share a screening, in waves that run side by side. Few still keep the threads busy.
pub(super) fn waves(integrands: &[usize]) -> impl Iterator<Item = Vec<&[usize]>> {
    const BATCHES: usize = 16;
    let width = (integrands.len() / BATCHES).clamp(1, BATCH);
    integrands.chunks(BATCHES * width).map(move |wave| wave.chunks(width).collect())
}
