//! What an estimator returns.

use std::fmt::Display;

/// Estimates for each integrand. The error bars, and what follows from them, are NaN if they were not asked for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Estimate {
    /// The estimated expectations.
    pub mean: Vec<f64>,
    /// Their Monte Carlo standard errors.
    pub mcse: Vec<f64>,
    /// The averages with no control variates.
    pub plain_mean: Vec<f64>,
    /// Their Monte Carlo standard errors.
    pub plain_mcse: Vec<f64>,
    /// The squared ratio of the two errors.
    pub variance_reduction: Vec<f64>,
    /// The number of independent draws that would be as accurate.
    pub ess: Vec<f64>,
    /// The integrands that have one value in every draw.
    pub constant: Vec<usize>,
    /// What was used, in words.
    pub method: String,
    /// Details and doubts.
    pub notes: Notes,
    /// For each integrand, unless the method keeps none.
    pub(crate) batch_sums: Vec<BatchSums>,
}

impl Estimate {
    /// Those of each integrand in turn, in units of its mcse.
    #[doc(hidden)]
    pub fn relative_batch_sums(&self) -> Vec<f32> {
        self.batch_sums.iter().zip(&self.mcse).flat_map(|(own, &mcse)| own.relative_to(mcse)).collect()
    }

    pub(crate) fn batch_sums_of(&self, integrand: usize) -> BatchSums {
        self.batch_sums.get(integrand).copied().unwrap_or_default()
    }

    /// Adds an independent `error` to that of an `integrand`.
    pub(crate) fn widen(&mut self, integrand: usize, error: f64) {
        let inflation = 1.0 + (error / self.mcse[integrand]).powi(2);
        // An exact estimate of a constant has nothing to widen.
        if inflation.is_finite() {
            self.mcse[integrand] *= inflation.sqrt();
            self.variance_reduction[integrand] /= inflation;
            self.ess[integrand] /= inflation;
        }
    }
}

/// What each of some equal stretches of the draws adds to an estimate's error. All zero, they say nothing.
///
/// Those of estimates from the same draws add up as the estimates do, which gives their combinations an error bar.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct BatchSums {
    /// The standard error that they show.
    error: f64,
    /// Their squares add up to one.
    shares: [f32; Self::COUNT],
}

impl BatchSums {
    /// They give a standard error to an eighth, and are long enough to be nearly independent.
    pub const COUNT: usize = 32;

    /// From `sums` that add up to zero.
    pub fn new(sums: [f64; Self::COUNT]) -> Self {
        let norm = sums.iter().map(|sum| sum * sum).sum::<f64>().sqrt();
        if !norm.is_normal() {
            return Self::default();
        }
        let error = norm / (1.0 - 1.0 / Self::COUNT as f64).sqrt();
        Self { error, shares: sums.map(|sum| (sum / norm) as f32) }
    }

    /// For the estimate times a positive `factor`.
    pub fn times(self, factor: f64) -> Self {
        Self { error: self.error * factor, ..self }
    }

    /// Scaled down if by chance they show more than the whole `mcse`.
    fn relative_to(self, mcse: f64) -> [f32; Self::COUNT] {
        let ratio = self.error / mcse;
        self.shares.map(|share| if ratio.is_finite() { share * ratio.min(1.0) as f32 } else { 0.0 })
    }
}

/// What a method has to say beyond its numbers.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Notes {
    /// Named details of the fit.
    pub diagnostics: Vec<(&'static str, Diagnostic)>,
    /// Reasons for doubt.
    pub warnings: Vec<Warning>,
}

impl Notes {
    /// The detail with this name, such as `"ridge"`. The names are those of the Python package's `diagnostics`.
    pub fn get(&self, name: &str) -> Option<&Diagnostic> {
        self.diagnostics.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    /// Takes those of `other` that are new.
    pub(crate) fn merge(&mut self, other: Self) {
        for (name, value) in other.diagnostics {
            if self.get(name).is_none() {
                self.add(name, value);
            }
        }
        other.warnings.into_iter().for_each(|warning| self.warn_once(warning));
    }

    pub(crate) fn warn_once(&mut self, warning: Warning) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    pub(crate) fn add(&mut self, name: &'static str, value: impl Into<Diagnostic>) {
        self.diagnostics.push((name, value.into()));
    }
}

macro_rules! diagnostic {
    ($($variant:ident($type:ty)),*) => {
        /// The value of one detail of a fit.
        #[derive(Debug, Clone, PartialEq)]
        #[allow(missing_docs, reason = "each variant is named for its type")]
        #[non_exhaustive]
        pub enum Diagnostic { $($variant($type)),* }

        $(impl From<$type> for Diagnostic {
            fn from(value: $type) -> Self {
                Self::$variant(value)
            }
        })*
    };
}
diagnostic!(
    Flag(bool),
    Count(usize),
    Number(f64),
    Text(String),
    Indices(Vec<usize>),
    Numbers(Vec<f64>),
    Texts(Vec<String>)
);

/// A reason to doubt a result.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Warning {
    /// Whether the scores are in doubt, rather than the amount or the mixing of the draws.
    pub about_scores: bool,
    /// What was seen, and the way out.
    pub message: String,
    /// The integrands concerned, unless all are.
    pub integrands: Vec<usize>,
    /// The integrand j that the message calls "column j of the values", for a caller that has a name for it.
    #[doc(hidden)]
    pub subject: Option<usize>,
    pub(crate) topic: Topic,
}

/// Which figures a warning casts doubt on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    All,
    /// Only quantiles with too few draws beyond them.
    FarQuantiles,
    /// Only means and second moments.
    Moments,
}

impl Display for Warning {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.message)?;
        if self.integrands.is_empty() { Ok(()) } else { write!(f, " Affected columns: {}.", list(&self.integrands)) }
    }
}

impl Warning {
    pub(crate) fn reliability(message: impl Into<String>) -> Self {
        Self { about_scores: false, message: message.into(), integrands: Vec::new(), subject: None, topic: Topic::All }
    }

    pub(crate) fn scores(message: impl Into<String>) -> Self {
        Self { about_scores: true, ..Self::reliability(message) }
    }

    pub(crate) fn on(self, topic: Topic) -> Self {
        Self { topic, ..self }
    }

    /// This warning about `integrands`, if there are any.
    pub(crate) fn about(self, integrands: Vec<usize>) -> Option<Self> {
        (!integrands.is_empty()).then_some(Self { integrands, ..self })
    }
}

/// The caller's names for the columns of the draws, if there are any.
#[derive(Clone, Copy)]
pub(crate) struct Names<'a>(pub Option<&'a [String]>);

impl Names<'_> {
    /// Its name, or else its number.
    pub fn of(self, column: usize) -> String {
        self.0.map_or_else(|| column.to_string(), |names| names[column].clone())
    }
}

/// The first few items, for a message.
pub(crate) fn list(items: &[impl Display]) -> String {
    const SHOWN: usize = 8;
    let shown = items.iter().take(SHOWN).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    if items.len() > SHOWN { format!("{shown} and {} more", items.len() - SHOWN) } else { shown }
}
