//! Passes over draws that other processes hold in chunks.
//!
//! The estimators run as they do in memory. Where one would read every row, it sends a job to the workers instead,
//! who reduce each chunk to sums that merge in any grouping. Only subsamples of a bounded size are fetched.

mod worker;

use std::ops::Range;

use serde::{Deserialize, Serialize};
pub use worker::{Chunk, merge_sums, reduce_chunk};

use crate::controls::Recipe;
use crate::data::{ColumnSummary, Extents, Formulas, Scan, WeightSums};
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::fit::{FoldFits, NormalEquations};
use crate::linalg::Orthogonaliser;
use crate::stored::{Stored, decode, encode};

const MISMATCH: &str = "A worker has another version of zerovar than the client. Install the same one everywhere.";

/// The workers that hold a table.
pub trait Remote: Sync {
    /// Says that these increasing rows, of this table or of those beside it, may soon be read a block at a time.
    fn expect(&self, rows: &[usize]);
    /// Says that this request will be made, so that it can share the next pass over this table or those beside it.
    fn announce(&self, request: Request);
    /// Calls [`reduce_chunk`] on each chunk of the request's rows, and [`merge_sums`] on the results.
    fn reduce(&self, request: Request) -> Result<Vec<u8>>;
}

/// Some sums over a table.
pub struct Request {
    job: Job,
    /// The rows to compute them on.
    pub rows: Range<usize>,
    /// Whether each chunk needs the logarithms of its weights.
    pub needs_log_weights: bool,
}

impl Request {
    /// What to compute, for [`reduce_chunk`].
    pub fn job(&self) -> Vec<u8> {
        [version(), encode(&self.job)].concat()
    }

    /// Whether the job reads the draws and the scores too.
    pub fn needs_points(&self) -> bool {
        matches!(self.job.sums, Sums::Equations { .. } | Sums::Residuals { .. })
    }

    /// The same request, of the table with these further columns.
    pub(crate) fn with_made(mut self, formulas: Formulas) -> Self {
        self.job.made = Some(formulas);
        self
    }
}

fn version() -> Vec<u8> {
    // The number after the version changes with the layout of the jobs.
    encode(&concat!(env!("CARGO_PKG_VERSION"), "/2"))
}

#[derive(Serialize, Deserialize)]
struct Job {
    made: Option<Formulas>,
    summaries: Vec<ColumnSummary>,
    /// What is taken from the logarithm of each weight.
    shift: Option<f64>,
    sums: Sums,
}

#[derive(Serialize, Deserialize)]
enum Sums {
    Extents(Scan),
    Weights { edges: Vec<usize>, chains: Vec<usize> },
    Powers { edges: Vec<usize>, squared: bool },
    Equations { recipes: Vec<Recipe>, mapping: Option<Orthogonaliser>, folds: Vec<Range<usize>> },
    Residuals { recipes: Vec<Recipe>, edges: Vec<usize>, folds: Vec<(Range<usize>, Vec<Stored>)> },
}

/// The fields that a job does not fill stay empty.
#[derive(Default, Serialize, Deserialize)]
struct Partial {
    extents: Extents,
    tallies: Vec<Tally>,
    /// Those of each fold that was touched, in order, with its index.
    equations: Vec<(usize, NormalEquations)>,
    /// Likewise for each batch.
    weight_sums: Vec<(usize, WeightSums)>,
}

/// Sums that have yet to be computed.
#[must_use]
pub(crate) struct Order<'a, T> {
    remote: &'a dyn Remote,
    request: Request,
    unpack: fn(Partial) -> T,
}

impl<T> Order<'_, T> {
    /// Lets them ride along with the next pass, so that the same order later needs none.
    pub fn announce(self) {
        self.remote.announce(self.request);
    }

    pub fn run(self) -> Result<T> {
        decode(&self.remote.reduce(self.request)?, MISMATCH).map(self.unpack)
    }
}

/// The client's side.
pub(crate) struct Workers<'a> {
    pub remote: &'a dyn Remote,
    pub summaries: &'a [ColumnSummary],
    /// What is taken from the logarithm of each weight, if there are weights.
    pub shift: Option<f64>,
}

impl<'a> Workers<'a> {
    /// For a table that has no summaries yet.
    pub fn of(remote: &'a dyn Remote) -> Self {
        Self { remote, summaries: &[], shift: None }
    }

    /// Between each two `edges`, for a table of logarithms.
    pub fn weight_sums(&self, edges: &[usize], chains: &[usize]) -> Order<'a, Vec<WeightSums>> {
        let sums = Sums::Weights { edges: edges.into(), chains: chains.into() };
        self.order(sums, 0..edges[edges.len() - 1], |sums| sums.weight_sums.into_iter().map(|(_, own)| own).collect())
    }

    /// The weights need not be normalised yet, so this can share the pass that does that.
    pub fn extents(&self, scan: Scan, len: usize, is_weighted: bool) -> Order<'a, Extents> {
        let mut order = self.order(Sums::Extents(scan), 0..len, |sums| sums.extents);
        order.request.needs_log_weights = is_weighted;
        order
    }

    pub fn powers(&self, batches: &Batches, squared: bool) -> Order<'a, Tally> {
        let sums = Sums::Powers { edges: batches.edges.clone(), squared };
        self.order(sums, 0..batches.draws(), |mut sums| sums.tallies.swap_remove(0))
    }

    /// `folds` are consecutive.
    pub fn equations(
        &self,
        (recipes, mapping): (Vec<Recipe>, Option<&Orthogonaliser>),
        folds: &[Range<usize>],
    ) -> Order<'a, Vec<NormalEquations>> {
        let sums = Sums::Equations { recipes, mapping: mapping.cloned(), folds: folds.into() };
        let rows = folds[0].start..folds[folds.len() - 1].end;
        self.order(sums, rows, |sums| sums.equations.into_iter().map(|(_, own)| own).collect())
    }

    /// `folds` are consecutive.
    pub fn residuals(&self, batches: &Batches, recipes: Vec<Recipe>, folds: &[FoldFits]) -> Order<'a, Vec<Tally>> {
        let rows = folds[0].draws.start..folds[folds.len() - 1].draws.end;
        let stored = |fold: &FoldFits| (fold.draws.clone(), fold.coefficients.iter().cloned().map(Stored).collect());
        let folds = folds.iter().map(stored).collect();
        self.order(Sums::Residuals { recipes, edges: batches.edges.clone(), folds }, rows, |sums| sums.tallies)
    }

    fn order<T>(&self, sums: Sums, rows: Range<usize>, unpack: fn(Partial) -> T) -> Order<'a, T> {
        let job = Job { made: None, summaries: self.summaries.into(), shift: self.shift, sums };
        Order { remote: self.remote, request: Request { job, rows, needs_log_weights: self.shift.is_some() }, unpack }
    }
}
