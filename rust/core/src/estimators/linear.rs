//! Estimators whose controls need no scores, and the options that they share with ZV-CV.

use super::reporting::Outcome;
use crate::check::uncentred_controls;
use crate::context::Context;
use crate::controls::{Design, Form, KnownMeans, OneStep};
use crate::data::{ColumnSummary, LogWeights, Sample, Table};
use crate::error::{Error, Result};
use crate::fit::{Criterion, Regression, Rule, Shrinkage, Splitting};
use crate::linalg::Matrix;
use crate::report::{Estimate, Notes, Warning};

/// The estimate of variance that the coefficients minimise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Objective {
    /// The empirical variance.
    #[default]
    LeastSquares,
    /// The batch-means estimate of the asymptotic variance.
    BatchMeans,
    /// The spectral estimate of it.
    Spectral,
    /// Its expression for a reversible chain, which needs controls h − Ph from the chain's own P.
    Reversible,
}

/// How the coefficients of controls are chosen: by default by least squares on all draws, with an error bar.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Coefficients {
    /// What they minimise.
    pub objective: Objective,
    /// What is added to that.
    pub penalty: Option<Shrinkage>,
    /// The lasso's share of [`Shrinkage::ElasticNet`], above 0 and up to 1; one half by default.
    pub l1_ratio: f64,
    /// Which draws they are fitted on.
    pub splitting: Splitting,
    /// Whether to compute an error bar.
    pub mcse: bool,
}

impl Default for Coefficients {
    fn default() -> Self {
        Self {
            objective: Objective::default(),
            penalty: None,
            l1_ratio: 0.5,
            splitting: Splitting::default(),
            mcse: true,
        }
    }
}

/// Integrands with no draws or scores beside them.
#[derive(Clone, Copy)]
#[must_use]
pub struct Series<'a> {
    pub(super) values: &'a dyn Table,
    chains: Option<&'a [usize]>,
    log_weights: Option<&'a [f64]>,
}

impl<'a> Series<'a> {
    /// One chain, with a row for each draw and a column for each integrand.
    pub fn new(values: &'a dyn Table) -> Self {
        Self { values, chains: None, log_weights: None }
    }

    /// With the rows split into chains of these lengths.
    pub fn with_chains(self, lengths: &'a [usize]) -> Self {
        Self { chains: Some(lengths), ..self }
    }

    /// With the logarithm of each draw's weight, up to a constant.
    pub fn with_log_weights(self, log_weights: &'a [f64]) -> Self {
        Self { log_weights: Some(log_weights), ..self }
    }

    pub(super) fn chains(&self) -> Vec<usize> {
        self.chains.map_or_else(|| vec![self.values.shape().0], Vec::from)
    }

    pub(super) fn sample(&self, context: &Context) -> Result<(Sample<'a>, Notes)> {
        let (sample, warning) =
            Sample::new((self.values, "values"), &self.chains(), self.log_weights.map(LogWeights::Held), context)?;
        Ok((sample, Notes { diagnostics: Vec::new(), warnings: warning.into_iter().collect() }))
    }

    fn summarise(&self, table: &dyn Table, name: &str, context: &Context) -> Result<Vec<ColumnSummary>> {
        if table.shape().0 != self.values.shape().0 || table.shape().1 == 0 {
            return Err(Error::Input(format!("`{name}` needs at least one column, and the rows of `values`.")));
        }
        ColumnSummary::of(table, name, &self.chains(), None, context)
    }
}

impl Coefficients {
    /// The average of f − θᵀ(u − `means`), for any `controls` u of known means (South and Sutton, *Control Variates
    /// for MCMC*, section 2).
    ///
    /// ```
    /// use zerovar::{Coefficients, Context, Series, nalgebra::DVector};
    ///
    /// let uniform = DVector::from_fn(1000, |i, _| (0.618_034 * i as f64).fract());
    /// let values = uniform.map(f64::exp);
    /// let estimate =
    ///     Coefficients::default().control_variates(Series::new(&values), &uniform, &[0.5], &Context::default())?;
    /// assert!((estimate.mean[0] - (std::f64::consts::E - 1.0)).abs() < 1e-3);
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn control_variates(
        &self,
        series: Series<'_>,
        controls: &dyn Table,
        means: &[f64],
        context: &Context,
    ) -> Result<Estimate> {
        let (sample, notes) = series.sample(context)?;
        let summaries = series.summarise(controls, "controls", context)?;
        if means.len() != summaries.len() || !means.iter().all(|mean| mean.is_finite()) {
            return Err(Error::Input("`means` needs one finite number for each column of `controls`.".into()));
        }
        let controls = KnownMeans::new(controls, &summaries, means);
        let design = Design(vec![&controls]);
        self.report((&sample, &notes), (&design, &controls.scales), self.rule(None)?, "control variates", context)
    }

    /// The controls h − Ph, where `ph` is the expectation of `h` one step after each draw (Dellaportas and
    /// Kontoyiannis, 2012).
    ///
    /// ```
    /// # use zerovar::{Coefficients, Context, Series};
    /// # let draws = zerovar::internal::example_draws(100, 1);
    /// let ph = &draws * 0.9; // P is an autoregression
    /// let estimate = Coefficients::default().poisson(Series::new(&draws), &draws, &ph, &Context::default())?;
    /// assert!(estimate.mean[0].abs() < 1e-12);
    /// # Ok::<(), zerovar::Error>(())
    /// ```
    pub fn poisson(&self, series: Series<'_>, h: &dyn Table, ph: &dyn Table, context: &Context) -> Result<Estimate> {
        let (sample, notes) = series.sample(context)?;
        let summaries = series.summarise(h, "h", context)?;
        if series.summarise(ph, "ph", context)?.len() != summaries.len() {
            return Err(Error::Input("`ph` needs the shape of `h`.".into()));
        }
        let starts: Vec<usize> = sample.chain_ranges().iter().map(|chain| chain.start).collect();
        let [controls, sums, innovations] = [Form::Difference, Form::Sum, Form::Innovation].map(|form| OneStep {
            h,
            ph,
            summaries: &summaries,
            starts: &starts,
            form,
        });
        let reversible =
            series.log_weights.is_none().then_some(Criterion::Reversible { innovations: &innovations, sums: &sums });
        let scales: Vec<f64> = summaries.iter().map(|summary| summary.scale).collect();
        self.report(
            (&sample, &notes),
            (&Design(vec![&controls]), &scales),
            self.rule(reversible)?,
            "controls h − Ph",
            context,
        )
    }

    /// `scales` are what each control was divided by.
    fn report(
        &self,
        (sample, notes): (&Sample<'_>, &Notes),
        (design, scales): (&Design<'_>, &[f64]),
        rule: Rule<'_>,
        name: &str,
        context: &Context,
    ) -> Result<Estimate> {
        let needed = rule.storage(design.width() as f64, sample, self.mcse);
        context.admit(needed, format!("A fit of {} controls", scales.len()), "fewer controls")?;
        let (mut outcome, coefficients) = self.run(rule, sample, design, name, context)?;
        if self.splitting != Splitting::CrossFit {
            let in_given_units = |(i, scale): (usize, &f64)| {
                let coefficients = &coefficients;
                let scale = *scale;
                sample
                    .summaries
                    .iter()
                    .enumerate()
                    .map(move |(j, summary)| coefficients[(1 + i, j)] * (summary.scale / scale))
            };
            outcome.notes.add("coefficients", scales.iter().enumerate().flat_map(in_given_units).collect::<Vec<_>>());
        }
        let suspects = if self.mcse { uncentred_controls(sample, design, 1, context)? } else { Vec::new() };
        if !suspects.is_empty() {
            outcome.notes.warnings.push(Warning::reliability(format!(
                "Control {} does not have its stated mean on these draws, so the estimates may be wrong. Check its \
                 formula, that its rows line up with the draws, and that the chains have converged.",
                crate::report::list(&suspects)
            )));
        }
        outcome.report_on(sample, notes, context)
    }

    /// `reversible` is that criterion, for the controls that have it.
    pub(super) fn rule<'a>(&self, reversible: Option<Criterion<'a>>) -> Result<Rule<'a>> {
        let criterion = match self.objective {
            Objective::LeastSquares => Criterion::LeastSquares,
            Objective::BatchMeans => Criterion::BatchMeans,
            Objective::Spectral => Criterion::Spectral,
            Objective::Reversible => reversible.ok_or_else(|| {
                Error::Input(
                    "`objective` \"reversible\" is for poisson() on unweighted draws. Use \"spectral\".".into(),
                )
            })?,
        };
        if !(self.l1_ratio > 0.0 && self.l1_ratio <= 1.0) {
            let given = self.l1_ratio;
            return Err(Error::Input(format!(
                "`l1_ratio` is {given}, but must be above 0 and at most 1. For 0, use the ridge."
            )));
        }
        Ok(Rule { l1_ratio: self.l1_ratio, ..Rule::new(criterion, self.penalty) })
    }

    /// The outcome, and the coefficients in standardised units.
    pub(super) fn run(
        &self,
        rule: Rule<'_>,
        sample: &Sample<'_>,
        design: &Design<'_>,
        name: &str,
        context: &Context,
    ) -> Result<(Outcome, Matrix)> {
        context.expect(Regression::flops(sample, design.width() as f64, design.row_flops(), self.mcse));
        let (fitted_rule, batches) = rule.estimate(sample, design, &self.splitting, self.mcse, context)?;
        let mut notes = fitted_rule.notes;
        notes.add("controls", design.width() - 1);
        fitted_rule.collinear.into_iter().for_each(|count| notes.add("collinear_controls", count));
        if self.penalty.is_some() && self.splitting != Splitting::CrossFit {
            notes.add("penalty_strength", fitted_rule.strengths);
        }
        let outcome =
            Outcome::of(fitted_rule.fit, batches.as_ref().filter(|_| self.mcse), self.describe(name), notes, context)?;
        Ok((outcome, fitted_rule.coefficients))
    }

    pub(super) fn describe(&self, name: &str) -> String {
        let objective = match self.objective {
            Objective::LeastSquares => "least squares",
            Objective::BatchMeans => "least batch-means variance",
            Objective::Spectral => "least spectral variance",
            Objective::Reversible => "the rule for reversible chains",
        };
        let penalty = self.penalty.map_or("", |penalty| match penalty {
            Shrinkage::Ridge => " with a ridge penalty",
            Shrinkage::Lasso => " with a lasso penalty",
            Shrinkage::ElasticNet => " with an elastic-net penalty",
        });
        let splitting = match self.splitting {
            Splitting::None => "",
            Splitting::FitRows(_) => ON_FIT_ROWS,
            Splitting::CrossFit => ", cross-fitted between chains",
        };
        format!("{name}, by {objective}{penalty}{splitting}")
    }
}

pub(super) const ON_FIT_ROWS: &str = ", fitted on fit_rows and averaged over the rest";
