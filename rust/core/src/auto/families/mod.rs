//! The families of control variates that the default tries. `CONTRIBUTING.md` shows how to add one.

#[cfg(test)]
mod damped;
mod elimination;
mod kernels;
mod polynomials;
mod scales;

pub(super) use elimination::ELIMINATION;
pub(super) use kernels::interpolations;
pub(super) use polynomials::plan as polynomials;
pub(crate) use scales::AMPLE_GAIN;
pub(super) use scales::Scales;

use super::turn::ControlFamily;

/// In the order in which they enter. Each sees how the earlier ones did, so the cheap ones come first.
pub(super) const FAMILIES: &[&dyn ControlFamily] = &[
    &polynomials::SmallPolynomials,
    &polynomials::LargePolynomials::InFewDimensions,
    &elimination::Elimination,
    &polynomials::LargePolynomials::InMany,
    &kernels::Kernels,
    &scales::Scales,
];
