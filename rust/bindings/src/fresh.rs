//! The functions of `zerovar._core` that take a model.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use zerovar::internal::{self, FreshDraws, Refinement};
use zerovar::{Error, LogDensities, Model, Problem, Result};

use crate::cache::Cache;
use crate::inputs::{Data, solve_with_caller};
use crate::options::AutoOptions;
use crate::reports::{Report, by_rows, estimate_to_dict, notes_to_dict};
use crate::runner::{Caller, Limits};

/// `zerovar._derived.evaluation.Evaluation`
#[derive(FromPyObject)]
pub struct Evaluation {
    /// From flat points, and whether scores are wanted, to the log densities and the flat scores.
    evaluate: Py<PyAny>,
    has_scores: bool,
    evaluations: Option<usize>,
}

/// A model that is called on the caller's own thread.
struct InPython {
    evaluate: Arc<Py<PyAny>>,
    has_scores: bool,
    caller: Caller,
}

impl Evaluation {
    fn through(self, caller: &Caller) -> (InPython, Option<usize>) {
        let Self { evaluate, has_scores, evaluations } = self;
        (InPython { evaluate: Arc::new(evaluate), has_scores, caller: caller.clone() }, evaluations)
    }
}

impl Model for InPython {
    fn evaluate(&self, points: &[f64], log_densities: &mut [f64], scores: Option<&mut [f64]>) -> Result<()> {
        let (evaluate, points, with_scores) = (self.evaluate.clone(), points.to_vec(), scores.is_some());
        let found = self.caller.ask(move |py| {
            let pair = evaluate.bind(py).call1((points.into_pyarray(py), with_scores))?;
            let (logs, scores): (PyReadonlyArray1<'_, f64>, PyReadonlyArray1<'_, f64>) = pair.extract()?;
            Ok([logs.to_vec()?, scores.to_vec()?])
        })?;
        for (out, found) in [log_densities, scores.unwrap_or_default()].into_iter().zip(found) {
            if out.len() != found.len() {
                return Err(Error::Input(
                    "`model` gave the wrong number of entries. Give one row for each point.".into(),
                ));
            }
            out.copy_from_slice(&found);
        }
        Ok(())
    }

    fn has_scores(&self) -> bool {
        self.has_scores
    }
}

#[pyfunction]
pub fn refine<'py>(
    data: Data<'py>,
    model: Evaluation,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    let py = limits.py();
    let Refinement { fresh, notes } = solve_with_caller(&data, &limits, |inputs, caller, context| {
        let (model, evaluations) = model.through(caller);
        internal::refine(&options.build()?, inputs, &model, evaluations, context)
    })?;
    let report = notes_to_dict(py, notes)?;
    report.set_item("fresh", fresh.map(|fresh| fresh_to_dict(py, fresh)).transpose()?)?;
    Ok(report)
}

fn fresh_to_dict(py: Python<'_>, fresh: FreshDraws) -> PyResult<Report<'_>> {
    let FreshDraws { draws, scores, log_weights, mapped_draws, mapped_scores, mapping, cache } = fresh;
    let report = PyDict::new(py);
    for (name, table) in
        [("draws", draws), ("scores", scores), ("mapped_draws", mapped_draws), ("mapped_scores", mapped_scores)]
    {
        report.set_item(name, by_rows(py, table.as_ref()))?;
    }
    report.set_item("log_weights", log_weights.into_pyarray(py))?;
    report.set_item("shared", mapping.shared)?;
    report.set_item("unreached", mapping.unreached)?;
    report.set_item("may_have_modes", mapping.may_have_modes)?;
    report.set_item("cache", Cache(cache))?;
    Ok(report)
}

#[derive(FromPyObject)]
pub enum Source<'py> {
    Stored(PyReadonlyArray1<'py, f64>),
    Model(Evaluation),
}

#[pyfunction]
pub fn log_marginal_likelihood<'py>(
    data: Data<'py>,
    source: Source<'py>,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    let (stored, model) = match source {
        Source::Stored(logs) => (logs.to_vec()?, None),
        Source::Model(model) => (Vec::new(), Some(model)),
    };
    let found = solve_with_caller(&data, &limits, |inputs, caller, context| {
        let model = model.map(|model| model.through(caller));
        let source =
            model.as_ref().map_or(LogDensities::Stored(&stored), |(model, most)| LogDensities::Model(model, *most));
        internal::log_marginal_likelihood(&options.build()?, &Problem::new(inputs, context)?, source, context)
    })?;
    estimate_to_dict(limits.py(), found)
}

#[pyfunction]
pub fn pareto_k(log_weights: PyReadonlyArray1<'_, f64>) -> PyResult<f64> {
    Ok(internal::pareto_k(log_weights.as_slice()?))
}
