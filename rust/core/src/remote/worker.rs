//! A worker's side: the sums of one chunk, and those of several.

use std::ops::Range;

use super::{Job, MISMATCH, Partial, Sums, version};
use crate::context::Context;
use crate::controls::{Design, Recipe};
use crate::data::{Made, RowSelection, Sample, Table, WeightSums, exponentials, read};
use crate::error::{Error, Result};
use crate::error_bar::{Batches, Tally};
use crate::fit::{FoldFits, NormalEquations, tally_folds};
use crate::stored::{Stored, decode, encode};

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
    let job = job.strip_prefix(&version()[..]).ok_or_else(|| Error::Input(MISMATCH.into()))?;
    let Job { made, summaries, shift, sums: wanted } = decode(job, MISMATCH)?;
    let Chunk { first_row, values, points, log_weights } = chunk;
    let made = made.map(|formulas| Made::following(values, formulas));
    let values = made.as_ref().map_or(values, |made| made as &dyn Table);
    let weights = log_weights.zip(shift).map(|(logs, shift)| exponentials(logs, shift));
    let sample = Sample::part(values, &summaries, weights.as_deref());
    let (draws, scores) = points.unwrap_or((values, values));
    // Edges outside the chunk move to its ends, so folds and batches keep their numbers.
    let local = |row: usize| row.saturating_sub(first_row).min(sample.len());
    let batches = |edges: Vec<usize>| Batches::between(edges.into_iter().map(local).collect(), Vec::new());
    let mut sums = Partial::default();
    match wanted {
        Sums::Extents(scan) => sums.extents = scan.of_chunk((values, first_row), log_weights, context)?,
        Sums::Weights { edges, chains } => {
            let batches = edges.windows(2).map(|edges| local(edges[0])..local(edges[1])).enumerate();
            let logs = read(values, &RowSelection::Run(0..sample.len()));
            for (index, rows) in batches.filter(|(_, rows)| !rows.is_empty()) {
                let own = WeightSums::of(&logs.col_as_slice(0)[rows.clone()], first_row + rows.start, &chains)?;
                sums.weight_sums.push((index, own));
            }
        }
        Sums::Powers { edges, squared } => {
            sums.tallies.push(Tally::powers((&sample, &batches(edges)), squared, context)?)
        }
        Sums::Equations { recipes, mapping, folds } => {
            let folds = folds.iter().map(|fold| local(fold.start)..local(fold.end)).enumerate();
            let (indices, folds): (Vec<_>, Vec<_>) = folds.filter(|(_, fold)| !fold.is_empty()).unzip();
            let sum =
                |design: &Design<'_>| NormalEquations::by_fold(&sample, (design, mapping.as_ref()), &folds, context);
            sums.equations = indices.into_iter().zip(Recipe::follow(&recipes, draws, scores, sum)?).collect();
        }
        Sums::Residuals { recipes, edges, folds } => {
            let batches = batches(edges);
            let own = |(draws, stored): (Range<usize>, Vec<Stored>)| FoldFits {
                draws: local(draws.start)..local(draws.end),
                coefficients: stored.into_iter().map(|own| own.0).collect(),
            };
            let folds: Vec<_> = folds.into_iter().map(own).filter(|fold| !fold.draws.is_empty()).collect();
            let tally = |design: &Design<'_>| tally_folds((&sample, &batches), design, &folds, context);
            sums.tallies = Recipe::follow(&recipes, draws, scores, tally)?;
        }
    }
    Ok(encode(&sums))
}

/// Adds the sums of consecutive chunks, of which there is at least one.
pub fn merge_sums(parts: &[&[u8]]) -> Result<Vec<u8>> {
    let mut whole: Partial = decode(parts.first().copied().unwrap_or_default(), MISMATCH)?;
    for part in &parts[1..] {
        let Partial { extents, tallies, equations, weight_sums } = decode(part, MISMATCH)?;
        whole.extents = whole.extents.merged(extents);
        whole.tallies = whole.tallies.into_iter().zip(tallies).map(|(own, other)| own.merged(other)).collect();
        append(&mut whole.equations, equations, |own, other| own.add(&other));
        append(&mut whole.weight_sums, weight_sums, |own, other| *own = own.merged(other));
    }
    Ok(encode(&whole))
}

/// Appends numbered `parts`. One that straddles two chunks is in both lists, and is joined.
fn append<T>(whole: &mut Vec<(usize, T)>, parts: Vec<(usize, T)>, join: impl Fn(&mut T, T)) {
    for (index, part) in parts {
        match whole.last_mut() {
            Some((last, own)) if *last == index => join(own, part),
            _ => whole.push((index, part)),
        }
    }
}
