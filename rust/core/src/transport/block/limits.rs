//! How large a block may be, for the effort that was asked and the memory that is free.

use super::growth::LEAST_ROOM;
use super::search::{DRAWS, FEWEST_PROBES, PROBES};
use crate::context::Context;
use crate::transport::Points;

/// The most effects that may be densely tied, at the usual effort. Each draw costs half of their number's cube.
const HUBS: f64 = 600.0;
/// The most columns in a probe's regression. A trial costs their cube.
const COLUMNS: f64 = 600.0;
/// The strands plan to leave this share of the budget free.
const FREE_SHARE: f64 = 1.0 / 3.0;
/// The numbers that each coordinate takes for each draw: the mapped points, and the variables of the rival map.
const COPIES: f64 = 4.0;
/// The same for each draw of the search: its points, its three matrices, and the products of local scales.
const SEARCH_COPIES: f64 = 9.0;
/// A trial holds a probe's design, a basis of it, and its Gram matrix.
const TRIAL_COPIES: f64 = 3.0;
/// The most numbers that a block's loadings take, at the usual effort. Each value reads all of them three times.
const LOADINGS: f64 = 2e7;
/// With fewer draws a block cannot be told from noise. It takes a scale and an effect.
const LEAST_DRAWS: usize = 200;
const LEAST_DIMENSION: usize = 2;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub hubs: usize,
    pub columns: usize,
    /// The numbers that may be kept for each draw.
    pub kept: f64,
}

impl Limits {
    /// `None` if there is no room for a search. `size` is a multiple of the usual effort.
    pub fn new(points: &Points, size: f64, context: &Context) -> Option<Self> {
        let (len, dimension) = (points.log_jacobians.len(), points.draws.len());
        let (all, searched) = (len as f64, len.min(DRAWS) as f64);
        let room = FREE_SHARE * context.capacity() - dimension as f64 * (COPIES * all + SEARCH_COPIES * searched);
        let columns = (COLUMNS * size.sqrt()).min(room / (TRIAL_COPIES * PROBES as f64 * searched));
        // A large dense block has few probes, but may need all draws for them.
        let each_hub = (SEARCH_COPIES + TRIAL_COPIES * (FEWEST_PROBES * LEAST_ROOM) as f64) * all;
        let hubs = (HUBS * size.cbrt()).min(room / each_hub);
        let has_room = len >= LEAST_DRAWS && dimension >= LEAST_DIMENSION && hubs >= LEAST_DIMENSION as f64;
        let kept = (LOADINGS * size).min(room) / all;
        has_room.then_some(Self { hubs: hubs as usize, columns: columns as usize, kept })
    }

    /// Whether a factor with so many `entries`, that takes so much `work`, is no dearer than that of the most hubs.
    pub fn allow(self, entries: usize, work: f64) -> bool {
        let hubs = self.hubs as f64;
        work <= hubs.powi(3) / 5.0 + entries as f64
    }
}
