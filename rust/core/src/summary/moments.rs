//! Means and second moments, from one contest over the integrands and their products.
//!
//! The products are taken about the plain means, and moved to the estimated ones afterwards. That move is tiny, so the
//! means' errors hardly enter.

use nalgebra::DMatrix;

use super::figure::Figure;
use super::tail_variance::beyond_the_draws;
use crate::auto::Prepared;
use crate::context::Context;
use crate::data::{ColumnSummary, Derivation, Made, Pair, Sample, block_height};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::linalg::{Matrix, add_gram, scale_rows};
use crate::report::{Estimate, Warning};
use crate::split::blocks;

/// If the unvisited tails may change a variance by more than this share, its error is no longer near Gaussian.
const MOST_UNSEEN: f64 = 0.2;

/// Which second moments are wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    /// Of each integrand.
    Variance,
    /// Of each integrand.
    Sd,
    /// Of each pair, one row after another.
    Covariance,
    /// Of each pair, one row after another.
    Correlation,
}

pub(super) struct Moments {
    /// The means, with all notes.
    pub first: Estimate,
    /// With no notes.
    pub second: Estimate,
    /// The means of the further formulas.
    pub further: Vec<Figure>,
}

/// The integrands whose means give some moments.
pub(super) struct Plan<'a> {
    moment: Moment,
    pairs: Vec<Pair>,
    factors: Vec<[usize; 2]>,
    made: Made<'a>,
}

impl<'a> Plan<'a> {
    /// Stein elimination reads the last integrands as products, so `further` ones are for where it does not apply.
    pub fn new(sample: &Sample<'a>, moment: Moment, further: &[Derivation], context: &Context) -> Result<Self> {
        let count = sample.integrands();
        let mut pairs: Vec<Pair> = (0..count).map(|j| Pair { factors: [j, j], less: [0.0; 2] }).collect();
        if matches!(moment, Moment::Covariance | Moment::Correlation) {
            // Each pair has batch sums in several fits.
            let work = format!("A matrix of {count} by {count} integrands");
            context.admit(2048.0 * (count as f64).powi(2), work, "fewer `values`")?;
            pairs.extend(distinct_pairs(sample, moment, context)?);
        }
        let formulas: Vec<_> = pairs.iter().copied().map(Derivation::Product).chain(further.iter().copied()).collect();
        let factors = formulas.iter().map(Derivation::factors).collect();
        Batches::announce(sample);
        let made = Made::new(sample, formulas);
        ColumnSummary::announce(&made, "values", &sample.chains, sample.is_weighted());
        Ok(Self { moment, pairs, factors, made })
    }

    pub fn run(self, prepared: &Prepared<'_>, context: &Context) -> Result<Moments> {
        let Self { moment, pairs, factors, made } = self;
        let sample = &prepared.problem.sample;
        let count = sample.integrands();
        let all = prepared.estimate(&sample.with_made(&made, context)?, &factors, context)?;

        let means: Vec<Figure> = (0..count).map(|j| Figure::of(&all, j)).collect();
        let constant: Vec<usize> = all.constant.iter().copied().filter(|&j| j < count).collect();
        let mut first = Figure::gather(&means, constant.clone(), &all.method);
        first.notes = all.notes.clone();
        for Warning { integrands, .. } in &mut first.notes.warnings {
            *integrands =
                integrands.iter().flat_map(|&j| j.checked_sub(count).map_or([j; 2], |k| factors[k])).collect();
            integrands.sort_unstable();
            integrands.dedup();
        }
        let second = Centring { sample, all: &all, pairs: &pairs };
        let mut variances: Vec<Figure> = (0..count).map(|j| second.centred(j)).collect();
        let negative: Vec<usize> = (0..count).filter(|&j| variances[j].estimate < 0.0).collect();
        for &j in &negative {
            variances[j] = Figure::plain(variances[j].plain, variances[j].plain_mcse, variances[j].plain_ess);
        }
        let message = "Control variates gave a negative variance, so the plain one is used.";
        first.notes.warnings.extend(Warning::reliability(message).about(negative));

        let effective: Vec<f64> = means.iter().map(|mean| mean.plain_ess).collect();
        let mut long_tailed = Vec::new();
        for (j, beyond) in beyond_the_draws(sample, &effective, context)?.into_iter().enumerate() {
            let Figure { estimate, mcse, plain_mcse, .. } = &mut variances[j];
            // The controls are taken to miss the same share beyond the draws as among them.
            let unseen = beyond * (*mcse / *plain_mcse).min(1.0);
            long_tailed.extend((unseen > MOST_UNSEEN * *estimate).then_some(j));
            (*mcse, *plain_mcse) = (mcse.hypot(unseen), plain_mcse.hypot(beyond));
        }
        let message = "Some values have much of their variance beyond the outermost draws, so their sds are probably too \
                       low. The error bars were widened. Report their quantiles, or their logarithms.";
        first.notes.warnings.extend(Warning::reliability(message).about(long_tailed));

        let figures = second.in_units(&variances, moment);
        if figures.iter().any(|figure| figure.estimate.is_infinite() || figure.mcse.is_infinite()) {
            return Err(Error::Input("`values` vary too much for float64 to hold their squares. Rescale them.".into()));
        }
        let constant = if figures.len() == count { constant } else { Vec::new() };
        let further = (count + pairs.len()..all.mean.len()).map(|j| Figure::of(&all, j)).collect();
        Ok(Moments { first, second: Figure::gather(&figures, constant, &all.method), further })
    }
}

/// Row by row, below the diagonal. For a correlation, each is its influence function at the plain estimate.
fn distinct_pairs(sample: &Sample<'_>, moment: Moment, context: &Context) -> Result<Vec<Pair>> {
    let count = sample.integrands();
    let mut sums = Matrix::zeros(count, count);
    for positions in blocks(0..sample.len(), block_height(count)).filter(|_| moment == Moment::Correlation) {
        let rows = sample.rows(positions);
        let mut values = sample.values(&rows);
        if let Some(weights) = sample.weights(&rows) {
            scale_rows(values.as_mut(), &weights.iter().map(|weight| weight.sqrt()).collect::<Vec<_>>());
        }
        add_gram(sums.as_mut(), 1.0, values.as_ref());
        context.advance(0.0)?;
    }
    let pair = |a: usize, b: usize| Pair {
        factors: [a, b],
        less: [a, b].map(|own| if sums[(own, own)] > 0.0 { sums[(a, b)] / sums[(own, own)] / 2.0 } else { 0.0 }),
    };
    Ok((0..count).flat_map(|a| (0..a).map(move |b| pair(a, b))).collect())
}

/// Estimates of the integrands, and then of their `pairs`.
struct Centring<'a> {
    sample: &'a Sample<'a>,
    all: &'a Estimate,
    pairs: &'a [Pair],
}

impl Centring<'_> {
    /// The covariance of a pair, in standardised units.
    fn centred(&self, pair: usize) -> Figure {
        let count = self.sample.integrands();
        let Pair { factors, less } = self.pairs[pair];
        let mut figure = Figure::of(self.all, count + pair);
        for (factor, less) in factors.into_iter().zip(less) {
            figure.estimate += less * self.all.mean[count + factor];
            figure.plain += less * self.all.plain_mean[count + factor];
        }
        let in_units = |column: &[f64]| factors.map(|j| column[j] / self.sample.summaries[j].scale);
        let shifts = factors.map(|j| (self.all.mean[j] - self.all.plain_mean[j]) / self.sample.summaries[j].scale);
        let (errors, plain_errors) = (in_units(&self.all.mcse), in_units(&self.all.plain_mcse));
        figure.estimate -= shifts[0] * shifts[1];
        figure.mcse =
            figure.mcse.hypot(shifts[0].abs() * errors[1] + shifts[1].abs() * errors[0]).hypot(errors[0] * errors[1]);
        figure.plain_mcse = figure.plain_mcse.hypot(plain_errors[0] * plain_errors[1]);
        figure
    }

    fn in_units(&self, variances: &[Figure], moment: Moment) -> Vec<Figure> {
        let count = variances.len();
        let scale = |j: usize| self.sample.summaries[j].scale;
        let times = |figure: Figure, a: usize, b: usize| {
            figure.map(|value, error| (value * scale(a) * scale(b), error * scale(a) * scale(b)))
        };
        let root = |(j, variance): (usize, &Figure)| {
            let sd = variance.map(|v, error| (v.sqrt(), if v > 0.0 { error / (2.0 * v.sqrt()) } else { error.sqrt() }));
            sd.map(|sd, error| (sd * scale(j), error * scale(j)))
        };
        match moment {
            Moment::Variance => variances.iter().enumerate().map(|(j, &variance)| times(variance, j, j)).collect(),
            Moment::Sd => variances.iter().enumerate().map(root).collect(),
            Moment::Covariance => self
                .matrix(variances)
                .into_iter()
                .enumerate()
                .map(|(k, own)| times(own, k / count, k % count))
                .collect(),
            Moment::Correlation => {
                let correlation = |(k, figure): (usize, Figure)| {
                    let [a, b] = [variances[k / count], variances[k % count]];
                    let (own, plain) = ((a.estimate * b.estimate).sqrt(), (a.plain * b.plain).sqrt());
                    let error = f64::from(k / count != k % count);
                    Figure {
                        estimate: (figure.estimate / own).clamp(-1.0, 1.0),
                        mcse: error * figure.mcse / own,
                        plain: (figure.plain / plain).clamp(-1.0, 1.0),
                        plain_mcse: error * figure.plain_mcse / plain,
                        batch_sums: figure.batch_sums.times(own.recip()),
                        ..figure
                    }
                };
                self.matrix(variances).into_iter().enumerate().map(correlation).collect()
            }
        }
    }

    /// The covariances, with any negative eigenvalue of their correlations raised to zero. The variances stay.
    fn matrix(&self, variances: &[Figure]) -> Vec<Figure> {
        let count = variances.len();
        let entry = |k: usize| {
            let (a, b) = ((k / count).max(k % count), (k / count).min(k % count));
            if a == b { variances[a] } else { self.centred(count + a * (a - 1) / 2 + b) }
        };
        let mut figures: Vec<Figure> = (0..count * count).map(entry).collect();
        let sds: Vec<f64> = variances.iter().map(|variance| variance.estimate.sqrt()).collect();
        let correlation = |a: usize, b: usize| match sds[a] * sds[b] {
            product if product > 0.0 => figures[a * count + b].estimate / product,
            _ => f64::from(a == b),
        };
        let mut eigen = DMatrix::from_fn(count, count, correlation).symmetric_eigen();
        if eigen.eigenvalues.min() < 0.0 {
            eigen.eigenvalues.apply(|value| *value = value.max(0.0));
            let raised = eigen.recompose();
            for (k, figure) in figures.iter_mut().enumerate().filter(|(k, _)| k / count != k % count) {
                let (a, b) = ((k / count).max(k % count), (k / count).min(k % count));
                let moved = raised[(a, b)] / (raised[(a, a)] * raised[(b, b)]).sqrt() * sds[a] * sds[b];
                (figure.estimate, figure.mcse) = (moved, figure.mcse.hypot(moved - figure.estimate));
            }
        }
        figures
    }
}
