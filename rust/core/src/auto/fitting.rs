//! Fitting a list of candidates, sharing whatever work they have in common.

use super::candidates::{Candidate, Family};
use super::factorisations::{Factorisation, Factorisations};
use super::groups::{Group, part_to_fit};
use crate::context::Context;
use crate::controls::{Controls, Design, KernelColumns, Polynomials, Strata};
use crate::data::{Distinct, Sample, Space};
use crate::error::Result;
use crate::error_bar::Batches;
use crate::fit::{
    Criterion, Fit, Interpolator, Knots, Known, Model, Nested, Penalty, Projection, Regression, Rule, Shrinkage,
};
use crate::kernel::{Points, SteinKernel};
use crate::report::Warning;
use crate::split::in_waves;

/// The share of the memory budget that factorisations may stay in. Stein elimination may take the other two thirds.
const KEPT_SHARE: f64 = 1.0 / 3.0;
/// A group that holds more numbers keeps the threads busy alone.
const LARGE: f64 = 4e6;

/// The draws that candidates are fitted on.
pub(super) struct Fitter<'a> {
    pub sample: &'a Sample<'a>,
    pub batches: &'a Batches,
    /// Whitened coordinates.
    pub space: &'a Space<'a>,
    /// The same after drawing in long tails, if there are any.
    pub warped: Option<&'a Space<'a>>,
    pub strata: &'a Strata<'a>,
    /// Unless these draws are fitted only once.
    pub factorisations: Option<&'a Factorisations>,
}

/// A fit with held-out residuals for each candidate.
#[derive(Default)]
pub(super) struct Fitted {
    pub fits: Vec<Fit>,
    /// That repeats of a draw differ.
    pub warning: Option<Warning>,
}

/// What is to be done for a group.
struct Task<'a> {
    group: &'a Group,
    /// The numbers in its factorisation, if that is new and may stay.
    keeps: Option<f64>,
}

impl Fitter<'_> {
    /// Earlier fits hold `held` numbers.
    pub fn fit(&self, candidates: &[Candidate], held: f64, context: &Context) -> Result<Fitted> {
        let groups = Group::all(candidates, self.sample.len(), self.space.dimension());
        let costs: Vec<_> = groups.iter().map(|group| group.cost(self.sample, self.space.dimension())).collect();
        let tallies = held + (2 * (candidates.len() + 1) * self.batches.len() * self.sample.integrands()) as f64;
        let largest = costs.iter().map(|cost| cost.working).fold(1.0, f64::max);
        context.admit(tallies + largest, "Fitting the candidates".into(), "fewer integrands at a time")?;
        context.expect(costs.iter().map(|cost| cost.flops).sum());

        let room = (KEPT_SHARE * context.capacity()).min(context.capacity() - tallies - largest);
        let mut kept = self.factorisations.map_or(0.0, |all| all.trim(room));
        let mut tasks = Vec::new();
        for (group, cost) in groups.iter().zip(&costs) {
            let is_new = self.factorisations.is_some_and(|all| all.find(&group.members).is_none());
            let keeps = cost.kept.filter(|numbers| is_new && kept + numbers <= room);
            kept += keeps.unwrap_or(0.0);
            tasks.push(Task { group, keeps });
        }

        // Workers take one pass at a time, and the plain average, which comes last, has then ridden along.
        let is_serial = largest > LARGE || self.sample.workers().is_some();
        let concurrency = if is_serial { 1 } else { context.concurrency(tallies + kept, 2.0 * largest) };
        let (mut fits, mut warning) = (Vec::new(), None);
        let gather = |task: &Task<'_>, own: Fitted| {
            fits.extend(task.group.indices.iter().copied().zip(own.fits));
            warning = warning.take().or(own.warning);
        };
        in_waves(&tasks, concurrency, |task| self.fit_group(task, context), gather)?;
        fits.sort_by_key(|&(index, _)| index);
        Ok(Fitted { fits: fits.into_iter().map(|(_, fit)| fit).collect(), warning })
    }

    fn fit_group(&self, &Task { group, keeps }: &Task<'_>, context: &Context) -> Result<Fitted> {
        let Self { sample, batches, strata, .. } = *self;
        let (first, free) = (group.members[0], 1 + strata.count());
        let space = self.warped.filter(|_| first.is_warped).unwrap_or(self.space);
        let polynomials = Polynomials::new(space.clone(), first.degree);
        let basis = Design(vec![strata, &polynomials]);
        let widths: Vec<_> =
            group.members.iter().map(|own| free + own.degree.count(space.dimension()) as usize).collect();
        let nested = |penalty: Penalty, further: usize| {
            let model = |(width, own): (&usize, &Candidate)| Model { width: width + further, ridge: own.ridge };
            Nested { penalty, models: widths.iter().zip(&group.members).map(model).collect() }
        };
        let found = self.factorisations.and_then(|all| all.find(&group.members));
        let keep = |factorisation: Factorisation| {
            if let Some((all, numbers)) = self.factorisations.zip(keeps) {
                all.keep(&group.members, numbers, factorisation);
            }
        };
        let regress = |design: &Design<'_>, nested: &Nested, centres: Option<&Points>| {
            let mut slot = None;
            let known = match found.as_deref() {
                Some(Factorisation::Folds(factors, _)) => Known::Factors(factors),
                _ if keeps.is_some() => Known::ToKeep(&mut slot),
                _ => Known::Nothing,
            };
            let part = part_to_fit(sample, design.width(), space.given_dimension());
            let fits = Regression { sample, design, nested }.fits(part, known, batches, context)?;
            slot.into_iter().for_each(|factors| keep(Factorisation::Folds(factors, centres.cloned())));
            Ok(fits)
        };
        let by_rule = |rule: Rule<'_>| {
            group.members.iter().map(|_| Ok(rule.fit(sample, &basis, Some(batches), context)?.fit)).collect()
        };
        let fits: Result<Vec<Fit>> = match first.family {
            Family::Polynomial if basis.width() == 1 && sample.is_long() => {
                group.members.iter().map(|_| Fit::plain(sample, batches, context)).collect()
            }
            Family::Polynomial if group.is_projected => {
                let nested = nested(Penalty::Columns { free }, 0);
                let apply = |projection: &Projection| projection.fits(&nested.models, sample, batches, context);
                match found.as_deref() {
                    Some(Factorisation::Projection(projection)) => apply(projection),
                    _ => {
                        let projection = Projection::new(sample, &basis, &nested, context)?;
                        apply(&projection).inspect(|_| keep(Factorisation::Projection(projection)))
                    }
                }
            }
            Family::Polynomial => regress(&basis, &nested(Penalty::Columns { free }, 0), None),
            Family::Lasso => by_rule(Rule::new(Criterion::LeastSquares, Some(Shrinkage::Lasso))),
            Family::Spectral => by_rule(Rule::new(Criterion::Spectral, None)),
            Family::LowRank { kernel, rank } => {
                let centres = &match found.as_deref() {
                    Some(Factorisation::Folds(_, Some(centres))) => centres.clone(),
                    _ => outward_centres(&kernel, rank, sample, space, context)?,
                };
                let columns = KernelColumns { kernel, space, centres };
                let penalty = Penalty::Quadratic { free: basis.width(), matrix: columns.penalty()? };
                regress(&basis.and(&columns), &nested(penalty, columns.count()), Some(centres))
            }
            Family::Interpolation { kernel, draws: most } => {
                let apply = |own: &Interpolator| own.fits(&widths, sample, batches, space, &basis, context);
                let (fits, warning) = match found.as_deref() {
                    Some(Factorisation::Interpolation(interpolator)) => apply(interpolator)?,
                    _ => {
                        let knots = Knots::outward(most, sample, space, &basis, context)?;
                        let interpolator = Box::new(Interpolator::new(kernel, first.ridge, knots, &widths, context)?);
                        apply(&interpolator).inspect(|_| keep(Factorisation::Interpolation(interpolator)))?
                    }
                };
                return Ok(Fitted { fits, warning });
            }
        };
        Ok(Fitted { fits: fits?, warning: None })
    }
}

/// At most `rank` centres for kernel columns, with more of them in the tails than the draws have.
fn outward_centres(
    kernel: &SteinKernel,
    rank: usize,
    sample: &Sample<'_>,
    space: &Space<'_>,
    context: &Context,
) -> Result<Points> {
    let pool = Distinct::outward(sample, space, rank.saturating_mul(KernelColumns::POOL_PER_CENTRE), context)?;
    KernelColumns::choose_centres(kernel, space, &sample.subset(&pool), rank, context)
}
