//! The variance of an estimate, by where it comes from. `docs/how-it-works.md` explains each part.

use super::LongRun;
use crate::report::BatchSums;

/// With so many unseen blocks, ± 1.96 standard errors reach the exact Poisson bound for a rare event.
pub(crate) const RARE_BLOCKS: f64 = 5.0;
/// With no event in n draws, a probability of this over n is at the end of the exact 95% interval.
pub(crate) const UNSEEN_EVENTS: f64 = 3.7;
/// The standard error that reaches so far.
pub const UNSEEN_DRAWS: f64 = UNSEEN_EVENTS / 1.96;
/// Where the draws seem to lack a share of the posterior, the error is that share times so many of one draw's sds. An
/// integrand lies some four of them out there, which the 95% interval then covers.
pub(crate) const UNREACHED_SPREADS: f64 = 2.0;
/// If draws would end so soon only by this chance, the mass beyond them counts as error. No warning can be given so often.
pub(crate) const DOUBTFUL: f64 = 0.02;

/// What a result keeps of an estimate's error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Uncertainty {
    pub variance: f64,
    pub batch_sums: BatchSums,
}

impl Uncertainty {
    /// That of the mean of a `series` alone, with no batch sums.
    pub fn of(series: &LongRun) -> Self {
        Self { variance: series.variance, batch_sums: BatchSums::default() }
    }
}

/// Every error that is known of. A bias counts by its square.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Variance {
    /// What the held-out residuals show.
    pub noise: f64,
    /// From draws that are too rare to have come up, in proportion to those that did.
    pub tails: f64,
    /// From fits that agree on the draws and differ beyond them.
    pub disagreement: f64,
    /// From a region that the chains should have entered, and did not. The plain estimate has it too.
    pub missed: f64,
    /// From averaging over nearby levels of the integrand.
    pub smoothing: f64,
    /// From the last, linear step towards a quantile.
    pub solver: f64,
    pub rounding: f64,
}

impl Variance {
    /// Of a mean whose residuals are this `series`, and which moves by the variance `left_out` when blocks of draws are.
    ///
    /// When k blocks make up all of the noise, the unvisited tails are taken to hold `unseen_blocks` more.
    pub fn of_residuals(series: &LongRun, left_out: f64, unseen_blocks: f64) -> Self {
        let noise = series.variance.max(left_out);
        Self { noise, tails: noise * unseen_blocks * series.concentration, ..Self::default() }
    }

    pub fn total(&self) -> f64 {
        let Self { noise, tails, disagreement, missed, smoothing, solver, rounding } = self;
        noise + tails + disagreement + missed + smoothing + solver + rounding
    }

    pub fn times(self, factor: f64) -> Self {
        self.with_each(self, |own, _| factor * own)
    }

    fn with_each(self, other: Self, join: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            noise: join(self.noise, other.noise),
            tails: join(self.tails, other.tails),
            disagreement: join(self.disagreement, other.disagreement),
            missed: join(self.missed, other.missed),
            smoothing: join(self.smoothing, other.smoothing),
            solver: join(self.solver, other.solver),
            rounding: join(self.rounding, other.rounding),
        }
    }
}

impl std::ops::Add for Variance {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.with_each(other, |own, other| own + other)
    }
}
