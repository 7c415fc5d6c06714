//! The caller's arrays, read a block of rows at a time.

mod arrays;
mod distinct;
mod problem;
mod redundancy;
mod sample;
mod space;
mod summary;
mod table;
mod weights;
mod whitening;

pub use arrays::RowMajor;
pub use distinct::Distinct;
pub(crate) use problem::require_matching_shapes;
pub use problem::{Inputs, Problem};
pub(crate) use sample::{LEAST_DRAWS, Sample};
pub(crate) use space::{Frame, Space};
pub(crate) use summary::{Extent, Scan, Summary, describe_row};
pub(crate) use table::{Column, block_height, read};
pub use table::{Rows, Table};
pub(crate) use weights::evenness;
pub(crate) use whitening::covariance;
