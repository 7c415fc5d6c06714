//! Monte Carlo standard errors, from residuals that were summed over short batches as they streamed past.

mod batches;
mod jackknife;
mod long_run;
mod significance;
mod tally;

pub(crate) use batches::Batches;
pub(crate) use jackknife::jackknife;
pub(crate) use long_run::LongRun;
pub use long_run::VarianceMethod;
pub(crate) use significance::{chains_disagree, p_value};
pub(crate) use tally::{Powers, Tally};
