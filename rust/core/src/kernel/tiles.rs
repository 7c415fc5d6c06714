//! Blocks of a Stein kernel matrix, and its product with vectors.

use pulp::Arch;

use super::entries::{Block, Job};
use super::formulas::{Exponential, FirstOrder, Matern, Power, Product, Profile, SecondOrder};
use super::points::{GROUP, Points};
use super::{Kernel, Operator, SteinKernel};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::linalg::{Matrix, ReborrowMut, View, ViewMut, add_product, scale_columns, scale_rows};
use crate::split::{blocks, map_reduce};

/// The side of a square tile that stays in the second-level cache.
const TILE: usize = 192;

impl SteinKernel {
    /// Writes k₀(`rows[first_row + i]`, `columns[first_column + j]`) to `out[(i, j)]`.
    /// `first_row` is a multiple of eight.
    pub(crate) fn fill(
        &self,
        (rows, first_row): (&Points, usize),
        (columns, first_column): (&Points, usize),
        mut out: ViewMut<'_>,
    ) -> Result<()> {
        if !self.fill_with(Arch::new(), Block { rows, first_row, columns, first_column, out: out.rb_mut() }) {
            return Err(Error::overflow("The Stein kernel"));
        }
        rows.factors.iter().for_each(|factors| scale_rows(out.rb_mut(), &factors[first_row..]));
        columns.factors.iter().for_each(|factors| scale_columns(out.rb_mut(), &factors[first_column..]));
        Ok(())
    }

    fn fill_with(&self, arch: Arch, block: Block<'_, '_>) -> bool {
        let rate = |lengthscale: f64| lengthscale.powi(-2);
        match self.base {
            Kernel::Gaussian { lengthscale } => self.radial(arch, Exponential { rate: rate(lengthscale) }, block),
            Kernel::RationalQuadratic { lengthscale } => {
                self.radial(arch, Power::<false> { rate: rate(lengthscale) }, block)
            }
            Kernel::InverseMultiquadric { lengthscale } => {
                self.radial(arch, Power::<true> { rate: rate(lengthscale) }, block)
            }
            Kernel::Matern { lengthscale, nu } => self.radial(arch, Matern::new(lengthscale, nu), block),
            Kernel::Product { a, b } => arch.dispatch(Job(Product { a, beta: rate(b), separable: false }, block)),
            Kernel::SeparableProduct { a, b } => {
                arch.dispatch(Job(Product { a, beta: rate(b), separable: true }, block))
            }
        }
    }

    fn radial(&self, arch: Arch, profile: impl Profile, block: Block<'_, '_>) -> bool {
        match self.operator {
            Operator::First => arch.dispatch(Job(FirstOrder(profile), block)),
            Operator::Second => arch.dispatch(Job(SecondOrder(profile), block)),
        }
    }

    /// k₀(x, x) for each point.
    pub(crate) fn diagonal(&self, points: &Points) -> Result<Vec<f64>> {
        let mut diagonal = Vec::with_capacity(points.len());
        let mut tile = Matrix::zeros(GROUP, GROUP);
        for group in blocks(0..points.len(), GROUP) {
            self.fill((points, group.start), (points, group.start), tile.get_mut(..group.len(), ..group.len()))?;
            diagonal.extend((0..group.len()).map(|i| tile[(i, i)]));
        }
        if diagonal.iter().all(|&entry| entry > 1e-290) {
            Ok(diagonal)
        } else {
            Err(Error::overflow("The Stein kernel"))
        }
    }

    /// Writes the whole matrix, computing one triangle and mirroring it.
    pub(crate) fn fill_symmetric(&self, points: &Points, out: ViewMut<'_>, context: &Context) -> Result<()> {
        context.expect(out.nrows().pow(2) as f64 / 2.0 * Self::entry_flops(points.dimension()));
        Mirror { kernel: self, points, context }.diagonal_block(0, out)
    }

    /// The work for each entry of one triangle, in a product with so many `vectors`.
    pub(crate) fn product_flops(points: &Points, vectors: usize) -> f64 {
        Self::entry_flops(points.dimension()) + 4.0 * vectors as f64
    }

    /// K · `vectors`, evaluating each entry of one triangle once and storing none.
    pub(crate) fn multiply(&self, points: &Points, vectors: View<'_>, context: &Context) -> Result<Matrix> {
        let strips: Vec<_> = blocks(0..points.len(), TILE).collect();
        let entry_flops = Self::product_flops(points, vectors.ncols());
        // Each task takes every `tasks`th strip, so that all have the same share of the triangle.
        let tasks = strips.len().min(16);
        let task = |task: std::ops::Range<usize>| {
            let mut sum = Matrix::zeros(vectors.nrows(), vectors.ncols());
            let mut storage = Matrix::zeros(TILE, TILE);
            for (position, rows) in strips.iter().enumerate().skip(task.start).step_by(tasks) {
                for columns in &strips[..=position] {
                    let mut tile = storage.get_mut(..rows.len(), ..columns.len());
                    self.fill((points, rows.start), (points, columns.start), tile.rb_mut())?;
                    add_product(sum.get_mut(rows.clone(), ..), 1.0, tile.as_ref(), vectors.get(columns.clone(), ..));
                    if rows != columns {
                        let mirrored = tile.as_ref().transpose();
                        add_product(sum.get_mut(columns.clone(), ..), 1.0, mirrored, vectors.get(rows.clone(), ..));
                    }
                    context.advance((rows.len() * columns.len()) as f64 * entry_flops)?;
                }
            }
            Ok(sum)
        };
        map_reduce(0..tasks, 1, &task, &|left, right| left + right)
    }
}

struct Mirror<'a> {
    kernel: &'a SteinKernel,
    points: &'a Points,
    context: &'a Context,
}

impl Mirror<'_> {
    fn diagonal_block(&self, first: usize, mut out: ViewMut<'_>) -> Result<()> {
        let size = out.nrows();
        if size <= TILE {
            self.kernel.fill((self.points, first), (self.points, first), out.rb_mut())?;
            (0..size).for_each(|j| (0..j).for_each(|i| out[(i, j)] = out[(j, i)]));
            return Ok(());
        }
        let cut = (size / 2).next_multiple_of(GROUP);
        let (early, above, below, late) = out.split_at_mut(cut, cut);
        let ((a, b), c) = rayon::join(
            || rayon::join(|| self.diagonal_block(first, early), || self.diagonal_block(first + cut, late)),
            || self.block_and_image((first + cut, first), below, above.transpose_mut()),
        );
        a.and(b).and(c)
    }

    fn block_and_image(
        &self,
        (row, column): (usize, usize),
        mut block: ViewMut<'_>,
        mut image: ViewMut<'_>,
    ) -> Result<()> {
        let (rows, columns) = block.shape();
        if rows.max(columns) <= TILE {
            self.kernel.fill((self.points, row), (self.points, column), block.rb_mut())?;
            image.copy_from(block);
            return self.context.advance((rows * columns) as f64 * SteinKernel::entry_flops(self.points.dimension()));
        }
        let cut = (rows.max(columns) / 2).next_multiple_of(GROUP);
        let (halves, images, corner) = if rows >= columns {
            (block.split_at_row_mut(cut), image.split_at_row_mut(cut), (row + cut, column))
        } else {
            (block.split_at_col_mut(cut), image.split_at_col_mut(cut), (row, column + cut))
        };
        let (a, b) = rayon::join(
            || self.block_and_image((row, column), halves.0, images.0),
            || self.block_and_image(corner, halves.1, images.1),
        );
        a.and(b)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{product, random_matrix};
    use crate::simd::instruction_sets;

    fn points(len: usize) -> Points {
        Points::new(random_matrix(len, 3, 1).as_ref(), random_matrix(len, 3, 2).as_ref())
    }

    fn matrix(kernel: SteinKernel, points: &Points, arch: Arch) -> Matrix {
        let mut out = Matrix::zeros(points.len(), points.len());
        let block = Block { rows: points, first_row: 0, columns: points, first_column: 0, out: out.as_mut() };
        assert!(kernel.fill_with(arch, block));
        out
    }

    #[test]
    fn every_instruction_set_gives_the_scalar_result() {
        let lengthscale = 1.3;
        let a = 0.2;
        let b = 0.9;
        let points = points(37);
        let bases = [
            Kernel::Gaussian { lengthscale },
            Kernel::RationalQuadratic { lengthscale },
            Kernel::InverseMultiquadric { lengthscale },
            Kernel::Matern { lengthscale, nu: 3.5 },
            Kernel::Product { a, b },
            Kernel::SeparableProduct { a, b },
        ];
        let kernels = bases.map(|base| [Operator::First, Operator::Second].map(|op| SteinKernel::new(base, op)));
        for kernel in kernels.into_iter().flatten().flatten() {
            let scalar = matrix(kernel, &points, Arch::Scalar);
            for arch in instruction_sets() {
                assert!((matrix(kernel, &points, arch) - &scalar).norm_max() < 1e-14 * scalar.norm_max(), "{kernel}");
            }
        }
    }

    #[test]
    fn mirrored_and_matrix_free_forms_match_the_plain_matrix() {
        let kernel = SteinKernel::new(Kernel::Gaussian { lengthscale: 1.0 }, Operator::First).unwrap();
        let points = points(601);
        let vectors = random_matrix(601, 3, 3);
        let context = Context::default();
        let plain = matrix(kernel, &points, Arch::new());
        let mut mirrored = Matrix::zeros(601, 601);
        kernel.fill_symmetric(&points, mirrored.as_mut(), &context).unwrap();
        assert!((mirrored - &plain).norm_max() < 1e-13);
        let multiplied = kernel.multiply(&points, vectors.as_ref(), &context).unwrap();
        assert!((multiplied - product(plain.as_ref(), vectors.as_ref())).norm_max() < 1e-11);
    }
}
