//! The summary of a long chain that workers hold, and that cannot be sorted.
//!
//! A subsample says where the quantiles are. One pass then averages the integrands, their squares, and indicators on
//! both sides of each quantile. Each figure is the more precise of the two.

use super::convergence::TAIL_PROBS;
use super::figure::{Answer, Figure};
use super::moments::{Moment, Moments, Plan};
use super::quantiles::uncross;
use super::{KINKED, Summary};
use crate::auto::{Auto, Prepared, Subsample, Unreliable};
use crate::context::Context;
use crate::data::{Derivation, Problem};
use crate::error::Result;
use crate::report::{Diagnostic, Estimate, Topic, Warning};

/// The indicators stand so many of the subsample's plain errors to each side of a quantile.
const REACH: f64 = 2.0;
/// With fewer of the subsample's effective draws beyond a quantile, the distribution bends within that reach.
const LEAST_BEYOND: f64 = 50.0;

/// Two values that the quantile of one integrand lies between.
struct Bracket {
    integrand: usize,
    /// The index of its probability.
    level: usize,
    ends: [f64; 2],
}

pub(super) fn summary(
    auto: &Auto,
    problem: &Problem<'_>,
    subsample: &Subsample,
    probs: &[f64],
    context: &Context,
) -> Result<Summary> {
    let levels: Vec<f64> =
        probs.iter().chain(TAIL_PROBS.iter().filter(|prob| !probs.contains(prob))).copied().collect();
    let mut some = subsample.run(auto, |auto, problem| auto.summary(problem, &levels, context), context)?;
    let is_far_out = |warning: &mut Warning| warning.topic == Topic::FarQuantiles;
    let far_out: Vec<_> = some.mean.notes.warnings.extract_if(.., is_far_out).collect();

    let brackets = brackets(&some, &levels);
    let indicators = |bracket: &Bracket| {
        let (integrand, mut limits) = (bracket.integrand, bracket.ends);
        problem.sample.summaries[integrand].standardise(&mut limits);
        limits.map(|limit| Derivation::AtMost { integrand, limit })
    };
    let indicators: Vec<Derivation> = brackets.iter().flat_map(indicators).collect();
    let plan = Plan::new(&problem.sample, Moment::Sd, &indicators, context)?;
    let Moments { first: mut mean, second: mut sd, further: shares } =
        plan.run(&Prepared::new(problem, auto, context)?, context)?;

    let count = mean.mean.len();
    let figures_of = |estimate: &Estimate| (0..count).map(|j| Figure::of(estimate, j)).collect::<Vec<_>>();
    let mut figures: Vec<Vec<Figure>> = some.quantiles.iter().map(figures_of).collect();
    let mut is_bracketed = vec![vec![false; count]; levels.len()];
    for (bracket, shares) in brackets.iter().zip(shares.as_chunks().0) {
        if let Some(figure) = interpolated(levels[bracket.level], bracket.ends, shares) {
            figures[bracket.level][bracket.integrand] = figure;
            is_bracketed[bracket.level][bracket.integrand] = true;
        }
    }
    let tails = TAIL_PROBS.map(|prob| &figures[levels.iter().take_while(|&&level| level != prob).count()]);
    let ess_tail = (0..count).map(|j| tails[0][j].plain_ess.min(tails[1][j].plain_ess)).collect();
    if mean.notes.warnings.iter().any(|warning| warning.about_scores) {
        figures.iter_mut().flatten().for_each(|own| *own = Figure::plain(own.plain, own.plain_mcse, own.plain_ess));
    }

    let unreliable = Unreliable::of(&mean, &some.mean);
    let improved = |(figures, some): (&Vec<Figure>, &Estimate)| {
        let mut whole = Figure::gather(figures, mean.constant.clone(), KINKED);
        unreliable.improve(&mut whole, some);
        whole
    };
    let mut quantiles: Vec<Estimate> = figures.iter().zip(&some.quantiles).take(probs.len()).map(improved).collect();
    for j in 0..count {
        let mut own: Vec<Figure> = quantiles.iter().map(|estimate| Figure::of(estimate, j)).collect();
        uncross(&mut own, &probs.iter().zip(&is_bracketed).map(|(&prob, is)| (prob, !is[j])).collect::<Vec<_>>());
        quantiles.iter_mut().zip(own).for_each(|(estimate, figure)| estimate.mean[j] = figure.estimate);
    }
    let improved = unreliable.improve(&mut mean, &some.mean);
    subsample.describe(&mut mean, &some.mean, improved);
    let improved = unreliable.improve(&mut sd, &some.sd);
    subsample.describe(&mut sd, &some.sd, improved);
    // Tied and far quantiles, and R̂, are always the subsample's.
    some.mean.notes.warnings.extend(far_out);
    subsample.pass_on_warnings(&mut mean.notes, &some.mean.notes);
    let ess_bulk = (0..count).map(|j| Figure::of(&mean, j).plain_ess).collect();
    Ok(Summary {
        mean,
        sd: Estimate { notes: Default::default(), ..sd },
        quantiles,
        ess_bulk,
        ess_tail,
        r_hat: some.r_hat,
    })
}

/// For the quantiles near which the distribution is smooth.
fn brackets(some: &Summary, levels: &[f64]) -> Vec<Bracket> {
    let tied = match some.mean.notes.get("tied_quantiles") {
        Some(Diagnostic::Indices(tied)) => &tied[..],
        _ => &[],
    };
    let bracket = |(level, integrand): (usize, usize)| {
        let Figure { estimate, plain_mcse, plain_ess, .. } = Figure::of(&some.quantiles[level], integrand);
        let beyond = plain_ess * levels[level].min(1.0 - levels[level]);
        let ends = [-REACH, REACH].map(|reach| estimate + reach * plain_mcse);
        let is_smooth = beyond >= LEAST_BEYOND && ends[0] < ends[1] && tied.binary_search(&integrand).is_err();
        is_smooth.then_some(Bracket { integrand, level, ends })
    };
    let all = (0..levels.len()).flat_map(|level| (0..some.r_hat.len()).map(move |integrand| (level, integrand)));
    all.filter_map(bracket).collect()
}

/// Where the distribution function reaches `prob`, given its `shares` at both `ends`; if that is near them.
///
/// Its log-odds are nearly straight, even in a tail. What is left of the bend counts as error, since it does not
/// shrink with more draws.
fn interpolated(prob: f64, ends: [f64; 2], shares: &[Figure; 2]) -> Option<Figure> {
    let log_odds = |share: f64| (share / (1.0 - share)).ln();
    let solve = |shares: [f64; 2], errors: [f64; 2]| {
        let rise = log_odds(shares[1]) - log_odds(shares[0]);
        let way = (log_odds(prob) - log_odds(shares[0])) / rise;
        let noise = ((1.0 - way).abs() * errors[0] + way.abs() * errors[1]) / (shares[1] - shares[0]);
        let bend = way * (1.0 - way) * rise / 3.0;
        let width = ends[1] - ends[0];
        (rise > 0.0 && (way - 0.5).abs() < 1.5).then_some((ends[0] + way * width, noise.hypot(bend) * width))
    };
    let (plain, plain_mcse) = solve(shares.map(|own| own.plain), shares.map(|own| own.plain_mcse))?;
    let mut figure = Figure::plain(plain, plain_mcse, shares[0].plain_ess.min(shares[1].plain_ess));
    if let Some((estimate, mcse)) = solve(shares.map(|own| own.estimate), shares.map(|own| own.mcse)) {
        figure.improve(Answer { estimate, mcse, ..Answer::default() });
    }
    Some(figure)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::summary::{normal_level, normal_score};

    #[test]
    fn with_no_noise_the_error_bar_covers_the_bend() {
        let exponential: [fn(f64) -> f64; 2] = [|x| 1.0 - (-x).exp(), |prob| -(1.0 - prob).ln()];
        for [level, quantile] in [[normal_level, normal_score], exponential] {
            for prob in [0.01_f64, 0.05, 0.5, 0.95] {
                let ends = [0.98 * prob, prob + 0.03 * prob.min(1.0 - prob)].map(quantile);
                let figure = interpolated(prob, ends, &ends.map(|end| Figure::plain(level(end), 0.0, 1e9))).unwrap();
                let error = (figure.estimate - quantile(prob)).abs();
                assert!(error < 1.96 * figure.mcse && figure.mcse < 0.02 * (ends[1] - ends[0]), "{prob} {figure:?}");
            }
        }
    }
}
