//! Sums over draws that other processes hold in chunks.
//!
//! The estimators run as they do in memory. Where one would read every row, it sends a [`Reduction`] to the workers
//! instead, who reduce each chunk to sums that merge in any grouping. Only subsamples of a bounded size are fetched.

use std::marker::PhantomData;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::column_summary::ColumnSummary;
use super::made::Derivations;
use super::sample::Sample;
use super::table::Table;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::stored::{decode, encode};

pub(crate) const MISMATCH: &str =
    "A worker has another version of zerovar than the client. Install the same one everywhere.";

/// The workers that hold a table.
pub trait Remote: Sync {
    /// Says that these increasing rows, of this table or of those beside it, may soon be read a block at a time.
    fn expect(&self, rows: &[usize]);
    /// Says that this request will be made, so that it can share the next pass over this table or those beside it.
    fn announce(&self, request: Request);
    /// Calls `reduce_chunk` on each chunk of the request's rows, and `merge_sums` on the results.
    fn reduce(&self, request: Request) -> Result<Vec<u8>>;
}

/// Sums that a worker can compute on its own chunk. Each kind is listed in `remote.rs`.
pub(crate) trait Reduction: Serialize + DeserializeOwned {
    const NAME: &'static str;
    /// Whether it reads the draws and the scores too.
    const NEEDS_POINTS: bool = false;
    type Sums: Serialize + DeserializeOwned;

    fn of_chunk(self, chunk: &HeldRows<'_>, context: &Context) -> Result<Self::Sums>;
    /// Of two consecutive runs of rows.
    fn merged(early: Self::Sums, late: Self::Sums) -> Self::Sums;
}

/// A chunk, as a [`Reduction`] sees it.
pub(crate) struct HeldRows<'a> {
    /// Where it starts among all rows.
    pub first_row: usize,
    pub sample: Sample<'a>,
    pub draws: &'a dyn Table,
    pub scores: &'a dyn Table,
    /// As the caller gave them.
    pub log_weights: Option<&'a [f64]>,
}

impl HeldRows<'_> {
    /// The position of a `row`. One outside the chunk moves to its end, so folds and batches keep their numbers.
    pub fn position(&self, row: usize) -> usize {
        row.saturating_sub(self.first_row).min(self.sample.len())
    }

    pub fn positions(&self, rows: &Range<usize>) -> Range<usize> {
        self.position(rows.start)..self.position(rows.end)
    }
}

/// Appends numbered sums to `early` ones. One that straddles two chunks is in both lists, and is joined.
pub(crate) fn appended<T>(mut early: Vec<(usize, T)>, late: Vec<(usize, T)>, join: fn(&mut T, T)) -> Vec<(usize, T)> {
    for (index, part) in late {
        match early.last_mut() {
            Some((last, own)) if *last == index => join(own, part),
            _ => early.push((index, part)),
        }
    }
    early
}

/// A [`Reduction`] or its sums, for those who do not know the type.
#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub name: String,
    bytes: Vec<u8>,
}

impl Envelope {
    pub fn new(name: &str, contents: &impl Serialize) -> Self {
        Self { name: name.into(), bytes: encode(contents) }
    }

    pub fn open<T: DeserializeOwned>(&self) -> Result<T> {
        decode(&self.bytes, MISMATCH)
    }
}

/// All that a worker needs beside its chunk.
#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub made: Option<Derivations>,
    pub summaries: Vec<ColumnSummary>,
    /// What is taken from the logarithm of each weight.
    pub shift: Option<f64>,
    pub reduction: Envelope,
}

impl Job {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        decode(bytes.strip_prefix(&version()[..]).ok_or_else(|| Error::Input(MISMATCH.into()))?, MISMATCH)
    }
}

fn version() -> Vec<u8> {
    // The number after the version changes with the layout of the jobs.
    encode(&concat!(env!("CARGO_PKG_VERSION"), "/3"))
}

/// Some sums over a table.
pub struct Request {
    job: Job,
    /// The rows to compute them on.
    pub rows: Range<usize>,
    /// Whether each chunk needs the logarithms of its weights.
    pub needs_log_weights: bool,
    /// Whether it needs its draws and scores too.
    pub needs_points: bool,
}

impl Request {
    /// What to compute, for `reduce_chunk`.
    pub fn job(&self) -> Vec<u8> {
        [version(), encode(&self.job)].concat()
    }

    /// The same request, of the table with these further columns.
    pub(crate) fn with_made(mut self, derivations: Derivations) -> Self {
        self.job.made = Some(derivations);
        self
    }
}

/// Sums that have yet to be computed.
#[must_use]
pub(crate) struct Order<'a, R> {
    remote: &'a dyn Remote,
    pub request: Request,
    kind: PhantomData<R>,
}

impl<R: Reduction> Order<'_, R> {
    /// Lets them ride along with the next pass, so that the same order later needs none.
    pub fn announce(self) {
        self.remote.announce(self.request);
    }

    pub fn run(self) -> Result<R::Sums> {
        decode::<Envelope>(&self.remote.reduce(self.request)?, MISMATCH)?.open()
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

    pub fn order<R: Reduction>(&self, reduction: &R, rows: Range<usize>) -> Order<'a, R> {
        let reduction = Envelope::new(R::NAME, reduction);
        let job = Job { made: None, summaries: self.summaries.into(), shift: self.shift, reduction };
        let request = Request { job, rows, needs_log_weights: self.shift.is_some(), needs_points: R::NEEDS_POINTS };
        Order { remote: self.remote, request, kind: PhantomData }
    }
}
