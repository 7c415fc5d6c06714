//! Draws and scores in the coordinates that a method works in.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::sample::Sample;
use super::table::{RowSelection, Table, read, read_columns};
use super::warp::Warp;
use super::whitening::{centre_and_spread, decorrelating_maps, symmetric_maps};
use crate::error::{Error, Result};
use crate::kernel::Points;
use crate::linalg::{Matrix, View, product};
use crate::stored::Stored;

/// One coordinate: y = (x − centre) / scale, whose score is s · scale.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Axis {
    /// Its column in the caller's tables.
    pub column: usize,
    pub centre: f64,
    pub scale: f64,
}

/// A matrix and its inverse transpose, which multiply the rescaled draws and scores.
type LinearMaps = Arc<[Stored; 2]>;

/// Some columns of the caller's tables, each with the warp that comes before any other map.
pub(crate) type Warps = Arc<[(usize, Warp)]>;

/// The affine map of a [`Space`], without its draws.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub axes: Vec<Axis>,
    maps: Option<LinearMaps>,
}

impl Frame {
    pub fn around<'a>(&self, draws: &'a dyn Table, scores: &'a dyn Table) -> Space<'a> {
        Space { draws, scores, axes: self.axes.clone(), maps: self.maps.clone(), ratios: None, warps: Warps::default() }
    }
}

/// An affine map of the draws, perhaps after warping some coordinates. Scores follow by the inverse transpose.
#[derive(Clone)]
pub(crate) struct Space<'a> {
    draws: &'a dyn Table,
    scores: &'a dyn Table,
    pub axes: Vec<Axis>,
    maps: Option<LinearMaps>,
    /// If the scores are a surrogate's, its density over the target's in each row. Controls are multiplied by it.
    pub ratios: Option<Arc<[f64]>>,
    warps: Warps,
}

impl<'a> Space<'a> {
    /// These columns, as given.
    pub fn new(draws: &'a dyn Table, scores: &'a dyn Table, columns: Vec<usize>) -> Self {
        let axes = columns.into_iter().map(|column| Axis { column, centre: 0.0, scale: 1.0 }).collect();
        Self { draws, scores, axes, maps: None, ratios: None, warps: Warps::default() }
    }

    pub fn frame(&self) -> Frame {
        Frame { axes: self.axes.clone(), maps: self.maps.clone() }
    }

    /// The same draws under another map.
    pub fn in_frame(&self, frame: &Frame) -> Self {
        Self { ratios: self.ratios.clone(), warps: self.warps.clone(), ..frame.around(self.draws, self.scores) }
    }

    pub fn warps(&self) -> Warps {
        self.warps.clone()
    }

    pub fn with_warps(self, warps: Warps) -> Self {
        Self { warps, ..self }
    }

    /// The given coordinates with their long tails drawn in, and then whitened; `None` if none has such a tail.
    pub fn warped(&self, sample: &Sample<'_>) -> Option<Self> {
        let draws = read(self.draws, &self.glimpse(sample).all_rows());
        let warp_of = |axis: &Axis| Some((axis.column, Warp::fit(draws.col_as_slice(axis.column))?));
        let warps: Warps = self.axes.iter().filter_map(warp_of).collect();
        (!warps.is_empty()).then(|| self.clone().with_warps(warps).whitened_and_ranked(sample))
    }

    /// The caller's draws and scores.
    pub fn tables(&self) -> [&'a dyn Table; 2] {
        [self.draws, self.scores]
    }

    /// The number of columns in the caller's tables.
    pub fn given_dimension(&self) -> usize {
        self.draws.shape().1
    }

    pub fn dimension(&self) -> usize {
        self.axes.len()
    }

    /// Only those of the given coordinates that are among `columns`.
    pub fn restricted(&self, columns: &[usize]) -> Result<Self> {
        let width = self.given_dimension();
        if let Some(column) = columns.iter().find(|&&column| column >= width) {
            return Err(Error::Input(format!(
                "`coordinates` has {column}. Choose coordinates from 0 to {}.",
                width - 1
            )));
        }
        let kept = self.axes.iter().map(|axis| axis.column).filter(|column| columns.contains(column));
        Ok(Self { ratios: self.ratios.clone(), ..Self::new(self.draws, self.scores, kept.collect()) })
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
        balanced.mixed_by(symmetric_maps(draws.as_ref(), scores.as_ref()))
    }

    /// Coordinates in which the draws have unit covariance, whatever the scores; standardised ones if draws are few.
    pub fn decorrelated(&self, sample: &Sample<'_>) -> Self {
        let standardised = self.standardised(sample);
        let draws = standardised.read(&self.glimpse(sample).all_rows()).0;
        standardised.mixed_by(decorrelating_maps(draws.as_ref()))
    }

    fn mixed_by(self, maps: Option<[Matrix; 2]>) -> Self {
        Self { maps: maps.map(|maps| Arc::new(maps.map(Stored))), ..self }
    }

    /// The whitened coordinates, in order of how far each score is from a Gaussian's, which is minus the draw.
    pub fn whitened_and_ranked(&self, sample: &Sample<'_>) -> Self {
        self.whitened(sample).ranked(sample)
    }

    /// These whitened coordinates in that order.
    pub fn ranked(self, sample: &Sample<'_>) -> Self {
        let mut space = self;
        let (draws, scores) = space.read(&space.glimpse(sample).all_rows());
        let departures: Vec<f64> = (draws + scores).col_iter().map(|sum| sum.norm_l2()).collect();
        let mut order: Vec<usize> = (0..space.dimension()).collect();
        // For a Gaussian these are all rounding error, which must not decide the order.
        order.sort_by(|&a, &b| departures[b].max(1e-6).total_cmp(&departures[a].max(1e-6)));
        let reordered = |map: &Stored| Stored(Matrix::from_fn(order.len(), order.len(), |i, j| map.0[(i, order[j])]));
        match &space.maps {
            Some(maps) => space.maps = Some(Arc::new(maps.each_ref().map(reordered))),
            None => space.axes = order.iter().map(|&j| space.axes[j]).collect(),
        }
        space
    }

    pub fn is_mixed(&self) -> bool {
        self.maps.is_some()
    }

    /// Enough draws to learn a map from. Any map gives valid controls, so it need not be exact.
    pub fn glimpse<'b>(&self, sample: &Sample<'b>) -> Sample<'b> {
        sample.thinned(((1 << 21) / self.given_dimension()).clamp(256, 4096))
    }

    fn rescaled(&self, sample: &Sample<'_>, scale: impl Fn(f64, Option<f64>) -> f64) -> Self {
        let some = self.glimpse(sample);
        let [draws, scores] = self.all_columns(&some.all_rows());
        let rescale = |&Axis { column, .. }: &Axis| {
            let (centre, spread) = centre_and_spread(draws.col_as_slice(column));
            let score_spread = centre_and_spread(scores.col_as_slice(column)).1;
            Axis { column, centre, scale: spread.map_or(1.0, |spread| scale(spread, score_spread)) }
        };
        self.in_frame(&Frame { axes: self.axes.iter().map(rescale).collect(), maps: None })
    }

    /// The draws and the scores of `rows`.
    pub fn read(&self, rows: &RowSelection<'_>) -> (Matrix, Matrix) {
        let [mut draws, mut scores] = self.all_columns(rows).map(|all| self.own_columns(all));
        for (j, &Axis { centre, scale, .. }) in self.axes.iter().enumerate() {
            let inverse = scale.recip();
            draws.col_as_slice_mut(j).iter_mut().for_each(|x| *x = (*x - centre) * inverse);
            scores.col_as_slice_mut(j).iter_mut().for_each(|s| *s *= scale);
        }
        match self.maps.as_deref() {
            Some([Stored(left), Stored(right)]) => {
                (product(draws.as_ref(), left.as_ref()), product(scores.as_ref(), right.as_ref()))
            }
            None => (draws, scores),
        }
    }

    /// The draws of `rows` with no map applied, so that equal draws stay equal bit for bit.
    pub fn given_draws(&self, rows: &RowSelection<'_>) -> Matrix {
        self.own_columns(read(self.draws, rows))
    }

    /// The draws and the scores of some `axes`, with no map applied. The axes are in the order of their columns.
    pub fn given_axes(&self, rows: &RowSelection<'_>, axes: std::ops::Range<usize>) -> [Matrix; 2] {
        let columns: Vec<usize> = self.axes[axes].iter().map(|axis| axis.column).collect();
        [self.draws, self.scores].map(|table| read_columns(table, rows, &columns))
    }

    pub fn points(&self, rows: &RowSelection<'_>) -> Points {
        let (draws, scores) = self.read(rows);
        Points::new(draws.as_ref(), scores.as_ref()).times(self.ratios_at(rows))
    }

    /// `sample` without the draws where a surrogate is off by more than a factor of two, if they are under this `share`.
    pub fn without_mismatches<'s>(&self, sample: Sample<'s>, share: f64) -> Sample<'s> {
        let Some(ratios) = self.ratios_at(&sample.all_rows()) else { return sample };
        let median = *ratios.clone().select_nth_unstable_by(ratios.len() / 2, f64::total_cmp).1;
        let kept: Vec<usize> = (0..ratios.len()).filter(|&i| (0.5..2.0).contains(&(ratios[i] / median))).collect();
        if kept.len() as f64 > (1.0 - share) * ratios.len() as f64 { sample.subset(&kept) } else { sample }
    }

    pub fn ratios_at(&self, rows: &RowSelection<'_>) -> Option<Vec<f64>> {
        self.ratios.as_ref().map(|ratios| (0..rows.len()).map(|i| ratios[rows.get(i)]).collect())
    }

    /// Gradients in these coordinates, as gradients in the caller's. Those of dropped coordinates are zero.
    pub fn given_gradients(&self, gradients: View<'_>) -> Matrix {
        let mixed = self.maps.as_ref().map(|maps| product(gradients, maps[0].0.transpose()));
        let unmixed = mixed.as_ref().map_or(gradients, Matrix::as_ref);
        let mut given = Matrix::zeros(gradients.nrows(), self.given_dimension());
        for (axis, column) in self.axes.iter().zip(unmixed.col_iter()) {
            given.col_mut(axis.column).copy_from(column / axis.scale);
        }
        given
    }

    /// Takes `points` in these coordinates back along the given ones, each scaled so that unit variances stay so.
    pub fn unmixed(&self, points: Matrix) -> Matrix {
        let Some([_, Stored(back)]) = self.maps.as_deref() else { return points };
        let mut unmixed = product(points.as_ref(), back.transpose());
        crate::linalg::scale_columns(
            unmixed.as_mut(),
            &back.row_iter().map(|row| row.norm_l2().recip()).collect::<Vec<_>>(),
        );
        unmixed
    }

    /// The caller's draws and scores, warped.
    fn all_columns(&self, rows: &RowSelection<'_>) -> [Matrix; 2] {
        let [mut draws, mut scores] = self.tables().map(|table| read(table, rows));
        for &(column, warp) in self.warps.iter() {
            warp.apply(draws.col_as_slice_mut(column), scores.col_as_slice_mut(column));
        }
        [draws, scores]
    }

    fn own_columns(&self, all: Matrix) -> Matrix {
        if self.axes.iter().map(|axis| axis.column).eq(0..all.ncols()) {
            return all;
        }
        Matrix::from_fn(all.nrows(), self.dimension(), |i, j| all[(i, self.axes[j].column)])
    }
}
