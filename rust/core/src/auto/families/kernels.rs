//! Semi-exact control functionals with rational quadratic kernels. An exact fit costs the cube of its draws.

use super::polynomials::{degrees, plan as polynomials};
use crate::auto::candidates::{Candidate, Family};
use crate::auto::contest::{Contest, Query};
use crate::auto::finalists::Losses;
use crate::auto::settings::Sizes;
use crate::auto::survey::Survey;
use crate::auto::turn::{ControlFamily, Turn};
use crate::context::Context;
use crate::controls::Degree;
use crate::error::Result;
use crate::kernel::{Kernel, Operator, SteinKernel};

/// A squared lengthscale over the dimension, and a ridge.
type Setting = (f64, f64);

struct Tuning {
    /// Long lengthscales suit near-Gaussian targets, and short ones skewed targets.
    usual: &'static [Setting],
    /// These are also tried on coordinates whose long tails have been drawn in.
    warped: &'static [Setting],
    /// A flexible, smooth fit can explain every draw of several modes while giving them the wrong weights.
    for_modes: &'static [Setting],
    /// With less of a ridge, a kernel follows the noise in the scores.
    for_noise: &'static [Setting],
    low_rank_ridges: [f64; 2],
    /// In more dimensions a radial kernel adds nothing to the polynomials.
    most_dimensions: usize,
    /// In more than these it adds too little to catch up with Stein elimination.
    few_dimensions: usize,
    /// Of the polynomial beside a kernel.
    highest_order: usize,
    /// Kernels are tried for the integrands whose loss they could win by lowering the polynomials' this many times, to
    /// the power of `hope_dimensions` over the dimension.
    hope: f64,
    hope_dimensions: f64,
    least_pilot_draws: usize,
    /// The work of the exact fits, in factorisations of the largest size.
    full_fits: f64,
    /// From so many knots the exact fits cost several times all others together, and must promise some gain.
    dear_knots: usize,
    /// A pilot understates it. Where it promised less than this, the full fits gained two to four times.
    least_gain: f64,
    /// The pilot alone is a third of a small table's time. So one setting in so many must first promise the root of that.
    screening_stride: usize,
}

const TUNING: Tuning = Tuning {
    usual: &[(2.0, 1e-11), (2.0, 1e-5), (8.0, 1e-11), (8.0, 1e-5), (32.0, 1e-7), (128.0, 1e-11), (128.0, 1e-5)],
    warped: &[(2.0, 1e-8), (8.0, 1e-11), (8.0, 1e-5), (32.0, 1e-7)],
    for_modes: &[(0.5, 1e-3), (2.0, 1e-3), (8.0, 1e-2)],
    for_noise: &[(2.0, 1e-1), (8.0, 1e-3), (8.0, 1e-1), (32.0, 1e-4), (32.0, 1e-2)],
    low_rank_ridges: [1e-11, 1e-4],
    most_dimensions: 100,
    few_dimensions: 20,
    highest_order: 4,
    hope: 100.0,
    hope_dimensions: 10.0,
    least_pilot_draws: 400,
    full_fits: 1.25,
    dear_knots: 3000,
    least_gain: 1.5,
    screening_stride: 3,
};

pub(super) struct Kernels;

impl ControlFamily for Kernels {
    fn name(&self) -> &'static str {
        "kernels"
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        contest.survey().dimension <= TUNING.most_dimensions
    }

    fn enter(&self, contest: &mut Contest<'_>, turn: &Turn<'_>, context: &Context) -> Result<()> {
        let (survey, sizes) = (contest.survey(), turn.sizes);
        let hope = sizes.patience * TUNING.hope.powf(TUNING.hope_dimensions / survey.dimension as f64);
        let (knots, is_small) = (survey.distinct_draws.min(sizes.knots), survey.dimension <= TUNING.few_dimensions);
        let is_cheap =
            TUNING.full_fits * cube(sizes.knots) >= (TUNING.usual.len() + TUNING.warped.len()) as f64 * cube(knots);
        let ample = if is_cheap { f64::INFINITY } else { contest.ample_gain * sizes.patience };
        let open = contest.open_to(|j| (contest.least_dense_loss(j) / hope).max(contest.plain_loss(j) / ample));
        if open.is_empty() {
            return Ok(());
        }
        let rule = |probes: &mut Contest<'_>| match survey.distinct_draws {
            _ if !is_small && sparse_fits_lead(probes) => Ok(Vec::new()),
            _ if is_cheap => Ok(all_interpolations(probes, knots, sizes)),
            draws if draws < 2 * sizes.knots => exact_fits(probes, sizes, context),
            _ => fits_of_many_draws(probes, sizes, context),
        };
        // The rule then looks at no integrand.
        let plan = if is_cheap && is_small { rule(contest)? } else { turn.choose(contest, rule, context)? };
        contest.try_candidates(&plan, open, context)
    }
}

fn cube(size: usize) -> f64 {
    (size as f64).powi(3)
}

/// Whether they have the least loss for most of the `probes`.
fn sparse_fits_lead(probes: &Contest<'_>) -> bool {
    let all = probes.all();
    2 * all.iter().filter(|&&j| probes.least_loss(j) < probes.least_dense_loss(j)).count() > all.len()
}

/// How many times kernels are expected to lower the least loss of the `probes`, as a geometric mean.
///
/// They are taken to lead the polynomials by as much as they did in the pilot, whose `trials` these are.
fn expected_gain(probes: &Contest<'_>, trials: &[Losses], sizes: Sizes, context: &Context) -> Result<f64> {
    let (open, draws) = (probes.unsettled(), pilot_draws(probes.survey(), sizes));
    let candidates = polynomials(&Survey { distinct_draws: draws, ..probes.survey().clone() }, sizes);
    let rivals = probes.pilot(&candidates, &open, draws, context)?;
    let log_gain = |(column, &j): (usize, &usize)| {
        let least = |all: &[Losses]| all.iter().map(|own| own.each[column]).fold(f64::INFINITY, f64::min);
        (probes.least_loss(j) / probes.least_dense_loss(j) * least(&rivals) / least(trials)).ln().max(0.0)
    };
    Ok((open.iter().enumerate().map(log_gain).sum::<f64>() / open.len() as f64).exp())
}

/// The kernels that did best on fewer draws, if they promise enough for their cost.
fn exact_fits(contest: &Contest<'_>, sizes: Sizes, context: &Context) -> Result<Vec<Candidate>> {
    let knots = contest.survey().distinct_draws.min(sizes.knots);
    let mut budget = TUNING.full_fits * cube(sizes.knots);
    // Where all else gains little, the full fits can be thirty times better than their pilot.
    let must_promise = knots >= TUNING.dear_knots && !contest.gains_little();
    let falls_short = |trials: &[Losses], least: f64| {
        Ok(!trials.is_empty() && sizes.patience * expected_gain(contest, trials, sizes, context)? < least)
    };
    if must_promise && falls_short(&pilot(contest, TUNING.screening_stride, sizes, context)?, TUNING.least_gain.sqrt())?
    {
        return Ok(Vec::new());
    }
    let trials = pilot(contest, 1, sizes, context)?;
    if must_promise && falls_short(&trials, TUNING.least_gain)? {
        return Ok(Vec::new());
    }
    let with_setting = |size: usize, setting: Option<Shared>| {
        all_interpolations(contest, size, sizes).into_iter().filter(move |fit| setting_of(fit) == setting)
    };
    // A warped kernel that leads comes on top, since the error bar needs the others as witnesses.
    let mut chosen: Vec<Candidate> =
        warped_leader(&trials).iter().flat_map(|&own| with_setting(knots, Some(own))).collect();
    for setting in ranked_settings(&trials.into_iter().filter(|own| !own.candidate.is_warped).collect::<Vec<_>>()) {
        let size = knots.min(budget.cbrt().round() as usize);
        if 2 * size < knots {
            break;
        }
        chosen.extend(with_setting(size, setting));
        budget -= cube(size);
    }
    Ok(chosen)
}

/// Each of these is applied to every draw, so a kernel keeps two orders: the highest, and the pilot's best other one.
fn fits_of_many_draws(contest: &Contest<'_>, sizes: Sizes, context: &Context) -> Result<Vec<Candidate>> {
    let survey = contest.survey();
    let mut trials = pilot(contest, 1, sizes, context)?;
    // The flattest kernel suits a pilot, but cannot use five times as many knots.
    let flattest = trials.last().and_then(|trial| setting_of(&trial.candidate)).map(|setting| setting.kernel);
    trials.retain(|trial| {
        setting_of(&trial.candidate).map(|setting| setting.kernel) != flattest
            || survey.noisy_scores
            || survey.modes > 1
    });
    // Warped fits that do not lead make poor witnesses.
    if warped_leader(&trials).is_none() {
        trials.retain(|trial| !trial.candidate.is_warped);
    }
    let (mut plan, mut all_orders) = (Vec::new(), Vec::new());
    for setting in ranked_settings(&trials).into_iter().take(sizes.long_kernels) {
        let mut fits = all_interpolations(contest, sizes.knots, sizes);
        fits.retain(|fit| setting_of(fit) == setting);
        all_orders.extend_from_slice(&fits);
        let highest = fits.pop();
        let is_other = |trial: &&Losses| {
            setting_of(&trial.candidate) == setting && fits.iter().any(|fit| fit.degree == trial.candidate.degree)
        };
        let best = trials.iter().filter(is_other).min_by(|a, b| a.log_total().total_cmp(&b.log_total()));
        plan.extend(
            fits.iter().filter(|fit| best.is_some_and(|best| best.candidate.degree == fit.degree)).chain(&highest),
        );
    }
    if survey.modes == 1 {
        plan.extend(low_ranks(&all_orders, survey, sizes));
    }
    Ok(plan)
}

fn pilot_draws(survey: &Survey, sizes: Sizes) -> usize {
    // On a long chain the pilot is a small part of the time, and must foresee fits to far more draws.
    let parts = if survey.distinct_draws < 2 * sizes.knots { 6 } else { 5 };
    (sizes.knots / parts).max(survey.distinct_draws.min(sizes.knots).min(TUNING.least_pilot_draws))
}

/// Of one setting in every `stride`.
fn pilot(probes: &Contest<'_>, stride: usize, sizes: Sizes, context: &Context) -> Result<Vec<Losses>> {
    let (open, draws) = (probes.unsettled(), pilot_draws(probes.survey(), sizes));
    if open.is_empty() {
        return Ok(Vec::new());
    }
    let all = all_interpolations(probes, draws, sizes);
    let settings = all.chunk_by(|a, b| setting_of(a) == setting_of(b)).step_by(stride);
    probes.pilot(&settings.flatten().copied().collect::<Vec<_>>(), &open, draws, context)
}

/// Those on warped coordinates, if there are any, and then the usual ones.
fn all_interpolations(contest: &Contest<'_>, knots: usize, sizes: Sizes) -> Vec<Candidate> {
    let Query { problem, geometry, .. } = contest.query;
    let kinds = [true, false].into_iter().filter(|&is_warped| !is_warped || geometry.warped(problem).is_some());
    kinds.flat_map(|is_warped| interpolations(contest.survey(), is_warped, knots, sizes)).collect()
}

/// Exact fits on at most so many `knots`.
pub(in crate::auto) fn interpolations(survey: &Survey, is_warped: bool, knots: usize, sizes: Sizes) -> Vec<Candidate> {
    let most_terms = knots.min(sizes.columns) as f64 / 2.0;
    let affordable = degrees(survey, most_terms, most_terms);
    let is_full = |degree: &Degree| *degree == Degree::full(degree.order) && degree.order <= TUNING.highest_order;
    let mut beside: Vec<Degree> = affordable.iter().copied().filter(is_full).collect();
    if beside.len() == 1 {
        // The full quadratic is out of reach, so the largest part of it stands in.
        beside.extend(affordable.iter().rfind(|degree| degree.order == 2));
    }
    let settings = match survey {
        Survey { modes: 2.., .. } => TUNING.for_modes,
        Survey { noisy_scores: true, .. } => TUNING.for_noise,
        _ if is_warped => TUNING.warped,
        _ => TUNING.usual,
    };
    let mut plan = Vec::new();
    for &(scale, ridge) in settings {
        let lengthscale = (scale * survey.dimension as f64).sqrt();
        let Ok(kernel) = SteinKernel::new(Kernel::RationalQuadratic { lengthscale }, Operator::First) else { continue };
        let family = Family::Interpolation { kernel, draws: knots.max(2) };
        plan.extend(beside.iter().map(|&degree| Candidate { family, degree, ridge, is_warped }));
    }
    plan
}

/// Low-rank fits at the best lengthscales, with a polynomial that leaves most columns to the kernel.
///
/// Above order 2 they extrapolate so wildly on held-out blocks that the error bar becomes several times too wide.
fn low_ranks(exact: &[Candidate], survey: &Survey, sizes: Sizes) -> Vec<Candidate> {
    let terms = |degree: Degree| degree.count(survey.dimension) as usize;
    let mut largest: Vec<(Shared, Degree)> = Vec::new();
    for fit in exact.iter().filter(|fit| fit.degree.order <= 2 && 3 * terms(fit.degree) < sizes.columns) {
        let Some(setting) = setting_of(fit) else { continue };
        match largest.iter_mut().find(|(own, _)| own.has_the_matrix_of(setting)) {
            Some((_, degree)) => *degree = fit.degree,
            None => largest.push((setting, fit.degree)),
        }
    }
    let with_ridges = |(Shared { kernel, is_warped, .. }, degree): (Shared, Degree)| {
        let family = Family::LowRank { kernel, rank: sizes.columns - terms(degree) };
        TUNING.low_rank_ridges.map(|ridge| Candidate { family, degree, ridge, is_warped })
    };
    largest.into_iter().take(sizes.long_kernels - 1).flat_map(with_ridges).collect()
}

/// What exact fits that share a factorisation have in common.
#[derive(Clone, Copy, PartialEq)]
struct Shared {
    kernel: SteinKernel,
    is_warped: bool,
    ridge: f64,
}

impl Shared {
    fn has_the_matrix_of(self, other: Self) -> bool {
        (self.kernel, self.is_warped) == (other.kernel, other.is_warped)
    }
}

fn setting_of(fit: &Candidate) -> Option<Shared> {
    let Family::Interpolation { kernel, .. } = fit.family else { return None };
    Some(Shared { kernel, is_warped: fit.is_warped, ridge: fit.ridge })
}

fn warped_leader(trials: &[Losses]) -> Option<Shared> {
    ranked_settings(trials).into_iter().next().flatten().filter(|leader| leader.is_warped)
}

/// By the mean log loss of all their orders, since the best order on few draws is seldom the best on many. Each
/// lengthscale comes once before any comes twice, since the error bar rests on fits that differ.
fn ranked_settings(trials: &[Losses]) -> Vec<Option<Shared>> {
    let settings = trials.chunk_by(|a, b| setting_of(&a.candidate) == setting_of(&b.candidate));
    let total = |orders: &[Losses]| (setting_of(&orders[0].candidate), orders.iter().map(Losses::log_total).sum());
    let mut totals: Vec<(Option<Shared>, f64)> = settings.map(total).collect();
    totals.sort_by(|a, b| a.1.total_cmp(&b.1));
    let kernel_at = |rank: usize| totals[rank].0.map(|setting| setting.kernel);
    let mut ranks: Vec<usize> = (0..totals.len()).collect();
    ranks.sort_by_key(|&rank| (0..rank).filter(|&better| kernel_at(better) == kernel_at(rank)).count());
    ranks.into_iter().map(|rank| totals[rank].0).collect()
}
