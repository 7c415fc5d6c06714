#![doc = include_str!("../README.md")]
#![warn(missing_docs)]

mod auto;
mod check;
mod context;
mod controls;
mod data;
mod elimination;
mod error;
mod error_bar;
mod estimators;
mod evidence;
mod fit;
mod fresh;
mod kernel;
mod linalg;
mod posterior;
mod remote;
mod report;
mod simd;
mod sparse;
mod split;
mod stored;
mod streaming;
mod summary;
mod transitions;
mod transport;

pub use auto::{Auto, Candidate, Effort, Family, Survey, average};
pub use check::{Cause, Finding, ScoreCheck, check_scores};
pub use context::Context;
pub use controls::Degree;
pub use data::{Distinct, Inputs, Problem, RowMajor, Table};
pub use error::{Error, Result};
pub use error_bar::VarianceMethod;
pub use estimators::{
    Coefficients, ControlFunctionals, ErrorBars, KernelChoice, Objective, Series, Solver, Zvcv, mcse,
};
pub use evidence::LogDensities;
pub use fit::{Shrinkage, Splitting};
pub use fresh::Model;
pub use kernel::{Kernel, Operator, SteinKernel};
pub use posterior::{Posterior, Refined};
pub use report::{Diagnostic, Estimate, Notes, Warning};
pub use streaming::Accumulator;
pub use summary::Summary;
pub use {nalgebra, rayon};

/// What only the Python package calls. It is not a public interface, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::auto::{Cache, Learner, polynomial_residuals, whitened_points};
    pub use crate::controls::ProposalControl;
    pub use crate::data::workers::{Remote, Request};
    pub use crate::data::{Mapping, RowSelection};
    pub use crate::error_bar::UNSEEN_DRAWS;
    pub use crate::estimators::{Moves, VectorCf, admit_gram, stein_gram};
    pub use crate::evidence::log_marginal_likelihood;
    pub use crate::fit::fit_surrogate;
    pub use crate::fresh::{FreshDraws, Refinement, pareto_k, refine};
    pub use crate::linalg::{Matrix, TiledProduct, View, ViewMut, column_mut};
    pub use crate::remote::{Chunk, merge_sums, reduce_chunk};
    pub use crate::summary::{Moment, Quantity};
    pub use crate::transitions::{expected_move, solve_poisson};

    /// The model of `example_draws`, without its constant.
    pub struct ExampleModel;

    impl crate::Model for ExampleModel {
        fn evaluate(&self, points: &[f64], logs: &mut [f64], scores: Option<&mut [f64]>) -> crate::Result<()> {
            let rows = points.chunks(points.len() / logs.len());
            rows.zip(logs).for_each(|(point, log)| *log = -crate::simd::dot(point, point) / 2.0);
            scores.into_iter().flatten().zip(points).for_each(|(score, x)| *score = -x);
            Ok(())
        }
    }

    /// Seeded standard Gaussian draws, for the examples in the documentation.
    pub fn example_draws(rows: usize, columns: usize) -> nalgebra::DMatrix<f64> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut gaussian = || (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
        nalgebra::DMatrix::from_fn(rows, columns, |_, _| gaussian())
    }
}
