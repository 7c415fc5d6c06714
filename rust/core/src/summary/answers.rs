//! The answers of the kinked controls to questions about each integrand, after the contest for their series.

use rayon::prelude::*;

use super::figure::Answer;
use super::link::Link;
use crate::auto::{AMPLE_GAIN, Prepared};
use crate::context::Context;
use crate::data::{Sample, read_columns};
use crate::elimination::{AnswerSeries, Inquiry, Question, Strand, Strands};
use crate::error::Result;
use crate::error_bar::{Batches, RARE_BLOCKS, Tally, Variance};
use crate::linalg::Matrix;
use crate::report::Estimate;

/// A series that leaves less of its indicator's variance is not its table's weak cell, and not worth the dense fits.
const LEAST_CONTESTED: f64 = 0.02;
/// Fits in a block's scales that gain so much have found the series' form, and exact scores carry that into a neck.
const FOLLOWING_GAIN: f64 = 10.0;
/// The entries of the series that are held at once, unless more of them save fitting the transports again.
const HELD_ENTRIES: f64 = 1e6;
/// The share of the memory budget that they may take then. They are held twice.
const MEMORY_SHARE: f64 = 0.125;

/// The questions about one integrand, on the scale of its link.
pub(super) struct Questions {
    pub link: Option<Link>,
    pub list: Vec<Question>,
}

/// For each integrand and each of its questions, on the scale of its link, unless the kinked controls do not apply or
/// do not reach.
pub(super) fn ask(
    prepared: &Prepared<'_>,
    questions: &[Questions],
    context: &Context,
) -> Result<Vec<Vec<Option<Answer>>>> {
    let mut answers: Vec<_> = questions.iter().map(|own| vec![None; own.list.len()]).collect();
    let Some(strands) = prepared.strands() else { return Ok(answers) };
    let draws = prepared.problem.sample.len() as f64;
    let room = MEMORY_SHARE * context.capacity();
    let most = ((if strands.count() > 1 { room } else { room.min(HELD_ENTRIES) } / draws) as usize).max(1);
    context.admit(2.0 * draws, format!("A series of {draws} draws"), "estimate()")?;

    // A grid of many points on a long chain is asked in parts.
    let parts = questions.iter().enumerate().flat_map(|(integrand, Questions { link, list })| {
        let part = move |(k, list)| Some(Part { integrand, link: (*link)?, first: k * most, list });
        list.chunks(most).enumerate().filter_map(part)
    });
    let parts: Vec<Part<'_>> = parts.collect();
    let longest = parts.iter().map(|part| part.list.len()).max().unwrap_or(1);
    context.expect(strands.flops(parts.iter().map(|part| part.list.len()).sum()));
    for block in parts.chunks(most / longest) {
        let series = series_of(prepared, strands, block, context)?;
        let places = block.iter().flat_map(|part| (0..part.list.len()).map(|k| (part.integrand, part.first + k)));
        for ((integrand, k), answer) in places.zip(average(prepared, strands, &series, context)?) {
            answers[integrand][k] = answer;
        }
    }
    Ok(answers)
}

/// Some questions about one integrand, from its `first` on.
struct Part<'a> {
    integrand: usize,
    link: Link,
    first: usize,
    list: &'a [Question],
}

fn series_of(
    prepared: &Prepared<'_>,
    strands: &Strands,
    parts: &[Part<'_>],
    context: &Context,
) -> Result<Vec<AnswerSeries>> {
    let sample = &prepared.problem.sample;
    let inquiry = |part: &Part<'_>| Inquiry {
        questions: part.list.into(),
        answers: part.list.iter().map(|_| AnswerSeries::new(sample.len())).collect(),
    };
    let mut inquiries: Vec<Inquiry> = parts.iter().map(inquiry).collect();
    let mut answer = |strand: &Strand| {
        let own = sample.subset(&strand.positions);
        let read = |indices: &[usize]| {
            let integrands: Vec<usize> = indices.iter().map(|&index| parts[index].integrand).collect();
            let table = read_columns(sample.table(), &own.all_rows(), &integrands);
            // Draws with no weight may hold anything.
            let linked = |(k, &index): (usize, &usize)| {
                table.col_as_slice(k).iter().map(|&x| parts[index].link.apply(x).clamp(-30.0, 30.0)).collect()
            };
            indices.iter().enumerate().map(linked).collect()
        };
        strand.answer(&mut inquiries, &read, context)
    };
    answer(strands.first(prepared.problem, context)?)?;
    strands.for_the_rest(prepared.problem, answer, context)?;
    Ok(inquiries.into_iter().flat_map(|inquiry| inquiry.answers).collect())
}

/// The mean of each of the `series`. Those with much left to gain enter the contest.
fn average(
    prepared: &Prepared<'_>,
    strands: &Strands,
    series: &[AnswerSeries],
    context: &Context,
) -> Result<Vec<Option<Answer>>> {
    let has_rivals = strands.first(prepared.problem, context)?.suits_dense_fits();
    let known = (0..series.len()).filter(|&k| series[k].is_known);
    let (contested, settled): (Vec<usize>, _) =
        known.partition(|&k| has_rivals && series[k].share_left > LEAST_CONTESTED);
    let mut answers = vec![None; series.len()];
    let contest = |sample: &Sample<'_>| {
        let found = prepared.estimate_reduced(sample, context)?;
        Ok((0..sample.integrands()).map(|j| answer_of(&found, j)).collect())
    };
    let entries = |members: &[usize]| Vec::from_iter(members.iter().map(|&k| &series[k].entries[..]));
    let plain = on_columns(prepared, &entries(&settled), |sample| plain_means(sample, context), context)?;
    let improved = on_columns(prepared, &entries(&contested), contest, context)?;
    for (&k, own) in settled.iter().zip(plain).chain(contested.iter().zip(improved)) {
        answers[k] = Some(with_unseen(own, &series[k]));
    }
    improve_in_scales(prepared, strands, series, &mut answers, context)?;
    Ok(answers)
}

/// Lets fits in a block's scales compete for the `answers` that have gained little.
fn improve_in_scales(
    prepared: &Prepared<'_>,
    strands: &Strands,
    series: &[AnswerSeries],
    answers: &mut [Option<Answer>],
    context: &Context,
) -> Result<()> {
    let weak = series.iter().zip(answers).filter_map(|(series, answer)| {
        let (given, answer) = (series.given_scales.as_ref()?, answer.as_mut()?);
        let share_left = series.share_left * (1.0 + (answer.missed / answer.mcse).powi(2));
        (AMPLE_GAIN * share_left > 1.0).then_some((series, given, answer))
    });
    let weak: Vec<_> = weak.collect();
    let strand = strands.first(prepared.problem, context)?;
    let fit = |sample: &Sample<'_>| {
        let found = prepared.estimate_in_scales(sample, strand, context)?;
        Ok((0..sample.integrands()).map(|j| (answer_of(&found, j), found.variance_reduction[j])).collect())
    };
    let found = on_columns(prepared, &Vec::from_iter(weak.iter().map(|own| &own.1.entries[..])), fit, context)?;
    // Every flexible fit may share the bias of a neck that is named.
    let has_neck = strands.neck(prepared.problem, context)?.is_some();
    for ((series, given, answer), (own, gain)) in weak.into_iter().zip(found) {
        let mcse = own.mcse.hypot(given.error_of(own.estimate - answer.estimate));
        let own = with_unseen(Answer { mcse, ..own }, series);
        let missed = if strand.has_exact_marginal() && gain > FOLLOWING_GAIN { 0.0 } else { own.missed };
        if own.mcse.hypot(missed) < answer.mcse.hypot(answer.missed) {
            *answer = Answer { missed: if has_neck { own.missed } else { missed }, ..own };
        }
    }
    Ok(())
}

/// What `method` gives for each of these `columns`, as integrands of the problem's draws.
fn on_columns<T>(
    prepared: &Prepared<'_>,
    columns: &[&[f64]],
    method: impl Fn(&Sample<'_>) -> Result<Vec<T>>,
    context: &Context,
) -> Result<Vec<T>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let sample = &prepared.problem.sample;
    let table = Matrix::from_fn(sample.len(), columns.len(), |i, j| columns[j][i]);
    method(&sample.with_integrands(&table, context)?)
}

fn answer_of(found: &Estimate, j: usize) -> Answer {
    Answer { estimate: found.mean[j], mcse: found.mcse[j], batch_sums: found.batch_sums_of(j), ..Answer::default() }
}

/// With the errors that its `series` cannot show.
fn with_unseen(answer: Answer, series: &AnswerSeries) -> Answer {
    let unseen = series.unseen.variance();
    let mcse = answer.mcse.hypot(Variance { missed: 0.0, ..unseen }.total().sqrt());
    Answer { mcse, missed: unseen.missed.sqrt(), smoothing: unseen.smoothing.sqrt(), ..answer }
}

fn plain_means(sample: &Sample<'_>, context: &Context) -> Result<Vec<Answer>> {
    let batches = Batches::for_one_series(sample);
    let tally = Tally::plain(sample, &batches, context)?;
    let answer = |j: usize| {
        let summary = &sample.summaries[j];
        let variance = Variance::of_residuals(&tally.long_run(&batches, j), 0.0, RARE_BLOCKS);
        Answer {
            estimate: summary.restore(0.0),
            mcse: variance.total().sqrt() * summary.scale,
            batch_sums: batches.condense(tally.sums.col_as_slice(j)).times(summary.scale),
            ..Answer::default()
        }
    };
    Ok((0..sample.integrands()).into_par_iter().map(answer).collect())
}
