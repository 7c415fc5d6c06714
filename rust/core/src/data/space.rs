//! Draws and scores in the coordinates that a method works in.

use std::sync::Arc;

use super::sample::Sample;
use super::table::{Rows, Table, read};
use super::whitening::{centre_and_spread, symmetric_maps};
use crate::error::{Error, Result};
use crate::kernel::Points;
use crate::linalg::{Matrix, product};

/// One coordinate: y = (x − centre) / scale, whose score is s · scale.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Axis {
    /// Its column in the caller's tables.
    pub column: usize,
    pub centre: f64,
    pub scale: f64,
}

/// An affine map of the draws. Scores follow by the inverse transpose.
#[derive(Clone)]
pub(crate) struct Space<'a> {
    draws: &'a dyn Table,
    scores: &'a dyn Table,
    pub axes: Vec<Axis>,
    /// A matrix and its inverse transpose, which then multiply the draws and the scores.
    mixing: Option<Arc<[Matrix; 2]>>,
}

impl<'a> Space<'a> {
    /// These columns, as given.
    pub fn new(draws: &'a dyn Table, scores: &'a dyn Table, columns: Vec<usize>) -> Self {
        let axes = columns.into_iter().map(|column| Axis { column, centre: 0.0, scale: 1.0 }).collect();
        Self { draws, scores, axes, mixing: None }
    }

    pub fn dimension(&self) -> usize {
        self.axes.len()
    }

    /// Only those of the given coordinates that are among `columns`.
    pub fn restricted(&self, columns: &[usize]) -> Result<Self> {
        let width = self.draws.shape().1;
        if let Some(column) = columns.iter().find(|&&column| column >= width) {
            return Err(Error::Input(format!(
                "`coordinates` has {column}. Choose coordinates from 0 to {}.",
                width - 1
            )));
        }
        let kept = self.axes.iter().map(|axis| axis.column).filter(|column| columns.contains(column));
        Ok(Self::new(self.draws, self.scores, kept.collect()))
    }

    /// The given coordinates with mean zero and variance one on `sample`.
    pub fn standardised(&self, sample: &Sample<'_>) -> Self {
        self.rescaled(sample, |draws, _| draws)
    }

    /// The given coordinates, each scaled so that its draws and its scores have equal variances.
    pub fn balanced(&self, sample: &Sample<'_>) -> Self {
        self.rescaled(sample, |draws, scores| scores.map_or(draws, |scores| draws.sqrt() / scores.sqrt()))
    }

    /// Coordinates in which draws and scores have equal covariances; balanced ones if draws are too few for that.
    pub fn whitened(&self, sample: &Sample<'_>) -> Self {
        let balanced = self.balanced(sample);
        let (draws, scores) = balanced.read(&self.glimpse(sample).all_rows());
        Self { mixing: symmetric_maps(draws.as_ref(), scores.as_ref()).map(Arc::new), ..balanced }
    }

    /// The whitened coordinates, in order of how far each score is from a Gaussian's, which is minus the draw.
    pub fn whitened_and_ranked(&self, sample: &Sample<'_>) -> Self {
        let mut space = self.whitened(sample);
        let (draws, scores) = space.read(&self.glimpse(sample).all_rows());
        let departures: Vec<f64> = (draws + scores).col_iter().map(|sum| sum.norm_l2()).collect();
        let mut order: Vec<usize> = (0..self.dimension()).collect();
        // For a Gaussian these are all rounding error, which must not decide the order.
        order.sort_by(|&a, &b| departures[b].max(1e-6).total_cmp(&departures[a].max(1e-6)));
        let reordered = |map: &Matrix| Matrix::from_fn(order.len(), order.len(), |i, j| map[(i, order[j])]);
        match &space.mixing {
            Some(maps) => space.mixing = Some(Arc::new(maps.each_ref().map(reordered))),
            None => space.axes = order.iter().map(|&j| space.axes[j]).collect(),
        }
        space
    }

    pub fn is_mixed(&self) -> bool {
        self.mixing.is_some()
    }

    /// Enough draws to learn a map from. Any map gives valid controls, so it need not be exact.
    pub fn glimpse<'b>(&self, sample: &Sample<'b>) -> Sample<'b> {
        sample.thinned(((1 << 21) / self.draws.shape().1).clamp(256, 4096))
    }

    fn rescaled(&self, sample: &Sample<'_>, scale: impl Fn(f64, Option<f64>) -> f64) -> Self {
        let some = self.glimpse(sample);
        let (draws, scores) = (read(self.draws, &some.all_rows()), read(self.scores, &some.all_rows()));
        let rescale = |&Axis { column, .. }: &Axis| {
            let (centre, spread) = centre_and_spread(draws.col_as_slice(column));
            let score_spread = centre_and_spread(scores.col_as_slice(column)).1;
            Axis { column, centre, scale: spread.map_or(1.0, |spread| scale(spread, score_spread)) }
        };
        Self { axes: self.axes.iter().map(rescale).collect(), mixing: None, ..*self }
    }

    /// The draws and the scores of `rows`.
    pub fn read(&self, rows: &Rows<'_>) -> (Matrix, Matrix) {
        let (mut draws, mut scores) = (self.columns_of(self.draws, rows), self.columns_of(self.scores, rows));
        for (j, &Axis { centre, scale, .. }) in self.axes.iter().enumerate() {
            let inverse = scale.recip();
            draws.col_as_slice_mut(j).iter_mut().for_each(|x| *x = (*x - centre) * inverse);
            scores.col_as_slice_mut(j).iter_mut().for_each(|s| *s *= scale);
        }
        match self.mixing.as_deref() {
            Some([left, right]) => (product(draws.as_ref(), left.as_ref()), product(scores.as_ref(), right.as_ref())),
            None => (draws, scores),
        }
    }

    /// The draws of `rows` with no map applied, so that equal draws stay equal bit for bit.
    pub fn given_draws(&self, rows: &Rows<'_>) -> Matrix {
        self.columns_of(self.draws, rows)
    }

    pub fn points(&self, rows: &Rows<'_>) -> Points {
        let (draws, scores) = self.read(rows);
        Points::new(draws.as_ref(), scores.as_ref())
    }

    fn columns_of(&self, table: &dyn Table, rows: &Rows<'_>) -> Matrix {
        let all = read(table, rows);
        if self.axes.iter().map(|axis| axis.column).eq(0..all.ncols()) {
            return all;
        }
        Matrix::from_fn(rows.len(), self.dimension(), |i, j| all[(i, self.axes[j].column)])
    }
}
