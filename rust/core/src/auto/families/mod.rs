//! The families of control variates that the default tries. `CONTRIBUTING.md` shows how to add one.

mod elimination;
mod kernels;
mod polynomials;

pub(super) use kernels::{interpolations, may_warp};
pub(super) use polynomials::plan as polynomials;

use super::Effort;
use super::contest::Contest;
use crate::context::Context;
use crate::error::Result;

/// In the order in which they enter. Each sees how the earlier ones did, so the cheap ones come first.
pub(super) const FAMILIES: &[&dyn Contender] =
    &[&polynomials::SmallPolynomials, &elimination::Elimination, &polynomials::LargePolynomials, &kernels::Kernels];

/// A family of control variates.
pub(super) trait Contender: Sync {
    fn name(&self) -> &'static str;
    /// Whether its controls are valid on these draws, and could help.
    fn applies(&self, contest: &Contest<'_>) -> bool;
    /// Whether all of its fits are [`Candidate`](super::Candidate)s. On a long chain it then enters a trial on some of the draws.
    fn has_candidates(&self) -> bool {
        false
    }
    /// Enters fits with held-out residuals, for the integrands that it can win at a cost that `sizes` allow.
    ///
    /// If it refuses for want of memory, it is called again with smaller sizes.
    fn enter(&self, contest: &mut Contest<'_>, sizes: Sizes, context: &Context) -> Result<()>;
}

/// What decides the time and the memory.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sizes {
    /// Columns in a dense least-squares fit.
    pub columns: usize,
    /// Distinct draws in an exact kernel fit.
    pub knots: usize,
    /// The kernels that are fitted to more than twice so many draws. All but one also get a low-rank fit.
    pub long_kernels: usize,
    /// Terms in a sparse fit, as a multiple of the usual number.
    pub terms: f64,
    /// A factor on how far behind a family may seem, and still be fitted in full.
    pub patience: f64,
}

impl Sizes {
    pub fn of(effort: Effort) -> Self {
        match effort {
            Effort::Low => Self { columns: 300, knots: 1000, long_kernels: 3, terms: 0.5, patience: 1.0 },
            Effort::Medium => Self { columns: 1050, knots: 4000, long_kernels: 1, terms: 1.0, patience: 1.0 },
            Effort::High => Self { columns: 3100, knots: 8000, long_kernels: 3, terms: 2.0, patience: 10.0 },
        }
    }

    /// For a chain of so many `draws`. A kernel costs its knots at every draw, so on the longest it gets fewer.
    ///
    /// They fall as the root of the draws. The loss falls more slowly than their square, so more draws still help.
    pub fn for_draws(self, draws: usize) -> Self {
        const FULL_UP_TO: f64 = (1 << 20) as f64;
        const LEAST_SHARE: f64 = 0.25;
        let share = (FULL_UP_TO / draws as f64).sqrt().clamp(LEAST_SHARE, 1.0);
        Self { knots: (share * self.knots as f64) as usize, ..self }
    }

    /// `None` once no useful fit is left.
    pub fn halved(self) -> Option<Self> {
        const FEWEST_COLUMNS: usize = 16;
        (self.columns / 2 >= FEWEST_COLUMNS).then_some(Self {
            columns: self.columns / 2,
            knots: self.knots / 2,
            ..self
        })
    }
}
