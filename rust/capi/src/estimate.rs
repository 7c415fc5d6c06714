//! A result, which the library owns until it is freed.

use std::ffi::{CString, c_char};
use std::ptr::null;

use zerovar::Estimate;

use crate::pointers::{free, shared};
use crate::status::to_c;

/// Estimates for each integrand. What its functions return lasts until `zerovar_estimate_free`; given null, they
/// return null or zero.
pub struct ZerovarEstimate {
    estimate: Estimate,
    method: CString,
    warnings: Vec<CString>,
}

impl From<Estimate> for ZerovarEstimate {
    fn from(estimate: Estimate) -> Self {
        let warnings = estimate.notes.warnings.iter().map(|warning| to_c(&warning.to_string())).collect();
        Self { method: to_c(&estimate.method), warnings, estimate }
    }
}

/// `estimate` must be null or live.
unsafe fn column(estimate: *const ZerovarEstimate, choose: fn(&Estimate) -> &Vec<f64>) -> *const f64 {
    // SAFETY: the contract is the same.
    unsafe { shared(estimate, "estimate") }.map_or(null(), |own| choose(&own.estimate).as_ptr())
}

/// The number of integrands, which is the length of each array.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_integrands(estimate: *const ZerovarEstimate) -> usize {
    // SAFETY: the header's contract.
    unsafe { shared(estimate, "estimate") }.map_or(0, |own| own.estimate.mean.len())
}

/// The estimated expectations.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_mean(estimate: *const ZerovarEstimate) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { column(estimate, |own| &own.mean) }
}

/// Their Monte Carlo standard errors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_mcse(estimate: *const ZerovarEstimate) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { column(estimate, |own| &own.mcse) }
}

/// The averages with no control variates.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_plain_mean(estimate: *const ZerovarEstimate) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { column(estimate, |own| &own.plain_mean) }
}

/// Their Monte Carlo standard errors.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_plain_mcse(estimate: *const ZerovarEstimate) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { column(estimate, |own| &own.plain_mcse) }
}

/// The number of independent draws that would be as accurate as each estimate.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_ess(estimate: *const ZerovarEstimate) -> *const f64 {
    // SAFETY: the header's contract.
    unsafe { column(estimate, |own| &own.ess) }
}

/// What was used, in words.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_method(estimate: *const ZerovarEstimate) -> *const c_char {
    // SAFETY: the header's contract.
    unsafe { shared(estimate, "estimate") }.map_or(null(), |own| own.method.as_ptr())
}

/// A reason to doubt the result, counting from zero; null after the last. Show them all: wrong scores are reported
/// here, and not as a status.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_warning(estimate: *const ZerovarEstimate, index: usize) -> *const c_char {
    // SAFETY: the header's contract.
    let own = unsafe { shared(estimate, "estimate") }.ok();
    own.and_then(|own| own.warnings.get(index)).map_or(null(), |warning| warning.as_ptr())
}

/// Frees a result. Null is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_estimate_free(estimate: *mut ZerovarEstimate) {
    // SAFETY: the header's contract.
    unsafe { free(estimate) }
}
