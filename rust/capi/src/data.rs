//! The caller's arrays.

use std::mem::offset_of;

use zerovar::{Context, Inputs, Problem, Result, RowMajor, Series};

use crate::pointers::{initialise, sized, slice, table};
use crate::status::{ZerovarStatus, guarded};

/// What the sampler produced. Set it up with `zerovar_data_init`, and then assign to the fields.
#[repr(C)]
#[derive(Default)]
pub struct ZerovarData {
    /// Of this struct, so that later releases can add fields.
    pub size: usize,
    /// The number of draws, with the chains one after another.
    pub rows: usize,
    /// The number of columns of `draws` and of `scores`.
    pub dimension: usize,
    /// On a scale where the density has no boundary.
    pub draws: *const f64,
    /// The gradient of the log density at each draw.
    pub scores: *const f64,
    /// The number of columns of `values`.
    pub integrands: usize,
    /// The integrands. With null here and no `integrands`, they are the draws.
    pub values: *const f64,
    /// The number of `chain_lengths`; zero for one chain.
    pub chains: usize,
    /// The number of rows in each chain.
    pub chain_lengths: *const usize,
    /// Null, or the logarithm of each draw's importance weight.
    pub log_weights: *const f64,
}

/// In the first release.
const FIRST_SIZE: usize = offset_of!(ZerovarData, log_weights) + size_of::<usize>();

/// Empties `data`. Pass `sizeof *data` as `size`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn zerovar_data_init(data: *mut ZerovarData, size: usize) -> ZerovarStatus {
    // SAFETY: the header's contract.
    guarded(|| unsafe { initialise(data, size, FIRST_SIZE, "data") })
}

/// The arrays, borrowed. Faults in the draws and the scores wait until they are needed, since some methods do without.
pub struct Arrays<'a> {
    pub rows: usize,
    draws: Result<RowMajor<'a>>,
    scores: Result<RowMajor<'a>>,
    /// `None` for the draws.
    values: Option<RowMajor<'a>>,
    pub chains: Option<&'a [usize]>,
    pub log_weights: Option<&'a [f64]>,
}

impl<'a> Arrays<'a> {
    /// `data` must keep the header's contract for as long as the result lives.
    pub unsafe fn new(data: *const ZerovarData) -> Result<Self> {
        // SAFETY: any bytes make a valid `ZerovarData`, and the caller vouches for the arrays that it points to.
        unsafe {
            let data = sized(data, FIRST_SIZE, "data")?;
            let rows = data.rows;
            let has_weights = !data.log_weights.is_null();
            let has_values = data.integrands > 0 || !data.values.is_null();
            let has_chains = data.chains > 0 || !data.chain_lengths.is_null();
            Ok(Self {
                rows,
                draws: table(data.draws, (rows, data.dimension), "draws"),
                scores: table(data.scores, (rows, data.dimension), "scores"),
                values: has_values.then(|| table(data.values, (rows, data.integrands), "values")).transpose()?,
                chains: has_chains.then(|| slice(data.chain_lengths, (data.chains, 1), "chain_lengths")).transpose()?,
                log_weights: has_weights.then(|| slice(data.log_weights, (rows, 1), "log_weights")).transpose()?,
            })
        }
    }

    pub fn points(&self) -> Result<[&RowMajor<'a>; 2]> {
        Ok([self.draws.as_ref().map_err(Clone::clone)?, self.scores.as_ref().map_err(Clone::clone)?])
    }

    pub fn values(&self) -> Result<&RowMajor<'a>> {
        self.values.as_ref().map_or_else(|| self.draws.as_ref().map_err(Clone::clone), Ok)
    }

    pub fn inputs(&self, noisy_scores: bool) -> Result<Inputs<'_>> {
        let [draws, scores] = self.points()?;
        let inputs = self.chains.into_iter().fold(Inputs::new(draws, scores), Inputs::with_chains);
        let inputs = self.values.iter().fold(inputs, |inputs, values| inputs.with_values(values));
        let inputs = self.log_weights.into_iter().fold(inputs, Inputs::with_log_weights);
        Ok(if noisy_scores { inputs.with_noisy_scores() } else { inputs })
    }

    pub fn problem(&self, noisy_scores: bool, context: &Context) -> Result<Problem<'_>> {
        Problem::new(self.inputs(noisy_scores)?, context)
    }

    pub fn series(&self) -> Result<Series<'_>> {
        let series = self.chains.into_iter().fold(Series::new(self.values()?), Series::with_chains);
        Ok(self.log_weights.into_iter().fold(series, Series::with_log_weights))
    }
}
