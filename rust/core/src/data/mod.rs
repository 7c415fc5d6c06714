//! The caller's arrays, read a block of rows at a time.

mod distinct;
mod problem;
mod redundancy;
mod sample;
mod space;
mod summary;
mod table;
mod weights;
mod whitening;

pub(crate) use distinct::Distinct;
pub use problem::{Inputs, Problem};
pub(crate) use sample::Sample;
pub(crate) use space::Space;
pub(crate) use summary::{Summary, describe_row};
pub(crate) use table::{Column, block_height, read};
pub use table::{Rows, Table};
pub(crate) use whitening::covariance;
