//! Stein's identities E[ψ s + ∇ψ] = 0, as series whose means can be tested.

use std::ops::Range;

use rayon::prelude::*;

use crate::context::Context;
use crate::data::{RowSelection, Sample, Space};
use crate::error::Result;
use crate::error_bar::{Batches, Tally, p_value};
use crate::linalg::{Matrix, product};

/// Few enough to be quick, and enough to learn each series' variance to about a tenth.
const BATCHES: usize = 512;

/// One claim about the scores.
#[derive(Debug, Clone, Copy)]
pub(super) enum Identity {
    /// E[sⱼ] = 0
    Centred(usize),
    /// E[ψ(xᵢ) · factor · sⱼ + ψ′(xᵢ)] = 0, which holds if factor · sⱼ is the score of xᵢ.
    Paired { draw: usize, score: usize, factor: f64 },
    /// E[ψ(xᵢ) sⱼ] = 0, for i ≠ j.
    Unrelated { draw: usize, score: usize },
    /// The sum of `Paired` over all coordinates, which shows a fault that is slight in each.
    Trace { factor: f64 },
}

impl Identity {
    pub fn own(coordinate: usize, factor: f64) -> Self {
        Self::Paired { draw: coordinate, score: coordinate, factor }
    }
}

/// Draws and scores in memory, with the test function ψ(x) = x/√(1 + x²/4).
///
/// ψ is bounded, so that the identities have a variance under heavy tails too.
pub(super) struct IdentityTests<'a> {
    pub sample: Sample<'a>,
    batches: Batches,
    pub draws: Matrix,
    pub scores: Matrix,
    pub psi: Matrix,
    pub slope: Matrix,
    scales: Vec<f64>,
}

impl<'a> IdentityTests<'a> {
    pub fn new(sample: Sample<'a>, space: &Space<'_>) -> Self {
        let (draws, mut scores) = space.read(&sample.all_rows());
        // Absurd scores must fail the tests rather than overflow them.
        scores.col_iter_mut().for_each(|column| column.iter_mut().for_each(|s| *s = s.clamp(-1e60, 1e60)));
        let mut psi = draws.clone();
        let mut slope = draws.clone();
        for j in 0..draws.ncols() {
            for (psi, slope) in psi.col_as_slice_mut(j).iter_mut().zip(slope.col_as_slice_mut(j)) {
                let damping = (1.0 + 0.25 * *psi * *psi).sqrt().recip();
                (*psi, *slope) = (*psi * damping, damping.powi(3));
            }
        }
        let scales = space.axes.iter().map(|axis| axis.scale).collect();
        Self { batches: Batches::about(&sample, BATCHES), sample, draws, scores, psi, slope, scales }
    }

    /// What turns the score in column `score` into the units of coordinate `draw`.
    pub fn ratio_of_scales(&self, draw: usize, score: usize) -> f64 {
        (self.scales[draw] / self.scales[score]).min(1e10)
    }

    pub fn dimension(&self) -> usize {
        self.draws.ncols()
    }

    pub fn p_values(&self, identities: &[Identity], context: &Context) -> Result<Vec<f64>> {
        let series = |positions: Range<usize>, _: &RowSelection<'_>| {
            let mut block = Matrix::zeros(positions.len(), identities.len());
            for (k, &identity) in identities.iter().enumerate() {
                self.add_series(identity, positions.clone(), block.col_as_slice_mut(k));
            }
            block
        };
        let tally = Tally::of(&self.sample, &self.batches, identities.len(), series, context)?;
        let long_runs = tally.long_runs(&self.batches, context)?;
        Ok(long_runs.par_iter().with_min_len(64).map(|series| p_value(series, series.mean, 0.0)).collect())
    }

    fn add_series(&self, identity: Identity, positions: Range<usize>, out: &mut [f64]) {
        let part = |matrix, j| &Matrix::col_as_slice(matrix, j)[positions.clone()];
        let pairs = |draw, score| part(&self.psi, draw).iter().zip(part(&self.scores, score));
        match identity {
            Identity::Centred(score) => out.copy_from_slice(part(&self.scores, score)),
            Identity::Unrelated { draw, score } => {
                out.iter_mut().zip(pairs(draw, score)).for_each(|(out, (psi, s))| *out = psi * s);
            }
            Identity::Paired { draw, score, factor } => {
                for ((out, (psi, s)), slope) in out.iter_mut().zip(pairs(draw, score)).zip(part(&self.slope, draw)) {
                    *out += factor * psi * s + slope;
                }
            }
            Identity::Trace { factor } => {
                (0..self.dimension()).for_each(|j| self.add_series(Identity::own(j, factor), positions.clone(), out));
            }
        }
    }

    /// The `count` pairs of a draw and another coordinate's score that look most related.
    pub fn most_related(&self, count: usize) -> Vec<Identity> {
        let dimension = self.dimension();
        let sums = product(self.psi.transpose(), self.scores.as_ref());
        let norms: Vec<f64> = self.scores.col_iter().map(|column| column.norm_l2().max(f64::MIN_POSITIVE)).collect();
        let pairs = (0..dimension).flat_map(|j| (0..dimension).filter(move |&i| i != j).map(move |i| (i, j)));
        let mut pairs: Vec<_> = pairs.map(|(i, j)| (-(sums[(i, j)] / norms[j]).abs(), i, j)).collect();
        if count < pairs.len() {
            pairs.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0));
        }
        pairs.iter().take(count).map(|&(_, draw, score)| Identity::Unrelated { draw, score }).collect()
    }
}
