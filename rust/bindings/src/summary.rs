//! The functions of `zerovar._core` for what is not a mean.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use zerovar::internal::{Moment, Quantity};

use crate::inputs::{Data, solve};
use crate::options::{AutoOptions, unknown};
use crate::reports::{Report, estimate_to_dict};
use crate::runner::{Limits, to_python};

#[pyfunction]
pub fn summary<'py>(
    data: Data<'py>,
    probs: Vec<f64>,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    let py = limits.py();
    let found = solve(data, &limits, |problem, context| options.build()?.summary(problem, &probs, context))?;
    let report = PyDict::new(py);
    report.set_item("mean", estimate_to_dict(py, found.mean)?)?;
    report.set_item("sd", estimate_to_dict(py, found.sd)?)?;
    let quantiles = found.quantiles.into_iter().map(|quantile| estimate_to_dict(py, quantile));
    report.set_item("quantiles", quantiles.collect::<PyResult<Vec<_>>>()?)?;
    for (name, column) in [("ess_bulk", found.ess_bulk), ("ess_tail", found.ess_tail), ("r_hat", found.r_hat)] {
        report.set_item(name, column.into_pyarray(py))?;
    }
    Ok(report)
}

fn run<'py>(
    quantity: Quantity<'_>,
    data: Data<'py>,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    let found = solve(data, &limits, |problem, context| quantity.estimate(&options.build()?, problem, context))?;
    estimate_to_dict(limits.py(), found)
}

#[pyfunction]
pub fn moments<'py>(data: Data<'py>, moment: &str, options: AutoOptions, limits: Limits<'py>) -> PyResult<Report<'py>> {
    let moment = match moment {
        "variance" => Moment::Variance,
        "sd" => Moment::Sd,
        "covariance" => Moment::Covariance,
        "correlation" => Moment::Correlation,
        name => return unknown("moment", name).map_err(to_python),
    };
    run(Quantity::Moment(moment), data, options, limits)
}

#[pyfunction]
pub fn quantiles<'py>(
    data: Data<'py>,
    probs: Vec<f64>,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    run(Quantity::Quantiles(&probs), data, options, limits)
}

#[pyfunction]
pub fn densities<'py>(
    data: Data<'py>,
    at: Option<Vec<f64>>,
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    run(Quantity::Densities(at.as_deref()), data, options, limits)
}

#[pyfunction]
pub fn probabilities<'py>(
    data: Data<'py>,
    ends: [f64; 2],
    options: AutoOptions,
    limits: Limits<'py>,
) -> PyResult<Report<'py>> {
    run(Quantity::Probability(ends), data, options, limits)
}
