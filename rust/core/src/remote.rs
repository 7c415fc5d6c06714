//! A worker's side of a pass over remote draws: the sums of one chunk, and those of several.

use crate::context::Context;
use crate::data::workers::{Envelope, HeldRows, Job, MISMATCH, Reduction};
use crate::data::{Made, Sample, Scan, Table, WeightsByBatch, exponentials};
use crate::error::{Error, Result};
use crate::error_bar::Powers;
use crate::fit::{EquationsByFold, ResidualsByFold};
use crate::stored::{decode, encode};

const KINDS: [Kind; 5] = [
    Kind::of::<Scan>(),
    Kind::of::<WeightsByBatch>(),
    Kind::of::<Powers>(),
    Kind::of::<EquationsByFold>(),
    Kind::of::<ResidualsByFold>(),
];

/// One type of [`Reduction`], as functions of bytes.
struct Kind {
    name: &'static str,
    reduce: fn(&Envelope, &HeldRows<'_>, &Context) -> Result<Envelope>,
    merge: fn(&Envelope, &[Envelope]) -> Result<Envelope>,
}

impl Kind {
    const fn of<R: Reduction>() -> Self {
        Self {
            name: R::NAME,
            reduce: |job, chunk, context| Ok(Envelope::new(R::NAME, &job.open::<R>()?.of_chunk(chunk, context)?)),
            merge: |first, rest| {
                let sums = rest.iter().try_fold(first.open()?, |sums, part| Ok(R::merged(sums, part.open()?)))?;
                Ok(Envelope::new(R::NAME, &sums))
            },
        }
    }

    fn named(name: &str) -> Result<Self> {
        KINDS.into_iter().find(|kind| kind.name == name).ok_or_else(|| Error::Input(MISMATCH.into()))
    }
}

/// Consecutive rows that one worker holds.
pub struct Chunk<'a> {
    /// Where they start among all rows.
    pub first_row: usize,
    /// Of the table that was asked.
    pub values: &'a dyn Table,
    /// The draws and the scores, if the job needs them.
    pub points: Option<(&'a dyn Table, &'a dyn Table)>,
    /// Those of the weights, if the job needs them.
    pub log_weights: Option<&'a [f64]>,
}

/// The sums that `job` asks of one chunk.
pub fn reduce_chunk(job: &[u8], chunk: Chunk<'_>, context: &Context) -> Result<Vec<u8>> {
    let Job { made, summaries, shift, reduction } = Job::from_bytes(job)?;
    let Chunk { first_row, values, points, log_weights } = chunk;
    let made = made.map(|derivations| Made::following(values, derivations));
    let values = made.as_ref().map_or(values, |made| made as &dyn Table);
    let weights = log_weights.zip(shift).map(|(logs, shift)| exponentials(logs, shift));
    let sample = Sample::part(values, &summaries, weights.as_deref());
    let (draws, scores) = points.unwrap_or((values, values));
    let held = HeldRows { first_row, sample, draws, scores, log_weights };
    Ok(encode(&(Kind::named(&reduction.name)?.reduce)(&reduction, &held, context)?))
}

/// Adds the sums of consecutive chunks, of which there is at least one.
pub fn merge_sums(parts: &[&[u8]]) -> Result<Vec<u8>> {
    let parts: Vec<Envelope> = parts.iter().map(|part| decode(part, MISMATCH)).collect::<Result<_>>()?;
    let (first, rest) = parts.split_first().ok_or_else(|| Error::Input(MISMATCH.into()))?;
    Ok(encode(&(Kind::named(&first.name)?.merge)(first, rest)?))
}
