//! Markov transitions whose effect on a function is known exactly.

mod finite;
mod gaussian_metropolis;

pub use finite::solve_poisson;
pub use gaussian_metropolis::expected_move;
