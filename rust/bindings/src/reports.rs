//! The core's results as Python objects.

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use zerovar::internal::View;
use zerovar::{Diagnostic, Estimate, Notes, Warning};

pub type Report<'py> = Bound<'py, PyDict>;
pub type Vector<'py> = Bound<'py, PyArray1<f64>>;

/// The rows of `matrix`, one after another.
pub fn by_rows<'py>(py: Python<'py>, matrix: View<'_>) -> Vector<'py> {
    matrix.row_iter().flat_map(|row| row.iter().copied()).collect::<Vec<_>>().into_pyarray(py)
}

/// A dict with these keys.
#[derive(IntoPyObject)]
pub struct Doubt {
    about_scores: bool,
    message: String,
    integrands: Vec<usize>,
    subject: Option<usize>,
}

impl From<Warning> for Doubt {
    fn from(Warning { about_scores, message, integrands, subject, .. }: Warning) -> Self {
        Self { about_scores, message, integrands, subject }
    }
}

/// With the keys "diagnostics" and "warnings".
pub fn notes_to_dict(py: Python<'_>, notes: Notes) -> PyResult<Report<'_>> {
    let diagnostics = PyDict::new(py);
    for (name, value) in notes.diagnostics {
        match value {
            Diagnostic::Flag(value) => diagnostics.set_item(name, value),
            Diagnostic::Count(value) => diagnostics.set_item(name, value),
            Diagnostic::Number(value) => diagnostics.set_item(name, value),
            Diagnostic::Text(value) => diagnostics.set_item(name, value),
            Diagnostic::Indices(value) => diagnostics.set_item(name, value),
            Diagnostic::Numbers(value) => diagnostics.set_item(name, value.into_pyarray(py)),
            Diagnostic::Texts(value) => diagnostics.set_item(name, value),
            other => diagnostics.set_item(name, format!("{other:?}")),
        }?;
    }
    let report = PyDict::new(py);
    report.set_item("diagnostics", diagnostics)?;
    report.set_item("warnings", notes.warnings.into_iter().map(Doubt::from).collect::<Vec<_>>())?;
    Ok(report)
}

pub fn estimate_to_dict(py: Python<'_>, estimate: Estimate) -> PyResult<Report<'_>> {
    let batch_sums = estimate.relative_batch_sums();
    let report = notes_to_dict(py, estimate.notes)?;
    for (name, column) in [
        ("mean", estimate.mean),
        ("mcse", estimate.mcse),
        ("plain_mean", estimate.plain_mean),
        ("plain_mcse", estimate.plain_mcse),
        ("variance_reduction", estimate.variance_reduction),
        ("ess", estimate.ess),
    ] {
        report.set_item(name, column.into_pyarray(py))?;
    }
    report.set_item("batch_sums", batch_sums.into_pyarray(py))?;
    report.set_item("constant", estimate.constant)?;
    report.set_item("method", estimate.method)?;
    Ok(report)
}
