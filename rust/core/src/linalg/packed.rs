//! A Cholesky factor that stores one triangle, as panels of columns, and is computed in place.

use std::ops::Range;

use faer::Par;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use rayon::prelude::*;

use super::cholesky::{solve_lower, solve_transposed};
use super::products::add_product_serially;
use super::{Matrix, ReborrowMut, View, ViewMut, add_gram, add_product, row_chunks};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::split::blocks;

/// Rows of a panel that one task updates: small enough to notice cancellation in time.
const TASK_ROWS: usize = 2048;
/// The share of its diagonal entry below which a pivot is rounding error.
const NOISE: f64 = 8.0 * f64::EPSILON;

/// Columns `start..start + width` of the triangle, from the diagonal down.
struct Panel {
    start: usize,
    entries: Matrix,
}

/// K + (ridge + jitter) · diag(K) = L Lᵀ.
pub(crate) struct PackedCholesky {
    panels: Vec<Panel>,
    size: usize,
    /// What had to be added to the ridge: zero, or the least power of ten that worked.
    pub jitter: f64,
}

impl PackedCholesky {
    /// How many numbers a factor of this size stores.
    pub fn storage(size: usize) -> f64 {
        size as f64 * (size + panel_width(size)) as f64 / 2.0
    }

    /// Factors the matrix of which `fill(first_row, first_column, out)` writes any block.
    pub fn new(
        size: usize,
        ridge: f64,
        fill: &(impl Fn(usize, usize, ViewMut<'_>) -> Result<()> + Sync),
        context: &Context,
    ) -> Result<Self> {
        let columns: Vec<_> = blocks(0..size, panel_width(size)).collect();
        let panels = columns.into_par_iter().map(|columns| {
            context.advance(0.0)?;
            Ok(Panel { start: columns.start, entries: Matrix::zeros(size - columns.start, columns.len()) })
        });
        let mut factor = Self { panels: panels.collect::<Result<_>>()?, size, jitter: 0.0 };
        loop {
            // A failed attempt has overwritten the matrix; computing it again is cheaper than a copy.
            let diagonal = factor.load(ridge + factor.jitter, fill)?;
            if factor.factor(&diagonal, context)? {
                return Ok(factor);
            }
            factor.jitter = (10.0 * factor.jitter).max(1e-14);
            if factor.jitter > 1e-2 {
                return Err(Error::overflow("The kernel matrix"));
            }
        }
    }

    fn load(
        &mut self,
        ridge: f64,
        fill: &(impl Fn(usize, usize, ViewMut<'_>) -> Result<()> + Sync),
    ) -> Result<Vec<f64>> {
        let diagonals = self.panels.par_iter_mut().map(|Panel { start, entries }| {
            fill(*start, *start, entries.as_mut())?;
            let load_column = |j: usize| {
                let column = &mut entries.col_as_slice_mut(j)[j..];
                column[0] *= 1.0 + ridge;
                // Products of negligible entries are subnormal, and a hundred times slower.
                let negligible = 1e-40 * column[0];
                column.iter_mut().for_each(|entry| *entry = if entry.abs() < negligible { 0.0 } else { *entry });
                column[0]
            };
            Ok((0..panel_width(self.size).min(self.size - *start)).map(load_column).collect())
        });
        Ok(diagonals.collect::<Result<Vec<Vec<f64>>>>()?.concat())
    }

    /// Says whether every pivot stood clear of rounding error.
    fn factor(&mut self, diagonal: &[f64], context: &Context) -> Result<bool> {
        let mut remaining = &mut self.panels[..];
        let mut sound = remaining.first_mut().is_none_or(|first| first.factor(diagonal));
        while sound && let Some((done, rest)) = std::mem::take(&mut remaining).split_first_mut() {
            let Some((next, later)) = rest.split_first_mut() else { break };
            // The next panel is factored while the others are still being updated.
            let (next_is_sound, updated) = rayon::join(
                || next.subtract(done, context).map(|()| next.factor(diagonal)),
                || later.par_iter_mut().with_max_len(1).try_for_each(|panel| panel.subtract(done, context)),
            );
            updated?;
            sound = next_is_sound?;
            remaining = rest;
        }
        Ok(sound)
    }

    /// `right ← L⁻¹ right`, where `right` holds the last rows of a matrix that is zero above them.
    pub fn forward(&self, mut right: ViewMut<'_>, context: &Context) -> Result<()> {
        let first = self.size - right.nrows();
        for panel in self.panels.iter().filter(|panel| panel.columns().end > first) {
            let skipped = first.saturating_sub(panel.start);
            let entries = panel.entries.get(skipped.., skipped..);
            let (triangle, below) = entries.split_at_row(entries.ncols());
            let rows = right.rb_mut().get_mut(panel.start + skipped - first.., ..);
            let (mut solved, pending) = rows.split_at_row_mut(entries.ncols());
            solve_lower(triangle, solved.rb_mut());
            add_product(pending, -1.0, below, solved.as_ref());
            context.advance(2.0 * (entries.nrows() * entries.ncols() * right.ncols()) as f64)?;
        }
        Ok(())
    }

    /// `right ← L⁻ᵀ right`.
    pub fn backward(&self, mut right: ViewMut<'_>, context: &Context) -> Result<()> {
        for Panel { start, entries } in self.panels.iter().rev() {
            let (triangle, below) = entries.as_ref().split_at_row(entries.ncols());
            let (mut pending, solved) = right.rb_mut().get_mut(*start.., ..).split_at_row_mut(entries.ncols());
            add_product(pending.rb_mut(), -1.0, below.transpose(), solved.as_ref());
            solve_transposed(triangle, pending);
            context.advance(2.0 * (entries.nrows() * entries.ncols() * right.ncols()) as f64)?;
        }
        Ok(())
    }

    /// The logarithm of the determinant of L Lᵀ.
    pub fn log_determinant(&self) -> f64 {
        let of_panel = |panel: &Panel| (0..panel.entries.ncols()).map(|j| panel.entries[(j, j)].ln()).sum::<f64>();
        2.0 * self.panels.iter().map(of_panel).sum::<f64>()
    }

    /// The lower triangle of the diagonal block `rows` of the inverse matrix.
    pub fn inverse_block(&self, rows: Range<usize>, context: &Context) -> Result<Matrix> {
        let mut columns = Matrix::identity(self.size - rows.start, rows.len());
        self.forward(columns.as_mut(), context)?;
        let mut block = Matrix::zeros(rows.len(), rows.len());
        for part in blocks(0..columns.nrows(), TASK_ROWS) {
            add_gram(block.as_mut(), 1.0, columns.get(part, ..));
            context.advance(0.0)?;
        }
        Ok(block)
    }
}

impl Panel {
    fn columns(&self) -> Range<usize> {
        self.start..self.start + self.entries.ncols()
    }

    fn factor(&mut self, diagonal: &[f64]) -> bool {
        let diagonal = &diagonal[self.columns()];
        let (mut triangle, below) = self.entries.as_mut().split_at_row_mut(diagonal.len());
        let mut scratch =
            MemBuffer::new(cholesky_in_place_scratch::<f64>(diagonal.len(), Par::Seq, Default::default()));
        let stack = MemStack::new(&mut scratch);
        let sound = cholesky_in_place(triangle.rb_mut(), Default::default(), Par::Seq, stack, Default::default())
            .is_ok()
            && diagonal.iter().enumerate().all(|(j, entry)| triangle[(j, j)].powi(2) > NOISE * entry);
        if sound {
            solve_lower(triangle.as_ref(), below.transpose_mut());
        }
        sound
    }

    /// Removes the part of this panel that the factored panel `done` explains.
    fn subtract(&mut self, done: &Panel, context: &Context) -> Result<()> {
        let width = self.entries.ncols();
        let (level, lower): (View<'_>, _) = done.entries.get(self.start - done.start.., ..).split_at_row(width);
        let (triangle, below) = self.entries.as_mut().split_at_row_mut(width);
        add_gram(triangle, -1.0, level.transpose());

        row_chunks(below, TASK_ROWS).into_par_iter().try_for_each(|(first, part)| {
            context.advance(2.0 * (part.nrows() * width * level.ncols()) as f64)?;
            let own = lower.subrows(first, part.nrows());
            add_product_serially(part, -1.0, own, level.transpose());
            Ok(())
        })
    }
}

fn panel_width(size: usize) -> usize {
    match size {
        ..2000 => 96,
        2000..6000 => 192,
        _ => 512,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{product, random_matrix};

    fn factor_of(matrix: &Matrix) -> PackedCholesky {
        let fill = |row: usize, column: usize, mut out: ViewMut<'_>| {
            out.copy_from(matrix.submatrix(row, column, out.nrows(), out.ncols()));
            Ok(())
        };
        PackedCholesky::new(matrix.nrows(), 0.0, &fill, &Context::default()).unwrap()
    }

    #[test]
    fn solves_and_inverts_across_panels() {
        let columns = random_matrix(400, 250, 1);
        let context = Context::default();
        let matrix = product(columns.transpose(), columns.as_ref());
        let factor = factor_of(&matrix);
        let mut inverse = Matrix::identity(250, 250);
        factor.forward(inverse.as_mut(), &context).unwrap();
        factor.backward(inverse.as_mut(), &context).unwrap();
        assert_eq!(factor.jitter, 0.0);
        assert!((product(matrix.as_ref(), inverse.as_ref()) - Matrix::identity(250, 250)).norm_max() < 1e-12);
        let block = factor.inverse_block(90..200, &context).unwrap();
        assert!((0..110).all(|j| (j..110).all(|i| (block[(i, j)] - inverse[(90 + i, 90 + j)]).abs() < 1e-14)));
    }

    #[test]
    fn a_singular_matrix_gets_little_jitter() {
        let columns = random_matrix(120, 250, 2);
        let jitter = factor_of(&product(columns.transpose(), columns.as_ref())).jitter;
        assert!(0.0 < jitter && jitter < 1e-12, "{jitter}");
    }
}
