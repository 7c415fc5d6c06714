//! All that an error bar needs to know of a fit's residuals.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Batches, LongRun};
use crate::context::Context;
use crate::data::workers::{HeldRows, Order, Reduction, Workers};
use crate::data::{RowSelection, Sample, block_height};
use crate::error::Result;
use crate::linalg::{Matrix, scale_rows};
use crate::simd::{dot, sum_of, vectorised};
use crate::split::blocks;

/// Weighted residuals w·r for each integrand, over all draws or a run of them.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Tally {
    first_batch: usize,
    /// Σ w·r, with a row for each batch.
    #[serde(with = "crate::stored")]
    pub sums: Matrix,
    /// Σ (w·r)²
    pub squares: Vec<f64>,
    /// Σ |w·r|
    pub absolutes: Vec<f64>,
}

impl Tally {
    pub fn zeros(batches: &Batches, integrands: usize) -> Self {
        Self::over(0..batches.len(), integrands)
    }

    fn over(batches: Range<usize>, integrands: usize) -> Self {
        Self {
            first_batch: batches.start,
            sums: Matrix::zeros(batches.len(), integrands),
            squares: vec![0.0; integrands],
            absolutes: vec![0.0; integrands],
        }
    }

    /// Tallies `positions`, in blocks of `height` rows. `residuals` gives a matrix for each of several fits.
    pub fn stream(
        sample: &Sample<'_>,
        batches: &Batches,
        positions: Range<usize>,
        height: usize,
        residuals: impl Fn(Range<usize>, &RowSelection<'_>) -> Result<Vec<Matrix>> + Sync,
    ) -> Result<Vec<Self>> {
        let tally_part = |part: &Range<usize>| {
            let mut tallies = Vec::new();
            for block in blocks(part.clone(), height) {
                let rows = sample.rows(block.clone());
                let weights = sample.weights(&rows);
                for (fit, mut residuals) in residuals(block.clone(), &rows)?.into_iter().enumerate() {
                    if fit == tallies.len() {
                        tallies.push(Self::over(batches.touching(part), residuals.ncols()));
                    }
                    weights.iter().for_each(|weights| scale_rows(residuals.as_mut(), weights));
                    tallies[fit].record(batches, &block, &residuals);
                }
            }
            Ok(tallies)
        };
        let parts: Vec<_> = blocks(positions.clone(), height * positions.len().div_ceil(64 * height)).collect();
        if let [only] = &parts[..] {
            return tally_part(only);
        }
        let parts: Vec<Vec<Self>> = parts.par_iter().map(tally_part).collect::<Result<_>>()?;
        let whole = |fit: usize| {
            let mut whole = Self::over(batches.touching(&positions), parts[0][fit].squares.len());
            parts.iter().for_each(|part| whole.join(&part[fit]));
            whole
        };
        Ok((0..parts[0].len()).map(whole).collect())
    }

    /// Tallies the one matrix that `columns` gives, over the whole sample.
    pub fn of(
        sample: &Sample<'_>,
        batches: &Batches,
        width: usize,
        columns: impl Fn(Range<usize>, &RowSelection<'_>) -> Matrix + Sync,
        context: &Context,
    ) -> Result<Self> {
        let block = |positions, rows: &RowSelection<'_>| context.advance(0.0).map(|()| vec![columns(positions, rows)]);
        Ok(Self::stream(sample, batches, 0..sample.len(), block_height(width), block)?.swap_remove(0))
    }

    /// Of `residuals` that are at hand for the whole sample.
    pub fn whole(sample: &Sample<'_>, batches: &Batches, mut residuals: Matrix) -> Self {
        sample.weights(&sample.all_rows()).iter().for_each(|weights| scale_rows(residuals.as_mut(), weights));
        let mut tally = Self::zeros(batches, residuals.ncols());
        tally.record(batches, &(0..sample.len()), &residuals);
        tally
    }

    /// The residuals of the plain average.
    pub fn plain(sample: &Sample<'_>, batches: &Batches, context: &Context) -> Result<Self> {
        Self::powers(sample, batches, false, context)
    }

    /// The integrands, or their squares.
    pub fn powers(sample: &Sample<'_>, batches: &Batches, squared: bool, context: &Context) -> Result<Self> {
        if let Some(workers) = sample.workers() {
            return Powers::order(&workers, batches, squared).run();
        }
        let powers = |_, rows: &RowSelection<'_>| {
            let values = sample.values(rows);
            if squared { Matrix::from_fn(rows.len(), values.ncols(), |i, j| values[(i, j)].powi(2)) } else { values }
        };
        Self::of(sample, batches, sample.integrands(), powers, context)
    }

    fn record(&mut self, batches: &Batches, positions: &Range<usize>, residuals: &Matrix) {
        let touched = batches.touching(positions);
        let within = |batch: usize| {
            let Range { start, end } = batches.positions(batch);
            start.saturating_sub(positions.start)..end.min(positions.end) - positions.start
        };
        let runs: Vec<Range<usize>> = touched.clone().map(within).collect();
        for (j, squares) in self.squares.iter_mut().enumerate() {
            let column = residuals.col_as_slice(j);
            let (own_squares, absolutes) = vectorised(
                #[inline(always)]
                || (dot(column, column), sum_of(column, column, |r, _| r.abs())),
            );
            *squares += own_squares;
            self.absolutes[j] += absolutes;
            for (sum, run) in self.sums.col_as_slice_mut(j)[touched.start - self.first_batch..].iter_mut().zip(&runs) {
                *sum += match column[run.clone()] {
                    // Short chains have these, for which a loop would cost more than its sum.
                    [a] => a,
                    [a, b, c, d] => a + b + c + d,
                    ref many => many.iter().sum(),
                };
            }
        }
    }

    /// Adds the tally of some other draws, whose batches are among this one's.
    pub fn join(&mut self, part: &Self) {
        let mut rows = self.sums.as_mut().subrows_mut(part.first_batch - self.first_batch, part.sums.nrows());
        rows += &part.sums;
        self.squares.iter_mut().zip(&part.squares).for_each(|(own, other)| *own += other);
        self.absolutes.iter_mut().zip(&part.absolutes).for_each(|(own, other)| *own += other);
    }

    /// The tally of the draws of both.
    pub fn merged(self, other: Self) -> Self {
        let end = |tally: &Self| tally.first_batch + tally.sums.nrows();
        let batches = self.first_batch.min(other.first_batch)..end(&self).max(end(&other));
        let mut whole = Self::over(batches, self.squares.len());
        [self, other].iter().for_each(|part| whole.join(part));
        whole
    }

    /// Like a variance, but less at the mercy of the one draw that lies furthest out.
    pub fn loss(&self, integrand: usize) -> f64 {
        self.absolutes[integrand] * self.squares[integrand].sqrt() + 1e-200
    }

    /// Takes the batch sums about estimates that are higher by `shifts`.
    pub fn recentre(&mut self, batches: &Batches, shifts: &[f64]) {
        for (j, shift) in shifts.iter().enumerate() {
            let total = self.sums.col(j).sum() / batches.total_weight;
            self.squares[j] = (self.squares[j] + shift * (shift - 2.0 * total) * batches.squared_weights).max(0.0);
            self.sums
                .col_as_slice_mut(j)
                .iter_mut()
                .zip(&batches.weights)
                .for_each(|(sum, weight)| *sum -= shift * weight);
        }
    }

    /// The weighted mean residual of each integrand.
    pub fn means(&self, batches: &Batches) -> Vec<f64> {
        self.sums.col_iter().map(|sums| sums.sum() / batches.total_weight).collect()
    }

    pub fn long_run(&self, batches: &Batches, integrand: usize) -> LongRun {
        LongRun::new(batches, self.sums.col_as_slice(integrand), self.squares[integrand])
    }

    pub fn long_runs(&self, batches: &Batches, context: &Context) -> Result<Vec<LongRun>> {
        let long_run = |j: usize| context.advance(0.0).map(|()| self.long_run(batches, j));
        (0..self.squares.len()).into_par_iter().map(long_run).collect()
    }
}

/// The job of [`Tally::powers`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Powers {
    edges: Vec<usize>,
    squared: bool,
}

impl Powers {
    pub fn order<'a>(workers: &Workers<'a>, batches: &Batches, squared: bool) -> Order<'a, Self> {
        workers.order(&Self { edges: batches.edges.clone(), squared }, 0..batches.draws())
    }
}

impl Reduction for Powers {
    const NAME: &'static str = "powers";
    type Sums = Tally;

    fn of_chunk(self, chunk: &HeldRows<'_>, context: &Context) -> Result<Tally> {
        Tally::powers(&chunk.sample, &Batches::within(chunk, &self.edges), self.squared, context)
    }

    fn merged(early: Tally, late: Tally) -> Tally {
        early.merged(late)
    }
}
