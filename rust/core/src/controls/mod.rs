//! Columns whose mean under the target is zero. To add a family, implement [`Controls`].

mod given;
mod kernel_columns;
mod polynomials;
mod proposals;
mod recipe;
mod strata;

pub(crate) use given::{Form, KnownMeans, OneStep};
pub(crate) use kernel_columns::KernelColumns;
pub use polynomials::Degree;
pub(crate) use polynomials::Polynomials;
pub use proposals::ProposalControl;
pub(crate) use proposals::Proposals;
pub(crate) use recipe::{Kind, Recipe};
pub(crate) use strata::{Cut, Gauge, Strata};

use crate::data::RowSelection;
use crate::error::Result;
use crate::linalg::{Matrix, View, ViewMut, add_product, with_scratch};

pub(crate) trait Controls: Sync {
    fn count(&self) -> usize;
    /// Writes one row of `out` for each of `rows`.
    fn fill(&self, rows: &RowSelection<'_>, out: ViewMut<'_>) -> Result<()>;
    /// Hands the same columns to `visit`, some at a time, with the index of their first.
    fn visit(&self, rows: &RowSelection<'_>, visit: &mut dyn FnMut(usize, View<'_>)) -> Result<()> {
        with_scratch(rows.len(), self.count(), |mut block| {
            self.fill(rows, block.as_mut()).map(|()| visit(0, block.as_ref()))
        })
    }
    /// The time that one row takes, in floating-point operations of a matrix product.
    fn row_flops(&self) -> f64 {
        10.0 * self.count() as f64
    }
    /// How another process can build these controls from draws and scores, if it can.
    fn recipe(&self) -> Option<Recipe> {
        None
    }
}

/// A column of ones, and then each part's controls. The first coefficient of a fit is therefore its estimate.
#[derive(Clone)]
pub(crate) struct Design<'a>(pub Vec<&'a dyn Controls>);

impl<'a> Design<'a> {
    /// This design, followed by `controls`.
    pub fn and(&self, controls: &'a dyn Controls) -> Self {
        Self([&self.0[..], &[controls]].concat())
    }

    pub fn width(&self) -> usize {
        1 + self.0.iter().map(|part| part.count()).sum::<usize>()
    }

    pub fn recipes(&self) -> Option<Vec<Recipe>> {
        self.0.iter().filter(|part| part.count() > 0).map(|part| part.recipe()).collect()
    }

    pub fn row_flops(&self) -> f64 {
        self.0.iter().map(|part| part.row_flops()).sum()
    }

    pub fn fill(&self, rows: &RowSelection<'_>, out: ViewMut<'_>) -> Result<()> {
        let (mut ones, mut rest) = out.split_at_col_mut(1);
        ones.fill(1.0);
        for part in self.0.iter().filter(|part| part.count() > 0) {
            let (own, later) = rest.split_at_col_mut(part.count());
            part.fill(rows, own)?;
            rest = later;
        }
        Ok(())
    }

    /// The design at `rows`, times each of `coefficients`. A short one uses the first columns.
    pub fn times(&self, rows: &RowSelection<'_>, coefficients: &[View<'_>]) -> Result<Vec<Matrix>> {
        let intercepts = |own: &View<'_>| Matrix::from_fn(rows.len(), own.ncols(), |_, j| own[(0, j)]);
        let mut products: Vec<Matrix> = coefficients.iter().map(intercepts).collect();
        let mut start = 1;
        for part in self.0.iter().filter(|part| part.count() > 0) {
            part.visit(rows, &mut |offset, columns| {
                let first = start + offset;
                for (product, own) in products.iter_mut().zip(coefficients).filter(|(_, own)| first < own.nrows()) {
                    let used = columns.ncols().min(own.nrows() - first);
                    add_product(product.as_mut(), 1.0, columns.get(.., ..used), own.subrows(first, used));
                }
            })?;
            start += part.count();
        }
        Ok(products)
    }

    pub fn read(&self, rows: &RowSelection<'_>) -> Result<Matrix> {
        let mut block = Matrix::zeros(rows.len(), self.width());
        self.fill(rows, block.as_mut())?;
        Ok(block)
    }
}
