//! The extension module `zerovar._core`: it converts arguments, releases the GIL and maps errors.

mod gradient_free;
mod numbers;
mod options;
mod reports;
mod runner;
mod tables;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use numpy::{PyArray1, PyArray2, PyArrayMethods};
    use pyo3::prelude::*;
    use pyo3::types::PyDict;
    use zerovar::internal::{self as core, Candidate, Context, Problem, Result, ViewMut};

    use crate::options::{CandidateSpec, KernelOptions, KernelSpec, ZvcvOptions, operator, variance_method};
    use crate::reports::{WarningTuple, estimate_to_dict, warning_to_tuple};
    use crate::runner::{Limits, to_python};
    use crate::tables::{Blocks, Data};

    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "Python's name for it")]
    const __version__: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    use crate::gradient_free::{control_variates, expected_moves, metropolis, poisson, solve_poisson};

    #[pymodule_export]
    use crate::numbers::parse_numbers;

    /// Checks the inputs and runs `work` on them, off the calling thread.
    fn solve<T: Send>(
        data: &Data<'_>,
        limits: &Limits<'_>,
        work: impl FnOnce(&Problem<'_>, &Context) -> Result<T> + Send,
    ) -> PyResult<T> {
        let tables = data.tables()?;
        limits.run(|context| work(&Problem::new(tables.inputs(), context)?, context))
    }

    fn candidates_of(specs: &[CandidateSpec]) -> Result<Vec<Candidate>> {
        specs.iter().map(CandidateSpec::build).collect()
    }

    #[pyfunction]
    fn zvcv<'py>(data: Data<'py>, options: ZvcvOptions, limits: Limits<'py>) -> PyResult<Bound<'py, PyDict>> {
        estimate_to_dict(
            limits.py(),
            solve(&data, &limits, |problem, context| options.build()?.estimate(problem, context))?,
        )
    }

    #[pyfunction]
    fn control_functionals<'py>(
        data: Data<'py>,
        options: KernelOptions,
        limits: Limits<'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        estimate_to_dict(
            limits.py(),
            solve(&data, &limits, |problem, context| options.build()?.estimate(problem, context))?,
        )
    }

    #[pyfunction]
    fn survey(data: Data<'_>, limits: Limits<'_>) -> PyResult<([usize; 4], Option<String>)> {
        let survey = solve(&data, &limits, core::survey)?;
        Ok(([survey.dimension, survey.distinct_draws, survey.highest_order, survey.modes], survey.score_fault))
    }

    #[pyfunction]
    fn pilot(data: Data<'_>, candidates: Vec<CandidateSpec>, draws: usize, limits: Limits<'_>) -> PyResult<Vec<f64>> {
        solve(&data, &limits, |problem, context| core::pilot(problem, &candidates_of(&candidates)?, draws, context))
    }

    #[pyfunction]
    fn average<'py>(
        data: Data<'py>,
        candidates: Vec<CandidateSpec>,
        limits: Limits<'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let estimate =
            solve(&data, &limits, |problem, context| core::average(problem, &candidates_of(&candidates)?, context))?;
        estimate_to_dict(limits.py(), estimate)
    }

    #[pyfunction]
    fn plain_average<'py>(
        data: Data<'py>,
        score_fault: Option<String>,
        limits: Limits<'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        estimate_to_dict(
            limits.py(),
            solve(&data, &limits, |problem, context| core::plain_average(problem, score_fault, context))?,
        )
    }

    type Findings = Vec<(&'static str, Vec<usize>)>;

    #[pyfunction]
    fn check_scores(data: Data<'_>, limits: Limits<'_>) -> PyResult<(Option<String>, Findings)> {
        let check = solve(&data, &limits, core::check_scores)?;
        Ok((
            check.message(),
            check.findings.into_iter().map(|finding| (finding.cause.name(), finding.coordinates)).collect(),
        ))
    }

    #[pyfunction]
    fn mcse(
        values: Blocks<'_>,
        chains: Vec<usize>,
        method: &str,
        limits: Limits<'_>,
    ) -> PyResult<(Vec<f64>, Vec<WarningTuple>)> {
        let table = values.table()?;
        let (errors, warnings) =
            limits.run(|context| core::mcse(&table, &chains, variance_method(method)?, context))?;
        Ok((errors, warnings.into_iter().map(warning_to_tuple).collect()))
    }

    #[pyfunction]
    fn stein_gram<'py>(
        draws: Blocks<'py>,
        scores: Blocks<'py>,
        chains: Vec<usize>,
        kernel: KernelSpec,
        stein_order: usize,
        limits: Limits<'py>,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let (draws, scores, len) = (draws.table()?, scores.table()?, chains.iter().sum());
        core::admit_gram(&draws, &limits.context()).map_err(to_python)?;
        // NumPy's allocator asks for huge pages, which makes filling the matrix much faster.
        let flat: Bound<'py, PyArray1<f64>> =
            limits.py().import("numpy")?.call_method1("empty", (len * len,))?.extract()?;
        let mut borrowed = flat.try_readwrite()?;
        let out = ViewMut::from_column_major_slice_mut(borrowed.as_slice_mut()?, len, len);
        limits.run(|context| {
            core::stein_gram((&draws, &scores, &chains), (kernel.build()?, operator(stein_order)?), out, context)
        })?;
        flat.reshape([len, len])
    }
}
