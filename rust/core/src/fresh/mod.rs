//! Fresh draws from the map, weighted by the model: importance sampling for the tails that a sampler missed.
//!
//! A [proposal] is the map with a heavy-tailed [base] in place of its Gaussians. It is [adapted](adaptation) on pilot
//! draws, and its [quality] says how far the weights can be trusted. `docs/refine.md` describes the method.

mod adaptation;
mod base;
mod comparison;
mod consistency;
mod frontier;
mod model;
mod pareto;
mod proposal;
mod quality;
mod refinement;
#[cfg(test)]
mod tests;

pub(crate) use adaptation::Adaptation;
pub(crate) use base::Base;
pub(crate) use consistency::require_consistency;
pub use model::Model;
pub(crate) use model::{Evaluator, are_single};
pub use pareto::pareto_k;
pub(crate) use pareto::{Weights, median};
pub(crate) use proposal::{Keep, Weighed, fit_map, mapped, require_whole, wave_len};
pub(crate) use quality::Quality;
pub use refinement::{FreshDraws, Refinement, refine};
