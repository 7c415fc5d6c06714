//! The ways a computation can fail.

/// Why a computation was refused or stopped.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input cannot be used. The message names the argument, the cause and the way out.
    #[error("{0}")]
    Input(String),
    /// The arithmetic left the range of `f64`, or a matrix could not be factored.
    #[error("{0}")]
    Numerical(String),
    /// The work would not fit in the memory budget, and none of it was allocated.
    #[error(
        "{work} needs {} of memory, but the budget is {}. Use {instead}, or raise `memory`.",
        in_units(*.needed), in_units(*.budget)
    )]
    #[non_exhaustive]
    Memory {
        /// What was asked for.
        work: String,
        /// The bytes it would take.
        needed: f64,
        /// The bytes allowed.
        budget: f64,
        /// A cheaper request.
        instead: &'static str,
    },
    /// The caller cancelled the computation.
    #[error("the computation was cancelled")]
    Cancelled,
}

/// The result of any fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn overflow(what: &str) -> Self {
        Self::Numerical(format!(
            "{what} left the range of floating-point numbers: `draws`, `scores` or the kernel's \
             parameters are too large or too small. Rescale them, and check for stray draws."
        ))
    }
}

/// Refuses an option that is NaN, infinite or negative.
pub(crate) fn require_not_negative(name: &str, given: f64) -> Result<()> {
    if given.is_finite() && given >= 0.0 {
        return Ok(());
    }
    Err(Error::Input(format!("`{name}` is {given}, but must be a finite number above zero, or zero.")))
}

fn in_units(bytes: f64) -> String {
    match bytes {
        ..1e6 => format!("{:.0} kB", bytes / 1e3),
        ..1e9 => format!("{:.0} MB", bytes / 1e6),
        ..1e12 => format!("{:.1} GB", bytes / 1e9),
        ..1e15 => format!("{:.1} TB", bytes / 1e12),
        _ => format!("{:.1e} TB", bytes / 1e12),
    }
}
