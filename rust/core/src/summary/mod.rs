//! The table that users read: means, standard deviations and quantiles. Also covariances, densities and probabilities.

mod answers;
mod convergence;
mod densities;
mod figure;
mod kernel_estimate;
mod link;
mod marginals;
mod moments;
mod plain;
mod probabilities;
mod quantiles;
mod remote;
mod tail_variance;

use figure::Figure;
pub use moments::Moment;
use moments::{Moments, Plan};
use statrs::distribution::{ContinuousCDF, Normal};

use crate::auto::{Auto, Prepared, Subsample};
use crate::context::Context;
use crate::data::Problem;
use crate::error::Result;
use crate::report::{Estimate, Notes, Topic};

const KINKED: &str = "kinked controls on eliminated scores";

/// The posterior's summary, with an entry for each integrand in every array.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Summary {
    /// The means. Their `method` and `notes`, with all warnings, are those of the whole table.
    pub mean: Estimate,
    /// The standard deviations.
    pub sd: Estimate,
    /// The quantiles for each of the probabilities, in the order in which those were given.
    pub quantiles: Vec<Estimate>,
    /// The plain chain's rank-normalised effective sample size (Vehtari and others, 2021).
    pub ess_bulk: Vec<f64>,
    /// The lesser of those of its 5% and 95% quantiles.
    pub ess_tail: Vec<f64>,
    /// Its rank-normalised split R̂; NaN for a constant.
    pub r_hat: Vec<f64>,
}

impl Auto {
    /// Means, standard deviations, and the quantiles for `probs`, each with its Monte Carlo standard error.
    ///
    /// A quantile solves P̂(f ≤ q) = p. The control of the field G, with G′ − yG = 1{y ≤ c} − Φ(c) (Stein, 1972),
    /// cancels the indicator's jump. If the scores fail their check, every column is the plain one, with a warning.
    ///
    /// ```
    /// # use zerovar::{Auto, Context, Inputs, Problem};
    /// # let draws = zerovar::internal::example_draws(1000, 2);
    /// let scores = -&draws;
    /// let context = Context::default();
    /// let problem = Problem::new(Inputs::new(&draws, &scores), &context)?;
    /// let summary = Auto::default().summary(&problem, &[0.05, 0.95], &context)?;
    /// assert!((summary.sd.mean[0] - 1.0).abs() < 1e-6);
    /// assert!((summary.quantiles[1].mean[0] - 1.6449).abs() < 1e-3);
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn summary(&self, problem: &Problem<'_>, probs: &[f64], context: &Context) -> Result<Summary> {
        quantiles::require_probs(probs)?;
        if let Some(subsample) = Subsample::of(problem, context)? {
            return remote::summary(self, problem, &subsample, probs, context);
        }
        let prepared = Prepared::new(problem, self, context)?;
        let Moments { first: mut mean, second: sd, .. } =
            Plan::new(&problem.sample, Moment::Sd, &[], context)?.run(&prepared, context)?;
        let is_reduced = !mean.notes.warnings.iter().any(|warning| warning.about_scores);
        let marginals = quantiles::quantiles(&prepared, probs, is_reduced, &mut mean.notes, context)?;
        let at = |k: usize| {
            let figures: Vec<Figure> = marginals.iter().map(|marginal| marginal.quantiles[k]).collect();
            let mut estimate = Figure::gather(&figures, mean.constant.clone(), KINKED);
            prepared.allow_for_unreached(&mut estimate, 0.0);
            estimate
        };
        Ok(Summary {
            quantiles: (0..probs.len()).map(at).collect(),
            ess_bulk: marginals.iter().map(|marginal| marginal.convergence.ess_bulk).collect(),
            ess_tail: marginals.iter().map(|marginal| marginal.convergence.ess_tail).collect(),
            r_hat: marginals.iter().map(|marginal| marginal.convergence.r_hat).collect(),
            mean,
            sd,
        })
    }
}

/// What the Python package asks for beyond means and summaries.
pub enum Quantity<'a> {
    /// For each integrand, or each pair.
    Moment(Moment),
    /// For each of these probabilities, those of all integrands.
    Quantiles(&'a [f64]),
    /// At each of these points, or of a grid, those of all integrands. The diagnostic `"at"` has the points likewise.
    Densities(Option<&'a [f64]>),
    /// Of lying strictly between these limits.
    Probability([f64; 2]),
}

impl Quantity<'_> {
    /// The estimates, flattened.
    pub fn estimate(&self, auto: &Auto, problem: &Problem<'_>, context: &Context) -> Result<Estimate> {
        let prepare = || Prepared::new(problem, auto, context);
        match *self {
            Self::Moment(moment) => {
                let method = |auto: &Auto, problem: &Problem<'_>| {
                    let plan = Plan::new(&problem.sample, moment, &[], context)?;
                    let moments = plan.run(&Prepared::new(problem, auto, context)?, context)?;
                    Ok(Estimate { notes: moments.first.notes, ..moments.second })
                };
                Subsample::beside(auto, problem, method, context)
            }
            Self::Probability(limits) => probabilities::probabilities(&prepare()?, limits, context),
            Self::Quantiles(probs) => {
                quantiles::require_probs(probs)?;
                let prepared = prepare()?;
                let mut frame = Frame::of(&prepared, context)?;
                let found = quantiles::quantiles(&prepared, probs, true, &mut frame.notes, context)?;
                Ok(frame.around((0..probs.len()).flat_map(|k| found.iter().map(move |own| own.quantiles[k]))))
            }
            Self::Densities(at) => {
                let prepared = prepare()?;
                let mut frame = Frame::of(&prepared, context)?;
                let curves = densities::densities(&prepared, at, &mut frame.notes, context)?;
                let points = || {
                    (0..at.map_or(densities::POINTS, <[f64]>::len))
                        .flat_map(|k| curves.iter().map(move |curve| (k, curve)))
                };
                frame.notes.add("at", points().map(|(k, curve)| curve.points[k]).collect::<Vec<_>>());
                Ok(frame.around(points().map(|(k, curve)| curve.figures[k])))
            }
        }
    }
}

/// What a result says beside its numbers.
struct Frame<'a> {
    prepared: &'a Prepared<'a>,
    method: String,
    constant: Vec<usize>,
    notes: Notes,
}

impl<'a> Frame<'a> {
    /// With the warnings about the scores and about the mixing.
    fn of(prepared: &'a Prepared<'a>, context: &Context) -> Result<Self> {
        let Estimate { method, constant, mut notes, .. } = prepared.plain(&prepared.problem.sample, context)?;
        let method = match prepared.geometry.as_ref().map(|geometry| &geometry.strands) {
            Some(Some(_)) => KINKED.into(),
            Some(None) => "plain, because Stein elimination does not apply to these draws".into(),
            None => method.replace("plain average", "plain"),
        };
        notes.warnings.retain(|warning| warning.topic != Topic::Moments);
        prepared.describe_structure(&mut notes, context)?;
        Ok(Self { prepared, method, constant, notes })
    }

    fn around(self, figures: impl Iterator<Item = Figure>) -> Estimate {
        let mut estimate = Figure::gather(&figures.collect::<Vec<_>>(), self.constant, &self.method);
        self.prepared.allow_for_unreached(&mut estimate, 0.0);
        Estimate { notes: self.notes, ..estimate }
    }
}

fn normal_score(level: f64) -> f64 {
    Normal::standard().inverse_cdf(level)
}

fn normal_level(score: f64) -> f64 {
    Normal::standard().cdf(score)
}
