//! Integrands that stand in for the caller's wherever a choice is made once for a whole posterior.
//!
//! They are some coordinates, their squares, and waves across them. No polynomial is exact for a wave.

use crate::context::Context;
use crate::data::{ColumnSummary, RowSelection, Sample, Space, Table, block_height, centre_and_spread};
use crate::error::Result;
use crate::linalg::{Matrix, ViewMut};
use crate::split::{blocks, evenly_spaced};

/// Up to so many coordinates are all probed. Of more, the least Gaussian few are, and the rest evenly.
const MOST_COORDINATES: usize = 12;
const LEAST_GAUSSIAN: usize = 4;
/// The most coordinates that each wave crosses. Many values are functions of one or two.
const SPANS: [usize; 4] = [1, 2, MOST_COORDINATES, MOST_COORDINATES];

pub(super) struct Probes {
    /// The row of the caller's tables for each row of the `values`.
    rows: Vec<usize>,
    /// The number of rows in those tables.
    len: usize,
    /// With mean zero.
    values: Matrix,
    /// The factors of the last ones.
    pub products: Vec<[usize; 2]>,
}

impl Probes {
    /// For each draw.
    pub const MOST_NUMBERS: usize = 2 * MOST_COORDINATES + SPANS.len() + 1;

    /// On the draws of `sample`, in the `given` coordinates and in the ranked `whitened` ones.
    pub fn new(sample: &Sample<'_>, given: &Space<'_>, whitened: &Space<'_>, context: &Context) -> Result<Self> {
        let (len, dimension) = (sample.len(), given.dimension());
        let count = dimension.min(MOST_COORDINATES);
        let leading = if dimension > count { LEAST_GAUSSIAN } else { 0 };
        let (spread, waves) = (evenly_spaced(dimension, count - leading), SPANS.len().min(count));
        context.admit((len * (2 * count + waves + 1)) as f64, "Choosing the fits".into(), "fewer draws")?;
        let mut values = Matrix::zeros(len, 2 * count + waves);
        for positions in blocks(0..len, block_height(dimension)) {
            let rows = sample.rows(positions.clone());
            let draws = given.given_draws(&rows);
            for (j, &axis) in spread.iter().enumerate() {
                values.col_mut(j).get_mut(positions.clone()).copy_from(draws.col(axis));
            }
            if leading > 0 {
                values.get_mut(positions, spread.len()..count).copy_from(whitened.read(&rows).0.get(.., ..leading));
            }
            context.advance(0.0)?;
        }
        (0..count).for_each(|j| standardise(values.col_as_slice_mut(j)));
        // The directions belong to the method, and so do not follow the caller's seed.
        let mut rng = fastrand::Rng::with_seed(0);
        for (wave, span) in (count..count + waves).zip(SPANS) {
            let direction: Vec<f64> = (0..span.min(count)).map(|_| rng.f64() - 0.5).collect();
            let mut phases: Vec<f64> =
                (0..len).map(|i| direction.iter().enumerate().map(|(j, step)| step * values[(i, j)]).sum()).collect();
            standardise(&mut phases);
            // A shift of one radian gives it an odd and an even part.
            values
                .col_as_slice_mut(wave)
                .iter_mut()
                .zip(phases)
                .for_each(|(value, phase)| *value = (phase + 1.0).sin());
        }
        for j in 0..count {
            (0..len).for_each(|i| values[(i, count + waves + j)] = values[(i, j)].powi(2));
        }
        let all = sample.all_rows();
        let weights = sample.weights(&all).unwrap_or_else(|| vec![1.0; len]);
        for j in 0..values.ncols() {
            let column = values.col_as_slice_mut(j);
            let mean = crate::simd::dot(column, &weights) / weights.iter().sum::<f64>();
            column.iter_mut().for_each(|value| *value -= mean);
        }
        let rows = (0..len).map(|position| all.get(position)).collect();
        Ok(Self { rows, len: sample.table().shape().0, values, products: (0..count).map(|j| [j, j]).collect() })
    }

    /// The `sample` that they were made on, with them as its integrands.
    pub fn on<'a>(&'a self, sample: &Sample<'a>) -> Sample<'a> {
        sample.with_summarised(self, vec![ColumnSummary::STANDARD; self.values.ncols()].into())
    }
}

fn standardise(column: &mut [f64]) {
    let (centre, spread) = centre_and_spread(column);
    column.iter_mut().for_each(|entry| *entry = (*entry - centre) / spread.unwrap_or(1.0));
}

impl Table for Probes {
    fn shape(&self) -> (usize, usize) {
        (self.len, self.values.ncols())
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, out: ViewMut<'_>) {
        if self.rows.len() == self.len {
            return Table::copy(&self.values, rows, first_column, out);
        }
        let places: Vec<usize> = (0..rows.len()).map(|i| self.rows.partition_point(|&row| row < rows.get(i))).collect();
        Table::copy(&self.values, &RowSelection::Listed(&places), first_column, out);
    }
}
