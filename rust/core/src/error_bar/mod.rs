//! Monte Carlo standard errors, from residuals that were summed over short batches as they streamed past.

mod batches;
mod jackknife;
mod long_run;
mod shortfall;
mod significance;
mod smoothing;
mod tally;
mod variance;

pub(crate) use batches::Batches;
pub(crate) use jackknife::jackknife;
pub(crate) use long_run::LongRun;
pub use long_run::VarianceMethod;
pub(crate) use shortfall::shortfall;
pub(crate) use significance::{chains_disagree, p_value};
pub(crate) use smoothing::{Contrast, HALF_JUMP, KERNEL, LEAST_WINDOW_DRAWS, Rung, SmoothingBias};
pub(crate) use tally::{Powers, Tally};
pub use variance::UNSEEN_DRAWS;
pub(crate) use variance::{DOUBTFUL, RARE_BLOCKS, UNREACHED_SPREADS, UNSEEN_EVENTS, Uncertainty, Variance};
