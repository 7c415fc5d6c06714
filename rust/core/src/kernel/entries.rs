//! The inner loop of every Stein kernel.
//!
//! Distances come from differences of coordinates, not from |x|² + |y|² − 2x·y, which loses every digit for points
//! that are close together or far from the origin.

use std::ops::Range;

use pulp::Simd;

use super::formulas::{Pair, SteinForm};
use super::points::{Coordinate, GROUP, Points};
use crate::linalg::{ReborrowMut, ViewMut, column_mut};
use crate::simd::Lanes;
use crate::split::blocks;

pub(super) struct Block<'a, 'b> {
    pub rows: &'a Points,
    pub first_row: usize,
    pub columns: &'a Points,
    pub first_column: usize,
    pub out: ViewMut<'b>,
}

pub(super) struct Job<'a, 'b, F>(pub F, pub Block<'a, 'b>);

impl<F: SteinForm> pulp::WithSimd for Job<'_, '_, F> {
    /// Whether every entry is finite.
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        // Either way there are eight or nine independent sums, which hides their latency and fits in the registers.
        if F::READS_SLOPES_APART { self.fill::<S, 2>(simd) } else { self.fill::<S, 3>(simd) }
    }
}

/// δ·δ, δ·s, δ·t and s·t, for one vector of rows and one column.
type Sums<S> = [Lanes<S>; 4];

impl<F: SteinForm> Job<'_, '_, F> {
    /// `WIDTH` columns at a time. The formula has a loop of its own, in which its long chains of operations overlap.
    #[inline(always)]
    fn fill<S: Simd, const WIDTH: usize>(self, simd: S) -> bool {
        let Job(formula, Block { rows, first_row, columns, first_column, mut out }) = self;
        debug_assert_eq!(first_row % GROUP, 0);
        let dimension = rows.dimension();
        let zero = Lanes::splat(simd, 0.0);
        // The rows of a strip are read once for each group of columns, so they should stay in cache.
        let strip_height = (16_384 / dimension.max(1)).clamp(GROUP, 128).next_multiple_of(GROUP);
        let mut others = vec![[[0.0; 2]; WIDTH]; dimension];
        let mut sums = vec![[[zero; 4]; WIDTH]; strip_height / S::F64_LANES];
        let mut nan_unless_finite = zero;
        for strip in blocks(0..out.nrows(), strip_height) {
            let own_rows = first_row + strip.start..first_row + strip.end;
            for some in blocks(0..out.ncols(), WIDTH) {
                for side in 0..WIDTH {
                    let point = first_column + (some.start + side).min(some.end - 1);
                    for (slot, coordinate) in others.iter_mut().zip(columns.group_of(point).0) {
                        slot[side] = [coordinate.draws[point % GROUP], coordinate.scores[point % GROUP]];
                    }
                }
                Self::sum_strip(simd, (rows, own_rows.clone()), &others, &mut sums);
                for (side, j) in some.enumerate() {
                    let point = first_column + j;
                    let norms = columns.group_of(point).1;
                    let y_y = zero.constant(norms.draws[point % GROUP]);
                    let y_t = zero.constant(norms.scores[point % GROUP]);
                    let targets = column_mut(out.rb_mut(), j)[strip.clone()].chunks_mut(S::F64_LANES);
                    for (vector, (target, sums)) in targets.zip(&sums).enumerate() {
                        let [z, delta_s, delta_t, s_t] = sums[side];
                        let mut pair = Pair { z, delta_s, delta_t: zero, s_t, x_x: zero, x_s: zero, y_y, y_t };
                        if F::READS_SLOPES_APART {
                            let row = own_rows.start + vector * S::F64_LANES;
                            let norms = rows.group_of(row).1;
                            pair.x_x = Lanes::load(simd, &norms.draws[row % GROUP..]);
                            pair.x_s = Lanes::load(simd, &norms.scores[row % GROUP..]);
                            pair.delta_t = delta_t;
                        }
                        let entry = formula.at(pair, dimension as f64);
                        nan_unless_finite = nan_unless_finite + entry * zero;
                        entry.store(target);
                    }
                }
            }
        }
        let mut lanes = [0.0; GROUP];
        nan_unless_finite.store(&mut lanes);
        lanes.iter().all(|&lane| lane == 0.0)
    }

    #[inline(always)]
    fn sum_strip<S: Simd, const WIDTH: usize>(
        simd: S,
        (points, rows): (&Points, Range<usize>),
        others: &[[[f64; 2]; WIDTH]],
        sums: &mut [[Sums<S>; WIDTH]],
    ) {
        for (coordinates, sums) in points.groups(rows).zip(sums.chunks_exact_mut(GROUP / S::F64_LANES)) {
            for (vector, sums) in sums.iter_mut().enumerate() {
                Self::sum_vector(simd, (coordinates, vector * S::F64_LANES), others, sums);
            }
        }
    }

    #[inline(always)]
    fn sum_vector<S: Simd, const WIDTH: usize>(
        simd: S,
        (coordinates, lane): (&[Coordinate], usize),
        others: &[[[f64; 2]; WIDTH]],
        out: &mut [Sums<S>; WIDTH],
    ) {
        let mut sums = [[Lanes::splat(simd, 0.0); 4]; WIDTH];
        for (coordinate, others) in coordinates.iter().zip(others) {
            let x = Lanes::load(simd, &coordinate.draws[lane..]);
            let s = Lanes::load(simd, &coordinate.scores[lane..]);
            for side in 0..WIDTH {
                let [z, delta_s, delta_t, s_t] = &mut sums[side];
                let delta = x - others[side][0];
                let t = x.constant(others[side][1]);
                *z = delta.mul_add(delta, *z);
                *s_t = s.mul_add(t, *s_t);
                if F::READS_SLOPES_APART {
                    *delta_s = delta.mul_add(s, *delta_s);
                    *delta_t = delta.mul_add(t, *delta_t);
                } else {
                    *delta_s = delta.mul_add(s - t, *delta_s);
                }
            }
        }
        for side in 0..WIDTH {
            let [z, delta_s, delta_t, s_t] = sums[side];
            (out[side][0], out[side][1], out[side][3]) = (z, delta_s, s_t);
            if F::READS_SLOPES_APART {
                out[side][2] = delta_t;
            }
        }
    }
}
