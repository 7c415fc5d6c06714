//! Draws that are owned, with what has been learned of them.

use std::fmt;

use crate::auto::{Auto, Cache, Prepared};
use crate::context::Context;
use crate::data::{Inputs, OwnedInputs, Problem, Table};
use crate::error::{Error, Result};
use crate::evidence::{LogDensities, log_marginal_likelihood};
use crate::fresh::{FreshDraws, Model, Refinement, refine};
use crate::linalg::Matrix;
use crate::report::{Estimate, Notes};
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
    /// If the `inputs` are fresh draws in a map's variables.
    fresh: Option<Fresh>,
}

struct Fresh {
    /// On the model's scale.
    draws: Matrix,
    /// What `refine` found, which every answer repeats.
    notes: Notes,
}

/// The outcome of [`Posterior::refine`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Refined {
    /// The fresh draws, unless the chains are better. A warning then says why.
    pub fresh: Option<Posterior>,
    /// The `"evaluations"` that were spent, the `"weights_ess"`, their `"pareto_k"`, and any warnings.
    pub notes: Notes,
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
        Ok(Self { inputs: owned, auto, fresh: None })
    }

    /// The draws, which can serve as values.
    pub fn draws(&self) -> &dyn Table {
        self.given_draws()
    }

    /// A copy of the draws, with one in each row, from which to compute values.
    pub fn to_matrix(&self) -> nalgebra::DMatrix<f64> {
        let draws = self.given_draws();
        nalgebra::DMatrix::from_fn(draws.nrows(), draws.ncols(), |i, j| draws[(i, j)])
    }

    /// The logarithm of each draw's weight, up to a constant, if they have any.
    pub fn log_weights(&self) -> Option<&[f64]> {
        self.inputs.log_weights.as_deref()
    }

    fn given_draws(&self) -> &Matrix {
        self.fresh.as_ref().map_or(&self.inputs.draws, |fresh| &fresh.draws)
    }

    fn with_notes(&self, mut estimate: Estimate) -> Estimate {
        self.fresh.iter().for_each(|fresh| estimate.notes.merge(fresh.notes.clone()));
        estimate
    }

    /// The inputs on the model's scale, for `what` needs those.
    fn chains(&self, what: &str) -> Result<Inputs<'_>> {
        match self.fresh {
            None => Ok(self.inputs.borrowed()),
            Some(_) => Err(Error::Input(format!("`posterior` holds fresh draws. Ask the chains' own for {what}."))),
        }
    }

    /// As [`Auto::estimate`], for `values` with one row for each draw.
    pub fn estimate(&self, values: &dyn Table, context: &Context) -> Result<Estimate> {
        let problem = Problem::new(self.inputs.borrowed().with_values(values), context)?;
        Ok(self.with_notes(self.auto.estimate(&problem, context)?))
    }

    /// As [`Auto::summary`], for `values` with one row for each draw.
    pub fn summary(&self, values: &dyn Table, probs: &[f64], context: &Context) -> Result<Summary> {
        let problem = Problem::new(self.inputs.borrowed().with_values(values), context)?;
        let summary = self.auto.summary(&problem, probs, context)?;
        Ok(Summary { mean: self.with_notes(summary.mean), ..summary })
    }

    /// Independent draws from the map with heavy tails, weighted by p/q, for the regions that the chains missed.
    ///
    /// The `model` is evaluated at so many points, or by default at up to seven for each draw. The weights are judged by
    /// Pareto's k (Vehtari and others, 2024). It cannot find a mode that no chain visited. In the summary of fresh draws,
    /// R̂ and the effective sample sizes say nothing of the sampler: take those from the chains' own.
    ///
    /// ```
    /// # use zerovar::{Auto, Context, Inputs, Posterior};
    /// # let (draws, model) = (zerovar::internal::example_draws(1000, 2), zerovar::internal::ExampleModel);
    /// let context = Context::default();
    /// let chains = Posterior::new(Inputs::new(&draws, &-&draws), &Auto::default(), &context)?;
    /// let posterior = chains.refine(&model, None, &context)?.fresh.unwrap_or(chains);
    /// let squares = posterior.to_matrix().map(|x| x * x);
    /// assert!((posterior.estimate(&squares, &context)?.mean[0] - 1.0).abs() < 1e-5);
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn refine(&self, model: &dyn Model, evaluations: Option<usize>, context: &Context) -> Result<Refined> {
        let Refinement { fresh, notes } = refine(&self.auto, self.chains("more")?, model, evaluations, context)?;
        let posterior = |FreshDraws { draws, log_weights, mapped_draws, mapped_scores, mapping, cache, .. }| Self {
            inputs: OwnedInputs {
                chains: vec![log_weights.len()],
                draws: mapped_draws,
                scores: mapped_scores,
                log_weights: Some(log_weights),
                log_surrogate_ratios: None,
                noisy_scores: false,
                coordinate_names: self.inputs.coordinate_names.clone(),
                mapping: Some(mapping),
            },
            auto: Auto { cache: Some(cache), ..self.auto.clone() },
            fresh: Some(Fresh { draws, notes: notes.clone() }),
        };
        Ok(Refined { fresh: fresh.map(posterior), notes })
    }

    /// log Z, for Z = ∫ p̃ and the unnormalised posterior p̃, as the one entry of an estimate.
    ///
    /// The map is a density q. Stored log densities give 1/Z = E\[q/p̃\] (Gelfand and Dey, 1994), and a model allows bridge
    /// sampling with fresh draws (Meng and Wong, 1996). A constant that p̃ lacks is missing from the result, unseen.
    ///
    /// ```
    /// # use zerovar::{Auto, Context, Inputs, LogDensities, Posterior};
    /// # let draws = zerovar::internal::example_draws(1000, 2);
    /// let context = Context::default();
    /// let posterior = Posterior::new(Inputs::new(&draws, &-&draws), &Auto::default(), &context)?;
    /// let logs: Vec<f64> = draws.row_iter().map(|x| -x.norm_squared() / 2.0).collect();
    /// let evidence = posterior.log_marginal_likelihood(LogDensities::Stored(&logs), &context)?;
    /// assert!((evidence.mean[0] - std::f64::consts::TAU.ln()).abs() < 1e-4);
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn log_marginal_likelihood(&self, log_densities: LogDensities<'_>, context: &Context) -> Result<Estimate> {
        let problem = Problem::new(self.chains("the marginal likelihood")?, context)?;
        log_marginal_likelihood(&self.auto, &problem, log_densities, context)
    }
}

impl fmt::Debug for Posterior {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let OwnedInputs { chains, draws, .. } = &self.inputs;
        f.debug_struct("Posterior").field("chains", chains).field("dimension", &draws.ncols()).finish_non_exhaustive()
    }
}
