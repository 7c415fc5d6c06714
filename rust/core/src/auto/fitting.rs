//! Fitting a list of candidates, sharing whatever work they have in common.

use super::candidates::{Candidate, Family};
use crate::context::Context;
use crate::controls::{Controls, Design, KernelColumns, Polynomials, Strata};
use crate::data::thinning::grid_len;
use crate::data::{Distinct, Sample, Space};
use crate::error::Result;
use crate::error_bar::Batches;
use crate::fit::{Criterion, FOLDS, Factored, Fit, Knots, Model, Nested, Penalty, Regression, Rule, Shrinkage};
use crate::kernel::SteinKernel;
use crate::report::Warning;
use crate::split::in_waves;

/// The number of draws to fit so many columns on, if not all. More would hardly improve the coefficients, so the rest are
/// only averaged over.
fn part_to_fit(sample: &Sample<'_>, width: usize, dimension: usize) -> Option<usize> {
    /// A narrower fit costs less than applying it.
    const WIDE: usize = 256;
    const DRAWS_PER_COLUMN: usize = 32;
    if sample.is_long() {
        return Some(grid_len(dimension));
    }
    let count = (DRAWS_PER_COLUMN * width.max(4 * WIDE)).max(sample.len() / 4);
    (width >= WIDE && sample.len() > 2 * count).then_some(count)
}

/// Candidates that one set of sums or one factorisation serves. The first has the largest polynomial.
struct Group(Vec<(usize, Candidate)>);

impl Group {
    fn all(candidates: &[Candidate], dimension: usize) -> Vec<Self> {
        let mut largest_first: Vec<_> = candidates.iter().copied().enumerate().collect();
        largest_first.sort_by(|a, b| b.1.degree.count(dimension).total_cmp(&a.1.degree.count(dimension)));
        let mut groups: Vec<Self> = Vec::new();
        for (index, candidate) in largest_first {
            match groups.iter_mut().find(|group| group.serves(&candidate)) {
                Some(group) => group.0.push((index, candidate)),
                None => groups.push(Self(vec![(index, candidate)])),
            }
        }
        groups
    }

    fn serves(&self, candidate: &Candidate) -> bool {
        let first = self.0[0].1;
        (first.family, first.is_warped) == (candidate.family, candidate.is_warped)
            && match first.family {
                Family::Polynomial => candidate.degree.is_prefix_of(first.degree),
                Family::Interpolation { .. } => {
                    candidate.degree.is_prefix_of(first.degree) && candidate.ridge == first.ridge
                }
                Family::Sparse | Family::Spectral | Family::LowRank { .. } => candidate.degree == first.degree,
            }
    }

    /// Its memory in numbers, and its floating-point operations.
    fn cost(&self, sample: &Sample<'_>, dimension: usize) -> (f64, f64) {
        let (first, integrands, members) = (self.0[0].1, sample.integrands(), self.0.len() as f64);
        let (basis, entry) = (1.0 + first.degree.count(dimension), SteinKernel::entry_flops(dimension));
        let regression = |width: f64, row_flops: f64| {
            let products = width * integrands as f64;
            let further = (members - 1.0) * 2.0 * products * sample.len() as f64
                + (members.min(3.0) - 1.0) * 11.0 * width.powi(3) / 3.0;
            let storage = Regression::storage(width, integrands, true) + 2.0 * members * products;
            let only_averaged = part_to_fit(sample, width as usize, dimension).map_or(0, |part| sample.len() - part);
            (
                storage,
                Regression::flops(sample, width, row_flops, true) + further - only_averaged as f64 * width * width,
            )
        };
        match first.family {
            Family::Polynomial | Family::Sparse | Family::Spectral => regression(basis, 10.0 * basis),
            Family::LowRank { rank, .. } => {
                let rank = rank.min(sample.len()) as f64;
                regression(basis + rank, entry * rank)
            }
            Family::Interpolation { draws: most, .. } => {
                let (knots, columns) = (most.min(sample.len()), basis + members * integrands as f64);
                let beyond = if most < sample.len() {
                    (sample.len() * knots) as f64 * (entry + 4.0 * integrands as f64)
                } else {
                    0.0
                };
                let of_folds =
                    if most < sample.len() { 2.0 * (FOLDS * knots * integrands) as f64 * members } else { 0.0 };
                (
                    Factored::storage(knots, dimension, columns, true) + of_folds,
                    Factored::flops(knots, columns, true) + beyond,
                )
            }
        }
    }
}

/// The indices of the `candidates`, in sets that cost little more than their first alone.
pub(super) fn sets_that_share_work(candidates: &[Candidate], dimension: usize) -> Vec<Vec<usize>> {
    Group::all(candidates, dimension).iter().map(|group| group.0.iter().map(|&(index, _)| index).collect()).collect()
}

/// The draws that candidates are fitted on.
pub(super) struct Fitter<'a> {
    pub sample: &'a Sample<'a>,
    pub batches: &'a Batches,
    /// Whitened coordinates.
    pub space: &'a Space<'a>,
    /// The same after drawing in long tails, if there are any.
    pub warped: Option<&'a Space<'a>>,
    pub strata: &'a Strata<'a>,
}

impl Fitter<'_> {
    /// Each candidate's fit, with held-out residuals. Earlier fits hold `held` numbers.
    pub fn fit(&self, candidates: &[Candidate], held: f64, context: &Context) -> Result<(Vec<Fit>, Option<Warning>)> {
        let groups = Group::all(candidates, self.space.dimension());
        let costs: Vec<_> = groups.iter().map(|group| group.cost(self.sample, self.space.dimension())).collect();
        let tallies = held + (2 * (candidates.len() + 1) * self.batches.len() * self.sample.integrands()) as f64;
        let largest = costs.iter().map(|cost| cost.0).fold(1.0, f64::max);
        context.admit(tallies + largest, "Fitting the candidates".into(), "fewer integrands at a time")?;
        context.expect(costs.iter().map(|cost| cost.1).sum());

        // Small groups cannot keep the threads busy alone. Large ones can, and need the memory.
        // Workers take one pass at a time, and the plain average, which comes last, has then ridden along.
        let concurrency = if largest < 2.5e7 && self.sample.workers().is_none() {
            context.concurrency(tallies, 2.0 * largest).max(1)
        } else {
            1
        };
        let (mut fits, mut warning) = (Vec::new(), None);
        in_waves(
            &groups,
            concurrency,
            |group| self.fit_group(group, context),
            |group, (own, doubt)| {
                fits.extend(group.0.iter().map(|&(index, _)| index).zip(own));
                warning = warning.take().or(doubt);
            },
        )?;
        fits.sort_by_key(|&(index, _)| index);
        Ok((fits.into_iter().map(|(_, fit)| fit).collect(), warning))
    }

    fn fit_group(&self, group: &Group, context: &Context) -> Result<(Vec<Fit>, Option<Warning>)> {
        let Self { sample, batches, space, warped, strata } = *self;
        let (first, free) = (group.0[0].1, 1 + strata.count());
        let space = warped.filter(|_| first.is_warped).unwrap_or(space);
        let polynomials = Polynomials::new(space.clone(), first.degree);
        let basis = Design(vec![strata, &polynomials]);
        let widths = group.0.iter().map(|(_, candidate)| free + candidate.degree.count(space.dimension()) as usize);
        let regress = |design: &Design<'_>, penalty: Penalty| {
            let model = |(width, (_, candidate)): (usize, &(usize, Candidate))| Model {
                width: width + design.width() - basis.width(),
                ridge: candidate.ridge,
            };
            let nested = Nested { penalty, models: widths.clone().zip(&group.0).map(model).collect() };
            let regression = Regression { sample, design, nested: &nested };
            if let Some(count) = part_to_fit(sample, design.width(), space.given_dimension()) {
                return Ok((regression.run_on_part(count, batches, context)?, None));
            }
            Ok((regression.run(Some(batches), context)?.into_iter().map(|result| result.fit).collect(), None))
        };
        let by_rule = |rule: Rule<'_>| {
            let fits = group.0.iter().map(|_| Ok(rule.fit(sample, &basis, Some(batches), context)?.fit));
            Ok((fits.collect::<Result<_>>()?, None))
        };
        match first.family {
            Family::Polynomial if basis.width() == 1 && sample.is_long() => {
                Ok((group.0.iter().map(|_| Fit::plain(sample, batches, context)).collect::<Result<_>>()?, None))
            }
            Family::Polynomial => regress(&basis, Penalty::Columns { free }),
            Family::Sparse => by_rule(Rule::new(Criterion::LeastSquares, Some(Shrinkage::Lasso))),
            Family::Spectral => by_rule(Rule::new(Criterion::Spectral, None)),
            Family::LowRank { kernel, rank } => {
                let pool = sample.subset(&Distinct::outward(
                    sample,
                    space,
                    rank.saturating_mul(KernelColumns::POOL_PER_CENTRE),
                    context,
                )?);
                let centres = KernelColumns::choose_centres(&kernel, space, &pool, rank, context)?;
                let columns = KernelColumns { kernel, space, centres: &centres };
                regress(&basis.and(&columns), Penalty::Quadratic { free: basis.width(), matrix: columns.penalty()? })
            }
            Family::Interpolation { kernel, draws: most } => {
                let knots = Knots::outward(most, sample, space, &basis, context)?;
                let factored = Factored::new(&kernel, &knots, first.ridge, context)?;
                let interpolants =
                    factored.solve(knots.values.as_ref(), &widths.clone().collect::<Vec<_>>(), context)?;
                let columns = KernelColumns { kernel, space, centres: &knots.points };
                Ok((
                    factored.held_out(&interpolants, (sample, batches), &basis.and(&columns), context)?,
                    knots.warning.clone(),
                ))
            }
        }
    }
}
