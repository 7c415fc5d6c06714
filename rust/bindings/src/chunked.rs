//! Tables whose chunks Dask's workers hold, and what those workers run.

use std::sync::Arc;

use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use zerovar::internal::{self as core, Chunk, Remote, Request, RowSelection, ViewMut};
use zerovar::{Result, Table};

use crate::inputs::{Numbers, slice_of};
use crate::runner::{Caller, Limits, to_python};
use crate::tables::Blocks;

/// `zerovar._input.chunked.ChunkedTable`
pub struct Chunked {
    shape: (usize, usize),
    object: Arc<Py<PyAny>>,
}

impl FromPyObject<'_, '_> for Chunked {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(Self { shape: object.getattr("shape")?.extract()?, object: Arc::new(object.to_owned().unbind()) })
    }
}

pub struct ChunkedTable<'a> {
    pub chunked: &'a Chunked,
    pub caller: Caller,
}

impl ChunkedTable<'_> {
    fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T> + Send + 'static,
    ) -> Result<T> {
        let object = self.chunked.object.clone();
        self.caller.ask(move |py| call(object.bind(py)))
    }
}

impl Table for ChunkedTable<'_> {
    fn shape(&self) -> (usize, usize) {
        self.chunked.shape
    }

    fn copy(&self, rows: &RowSelection<'_>, first_column: usize, mut out: ViewMut<'_>) {
        let rows: Vec<i64> = (0..rows.len()).map(|i| rows.get(i) as i64).collect();
        let fetched = self.ask(|table| {
            let block: PyReadonlyArray2<'_, f64> =
                table.call_method1("fetch", (rows.into_pyarray(table.py()),))?.extract()?;
            Ok(block.as_array().to_owned())
        });
        // After a failure the work is being cancelled, and what it reads no longer matters.
        let Ok(block) = fetched else { return };
        for j in 0..out.ncols() {
            out.as_mut()
                .col_mut(j)
                .iter_mut()
                .zip(block.column(first_column + j))
                .for_each(|(out, entry)| *out = *entry);
        }
    }

    fn remote(&self) -> Option<&dyn Remote> {
        Some(self)
    }
}

impl Remote for ChunkedTable<'_> {
    fn expect(&self, rows: &[usize]) {
        let rows: Vec<i64> = rows.iter().map(|&row| row as i64).collect();
        drop(self.ask(|table| table.call_method1("expect", (rows.into_pyarray(table.py()),)).map(drop)));
    }

    fn announce(&self, request: Request) {
        let arguments = arguments_of(&request);
        drop(self.ask(|table| table.call_method1("announce", arguments).map(drop)));
    }

    fn reduce(&self, request: Request) -> Result<Vec<u8>> {
        let arguments = arguments_of(&request);
        self.ask(|table| table.call_method1("reduce", arguments)?.extract())
    }
}

/// The fields of `zerovar._input.passes.Job`.
fn arguments_of(request: &Request) -> (Vec<u8>, usize, usize, bool, bool) {
    (request.job(), request.rows.start, request.rows.end, request.needs_points, request.needs_log_weights)
}

#[pyfunction]
pub fn reduce_chunk(
    job: &[u8],
    first_row: usize,
    values: Blocks<'_>,
    points: Option<(Blocks<'_>, Blocks<'_>)>,
    log_weights: Numbers<'_>,
    limits: Limits<'_>,
) -> PyResult<Vec<u8>> {
    let tables = points.as_ref().map(|(draws, scores)| PyResult::Ok((draws.table()?, scores.table()?))).transpose()?;
    let points = tables.as_ref().map(|(draws, scores)| (draws as &dyn Table, scores as &dyn Table));
    let chunk = Chunk { first_row, values: &values.table()?, points, log_weights: slice_of(&log_weights)? };
    limits.run(|context| core::reduce_chunk(job, chunk, context))
}

#[pyfunction]
pub fn merge_sums(py: Python<'_>, parts: Vec<PyBackedBytes>) -> PyResult<Vec<u8>> {
    py.detach(|| core::merge_sums(&parts.iter().map(|part| &part[..]).collect::<Vec<_>>())).map_err(to_python)
}
