//! The caller's arrays, read a block of rows at a time.

mod arrays;
mod column_summary;
mod distinct;
mod extents;
mod fingerprint;
mod heavy_tails;
mod made;
mod ordered;
mod owned;
mod problem;
mod redundancy;
mod sample;
mod space;
mod table;
pub(crate) mod thinning;
mod warp;
mod weights;
mod whitening;
pub(crate) mod workers;

pub use arrays::RowMajor;
pub(crate) use column_summary::{ColumnSummary, describe_row};
pub use distinct::Distinct;
pub(crate) use extents::Scan;
pub(crate) use heavy_tails::heavy_tail;
pub(crate) use made::{Derivation, Made, Pair};
pub(crate) use ordered::{Ordered, Ranking, Side};
pub(crate) use owned::{OwnedInputs, copy_rows};
pub(crate) use problem::require_matching_shapes;
pub use problem::{Inputs, Mapping, Problem};
pub(crate) use sample::{LEAST_DRAWS, Sample};
pub(crate) use space::{Frame, Space, Warps};
pub use table::{RowSelection, Table};
pub(crate) use table::{SingleColumn, block_height, read, read_columns};
pub(crate) use warp::{NormalLine, Warp};
pub(crate) use weights::{LogWeights, WeightsByBatch, evenness, exponentials};
pub(crate) use whitening::{centre_and_spread, covariance};
