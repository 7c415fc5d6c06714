//! Choosing a kernel's lengthscale, and its ridge, before it is fitted.

use super::kernel_solvers::SURROGATE_RIDGE;
use crate::context::Context;
use crate::controls::Design;
use crate::data::{Distinct, Sample, Space};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::fit::{Factored, Knots};
use crate::kernel::{Kernel, MEDIAN_DRAWS, Operator, SteinKernel, median_lengthscale};

/// The draws on which a kernel is tuned, unless the polynomial needs more.
const TUNING_DRAWS: usize = 1000;
/// The lengthscales tried, as multiples of the median rule's.
const TUNING_MULTIPLES: [f64; 5] = [0.5, 1.0, 2.0, 4.0, 8.0];
/// Tuning favours lengthscales so long that, with no ridge at all, rounding would decide the last digits.
const TUNED_RIDGE: f64 = 1e-11;
/// An interpolant follows the noise in the scores unless its ridge is far above rounding.
const RIDGES_FOR_NOISE: [f64; 5] = [1e-5, 1e-3, 3e-2, 1.0, 30.0];

/// How the base kernel is chosen.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub enum KernelChoice {
    /// This kernel.
    Given(Kernel),
    /// This kind of kernel, with the median rule's lengthscale: ℓ² = ½ median |x − y|².
    MedianRule(Kernel),
    /// A rational quadratic kernel, with the lengthscale that predicts held-out blocks best.
    #[default]
    Tuned,
}

pub(crate) struct Tuning {
    pub kernel: KernelChoice,
    pub operator: Operator,
    pub ridge: Option<f64>,
    pub noisy_scores: bool,
}

pub(crate) struct Tuned {
    pub kernel: SteinKernel,
    /// If it was chosen here.
    pub lengthscale: Option<f64>,
    /// If it was given, or chosen for noisy scores. Otherwise each solver has its own.
    pub ridge: Option<f64>,
}

impl KernelChoice {
    /// The ridge of an exact fit, when none is given.
    pub(super) fn least_ridge(self) -> f64 {
        if matches!(self, Self::Tuned) { TUNED_RIDGE } else { 0.0 }
    }
}

impl Tuning {
    /// Of the kernels and ridges left open, those with the least geometric mean of the held-out variances.
    pub fn run(&self, sample: &Sample<'_>, space: &Space<'_>, basis: &Design<'_>, context: &Context) -> Result<Tuned> {
        let median = |draws: usize| {
            let some = sample.subset(&Distinct::spread(sample, space, draws, context)?);
            median_lengthscale(space.read(&some.all_rows()).0.as_ref())
        };
        let (kind, lengthscales) = match self.kernel {
            KernelChoice::Given(kernel) => (kernel, vec![None]),
            KernelChoice::MedianRule(kind) => (kind, vec![Some(median(MEDIAN_DRAWS)?)]),
            KernelChoice::Tuned => {
                let median = median(TUNING_DRAWS / 2)?;
                (
                    Kernel::RationalQuadratic { lengthscale: 1.0 },
                    TUNING_MULTIPLES.map(|times| Some(times * median)).into(),
                )
            }
        };
        let usual_ridge = if space.ratios.is_some() { SURROGATE_RIDGE } else { self.kernel.least_ridge() };
        let ridges = if self.noisy_scores && self.ridge.is_none() {
            RIDGES_FOR_NOISE.into_iter().filter(|&ridge| ridge >= usual_ridge).map(Some).collect()
        } else {
            vec![self.ridge]
        };
        let mut trials = Vec::new();
        for lengthscale in lengthscales {
            let kernel = SteinKernel::new(kind.with_lengthscale(|own| lengthscale.unwrap_or(own)), self.operator)?;
            trials.extend(ridges.iter().map(|&ridge| Tuned { kernel, lengthscale, ridge }));
        }
        if trials.len() == 1 {
            return Ok(trials.swap_remove(0));
        }

        let affordable = (context.capacity() / 2.0).sqrt() as usize;
        let count = TUNING_DRAWS.min(affordable).max(basis.width() * 3 / 2);
        // No kernel can fit a draw whose density ratio is near zero, so such draws must not choose one.
        let some = space.without_mismatches(sample.subset(&Distinct::spread(sample, space, count, context)?), 0.25);
        let knots = Knots::at_most(count, &some, space, basis, context)?;
        let batches = Batches::about(&some, 1);
        let mut best = (f64::INFINITY, None);
        for trial in trials {
            let ridge = trial.ridge.unwrap_or(usual_ridge);
            let factored = Factored::new(&trial.kernel, &knots, ridge, context)?;
            let interpolants = factored.solve(knots.values.as_ref(), &[basis.width()], context)?;
            let fits = factored.held_out(&knots, &interpolants, &some, &batches, basis, context)?;
            // Integrands that every lengthscale fits to rounding must not decide.
            let loss: f64 = fits[0].held_out().squares.iter().map(|squares| (squares + 1e-18).ln()).sum();
            if loss < best.0 {
                best = (loss, Some(trial));
            }
        }
        best.1.ok_or_else(|| Error::overflow("The held-out error"))
    }
}
