//! Draws that are owned, with what has been learned of them.

use std::fmt;

use crate::auto::{Auto, Cache, Prepared};
use crate::context::Context;
use crate::data::{Inputs, OwnedInputs, Problem, Table};
use crate::error::Result;
use crate::report::Estimate;
use crate::summary::Summary;

/// A copy of the draws and the scores, for many queries that each bring their own values.
///
/// The checks, the whitening, the transport and the factorisations do not depend on the values, so each is found once,
/// by the first query that needs it. The answers are those of [`Auto`]: Σ wₖ μₖ over control variates, which South and
/// Sutton, *Control Variates for MCMC*, review. Queries may run side by side.
///
/// ```
/// # use zerovar::{Auto, Context, Inputs, Posterior};
/// # let draws = zerovar::internal::example_draws(1000, 2);
/// let context = Context::default();
/// let posterior = Posterior::new(Inputs::new(&draws, &-&draws), &Auto::default(), &context)?;
/// let squares = posterior.estimate(&draws.map(|x| x * x), &context)?;
/// let table = posterior.summary(posterior.draws(), &[0.95], &context)?;
/// assert!((squares.mean[0] - 1.0).abs() < 1e-9);
/// assert!((table.quantiles[0].mean[0] - 1.6449).abs() < 1e-3);
/// # Ok::<(), zerovar::Error>(())
/// ```
pub struct Posterior {
    inputs: OwnedInputs,
    auto: Auto,
}

impl Posterior {
    /// Checks and copies `inputs`, apart from any values. The copy counts against the memory budget.
    pub fn new(inputs: Inputs<'_>, auto: &Auto, context: &Context) -> Result<Self> {
        let problem = Problem::new(inputs.without_values(), context)?;
        let (len, dimension) = (problem.sample.len(), problem.space.given_dimension());
        let work = format!("A copy of {len} draws");
        context.admit(len as f64 * (2 * dimension + 2) as f64, work, "the default estimator, which copies nothing")?;
        let mut owned = OwnedInputs::of(&problem, &problem.sample, context)?;
        // Normalised weights would differ by rounding, and so would the answers.
        [owned.log_weights, owned.log_surrogate_ratios] = inputs.held_logs().map(|logs| logs.map(Into::into));
        let auto = Auto { cache: Some(Cache::default()), ..auto.clone() };
        Prepared::new(&problem, &auto, context)?;
        Ok(Self { inputs: owned, auto })
    }

    /// The draws, which can serve as values.
    pub fn draws(&self) -> &dyn Table {
        &self.inputs.draws
    }

    /// As [`Auto::estimate`], for `values` with one row for each draw.
    pub fn estimate(&self, values: &dyn Table, context: &Context) -> Result<Estimate> {
        self.auto.estimate(&Problem::new(self.inputs.borrowed().with_values(values), context)?, context)
    }

    /// As [`Auto::summary`], for `values` with one row for each draw.
    pub fn summary(&self, values: &dyn Table, probs: &[f64], context: &Context) -> Result<Summary> {
        self.auto.summary(&Problem::new(self.inputs.borrowed().with_values(values), context)?, probs, context)
    }
}

impl fmt::Debug for Posterior {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let OwnedInputs { chains, draws, .. } = &self.inputs;
        f.debug_struct("Posterior").field("chains", chains).field("dimension", &draws.ncols()).finish_non_exhaustive()
    }
}
