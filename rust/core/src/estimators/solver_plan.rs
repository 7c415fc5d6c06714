//! Choosing a solver for CF and SECF that fits in the memory budget.

use super::control_functionals::{ControlFunctionals, Solver};
use crate::context::Context;
use crate::controls::KernelColumns;
use crate::data::{Distinct, Sample, Space};
use crate::error::{Error, Result};
use crate::fit::{Factored, Iterative, Minibatch, Regression};

/// The most distinct draws for which `Solver::Auto` is exact: a few seconds' work.
const QUICK_EXACT_DRAWS: usize = 6000;
pub(super) const DEFAULT_RANK: usize = 1000;

/// Few enough columns to keep a fit with density ratios far from interpolation.
pub(super) fn surrogate_rank(sample: &Sample<'_>) -> usize {
    (sample.len() / 20).clamp(1, DEFAULT_RANK)
}

pub(super) enum Plan {
    Exact(Distinct),
    Iterative { distinct: Distinct, rank: usize },
    LowRank { rank: usize },
    Minibatch { minibatch: Minibatch, rank: usize },
}

impl Plan {
    /// `width` is the number of columns in the basis.
    pub fn new(
        options: &ControlFunctionals,
        sample: &Sample<'_>,
        space: &Space<'_>,
        width: f64,
        holds_out: bool,
        context: &Context,
    ) -> Result<Self> {
        let dimension = space.dimension();
        let integrands = sample.integrands();
        let columns = width + integrands as f64;
        let exact = |knots: usize| Factored::storage(knots, dimension, columns, holds_out) + sample.len() as f64;
        let low_rank = |rank: usize| {
            let pool = (6 * KernelColumns::POOL_PER_CENTRE * dimension) as f64;
            Regression::storage(width + rank as f64, integrands, holds_out) + rank as f64 * (rank as f64 + pool)
        };
        let largest = |most: usize, storage: &dyn Fn(usize) -> f64| {
            let halvings = std::iter::successors(Some(most), |&rank| (rank > 50).then_some(rank * 4 / 5));
            halvings.reduce(|rank, less| if storage(rank) <= context.capacity() { rank } else { less }).unwrap_or(most)
        };

        // Where a surrogate's density ratio is near zero so is every control, and an interpolant's constant would have
        // to equal the integrand there.
        let has_ratios = space.ratios.is_some() && !options.one_in_denominator;
        let wants_low_rank = matches!(options.solver, Solver::LowRank | Solver::Minibatch)
            || (options.solver == Solver::Auto && (options.rank.is_some() || has_ratios));
        let limit = match options.solver {
            _ if wants_low_rank => 0,
            Solver::Auto if !options.one_in_denominator => QUICK_EXACT_DRAWS.max(2 * (width as usize).min(1 << 20)),
            Solver::Exact => {
                (2.0 * context.capacity()).sqrt().min(context.capacity() / (2 * dimension) as f64) as usize
            }
            _ => (context.capacity() / Iterative::storage(1, dimension, columns, 0)) as usize,
        };
        let distinct = if wants_low_rank { None } else { Distinct::of(sample, space, limit, context)? };
        let knots = distinct.as_ref().map_or(sample.len(), Distinct::len);
        let iterative = |rank: usize| Iterative::storage(knots, dimension, columns, rank);
        let fits = |numbers: f64| distinct.is_some() && numbers <= context.capacity();
        let preconditioner = options.rank.unwrap_or_else(|| largest((knots / 4).min(3000), &iterative)).min(knots);

        let solver = match options.solver {
            Solver::Auto if !wants_low_rank && fits(exact(knots)) => Solver::Exact,
            Solver::Auto if !wants_low_rank && options.one_in_denominator => Solver::Iterative,
            Solver::Auto => Solver::LowRank,
            chosen => chosen,
        };
        let work = |name: &str| format!("solver=\"{name}\" on {knots} draws, with {width:.0} polynomial terms,");
        let instead = "solver=\"low_rank\" or a lower `order`";
        match solver {
            Solver::Exact if options.rank.is_some() => {
                return Err(Error::Input("`rank` has no meaning for solver=\"exact\". Leave one of them out.".into()));
            }
            Solver::Exact => context.admit(exact(knots), work("exact"), instead)?,
            Solver::Iterative => context.admit(iterative(preconditioner), work("iterative"), instead)?,
            _ => {}
        }
        match (solver, distinct) {
            (Solver::Exact, Some(distinct)) => Ok(Self::Exact(distinct)),
            (Solver::Iterative, Some(distinct)) => Ok(Self::Iterative { distinct, rank: preconditioner }),
            _ if options.one_in_denominator || options.rank == Some(0) => Err(Error::Input(
                "The low-rank and minibatch solvers need a positive `rank`, and have no `one_in_denominator`. Use \
                 solver=\"exact\" or solver=\"iterative\"."
                    .into(),
            )),
            _ => {
                let most = if has_ratios { surrogate_rank(sample) } else { DEFAULT_RANK };
                let rank = options.rank.unwrap_or_else(|| largest(most, &low_rank)).min(sample.len());
                let (plan, numbers) = match solver.minibatch(options.epochs)? {
                    Some(minibatch) => (
                        Self::Minibatch { minibatch, rank },
                        Minibatch::storage(width + rank as f64, integrands) + 20.0 * (rank * dimension) as f64,
                    ),
                    None => (Self::LowRank { rank }, low_rank(rank)),
                };
                let work = format!("`rank` {rank} with {width:.0} polynomial terms");
                context.admit(numbers, work, "a lower `rank` or `order`").map(|()| plan)
            }
        }
    }
}
