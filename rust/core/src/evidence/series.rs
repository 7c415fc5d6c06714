//! The mean of one number for each draw, with its error.

use crate::check::PlainAverage;
use crate::context::Context;
use crate::data::{LogWeights, RowMajor, Sample};
use crate::error::Result;
use crate::error_bar::{Batches, RARE_BLOCKS, Variance};
use crate::report::{Topic, Warning};

/// The chains and the weights of some draws, which a series along them shares.
pub(super) struct Run {
    pub chains: Vec<usize>,
    pub log_weights: Option<Vec<f64>>,
}

pub(super) struct Average {
    pub mean: f64,
    pub variance: Variance,
    /// The independent draws that the mean is worth, and at most all of them.
    pub effective: f64,
    /// About the chains' mixing.
    pub warnings: Vec<Warning>,
}

impl Run {
    pub fn of(sample: &Sample<'_>) -> Self {
        let weights = sample.weights(&sample.all_rows());
        Self { chains: sample.chains.clone(), log_weights: weights.map(|own| own.into_iter().map(f64::ln).collect()) }
    }

    pub fn independent(count: usize) -> Self {
        Self { chains: vec![count], log_weights: None }
    }

    pub fn average(&self, series: &[f64], context: &Context) -> Result<Average> {
        let (table, logs) = (RowMajor::new(series, 1)?, self.log_weights.as_deref().map(LogWeights::Held));
        let sample = Sample::new((&table, "log_densities"), &self.chains, logs, context)?.0;
        let PlainAverage { plain, variances, mut warnings, .. } =
            PlainAverage::of(&sample, &Batches::of(&sample), context)?;
        warnings.retain(|warning| warning.topic == Topic::All);
        warnings.iter_mut().for_each(|warning| warning.integrands.clear());
        let summary = &sample.summaries[0];
        Ok(Average {
            mean: summary.restore(0.0),
            variance: Variance::of_residuals(&plain[0], 0.0, RARE_BLOCKS).times(summary.scale.powi(2)),
            effective: (variances[0] / plain[0].variance).min(series.len() as f64),
            warnings,
        })
    }
}

impl Average {
    /// The variance of the mean's logarithm, by the delta method.
    pub fn log_variance(&self) -> Variance {
        self.variance.times(self.mean.powi(-2))
    }
}
