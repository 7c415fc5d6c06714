//! Draws and scores, interleaved so that a kernel's inner loop reads one contiguous run.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::linalg::View;

/// Points in a group: one AVX-512 register, or several narrower ones.
pub(super) const GROUP: usize = 8;

/// One coordinate of a group of points: the draws' values, then the scores'.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(C, align(64))]
pub(super) struct Coordinate {
    pub draws: [f64; GROUP],
    pub scores: [f64; GROUP],
}

/// Draws with their scores. The last group is padded with zeros.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Points {
    /// For each group, its coordinates and then one more that holds |x|² and x·s.
    packed: Vec<Coordinate>,
    len: usize,
    dimension: usize,
    /// What multiplies each point's row and column of a kernel matrix.
    pub(super) factors: Option<Vec<f64>>,
}

impl Points {
    pub fn new(draws: View<'_>, scores: View<'_>) -> Self {
        let (len, dimension) = draws.shape();
        Self::from_fn(len, dimension, |i, j| (draws[(i, j)], scores[(i, j)]))
    }

    pub fn times(self, factors: Option<Vec<f64>>) -> Self {
        Self { factors, ..self }
    }

    pub fn select(&self, chosen: &[usize]) -> Self {
        let factors = self.factors.as_ref().map(|factors| chosen.iter().map(|&i| factors[i]).collect());
        Self::from_fn(chosen.len(), self.dimension, |i, j| self.entry(chosen[i], j)).times(factors)
    }

    /// The points of all `sets`, which have no factors, in order.
    pub fn joined(sets: &[&Self]) -> Self {
        let members: Vec<_> = sets.iter().flat_map(|set| (0..set.len).map(move |i| (set, i))).collect();
        Self::from_fn(members.len(), sets[0].dimension, |i, j| members[i].0.entry(members[i].1, j))
    }

    /// Coordinate `j` of a point's draw and of its score.
    pub fn entry(&self, point: usize, j: usize) -> (f64, f64) {
        let coordinate = &self.group_of(point).0[j];
        (coordinate.draws[point % GROUP], coordinate.scores[point % GROUP])
    }

    fn from_fn(len: usize, dimension: usize, entry: impl Fn(usize, usize) -> (f64, f64)) -> Self {
        let mut packed = vec![Coordinate::default(); len.div_ceil(GROUP) * (dimension + 1)];
        for (group, slots) in packed.chunks_exact_mut(dimension + 1).enumerate() {
            let (coordinates, norms) = slots.split_at_mut(dimension);
            for (j, coordinate) in coordinates.iter_mut().enumerate() {
                for lane in 0..GROUP.min(len - group * GROUP) {
                    let (draw, score) = entry(group * GROUP + lane, j);
                    (coordinate.draws[lane], coordinate.scores[lane]) = (draw, score);
                    norms[0].draws[lane] += draw * draw;
                    norms[0].scores[lane] += draw * score;
                }
            }
        }
        Self { packed, len, dimension, factors: None }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn dimension(&self) -> usize {
        self.dimension
    }

    /// The coordinates, and then the norms, of each group that holds any of these `points`.
    #[inline(always)]
    pub(super) fn groups(&self, points: Range<usize>) -> impl Iterator<Item = &[Coordinate]> {
        let len = self.dimension + 1;
        self.packed[points.start / GROUP * len..points.end.div_ceil(GROUP) * len].chunks(len)
    }

    /// The coordinates of the group that holds `point`, and its |x|² and x·s.
    #[inline(always)]
    pub(super) fn group_of(&self, point: usize) -> (&[Coordinate], &Coordinate) {
        let slots = &self.packed[point / GROUP * (self.dimension + 1)..][..=self.dimension];
        (&slots[..self.dimension], &slots[self.dimension])
    }
}
