//! Reasons not to trust control variates on these draws.

mod burn_in;
mod causes;
mod chains;
mod controls;
mod identities;
mod implied_law;
mod mixing;
mod modes;
mod rows;
mod scores;
mod tails;
mod valleys;

pub use causes::Cause;
pub(crate) use controls::uncentred_controls;
pub(crate) use mixing::PlainAverage;
pub(crate) use modes::separate_modes;
pub use scores::{Finding, ScoreCheck, check_scores};
pub(crate) use scores::{check_on, check_order, check_whitened, contradicted, draws_to_check};
pub(crate) use tails::highest_valid_order;
