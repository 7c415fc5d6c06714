//! Stein kernels: a base kernel with a Langevin operator applied to both of its arguments.

mod entries;
mod formulas;
mod median;
mod neighbours;
mod pivots;
mod points;
mod tiles;

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) use median::{MOST_DRAWS as MEDIAN_DRAWS, median_lengthscale};
pub(crate) use pivots::PivotedFactor;
pub(crate) use points::Points;

use crate::error::{Error, Result, require_not_negative};

/// A positive-definite kernel k(x, y), written with z = |x − y|².
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each formula names its fields")]
pub enum Kernel {
    /// exp(−z/ℓ²)
    Gaussian { lengthscale: f64 },
    /// 1/(1 + z/ℓ²)
    RationalQuadratic { lengthscale: f64 },
    /// 1/√(1 + z/ℓ²)
    InverseMultiquadric { lengthscale: f64 },
    /// The Matérn kernel of √(2νz)/ℓ, for half-integer ν.
    Matern { lengthscale: f64, nu: f64 },
    /// exp(−z/2b²)/(1 + a|x|² + a|y|²)
    Product { a: f64, b: f64 },
    /// exp(−z/2b²)/((1 + a|x|²)(1 + a|y|²))
    SeparableProduct { a: f64, b: f64 },
}

impl Kernel {
    /// The same kernel with its lengthscale changed by `change`.
    pub(crate) fn with_lengthscale(mut self, change: impl FnOnce(f64) -> f64) -> Self {
        *self.lengthscale_mut() = change(self.lengthscale());
        self
    }

    fn lengthscale(mut self) -> f64 {
        *self.lengthscale_mut()
    }

    /// That of a product is its `b`.
    fn lengthscale_mut(&mut self) -> &mut f64 {
        match self {
            Self::Gaussian { lengthscale }
            | Self::RationalQuadratic { lengthscale }
            | Self::InverseMultiquadric { lengthscale }
            | Self::Matern { lengthscale, .. }
            | Self::Product { b: lengthscale, .. }
            | Self::SeparableProduct { b: lengthscale, .. } => lengthscale,
        }
    }
}

/// A Langevin Stein operator, with s the score.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Operator {
    /// ∇·h + h·s, on vector fields.
    #[default]
    First,
    /// Δh + ∇h·s, on functions.
    Second,
}

/// The kernel k₀ = 𝓛ₓ𝓛ᵧk, each of whose columns has mean zero under the target.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SteinKernel {
    base: Kernel,
    operator: Operator,
}

impl SteinKernel {
    /// Checks the base kernel's parameters, and that the operator can be applied to it.
    pub fn new(base: Kernel, operator: Operator) -> Result<Self> {
        let least_nu = if operator == Operator::First { 1.5 } else { 2.5 };
        match base {
            _ if !(base.lengthscale() > 0.0 && base.lengthscale().is_finite()) => Err(Error::Input(format!(
                "`kernel` has a lengthscale of {}, but needs a finite one above zero. Change it, or rescale `draws`.",
                base.lengthscale()
            ))),
            Kernel::Matern { nu, .. } if !(least_nu..=50.5).contains(&nu) || nu.fract() != 0.5 => {
                Err(Error::Input(format!(
                    "`kernel` has nu={nu}, but this `stein_order` needs a half-integer from \
                     {least_nu} to 50.5. Choose such a nu."
                )))
            }
            Kernel::Product { .. } | Kernel::SeparableProduct { .. } if operator == Operator::Second => {
                Err(Error::Input(
                    "`stein_order` is 2, but the product kernels have only the first-order \
                     operator. Use stein_order=1, or a radial kernel."
                        .into(),
                ))
            }
            Kernel::Product { a, .. } | Kernel::SeparableProduct { a, .. } => {
                require_not_negative("a", a).map(|()| Self { base, operator })
            }
            _ => Ok(Self { base, operator }),
        }
    }

    pub(crate) fn lengthscale(self) -> f64 {
        self.base.lengthscale()
    }

    pub(crate) fn with_lengthscale_times(self, factor: f64) -> Self {
        Self { base: self.base.with_lengthscale(|length| length * factor), ..self }
    }

    /// The time one entry takes, in floating-point operations of a matrix product.
    pub(crate) fn entry_flops(dimension: usize) -> f64 {
        10.0 * dimension as f64 + 60.0
    }
}

impl fmt::Display for SteinKernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short = |number: f64| format!("{number:.2e}").parse().unwrap_or(number);
        match self.base {
            Kernel::Gaussian { lengthscale } => write!(f, "Gaussian({:?})", short(lengthscale)),
            Kernel::RationalQuadratic { lengthscale } => write!(f, "RationalQuadratic({:?})", short(lengthscale)),
            Kernel::InverseMultiquadric { lengthscale } => write!(f, "InverseMultiquadric({:?})", short(lengthscale)),
            Kernel::Matern { lengthscale, nu } => write!(f, "Matern({:?}, {nu})", short(lengthscale)),
            Kernel::Product { a, b } => write!(f, "Product({:?}, {:?})", short(a), short(b)),
            Kernel::SeparableProduct { a, b } => write!(f, "SeparableProduct({:?}, {:?})", short(a), short(b)),
        }?;
        if self.operator == Operator::Second {
            write!(f, " with the second-order operator")?;
        }
        Ok(())
    }
}
