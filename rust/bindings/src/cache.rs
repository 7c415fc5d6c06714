//! The handle of prepared chains.

use pyo3::prelude::*;

use crate::inputs::{Data, solve};
use crate::runner::Limits;

/// What the core has learned of some draws. It recognises them by their contents, and holds no array.
#[pyclass(frozen, from_py_object)]
#[derive(Clone)]
pub struct Cache(pub zerovar::internal::Cache);

#[pymethods]
impl Cache {
    /// Empty, once `data` has proved usable.
    #[new]
    fn new(data: Data<'_>, limits: Limits<'_>) -> PyResult<Self> {
        solve(data, &limits, |_, _| Ok(Self(Default::default())))
    }
}
