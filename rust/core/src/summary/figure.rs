//! One number of a table, beside the plain one.

use crate::report::{BatchSums, Estimate, Notes};

/// What the controls give for one figure.
#[derive(Clone, Copy, Default)]
pub(super) struct Answer {
    pub estimate: f64,
    /// Without the `missed` part, so that it can be compared with the plain figure's.
    pub mcse: f64,
    /// The standard error from a region that the chains did not enter. The plain figure has it too.
    pub missed: f64,
    /// The part of the `mcse` that is a window's bias.
    pub smoothing: f64,
    pub batch_sums: BatchSums,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Figure {
    pub estimate: f64,
    pub mcse: f64,
    pub plain: f64,
    pub plain_mcse: f64,
    /// The independent draws that the plain one is worth.
    pub plain_ess: f64,
    pub batch_sums: BatchSums,
}

impl Figure {
    pub fn plain(value: f64, mcse: f64, ess: f64) -> Self {
        Self { estimate: value, mcse, plain: value, plain_mcse: mcse, plain_ess: ess, batch_sums: BatchSums::default() }
    }

    /// Entry `j` of an estimate.
    pub fn of(estimate: &Estimate, j: usize) -> Self {
        let Estimate { mean, mcse, plain_mean, plain_mcse, variance_reduction, ess, .. } = estimate;
        let (plain_ess, batch_sums) = (ess[j] / variance_reduction[j], estimate.batch_sums_of(j));
        Self {
            estimate: mean[j],
            mcse: mcse[j],
            plain: plain_mean[j],
            plain_mcse: plain_mcse[j],
            plain_ess,
            batch_sums,
        }
    }

    /// Takes the `answer` if its error is lower, and then allows for what both miss. NaN is no estimate.
    pub fn improve(&mut self, answer: Answer) {
        if answer.mcse < self.mcse && answer.estimate.is_finite() {
            (self.estimate, self.mcse, self.batch_sums) = (answer.estimate, answer.mcse, answer.batch_sums);
        }
        self.mcse = self.mcse.hypot(answer.missed);
    }

    /// Under an increasing map that gives a value with its error.
    pub fn map(self, map: impl Fn(f64, f64) -> (f64, f64)) -> Self {
        let (estimate, mcse) = map(self.estimate, self.mcse);
        let (plain, plain_mcse) = map(self.plain, self.plain_mcse);
        Self { estimate, mcse, plain, plain_mcse, batch_sums: self.batch_sums.times(mcse / self.mcse), ..self }
    }

    /// With no notes.
    pub fn gather(figures: &[Self], constant: Vec<usize>, method: &str) -> Estimate {
        let column = |entry: fn(&Self) -> f64| figures.iter().map(entry).collect();
        Estimate {
            mean: column(|figure| figure.estimate),
            mcse: column(|figure| figure.mcse),
            plain_mean: column(|figure| figure.plain),
            plain_mcse: column(|figure| figure.plain_mcse),
            variance_reduction: column(Self::reduction),
            ess: column(|figure| figure.plain_ess * figure.reduction()),
            constant,
            method: method.into(),
            notes: Notes::default(),
            batch_sums: figures.iter().map(|figure| figure.batch_sums).collect(),
        }
    }

    fn reduction(&self) -> f64 {
        if self.mcse == self.plain_mcse { 1.0 } else { (self.plain_mcse / self.mcse).powi(2) }
    }
}
