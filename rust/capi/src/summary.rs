//! The summary table, which the library owns until it is freed.

use std::ptr::null;

use zerovar::{Auto, Result, Summary};

use crate::data::{Arrays, ZerovarData};
use crate::estimate::ZerovarEstimate;
use crate::options::ZerovarOptions;
use crate::pointers::{free, hand_over, shared, slice};
use crate::status::{ZerovarStatus, guarded};

/// Means, standard deviations and quantiles for each integrand. What its functions return belongs to it, and lasts until
/// `zerovar_summary_free`; given null, they return null.
pub struct ZerovarSummary {
    mean: ZerovarEstimate,
    sd: ZerovarEstimate,
    quantiles: Vec<ZerovarEstimate>,
    ess_bulk: Vec<f64>,
    ess_tail: Vec<f64>,
    r_hat: Vec<f64>,
}

impl From<Summary> for ZerovarSummary {
    fn from(Summary { mean, sd, quantiles, ess_bulk, ess_tail, r_hat, .. }: Summary) -> Self {
        let quantiles = quantiles.into_iter().map(Into::into).collect();
        Self { mean: mean.into(), sd: sd.into(), quantiles, ess_bulk, ess_tail, r_hat }
    }
}

/// With nothing to tune: the means of `zerovar_average`, the standard deviations, and the quantiles for `count`
/// probabilities in `probs`. It stores the table in `out`, or null if it fails. It reads `noisy_scores`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary(
    data: *const ZerovarData,
    probs: *const f64,
    count: usize,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarSummary,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        hand_over(out, || {
            let arrays = Arrays::new(data)?;
            let options = ZerovarOptions::read(options)?;
            let probs = read_probs(probs, count)?;
            let is_noisy = options.noisy_scores != 0;
            options
                .run(|context| Auto::default().summary(&arrays.problem(is_noisy, context)?, probs, context))
                .map(Into::into)
        })
    })
}

/// With a `count` of zero, `probs` may be null. Otherwise it must point to so many numbers.
pub unsafe fn read_probs<'a>(probs: *const f64, count: usize) -> Result<&'a [f64]> {
    // SAFETY: the contract is the same.
    if count == 0 { Ok(&[]) } else { unsafe { slice(probs, (count, 1), "probs") } }
}

/// `summary` must be null or live.
unsafe fn part<T>(summary: *const ZerovarSummary, choose: impl FnOnce(&ZerovarSummary) -> *const T) -> *const T {
    // SAFETY: the contract is the same.
    unsafe { shared(summary, "summary") }.map_or(null(), choose)
}

/// The means. Their warnings are those of the whole table.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_mean(summary: *const ZerovarSummary) -> *const ZerovarEstimate {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| &own.mean) }
}

/// The standard deviations.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_sd(summary: *const ZerovarSummary) -> *const ZerovarEstimate {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| &own.sd) }
}

/// The quantiles for `probs[index]`; null after the last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_quantile(
    summary: *const ZerovarSummary,
    index: usize,
) -> *const ZerovarEstimate {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| own.quantiles.get(index).map_or(null(), std::ptr::from_ref)) }
}

/// The plain chain's rank-normalised effective sample size, for each integrand.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_ess_bulk(summary: *const ZerovarSummary) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| own.ess_bulk.as_ptr()) }
}

/// The lesser of those of its 5% and 95% quantiles.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_ess_tail(summary: *const ZerovarSummary) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| own.ess_tail.as_ptr()) }
}

/// Its rank-normalised split R-hat.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_r_hat(summary: *const ZerovarSummary) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { part(summary, |own| own.r_hat.as_ptr()) }
}

/// Frees a table, with the estimates in it. Null is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_summary_free(summary: *mut ZerovarSummary) {
    // SAFETY: the header's contract.
    unsafe { free(summary) }
}
