//! The control variates that [`average`](crate::average) tries.

use std::fmt;

use crate::controls::Degree;
use crate::error::{Error, Result, require_not_negative};
use crate::kernel::SteinKernel;

/// What a candidate has beside its polynomial. Kernels act in whitened coordinates.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Family {
    /// Nothing: ridge regression on the polynomial alone.
    Polynomial,
    /// Nothing, but the polynomial's terms are chosen by the lasso. [`Family::Lasso`] is the plainer name.
    Sparse,
    /// Nothing, but the polynomial minimises the spectral estimate of the asymptotic variance.
    Spectral,
    /// A kernel that interpolates.
    Interpolation {
        /// The kernel.
        kernel: SteinKernel,
        /// The most distinct draws that it passes through.
        draws: usize,
    },
    /// Some columns of a kernel, fitted on all draws.
    LowRank {
        /// The kernel.
        kernel: SteinKernel,
        /// The number of columns.
        rank: usize,
    },
}

impl Family {
    /// The same as [`Family::Sparse`], which has nothing to do with the sparse fits of Stein elimination.
    #[allow(non_upper_case_globals, reason = "it stands for a variant")]
    pub const Lasso: Self = Self::Sparse;
}

/// One control variate to try.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The kind of fit.
    pub family: Family,
    /// The polynomial, in whitened coordinates with the least Gaussian first. Order zero alone is the plain average.
    pub degree: Degree,
    /// The ridge, relative to the diagonal, on the kernel if there is one.
    pub ridge: f64,
    /// Whether it acts on coordinates whose long tails have been drawn in.
    pub(super) is_warped: bool,
}

impl Candidate {
    /// A fit of this `family`, with the polynomial `degree`.
    pub const fn new(family: Family, degree: Degree, ridge: f64) -> Self {
        Self { family, degree, ridge, is_warped: false }
    }

    pub(super) fn check(&self) -> Result<()> {
        if let Family::Interpolation { draws: ..2, .. } | Family::LowRank { rank: 0, .. } = self.family {
            return Err(Error::Input("`candidates` has a kernel of under 2 draws or 1 column. Give it more.".into()));
        }
        self.degree.checked().and(require_not_negative("ridge", self.ridge))
    }
}

impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.family {
            Family::Polynomial if self.degree.order == 0 => return write!(f, "plain average"),
            Family::Polynomial => write!(f, "ZV-CV of {}", self.degree),
            Family::Lasso => return write!(f, "lasso ZV-CV of {}", self.degree),
            Family::Spectral => return write!(f, "ZV-CV of {} by least spectral variance", self.degree),
            Family::Interpolation { kernel, .. } => write!(f, "SECF of {}, {kernel}", self.degree),
            Family::LowRank { kernel, rank } => write!(f, "low-rank SECF of {}, {kernel}, {rank} columns", self.degree),
        }?;
        write!(f, ", ridge {:e}{}", self.ridge, if self.is_warped { ", tails drawn in" } else { "" })
    }
}
