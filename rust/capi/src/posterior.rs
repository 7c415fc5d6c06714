//! Draws that the library owns, for many queries.

use zerovar::{Auto, Context, Posterior, Result, Table};

use crate::data::{Arrays, ZerovarData};
use crate::estimate::ZerovarEstimate;
use crate::options::ZerovarOptions;
use crate::pointers::{free, hand_over, shared, table};
use crate::status::{ZerovarStatus, guarded};
use crate::summary::{ZerovarSummary, read_probs};

/// A copy of the draws and the scores, with what has been learned of them. Queries bring their own values, get the
/// answers of `zerovar_average` and `zerovar_summary`, and may run at once.
pub struct ZerovarPosterior {
    posterior: Posterior,
    rows: usize,
}

/// Checks and copies `data`, apart from its values, so the caller may free it at once. It reads `noisy_scores`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_new(
    data: *const ZerovarData,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarPosterior,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        hand_over(out, || {
            let arrays = Arrays::new(data)?;
            let options = ZerovarOptions::read(options)?;
            let inputs = arrays.inputs(options.noisy_scores != 0)?;
            let posterior = options.run(|context| Posterior::new(inputs, &Auto::default(), context))?;
            Ok(ZerovarPosterior { posterior, rows: arrays.rows })
        })
    })
}

/// Runs `query` on the caller's values. The pointers must keep the header's contract.
unsafe fn ask<T: Send>(
    posterior: *const ZerovarPosterior,
    values: *const f64,
    integrands: usize,
    options: *const ZerovarOptions,
    query: impl FnOnce(&Posterior, &dyn Table, &Context) -> Result<T> + Send,
) -> Result<T> {
    // SAFETY: the contract is the same.
    unsafe {
        let ZerovarPosterior { posterior, rows } = shared(posterior, "posterior")?;
        let has_values = integrands > 0 || !values.is_null();
        let given = has_values.then(|| table(values, (*rows, integrands), "values")).transpose()?;
        let values = given.as_ref().map_or(posterior.draws(), |given| given as &dyn Table);
        ZerovarOptions::read(options)?.run(|context| query(posterior, values, context))
    }
}

/// The means of `integrands` columns of `values`, which has a row for each draw. With null and zero, they are the
/// draws. Of `options` it reads only the threads, the memory, the seed and the progress.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_estimate(
    posterior: *const ZerovarPosterior,
    values: *const f64,
    integrands: usize,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarEstimate,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        hand_over(out, || ask(posterior, values, integrands, options, Posterior::estimate).map(Into::into))
    })
}

/// The table of the same, with the quantiles for `count` probabilities in `probs`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_summary(
    posterior: *const ZerovarPosterior,
    values: *const f64,
    integrands: usize,
    probs: *const f64,
    count: usize,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarSummary,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        hand_over(out, || {
            let probs = read_probs(probs, count)?;
            ask(posterior, values, integrands, options, |own, values, context| own.summary(values, probs, context))
                .map(Into::into)
        })
    })
}

/// Frees a posterior. Its estimates and tables last until they are freed themselves. Null is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_free(posterior: *mut ZerovarPosterior) {
    // SAFETY: the header's contract.
    unsafe { free(posterior) }
}
