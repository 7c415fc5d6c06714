//! The caller's model, and what is computed with it.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use zerovar::{Error, LogDensities, Model, Result};

use crate::estimate::ZerovarEstimate;
use crate::options::ZerovarOptions;
use crate::pointers::{hand_over, initialise, refuse, shared, sized, slice, store};
use crate::posterior::ZerovarPosterior;
use crate::status::{ZerovarStatus, guarded, guarded_with_message};

/// A posterior that can be evaluated at new points. Set it up with `zerovar_model_init`, and then assign to the fields.
#[repr(C)]
pub struct ZerovarModel {
    /// Of this struct, so that later releases can add fields.
    pub size: usize,
    /// Writes the log density of each of `count` points, with its Jacobian, and their scores unless that is null. NaN or
    /// minus infinity rejects a point. Return nonzero to cancel. It is called on the library's threads, one call at a
    /// time, and must not throw or jump out.
    pub evaluate: Option<
        unsafe extern "C" fn(
            points: *const f64,
            count: usize,
            log_densities: *mut f64,
            scores: *mut f64,
            data: *mut c_void,
        ) -> c_int,
    >,
    pub data: *mut c_void,
    /// Nonzero, the default, if it can give scores.
    pub has_scores: usize,
    /// The points at which it may be evaluated; zero for the default.
    pub evaluations: usize,
}

/// In the first release that had it.
const FIRST_SIZE: usize = std::mem::offset_of!(ZerovarModel, evaluations) + size_of::<usize>();

impl Default for ZerovarModel {
    fn default() -> Self {
        Self { size: size_of::<Self>(), evaluate: None, data: null_mut(), has_scores: 1, evaluations: 0 }
    }
}

/// A model that keeps the header's contract.
struct Callback(ZerovarModel);

// SAFETY: the header says that `evaluate` is called on other threads, and the core never overlaps its calls.
unsafe impl Sync for Callback {}

impl Callback {
    /// `model` must keep the header's contract, and so must its `evaluate`.
    unsafe fn read(model: *const ZerovarModel) -> Result<Self> {
        // SAFETY: any bytes make a valid `ZerovarModel`.
        let model = unsafe { sized(model, FIRST_SIZE, "model") }?;
        if model.evaluate.is_none() {
            return refuse("`model` has a null `evaluate`. Give it a function.".into());
        }
        Ok(Self(model))
    }

    fn evaluations(&self) -> Option<usize> {
        Some(self.0.evaluations).filter(|&count| count > 0)
    }
}

impl Model for Callback {
    fn evaluate(&self, points: &[f64], log_densities: &mut [f64], scores: Option<&mut [f64]>) -> Result<()> {
        let (count, scores) = (log_densities.len(), scores.map_or(null_mut(), <[f64]>::as_mut_ptr));
        // SAFETY: whoever read the model vouched for the function and its data, and the arrays have `count` rows.
        let status = self
            .0
            .evaluate
            .map(|own| unsafe { own(points.as_ptr(), count, log_densities.as_mut_ptr(), scores, self.0.data) });
        if status == Some(0) { Ok(()) } else { Err(Error::Cancelled) }
    }

    fn has_scores(&self) -> bool {
        self.0.has_scores != 0
    }
}

/// Gives `model` its defaults. Pass `sizeof *model` as `size`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_model_init(model: *mut ZerovarModel, size: usize) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe { initialise(model, size, FIRST_SIZE, "model") })
}

/// Weighted, independent draws from the map of `posterior`, for the tails that its chains missed. Their values are
/// computed from `zerovar_posterior_draws`. If the chains are better, the status is OK, `*out` is null, and
/// `zerovar_message` says why. Of `options` it reads only the limits and the seed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_refine(
    posterior: *const ZerovarPosterior,
    model: *const ZerovarModel,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarPosterior,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded_with_message(|| unsafe {
        store(out, null_mut(), "out")?;
        let (chains, model) = (&shared(posterior, "posterior")?.posterior, &Callback::read(model)?);
        let refined =
            ZerovarOptions::read(options)?.run(|context| chains.refine(model, model.evaluations(), context))?;
        match refined.fresh {
            Some(fresh) => hand_over(out, || Ok(fresh.into())).map(|()| String::new()),
            None => Ok(refined.notes.warnings.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")),
        }
    })
}

/// The log marginal likelihood, as the one entry of an estimate. Pass either `log_densities`, with one for each draw, or
/// a `model`, which is more precise; and null for the other. They must hold every constant of the prior and the
/// likelihood. Of `options` it reads only the limits and the seed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_posterior_log_marginal_likelihood(
    posterior: *const ZerovarPosterior,
    log_densities: *const f64,
    model: *const ZerovarModel,
    options: *const ZerovarOptions,
    out: *mut *mut ZerovarEstimate,
) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe {
        hand_over(out, || {
            let ZerovarPosterior { posterior, rows } = shared(posterior, "posterior")?;
            let callback = (!model.is_null()).then(|| Callback::read(model)).transpose()?;
            let source = match &callback {
                Some(_) if !log_densities.is_null() => {
                    return refuse("`log_densities` and `model` are both given. Pass null for one of them.".into());
                }
                Some(model) => LogDensities::Model(model, model.evaluations()),
                None => LogDensities::Stored(slice(log_densities, (*rows, 1), "log_densities")?),
            };
            ZerovarOptions::read(options)?
                .run(|context| posterior.log_marginal_likelihood(source, context))
                .map(Into::into)
        })
    })
}
