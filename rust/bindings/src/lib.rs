//! The extension module `zerovar._core`: it converts arguments, releases the GIL and maps errors.

mod cache;
mod chunked;
mod delimited;
mod fresh;
mod gradient_free;
mod inputs;
mod numbers;
mod options;
mod reports;
mod runner;
mod stein;
mod streaming;
mod summary;
mod tables;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    #[pymodule_export]
    #[allow(non_upper_case_globals, reason = "Python's name for it")]
    const __version__: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    const UNSEEN_DRAWS: f64 = zerovar::internal::UNSEEN_DRAWS;

    #[pymodule_export]
    use crate::cache::Cache;
    #[pymodule_export]
    use crate::chunked::{merge_sums, reduce_chunk};
    #[pymodule_export]
    use crate::fresh::{log_marginal_likelihood, pareto_k, refine};
    #[pymodule_export]
    use crate::gradient_free::{control_variates, expected_moves, mcse, metropolis, poisson, solve_poisson};
    #[pymodule_export]
    use crate::numbers::parse_numbers;
    #[pymodule_export]
    use crate::stein::{
        Learner, average_with_network, check_scores, control_functionals, estimate, fit_surrogate, learner,
        polynomial_residuals, stein_gram, vector_cf, whitened_points, zvcv,
    };
    #[pymodule_export]
    use crate::streaming::Stream;
    #[pymodule_export]
    use crate::summary::{densities, moments, probabilities, quantiles, summary};
}
