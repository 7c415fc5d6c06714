//! Importance weights from their logarithms.

use super::summary::describe_row;
use crate::error::{Error, Result};
use crate::report::Warning;

/// Weights with mean one, and a warning if a few draws hold most of them. −∞ is a weight of zero.
pub(super) fn normalise(log_weights: &[f64], chains: &[usize]) -> Result<(Vec<f64>, Option<Warning>)> {
    if let Some(row) = log_weights.iter().position(|&log| log.is_nan() || log == f64::INFINITY) {
        return Err(Error::Input(format!(
            "`log_weights` is {} at {}. Each must be finite, or -inf for a weight of zero.",
            log_weights[row],
            describe_row(row, chains)
        )));
    }
    let largest = log_weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if largest == f64::NEG_INFINITY {
        return Err(Error::Input(
            "`log_weights` is -inf everywhere, so every weight is zero. Check its formula.".into(),
        ));
    }
    let mut weights: Vec<f64> = log_weights.iter().map(|log| (log - largest).exp()).collect();
    let count = weights.len() as f64;
    let factor = count / weights.iter().sum::<f64>();
    weights.iter_mut().for_each(|weight| *weight *= factor);

    let effective = count * count / crate::simd::dot(&weights, &weights);
    let message = format!(
        "`log_weights` leaves the worth of {effective:.1} draws out of {count}: a few weights dominate, so no error \
         bar can be trusted. Draw from a distribution closer to the target."
    );
    if effective < 2.0 {
        return Err(Error::Input(message));
    }
    let is_dominated = effective < (count / 4.0).min(30.0);
    Ok((weights, is_dominated.then(|| Warning::reliability(message))))
}
