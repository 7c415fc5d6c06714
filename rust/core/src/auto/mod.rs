//! The default estimator: families of control variates compete, and are averaged by how well they predict.

mod average;
mod blocks;
mod cache;
mod candidates;
mod choices;
mod combination;
mod contest;
mod estimate;
mod factorisations;
mod families;
mod finalists;
mod fitting;
mod geometry;
mod groups;
mod learners;
mod options;
mod prepared;
mod probes;
mod settings;
mod spare_time;
mod standings;
mod subsample;
mod survey;
mod turn;

pub use average::average;
pub use cache::Cache;
pub use candidates::{Candidate, Family};
pub(crate) use families::AMPLE_GAIN;
pub use learners::{Learner, polynomial_residuals, whitened_points};
pub use options::Auto;
pub(crate) use prepared::Prepared;
pub use settings::Effort;
pub(crate) use subsample::{Subsample, Unreliable};
pub use survey::Survey;
