//! The default estimator's options.

use super::cache::Cache;
use super::families::{ELIMINATION, FAMILIES};
use super::settings::Effort;

/// Control variates with nothing to tune: Σ wₖ μₖ over Stein elimination, polynomials and kernels, where the weight of
/// estimate μₖ falls as the cube of its loss on held-out draws. South and Sutton, *Control Variates for MCMC*, review
/// the polynomials and kernels.
///
/// If the scores fail [`check_scores`](crate::check_scores), the result is the plain one, with a warning.
///
/// ```
/// # use zerovar::{Auto, Context, Inputs, Problem};
/// # let draws = zerovar::internal::example_draws(300, 2);
/// let scores = -&draws;
/// let squares = draws.map(|x| x * x);
/// let context = Context::default();
/// let problem = Problem::new(Inputs::new(&draws, &scores).with_values(&squares), &context)?;
/// assert!((Auto::default().estimate(&problem, &context)?.mean[0] - 1.0).abs() < 1e-9);
/// # Ok::<(), zerovar::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Auto {
    /// The sizes of the fits.
    pub effort: Effort,
    /// The seconds that the sampler took. With them, the medium effort may give way to the high one.
    #[doc(hidden)]
    pub sampling_seconds: Option<f64>,
    /// The names of the families that are left out.
    #[doc(hidden)]
    pub without: Vec<String>,
    /// The gain from which an integrand gets no costly kernel fit, if there is one.
    #[doc(hidden)]
    pub ample_gain: Option<f64>,
    /// Where to keep what is learned of the draws. [`Posterior`](crate::Posterior) is the public way to it.
    #[doc(hidden)]
    pub cache: Option<Cache>,
}

impl Auto {
    /// With only the families up to Stein elimination, for a quick look.
    pub(crate) fn without_costly_families(&self) -> Self {
        let later = FAMILIES.iter().map(|family| family.name()).skip_while(|&name| name != ELIMINATION).skip(1);
        Self { without: self.without.iter().cloned().chain(later.map(Into::into)).collect(), ..self.clone() }
    }
}
