//! Draws that the library owns, for many queries.

use zerovar::{Auto, Context, Posterior, Result, Table};

use crate::data::{Arrays, ZerovarData};
use crate::estimate::ZerovarEstimate;
use crate::options::ZerovarOptions;
use crate::pointers::{free, hand_over, shared, store, table};
use crate::status::{ZerovarStatus, guarded};
use crate::summary::{ZerovarSummary, read_probs};

/// A copy of the draws and the scores, with what has been learned of them. Queries bring their own values, get the
/// answers of `zerovar_average` and `zerovar_summary`, and may run at once.
pub struct ZerovarPosterior {
    pub(crate) posterior: Posterior,
    pub(crate) rows: usize,
}

impl From<Posterior> for ZerovarPosterior {
    fn from(posterior: Posterior) -> Self {
        Self { rows: posterior.draws().shape().0, posterior }
    }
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
            options.run(|context| Posterior::new(inputs, &Auto::default(), context)).map(Into::into)
        })
    })
}

/// The number of its draws; zero for null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_rows(posterior: *const ZerovarPosterior) -> usize {
    // SAFETY: the header's contract.
    unsafe { shared(posterior, "posterior") }.map_or(0, |own| own.rows)
}

/// Copies its draws to `draws`, which has room for all rows. Unless `log_weights` is null, that gets the logarithm of
/// each one's weight, up to a constant.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_draws(
    posterior: *const ZerovarPosterior,
    draws: *mut f64,
    log_weights: *mut f64,
) -> ZerovarStatus {
    // SAFETY: the header's contract. Each offset is within the room that it promises.
    guarded(|| unsafe {
        let ZerovarPosterior { posterior, rows } = shared(posterior, "posterior")?;
        // The transpose's columns are the rows.
        for (offset, &entry) in posterior.to_matrix().transpose().iter().enumerate() {
            store(draws.wrapping_add(offset), entry, "draws")?;
        }
        let weight = |row: usize| posterior.log_weights().map_or(0.0, |logs| logs[row]);
        let mut wanted = (0..*rows).filter(|_| !log_weights.is_null());
        wanted.try_for_each(|row| store(log_weights.wrapping_add(row), weight(row), "log_weights"))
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
