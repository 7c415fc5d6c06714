//! The families of control variates that the default tries. `CONTRIBUTING.md` shows how to add one.

mod elimination;
mod kernels;
mod polynomials;

pub(super) use kernels::interpolations;
pub(super) use polynomials::plan as polynomials;

use super::contest::Contest;
use super::settings::Sizes;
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
