//! Fitting the natural parameters of a known structure, for each fold of the draws.
//!
//! A fit on the draws that it maps biases the controls. But so does a fit on the other folds, if a later stage corrects
//! its errors: that stage learns them from folds whose coefficients have seen this one. So a regression with few
//! neighbours, whose errors the sparse stage takes out, is on all draws. Any other leaves each fold out.

use std::collections::BTreeMap;
use std::ops::Range;

use rayon::prelude::*;

use super::columns::{REDUNDANT, add, matrix, times};
use super::frame::{EXACT, Frame, Row};
use super::search::Structure;
use super::{Entry, Natural};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, add_product, gram};
use crate::sparse::FOLDS;

/// The floating-point operations, a few seconds' worth, beyond which all hubs share one design.
const MOST_WORK: f64 = 1e11;
/// With more neighbours, each coefficient's error is too faint for the sparse stage to find.
const FEW_NEIGHBOURS: usize = 8;

/// One effect's regression.
struct Solved {
    neighbours: Vec<usize>,
    /// For each fold, in the order of [`Frame::design`].
    folds: Vec<Vec<f64>>,
    least_precision: f64,
}

impl Solved {
    /// A feature's coefficient in h, or in H for a `neighbour`.
    fn get(&self, fold: usize, feature: usize, neighbour: Option<usize>) -> f64 {
        let position = neighbour.map_or(0, |k| 1 + self.neighbours.partition_point(|&other| other < k));
        self.folds[fold][feature * (self.neighbours.len() + 1) + position]
    }
}

pub(super) struct Regressions<'a> {
    frame: &'a Frame<'a>,
    structure: &'a Structure,
    /// The draws of each fold.
    folds: Vec<Range<usize>>,
    solved: BTreeMap<usize, Solved>,
}

impl<'a> Regressions<'a> {
    /// `folds` gives each draw's, in increasing order.
    ///
    /// An entry between a sparse effect and a hub comes from the former's regression, which has far fewer coefficients.
    pub fn fit(frame: &'a Frame<'a>, structure: &'a Structure, folds: &[usize], context: &Context) -> Result<Self> {
        let start = |fold: usize| folds.partition_point(|&own| own < fold);
        let folds = (0..FOLDS).map(|fold| start(fold)..start(fold + 1)).collect();
        let mut all = Self { frame, structure, folds, solved: BTreeMap::new() };
        let sparse =
            structure.pattern.sparse.par_iter().map(|(&own, neighbours)| all.solve(&[own], neighbours, context));
        all.solved = sparse.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();

        // Hubs with one multiplier have one design.
        let mut classes: Vec<Vec<usize>> = Vec::new();
        for &hub in &structure.pattern.hubs {
            match classes.iter_mut().find(|class| all.index_weights(class[0]) == all.index_weights(hub)) {
                Some(class) => class.push(hub),
                None => classes.push(vec![hub]),
            }
        }
        let width = frame.features.len() * (structure.pattern.hubs.len() + 1);
        if (classes.len() * frame.len()) as f64 * (width as f64).powi(2) > MOST_WORK {
            classes = vec![classes.concat()];
        }
        let at_once = context.concurrency(context.capacity() / 2.0, ((frame.len() + 2 * FOLDS * width) * width) as f64);
        for wave in classes.chunks(at_once) {
            let hubs = wave.par_iter().map(|class| all.solve(class, &structure.pattern.hubs, context));
            let hubs: Vec<_> = hubs.collect::<Result<_>>()?;
            all.solved.extend(hubs.into_iter().flatten());
        }
        Ok(all)
    }

    /// The regressions of some `effects` on their common `neighbours`, with one design.
    ///
    /// If their multipliers differ, each score is divided by its own. That gives too much weight to draws with a small one.
    fn solve(&self, effects: &[usize], neighbours: &[usize], context: &Context) -> Result<Vec<(usize, Solved)>> {
        let (frame, ones) = (self.frame, vec![1.0; self.frame.len()]);
        let is_class = effects.iter().all(|&k| self.index_weights(k) == self.index_weights(effects[0]));
        let common = if is_class { frame.multiplier(effects[0], &frame.roots(effects)) } else { ones.clone() };
        let roots = |own: usize| {
            Vec::from_iter(common.iter().zip(frame.multiplier(own, &ones)).map(|(common, own)| common / own))
        };
        let row = Row { own: effects[0], neighbours: neighbours.to_vec(), is_hub: false, roots: roots(effects[0]) };
        let mut design = frame.design(&row, &frame.features);
        if self.structure.pattern.sparse.contains_key(&row.own) {
            // Counts and binary outcomes bend a score. Fitting that and then leaving it to the sparse stage keeps its noise
            // out of the prior's part, which decides in a funnel's neck.
            let (first, bends) = (design.ncols(), frame.bends(&row));
            design.resize_with(design.nrows(), first + bends.len(), |i, j| bends[j - first][i]);
        }
        let responses: Vec<_> = effects.iter().map(|&own| self.responses(own, &roots(own))).collect();
        let response = |fold: usize| matrix(&responses.iter().map(|own| &own[fold % own.len()]).collect::<Vec<_>>());
        let is_corrected = neighbours.len() <= FEW_NEIGHBOURS;
        let folds = fit_folds(&design, response, &self.folds, is_corrected, context)?;
        let solved = |(j, &own): (usize, &usize)| {
            let folds = folds.iter().map(|all| all.col_as_slice(j).to_vec()).collect();
            (
                own,
                Solved {
                    neighbours: neighbours.to_vec(),
                    folds,
                    least_precision: frame.least_precision(own, &roots(own)),
                },
            )
        };
        Ok(effects.iter().enumerate().map(solved).collect())
    }

    fn index_weights(&self, effect: usize) -> Option<&[(usize, f64)]> {
        self.structure.multipliers.effects.get(&effect).map(|scaled| &scaled.weights[..])
    }

    /// Roughly the least that an effect's diagonal entry of P is at any draw.
    pub fn least_precision(&self, effect: usize) -> f64 {
        self.solved[&effect].least_precision
    }

    /// An effect's weighted score, less what its sparse neighbours' own regressions already give. That differs by fold.
    fn responses(&self, own: usize, roots: &[f64]) -> Vec<Vec<f64>> {
        let (frame, sparse) = (self.frame, &self.structure.pattern.sparse);
        let response = frame.response(own, roots);
        if sparse.is_empty() || sparse.contains_key(&own) {
            return vec![response];
        }
        let mut sums = vec![vec![vec![0.0; frame.len()]; frame.features.len()]; FOLDS];
        for (k, _) in sparse.iter().filter(|(_, neighbours)| neighbours.binary_search(&own).is_ok()) {
            let effect = frame.centred(*k);
            for (fold, sums) in sums.iter_mut().enumerate() {
                sums.iter_mut()
                    .enumerate()
                    .for_each(|(i, sum)| add(sum, self.solved[k].get(fold, i, Some(own)), &effect));
            }
        }
        let multiplier = frame.multiplier(own, roots);
        let of_fold = |sums: Vec<Vec<f64>>| {
            let mut response = response.clone();
            for (sum, feature) in sums.iter().zip(&frame.features) {
                add(&mut response, 1.0, &times(&times(sum, feature), &multiplier));
            }
            response
        };
        sums.into_iter().map(of_fold).collect()
    }

    /// The symmetric estimate of a feature's coefficient in H, between two effects that are neighbours.
    fn entry(&self, fold: usize, feature: usize, [a, b]: [usize; 2]) -> f64 {
        let of = |own: usize, other: usize| self.solved[&own].get(fold, feature, Some(other));
        let sparse = &self.structure.pattern.sparse;
        match (sparse.contains_key(&a), sparse.contains_key(&b)) {
            (true, false) => of(a, b),
            (false, true) => of(b, a),
            _ => f64::midpoint(of(a, b), of(b, a)),
        }
    }

    /// The natural parameters of a `fold`, for the effects in this `order`.
    pub fn natural(&self, fold: usize, order: &[usize], entries: &[Entry]) -> Natural {
        let count = self.frame.features.len();
        let of_effect = |own: &usize| (0..count).map(|i| self.solved[own].get(fold, i, None)).collect::<Vec<_>>();
        let mut natural = Natural { precision: Vec::new(), shift: order.iter().flat_map(of_effect).collect() };
        // The regressions were about the mean of w. An effect with no multiplier has its origin there.
        let scaled = &self.structure.multipliers.effects;
        let means: Vec<f64> =
            order.iter().map(|k| if scaled.contains_key(k) { self.frame.mean(*k) } else { 0.0 }).collect();
        for &Entry { row, column } in entries {
            for i in 0..count {
                let coefficient = self.entry(fold, i, [order[row], order[column]]);
                natural.precision.push(coefficient);
                natural.shift[row * count + i] += coefficient * means[column];
                if row != column {
                    natural.shift[column * count + i] += coefficient * means[row];
                }
            }
        }
        natural
    }
}

/// For each of the `folds`, the coefficients of its `response` on the draws of the others, or on all if it `is_corrected`.
///
/// A fit that is exact has nothing to overfit. It keeps all draws too, since the most extreme ones often share a fold.
fn fit_folds(
    design: &Matrix,
    response: impl Fn(usize) -> Matrix,
    folds: &[Range<usize>],
    is_corrected: bool,
    context: &Context,
) -> Result<Vec<Matrix>> {
    let part = |rows: &Range<usize>| context.advance(0.0).map(|()| gram(design.get(rows.clone(), ..)));
    let grams: Vec<Matrix> = folds.iter().map(part).collect::<Result<_>>()?;
    let solve = |response: &Matrix, left_out: Option<usize>| {
        let (mut gram, mut sums) =
            (Matrix::zeros(design.ncols(), design.ncols()), Matrix::zeros(design.ncols(), response.ncols()));
        for (fold, rows) in folds.iter().enumerate().filter(|&(fold, _)| Some(fold) != left_out) {
            gram += &grams[fold];
            add_product(sums.as_mut(), 1.0, design.get(rows.clone(), ..).transpose(), response.get(rows.clone(), ..));
        }
        Ok(Cholesky::new(gram, REDUNDANT, context)?.solve(sums.as_ref()))
    };
    let mut residual = response(0);
    let (whole, total) = (solve(&residual, None)?, residual.squared_norm_l2());
    add_product(residual.as_mut(), -1.0, design.as_ref(), whole.as_ref());
    if is_corrected || residual.squared_norm_l2() < 10.0 * EXACT * total {
        return Ok(vec![whole; folds.len()]);
    }
    (0..folds.len()).map(|fold| solve(&response(fold), Some(fold))).collect()
}
