//! The draws that a block is searched for on, and what residuals are screened against there.

use std::collections::BTreeSet;

use super::columns::{Spread, matrix, mean_square, times};
use super::frame::{EXACT, Fitted, Frame, Row};
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Matrix, product};
use crate::simd::dot;
use crate::sparse::strongest;
use crate::split::evenly_spaced;
use crate::transport::Points;

/// An effect with more neighbours than this, or than a third of the block, takes all of them.
const MOST_NEIGHBOURS: usize = 40;
/// What a neighbour's squared z-score must exceed, beyond the 2 log d that chance gives.
const MARGIN: f64 = 16.0;
/// If the other effects' squared z-scores average more than this, where chance gives one, many are weak neighbours.
const DIFFUSE: f64 = 4.0;
/// Each round finds the neighbours that the stronger ones hid.
const ROUNDS: usize = 4;
/// The draws that are added at each end of a scale, since features must hold there too.
const EXTREMES: usize = 12;
/// Products of residuals are cut off at so many of their standard deviations, so that a few draws do not decide.
const CUT_OFF: f64 = 4.0;

pub(super) struct Screen {
    pub points: Points,
    /// So many of them are evenly spaced in the chains. The others are the most extreme in these scales.
    pub spaced: usize,
    pub extended_for: Vec<usize>,
    pub spreads: Vec<Spread>,
    pub standardised: Matrix,
    scores: Matrix,
    squared_scores: Matrix,
    /// By how much the autocorrelation inflates a squared z-score.
    inflation: f64,
}

impl Screen {
    pub fn new(points: &Points, spaced: usize, scales: &[usize]) -> Self {
        let all = points.log_jacobians.len();
        let mut rows = BTreeSet::from_iter(evenly_spaced(all, spaced));
        for &scale in scales {
            let mut ranked: Vec<usize> = (0..all).collect();
            ranked.sort_by(|&a, &b| points.draws[scale][a].total_cmp(&points.draws[scale][b]));
            rows.extend(ranked.iter().take(EXTREMES).chain(ranked.iter().rev().take(EXTREMES)));
        }
        let points = points.subset(&Vec::from_iter(rows));
        let spreads: Vec<Spread> = points.draws.iter().map(|x| Spread::of(x)).collect();
        let len = points.log_jacobians.len();
        let of = |entry: &dyn Fn(usize, usize) -> f64| Matrix::from_fn(len, spreads.len(), entry);
        let standardised = of(&|i, k| (points.draws[k][i] - spreads[k].mean) / spreads[k].sd);
        let scores = of(&|i, k| points.scores[k][i] * spreads[k].sd);
        let squared_scores = of(&|i, k| scores[(i, k)].powi(2));
        let memory = |k: usize| {
            let score = scores.col_as_slice(k);
            (dot(score, &score[1..]) / (dot(score, score) + f64::MIN_POSITIVE)).powi(2)
        };
        let memory = (0..spreads.len()).map(memory).sum::<f64>() / spreads.len() as f64;
        Self {
            points,
            spaced,
            extended_for: scales.to_vec(),
            spreads,
            standardised,
            scores,
            squared_scores,
            inflation: (1.0 + memory) / (1.0 - memory),
        }
    }

    pub fn len(&self) -> usize {
        self.standardised.nrows()
    }

    pub fn dimension(&self) -> usize {
        self.spreads.len()
    }

    /// A coordinate's score, in its standard deviations.
    pub fn score(&self, k: usize) -> &[f64] {
        self.scores.col_as_slice(k)
    }

    /// Gives the `rows` the neighbours that they lack among the `effects`, or makes them hubs.
    ///
    /// By Stein's identity, a residual's covariance with an effect's score is that effect's missing coefficient. So it
    /// is zero for all but true neighbours, however the effects are correlated.
    pub fn find_neighbours(
        &self,
        frame: &Frame<'_>,
        rows: &mut [Row],
        effects: &[usize],
        context: &Context,
    ) -> Result<()> {
        let least_evidence = 2.0 * (effects.len() as f64).ln() + MARGIN;
        let most = MOST_NEIGHBOURS.min(effects.len() / 3).max(2).min(self.len() / 4 / frame.features.len());
        let mut growing: Vec<&mut Row> = rows.iter_mut().filter(|row| !row.is_hub).collect();
        for _ in 0..ROUNDS {
            let (mut open, mut residuals) = (Vec::new(), Vec::new());
            for row in growing.drain(..) {
                let fitted = frame.fit(row, &frame.features, context)?;
                if fitted.share_left() > EXACT {
                    residuals.push(times(&fitted.residual, &row.roots));
                    open.push(row);
                }
            }
            if open.is_empty() {
                break;
            }
            let squares: Vec<Vec<f64>> = residuals.iter().map(|residual| times(residual, residual)).collect();
            let sums = product(self.scores.transpose(), matrix(&residuals).as_ref());
            let noises = product(self.squared_scores.transpose(), matrix(&squares).as_ref());
            for (j, row) in open.into_iter().enumerate() {
                let others = effects.iter().copied().filter(|k| !row.neighbours.contains(k));
                let evidence = |k: usize| sums[(k, j)].powi(2) / (noises[(k, j)] * self.inflation + f64::MIN_POSITIVE);
                let (clear, faint): (Vec<usize>, Vec<usize>) = others.partition(|&k| evidence(k) > least_evidence);
                let diffuse = faint.iter().map(|&k| evidence(k) - DIFFUSE).sum::<f64>() > least_evidence;
                row.is_hub = row.neighbours.len() + clear.len() > most || (clear.is_empty() && diffuse);
                if !row.is_hub && !clear.is_empty() {
                    row.neighbours.extend(clear);
                    growing.push(row);
                }
            }
        }
        Ok(())
    }

    /// For each of the `effects`, a column of evidence that each coordinate is its neighbour. Chance stays below one.
    ///
    /// By Stein's identity, the product of two scores has their entry of the precision as its mean, given the `scales`. So
    /// an entry shows even if it is zero on average, as long as it varies with one of them.
    pub fn partner_evidence(&self, effects: &[usize], scales: &[usize]) -> Matrix {
        let chance = (2.0 * ((self.dimension() * (scales.len() + 1)) as f64).ln() + MARGIN) * self.inflation;
        let mut evidence = Matrix::zeros(self.dimension(), effects.len());
        for scale in [None].into_iter().chain(scales.iter().map(Some)) {
            let entry =
                |i: usize, j: usize| self.scores[(i, effects[j])] * scale.map_or(1.0, |&k| self.standardised[(i, k)]);
            let sums = product(self.scores.transpose(), Matrix::from_fn(self.len(), effects.len(), entry).as_ref());
            let squares = Matrix::from_fn(self.len(), effects.len(), |i, j| entry(i, j).powi(2));
            let noises = product(self.squared_scores.transpose(), squares.as_ref());
            for (j, &own) in effects.iter().enumerate() {
                for k in (0..self.dimension()).filter(|&k| k != own) {
                    evidence[(k, j)] = evidence[(k, j)].max(sums[(k, j)].powi(2) / (chance * noises[(k, j)]));
                }
            }
        }
        evidence
    }

    /// At most `count` of the `candidates` that seem to scale the rows' fits, or their own effects.
    pub fn suspected_scales(
        &self,
        frame: &Frame<'_>,
        rows: &[Row],
        fits: &[Fitted],
        candidates: &[usize],
        count: usize,
    ) -> Vec<usize> {
        // The squared correlation that one row must show: beyond chance, and worth a trial.
        let least = (3.0 * MARGIN * self.inflation / self.len() as f64).clamp(0.05, 0.3);
        let mut votes = vec![0.0; self.dimension()];
        for (row, fitted) in rows.iter().zip(fits).filter(|(_, fitted)| fitted.share_left() > EXACT) {
            let response = frame.response(row.own, &row.roots);
            let explained: Vec<f64> = response.iter().zip(&fitted.residual).map(|(all, left)| all - left).collect();
            let own = times(&frame.centred(row.own), &frame.multiplier(row.own, &row.roots));
            let carriers = [explained, own].map(|factor| winsorised(times(&factor, &fitted.residual)));
            let correlations = product(self.standardised.transpose(), matrix(&carriers).as_ref()) / self.len() as f64;
            for &k in candidates.iter().filter(|&&k| k != row.own) {
                let share = correlations[(k, 0)].powi(2).max(correlations[(k, 1)].powi(2));
                votes[k] += if share > least { share } else { 0.0 };
            }
        }
        strongest(votes.into_iter().zip(0..).filter(|&(votes, _)| votes > 0.0).collect(), count)
    }
}

/// Cut off, and with a mean square of one.
fn winsorised(mut column: Vec<f64>) -> Vec<f64> {
    for limit in [CUT_OFF, f64::INFINITY] {
        let size = mean_square(&column).sqrt() + f64::MIN_POSITIVE;
        column.iter_mut().for_each(|entry| *entry = (*entry / size).clamp(-limit, limit));
    }
    column
}
