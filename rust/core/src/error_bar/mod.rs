//! Monte Carlo standard errors, from residuals that were summed over short batches as they streamed past.

mod batches;
mod jackknife;
mod long_run;
mod significance;
mod single;
mod tally;

pub(crate) use batches::Batches;
pub(crate) use jackknife::jackknife;
pub(crate) use long_run::LongRun;
pub use long_run::VarianceMethod;
pub(crate) use significance::{chains_disagree, p_value};
pub(crate) use single::{allow_for_second_opinion, variances};
pub(crate) use tally::Tally;
