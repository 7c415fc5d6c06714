//! Stein polynomials in all whitened coordinates. A fit costs the draws times the square of its terms.

use crate::auto::candidates::{Candidate, Family};
use crate::auto::contest::{Contest, Integrands, Query};
use crate::auto::finalists::{Best, Losses};
use crate::auto::groups::Group;
use crate::auto::settings::Sizes;
use crate::auto::survey::Survey;
use crate::auto::turn::{ControlFamily, Turn};
use crate::context::Context;
use crate::controls::Degree;
use crate::error::Result;

struct Tuning {
    highest_order: usize,
    /// A flexible, smooth fit can explain every draw of several modes while giving them the wrong weights.
    highest_order_for_modes: usize,
    /// For polynomials with only the cross terms of so many hubs.
    highest_partial_order: usize,
    most_hubs: usize,
    /// The terms that each distinct draw supports.
    terms_per_draw: f64,
    /// The lasso pays when the linear terms alone are this share of the draws.
    crowded: f64,
    /// The middle one is left out from `many_terms` on, where each costs a large factorisation.
    ridges: [f64; 3],
    many_terms: f64,
    /// With so many distinct draws for each term, only the first ridge is tried, since the fits are all but the same.
    ample_draws: f64,
    /// From `many_terms` on, so many are enough for that. A further ridge would cost half as much again.
    enough_draws: f64,
    /// Polynomials with at most so many terms cost less than the checks, and are always fitted.
    few_terms: f64,
    /// Larger ones are fitted for the integrands that they could win by gaining this many times more than the small ones.
    /// If the full quadratic is among them, the root of what those gained comes on top.
    hope: f64,
    /// Up to here higher orders can gain a millionfold, so they are fitted for every integrand.
    few_dimensions: usize,
    /// A design with more entries costs every integrand so much that it must first earn its place on the probes.
    dear_entries: f64,
}

const TUNING: Tuning = Tuning {
    highest_order: 8,
    highest_order_for_modes: 2,
    highest_partial_order: 4,
    most_hubs: 2,
    terms_per_draw: 0.7,
    crowded: 0.3,
    ridges: [1e-13, 1e-5, 1e-2],
    many_terms: 500.0,
    ample_draws: 30.0,
    enough_draws: 3.5,
    few_terms: 100.0,
    hope: 4.0,
    few_dimensions: 12,
    dear_entries: 1e6,
};

pub(super) struct SmallPolynomials;

#[derive(PartialEq)]
pub(super) enum LargePolynomials {
    /// For every integrand. They enter before Stein elimination, which stops early where it cannot catch up.
    InFewDimensions,
    /// For the integrands that it has left open to them.
    InMany,
}

impl ControlFamily for SmallPolynomials {
    fn name(&self) -> &'static str {
        "small polynomials"
    }

    fn applies(&self, _: &Contest<'_>) -> bool {
        true
    }

    fn enter(&self, contest: &mut Contest<'_>, turn: &Turn<'_>, context: &Context) -> Result<()> {
        let dimension = contest.survey().dimension;
        let mut small = plan(contest.survey(), turn.sizes);
        small.retain(|candidate| candidate.degree.count(dimension) <= TUNING.few_terms);
        try_in_stages(contest, &small, contest.all(), context)
    }
}

impl ControlFamily for LargePolynomials {
    fn name(&self) -> &'static str {
        "large polynomials"
    }

    fn applies(&self, contest: &Contest<'_>) -> bool {
        (contest.survey().dimension <= TUNING.few_dimensions) == (*self == Self::InFewDimensions)
    }

    fn enter(&self, contest: &mut Contest<'_>, turn: &Turn<'_>, context: &Context) -> Result<()> {
        let Query { geometry, sample, .. } = contest.query;
        let (dimension, sizes) = (geometry.survey.dimension, turn.sizes);
        let all = plan(&geometry.survey, sizes);
        // With few of the cross terms, they have nothing that an expansion lacks.
        let has_cross_terms = all.iter().any(|own| own.degree == Degree::full(2));
        let hope = |j: usize| {
            let loss = contest.least_dense_loss(j);
            let further = if has_cross_terms { (loss / contest.plain_loss(j)).sqrt() } else { 1.0 };
            loss * further / (TUNING.hope * sizes.patience)
        };
        let open = contest.open_to(|j| if *self == Self::InFewDimensions { 0.0 } else { hope(j) });
        if open.is_empty() {
            return Ok(());
        }
        let is_dear = |own: &Candidate| {
            let terms = own.degree.count(dimension);
            terms > TUNING.few_terms && terms * sample.len() as f64 > TUNING.dear_entries && own.degree.order > 1
        };
        // A trial chooses its own finalists.
        let chosen = match !contest.is_trial() && all.iter().any(is_dear) {
            true => turn.choose(contest, |probes| worthwhile(probes, &all, is_dear, context), context)?,
            false => all,
        };
        try_in_stages(contest, &chosen, open, context)
    }
}

/// Fits `candidates` to the `open` integrands. Those with few cross terms skip the ones that clearly need them all.
///
/// What the best partial quadratic leaves beyond the full one lies in cross terms that no higher order of it has.
fn try_in_stages(
    contest: &mut Contest<'_>,
    candidates: &[Candidate],
    open: Integrands,
    context: &Context,
) -> Result<()> {
    let (dimension, full) = (contest.survey().dimension, Degree::full(2));
    // A trial's losses choose its finalists, so it needs them all.
    let can_skip = !contest.is_trial() && (candidates.iter().chain(contest.tried()).any(|own| own.degree == full));
    let is_partial = |own: &Candidate| own.degree.count(dimension) < Degree::full(own.degree.order).count(dimension);
    let (later, first): (Vec<Candidate>, Vec<Candidate>) =
        candidates.iter().partition(|own| can_skip && is_partial(own) && own.degree.order > 2);
    contest.try_candidates(&first, open.clone(), context)?;
    if later.is_empty() {
        return Ok(());
    }
    let mut quadratics = contest.losses();
    quadratics.retain(|own| own.candidate.degree.order == 2);
    let least = |j: usize, partial: bool| {
        let alike = quadratics.iter().filter(|own| is_partial(&own.candidate) == partial);
        alike.map(|own| own.each[j]).fold(f64::INFINITY, f64::min)
    };
    let may_win = |&j: &usize| least(j, true).is_infinite() || least(j, true) <= 2.0 * least(j, false);
    contest.try_candidates(&later, open.iter().copied().filter(may_win).collect(), context)
}

/// All that are cheap, and each dear one that clearly beats the smaller ones on some of the `probes`.
fn worthwhile(
    probes: &mut Contest<'_>,
    all: &[Candidate],
    is_dear: impl Fn(&Candidate) -> bool,
    context: &Context,
) -> Result<Vec<Candidate>> {
    let Query { geometry, sample, .. } = probes.query;
    let (dimension, open) = (geometry.survey.dimension, probes.unsettled());
    let terms = |own: &Candidate| own.degree.count(dimension);
    let large: Vec<Candidate> = all.iter().copied().filter(|own| terms(own) > TUNING.few_terms).collect();
    let mut best = Best((0..sample.integrands()).map(|j| probes.least_dense_loss(j)).collect());
    let mut chosen = Vec::new();
    for Group { members, .. } in Group::all(&large, sample.len(), dimension).into_iter().rev() {
        probes.try_candidates(&members, open.clone(), context)?;
        let mut losses = probes.losses();
        losses.retain(|own| members.contains(&own.candidate));
        let total = |own: &Losses| open.iter().map(|&j| own.each[j].ln()).sum::<f64>();
        losses.sort_by(|a, b| terms(&a.candidate).total_cmp(&terms(&b.candidate)).then(total(a).total_cmp(&total(b))));
        losses.retain(|own| best.admit(own) || !is_dear(&own.candidate));
        if losses.iter().all(|own| own.candidate.degree != members[0].degree) {
            geometry.factorisations.forget(&members);
        }
        chosen.extend(losses.iter().map(|own| own.candidate));
    }
    Ok(chosen)
}

/// Polynomials that are valid and small enough. Those of one or two terms a coordinate have their own limit.
pub(super) fn degrees(survey: &Survey, most_terms: f64, most_simple_terms: f64) -> Vec<Degree> {
    let dimension = survey.dimension;
    let highest = if survey.modes > 1 { TUNING.highest_order_for_modes } else { survey.highest_order };
    let full = (1..=TUNING.highest_order).map(Degree::full);
    let hubs = 0..(TUNING.most_hubs + 1).min(dimension.saturating_sub(1));
    let with_hubs = |order| hubs.clone().map(move |hubs| Degree::full(order).with_hubs(hubs));
    let fits = |degree: &Degree| {
        let terms = degree.count(dimension);
        degree.order <= highest && terms < if terms <= 2.0 * dimension as f64 { most_simple_terms } else { most_terms }
    };
    full.chain((2..=TUNING.highest_partial_order).flat_map(with_hubs)).filter(fits).collect()
}

/// Every polynomial candidate that suits the draws.
pub(in crate::auto) fn plan(survey: &Survey, sizes: Sizes) -> Vec<Candidate> {
    let dimension = survey.dimension;
    let draws = survey.distinct_draws as f64;
    let supported = TUNING.terms_per_draw * draws;
    let degrees = degrees(survey, supported.min(sizes.columns as f64), supported.min(2.0 * sizes.columns as f64));
    let linear = |family, ridge| Candidate::new(family, Degree::full(1), ridge);
    let mut plan = Vec::new();
    if TUNING.crowded * draws < dimension as f64 && dimension < 2 * sizes.columns && survey.modes == 1 {
        plan.push(linear(Family::Lasso, 0.0));
    }
    if degrees.is_empty() && dimension < 4 * sizes.columns {
        // The draws are too few to determine even the linear terms, unless a ridge does.
        plan.extend([1e-2, 1.0].map(|ridge| linear(Family::Polynomial, ridge)));
    }
    // Noise shrinks least-squares coefficients, even where it averages out faster than the chain mixes.
    let is_spectral = |degree: &&Degree| survey.noisy_scores && degree.count(dimension) < draws.sqrt() / 3.0;
    plan.extend(degrees.iter().filter(is_spectral).map(|&degree| Candidate::new(Family::Spectral, degree, 0.0)));
    for degree in degrees {
        let stride = match degree.count(dimension) {
            terms if TUNING.ample_draws * terms <= draws => TUNING.ridges.len(),
            terms if terms < TUNING.many_terms => 1,
            terms if TUNING.enough_draws * terms <= draws => TUNING.ridges.len(),
            _ => 2,
        };
        plan.extend(
            TUNING.ridges.iter().step_by(stride).map(|&ridge| Candidate::new(Family::Polynomial, degree, ridge)),
        );
    }
    plan
}
