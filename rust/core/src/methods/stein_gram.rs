//! The Stein kernel matrix itself.

use super::KernelChoice;
use crate::context::Context;
use crate::data::{Rows, Space, Summary, Table, read};
use crate::error::{Error, Result};
use crate::kernel::{Operator, SteinKernel, median_lengthscale};
use crate::linalg::ViewMut;

/// Refuses a kernel matrix that would not fit in the budget, so that the caller need not allocate it.
pub fn admit_gram(draws: &dyn Table, context: &Context) -> Result<()> {
    let (len, dimension) = draws.shape();
    let numbers = len as f64 * (len + 4 * dimension) as f64;
    context.admit(numbers, format!("The kernel matrix of {len} draws"), "fewer draws; cf and secf need not store it")
}

/// Writes k₀(xᵢ, xⱼ) to `out`, for the draws as given: with no whitening, and with repeats kept.
pub fn stein_gram(
    (draws, scores, chains): (&dyn Table, &dyn Table, &[usize]),
    (kernel, operator): (KernelChoice, Operator),
    out: ViewMut<'_>,
    context: &Context,
) -> Result<()> {
    let (len, dimension) = draws.shape();
    if scores.shape() != (len, dimension)
        || out.shape() != (len, len)
        || len == 0
        || chains.iter().sum::<usize>() != len
    {
        return Err(Error::Input("`scores` must have the shape of `draws`, with at least one row.".into()));
    }
    Summary::of(draws, "draws", chains, None, context)?;
    Summary::of(scores, "scores", chains, None, context)?;
    let rows = Rows::Run(0..len);
    let base = match kernel {
        KernelChoice::Given(kernel) => kernel,
        KernelChoice::MedianRule(kernel) => {
            let median = median_lengthscale(read(draws, &rows).as_ref())?;
            kernel.with_lengthscale(|_| median)
        }
        KernelChoice::Tuned => {
            return Err(Error::Input("`kernel` is missing. Pass one, such as Gaussian(1.0).".into()));
        }
    };
    let (kernel, points) =
        (SteinKernel::new(base, operator)?, Space::new(draws, scores, (0..dimension).collect()).points(&rows));
    kernel.fill_symmetric(&points, out, context)
}
