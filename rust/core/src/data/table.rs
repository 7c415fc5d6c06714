//! Read access to a table of numbers, however it is stored.

use std::ops::Range;

use super::workers::Remote;
use crate::linalg::{Matrix, ViewMut, column_mut};

/// Some rows of a table, in increasing order.
#[derive(Debug, Clone)]
pub enum RowSelection<'a> {
    /// Consecutive rows.
    Run(Range<usize>),
    /// Any rows.
    Listed(&'a [usize]),
}

impl RowSelection<'_> {
    #[allow(missing_docs, clippy::len_without_is_empty, reason = "not a public interface")]
    pub fn len(&self) -> usize {
        match self {
            Self::Run(range) => range.len(),
            Self::Listed(rows) => rows.len(),
        }
    }

    /// The row at `position`.
    pub fn get(&self, position: usize) -> usize {
        match self {
            Self::Run(range) => range.start + position,
            Self::Listed(rows) => rows[position],
        }
    }
}

/// Borrowed numbers with one row for each draw, and the chains one after another.
///
/// Pass a [`RowMajor`](crate::RowMajor) slice, or any nalgebra matrix, vector or view of `f64`. The trait is not for
/// other crates to implement.
pub trait Table: Sync {
    /// The number of rows and of columns.
    #[doc(hidden)]
    fn shape(&self) -> (usize, usize);
    /// Copies `rows`, from `first_column` on, to `out`. That is column-major, and says how many columns are wanted.
    #[doc(hidden)]
    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, out: ViewMut<'_>);
    /// The workers that hold the rows, if this process does not.
    #[doc(hidden)]
    fn remote(&self) -> Option<&dyn Remote> {
        None
    }
}

#[doc(hidden)]
impl Table for Matrix {
    fn shape(&self) -> (usize, usize) {
        (self.nrows(), self.ncols())
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, mut out: ViewMut<'_>) {
        for j in 0..out.ncols() {
            let column = self.col_as_slice(first_column + j);
            let out = column_mut(out.as_mut(), j);
            match rows {
                RowSelection::Run(run) => out.copy_from_slice(&column[run.clone()]),
                RowSelection::Listed(rows) => out.iter_mut().zip(*rows).for_each(|(entry, &row)| *entry = column[row]),
            }
        }
    }
}

/// One column of a table.
pub(crate) struct SingleColumn<'a>(pub &'a dyn Table, pub usize);

impl Table for SingleColumn<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.0.shape().0, 1)
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, out: ViewMut<'_>) {
        self.0.copy(rows, self.1 + first_column, out);
    }
}

pub(crate) fn read(table: &dyn Table, rows: &RowSelection<'_>) -> Matrix {
    let mut block = Matrix::zeros(rows.len(), table.shape().1);
    table.copy(rows, 0, block.as_mut());
    block
}

/// These increasing `columns`.
pub(crate) fn read_columns(table: &dyn Table, rows: &RowSelection<'_>, columns: &[usize]) -> Matrix {
    // So many rows of a table that is stored by rows stay in the cache while their columns are copied.
    const HEIGHT: usize = 256;
    let mut block = Matrix::zeros(rows.len(), columns.len());
    for positions in
        crate::split::blocks(0..rows.len(), if table.remote().is_some() { rows.len().max(1) } else { HEIGHT })
    {
        let some = match rows {
            RowSelection::Run(run) => RowSelection::Run(run.start + positions.start..run.start + positions.end),
            RowSelection::Listed(listed) => RowSelection::Listed(&listed[positions.clone()]),
        };
        let mut filled = 0;
        for run in columns.chunk_by(|column, next| column + 1 == *next) {
            table.copy(&some, run[0], block.get_mut(positions.clone(), filled..filled + run.len()));
            filled += run.len();
        }
    }
    block
}

/// Rows in a block of this many columns: enough for a fast matrix product, and a few megabytes at most.
pub(crate) fn block_height(columns: usize) -> usize {
    // A power of two would put every column of a block in the same cache sets.
    match columns {
        ..200 => 248,
        200..2100 => 504,
        _ => ((1 << 20) / columns / 16 * 16) + 8,
    }
}
