//! The estimators: controls, a rule for their coefficients, and the checks around them.

mod average;
mod candidates;
mod combination;
mod control_functionals;
mod kernel_solvers;
mod linear;
mod metropolis;
mod plain;
mod reporting;
mod stein_gram;
mod zvcv;

pub use average::{Survey, average, pilot, plain_average, survey};
pub use candidates::{Candidate, Family};
pub use control_functionals::{ControlFunctionals, KernelChoice, Solver};
pub use linear::{Coefficients, Objective, Series};
pub use metropolis::Moves;
pub use plain::mcse;
pub use stein_gram::{admit_gram, stein_gram};
pub use zvcv::Zvcv;
