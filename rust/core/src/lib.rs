//! The numerics of zerovar: control variates for Markov chain Monte Carlo.
//!
//! A method is a choice of *controls*, columns whose mean under the target is zero, and a rule that *fits* their
//! coefficients. Draws are read a block of rows at a time, and work runs in the current rayon pool.

mod check;
mod context;
mod controls;
mod data;
mod error;
mod error_bar;
mod fit;
mod kernel;
mod linalg;
mod methods;
mod report;
mod simd;
mod split;
mod transitions;

/// What the Python package calls. It is not a public interface, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::check::{Cause, Finding, ScoreCheck, check_scores};
    pub use crate::context::Context;
    pub use crate::controls::{Degree, ProposalControl};
    pub use crate::data::{Inputs, Problem, Rows, Table};
    pub use crate::error::{Error, Result};
    pub use crate::error_bar::VarianceMethod;
    pub use crate::fit::{Shrinkage, Splitting};
    pub use crate::kernel::{Kernel, Operator, SteinKernel};
    pub use crate::linalg::{ViewMut, column_mut};
    pub use crate::methods::*;
    pub use crate::report::{Diagnostic, Estimate, Notes, Warning};
    pub use crate::transitions::{expected_move, solve_poisson};
}
