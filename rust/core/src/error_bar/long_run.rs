//! The variance of the mean of an autocorrelated series.
//!
//! Every estimator centres all chains on their common mean, so chains that disagree raise it.

use super::{Batches, RARE_BLOCKS, Variance};
use crate::simd::{dot, vectorised};
use crate::split::even_parts;

/// An estimator of the variance of a mean.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum VarianceMethod {
    /// Geyer's (1992) initial monotone sequence.
    #[default]
    Geyer,
    /// Non-overlapping batches of about √n draws.
    BatchMeans,
    /// Bartlett's lag window, of width √n.
    Spectral,
}

/// A series of weighted residuals, summed by batch.
#[derive(Debug, Clone)]
pub(crate) struct LongRun {
    pub mean: f64,
    /// The variance of `mean`, by Geyer's estimator.
    pub variance: f64,

    /// The variance of `mean` according to the chains' means alone; zero for one chain.
    pub between_chains: f64,
    /// The skewness of `mean`.
    pub skewness: f64,
    /// Σb⁴/(Σb²)² over nearly independent blocks b: 1/k if k of them make up the whole variance.
    pub concentration: f64,

    /// The degrees of freedom of `variance`, if the series were Gaussian.
    pub freedom: f64,
}

impl LongRun {
    pub fn new(batches: &Batches, sums: &[f64], squares: f64) -> Self {
        let series = Centred::new(batches, sums, squares);
        let (geyer, window) = series.initial_sequence();
        let sum_of_squares = dot(&series.sums, &series.sums);

        let block_len = (2.0 * geyer / sum_of_squares - 1.0).round().clamp(1.0, sums.len() as f64 / 4.0 + 1.0) as usize;
        let totals: Vec<f64> = series.sums.chunks(block_len.max(1)).map(|block| block.iter().sum()).collect();
        let norm = dot(&totals, &totals).sqrt();
        let shares: Vec<f64> = totals.iter().map(|total| if norm > 0.0 { total / norm } else { 0.0 }).collect();
        let squares: Vec<f64> = shares.iter().map(|share| share * share).collect();

        let per_weight = batches.total_weight.powi(-2);
        let between_chains = series.between_chains();
        // Geyer's sum can stop before it sees a small but lasting offset between chains.
        let chain_freedom = batches.chains.len() as f64 - 1.0;
        let offset_is_real = between_chains > geyer * (1.0 + 3.0 * (2.0 / chain_freedom).sqrt());
        Self {
            mean: series.mean,
            variance: per_weight * series.floored(if offset_is_real { between_chains } else { geyer }),

            between_chains: per_weight * between_chains,
            skewness: dot(&squares, &shares),
            concentration: dot(&squares, &squares),

            freedom: (sums.len() as f64 / window as f64).max(chain_freedom),
        }
    }

    /// The variance, widened so that ± 1.96 standard errors reach the exact Poisson bound for a rare event.
    pub fn cautious_variance(&self) -> f64 {
        Variance::of_residuals(self, 0.0, RARE_BLOCKS).total()
    }

    /// The variance of the mean by any method.
    pub fn variance_by(method: VarianceMethod, batches: &Batches, sums: &[f64], squares: f64) -> f64 {
        let series = Centred::new(batches, sums, squares);
        let chain_len = batches.draws() as f64 / batches.chains.len() as f64;
        let window = (chain_len.sqrt().floor() * sums.len() as f64 / batches.draws() as f64).round().max(1.0) as usize;
        let of_total = match method {
            VarianceMethod::Geyer => return Self::new(batches, sums, squares).variance,
            VarianceMethod::BatchMeans => series.batch_means(window),
            VarianceMethod::Spectral => series.bartlett(window),
        };
        // A fixed window sees only part of an offset between chains.
        let has_offset = super::chains_disagree(batches, sums, squares, 1);
        series.floored(if has_offset { of_total.max(series.between_chains()) } else { of_total })
            / batches.total_weight.powi(2)
    }
}

/// Batch sums about their mean. Its methods estimate the variance of their total.
pub(super) struct Centred<'a> {
    batches: &'a Batches,
    mean: f64,
    pub sums: Vec<f64>,
    pub squares: f64,
}

impl<'a> Centred<'a> {
    pub fn new(batches: &'a Batches, sums: &[f64], squares: f64) -> Self {
        let mean = sums.iter().sum::<f64>() / batches.total_weight;
        let sums = sums.iter().zip(&batches.weights).map(|(sum, weight)| sum - mean * weight).collect();
        Self { batches, mean, sums, squares: (squares - mean * mean * batches.squared_weights).max(0.0) }
    }

    fn autocovariance(&self, lag: usize) -> f64 {
        let chains =
            self.batches.chains.iter().filter(|chain| chain.len() > lag).map(|chain| &self.sums[chain.clone()]);
        vectorised(
            #[inline(always)]
            || {
                let mut sum = 0.0;
                for chain in chains {
                    sum += dot(&chain[lag..], &chain[..chain.len() - lag]);
                }
                sum
            },
        )
    }

    /// The estimate, and the number of lags on both sides that it took in.
    pub fn initial_sequence(&self) -> (f64, usize) {
        let longest = self.batches.chains.iter().map(|chain| chain.len()).max().unwrap_or(0);
        let mut total = -self.autocovariance(0);
        let mut least = f64::INFINITY;
        let mut lag = 0;
        while lag < longest {
            least = least.min(self.autocovariance(lag) + self.autocovariance(lag + 1));
            if least <= 0.0 {
                break;
            }
            (total, lag) = (total + 2.0 * least, lag + 2);
        }
        let window = (2 * lag).saturating_sub(1).clamp(1, longest);
        // Centring takes about 1/n of the variance from each lag in the window.
        (total.max(0.0) / (1.0 - window as f64 / self.sums.len() as f64).max(0.5), window)
    }

    fn batch_means(&self, size: usize) -> f64 {
        let groups = self.batches.chains.iter().flat_map(|chain| {
            even_parts(chain.len(), (chain.len() / size).max(1))
                .map(|part| chain.start + part.start..chain.start + part.end)
        });
        self.of_groups(groups)
    }

    pub fn between_chains(&self) -> f64 {
        self.of_groups(self.batches.chains.iter().cloned())
    }

    /// The estimate that takes these groups of batches to be independent.
    fn of_groups(&self, groups: impl Iterator<Item = std::ops::Range<usize>>) -> f64 {
        let mut squares = 0.0;
        let mut squared_shares = 0.0;
        for group in groups {
            squares += self.sums[group.clone()].iter().sum::<f64>().powi(2);
            squared_shares += (self.batches.weights[group].iter().sum::<f64>() / self.batches.total_weight).powi(2);
        }
        if squared_shares < 0.999 { squares / (1.0 - squared_shares) } else { 0.0 }
    }

    fn bartlett(&self, width: usize) -> f64 {
        let weighted = (1..width).map(|lag| (1.0 - lag as f64 / width as f64) * self.autocovariance(lag));
        self.autocovariance(0) + 2.0 * weighted.sum::<f64>()
    }

    /// Antithetic chains beat independent draws, but an estimate near zero is noise. As in Stan, the effective
    /// sample size is capped at n log₁₀ n.
    fn floored(&self, variance: f64) -> f64 {
        let draws = self.batches.draws() as f64;
        variance.max(self.squares * draws / (draws - 1.0) / draws.log10().max(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_one_chain(series: &[f64]) -> LongRun {
        let batches = Batches::between((0..=series.len()).collect(), std::iter::once(0..series.len()).collect());
        LongRun::new(&batches, series, dot(series, series))
    }

    #[test]
    fn an_autoregression_has_its_known_long_run_variance() {
        let noise = crate::internal::example_draws(50_000, 1);
        let step = |last: &mut f64, noise: &f64| Some(std::mem::replace(last, 0.6 * *last + noise));
        let found = of_one_chain(&noise.iter().scan(0.0, step).collect::<Vec<_>>());
        assert!((found.variance * 50_000.0 * 0.4 * 0.4 - 1.0).abs() < 0.08, "{found:?}");
    }

    #[test]
    fn one_rare_event_gets_a_bar_that_reaches_the_poisson_bound() {
        let found = of_one_chain(&(0..1000).map(|k| f64::from(k == 400)).collect::<Vec<_>>());
        // One event is still seen in one run of forty if 5.57 are expected.
        assert!((found.mean + 1.96 * found.cautious_variance().sqrt() - 5.57e-3).abs() < 0.3e-3, "{found:?}");
    }

    #[test]
    fn chains_that_disagree_raise_the_variance_to_that_of_their_means() {
        let noise = crate::internal::example_draws(2000, 1);
        let series: Vec<f64> = (0..2000).map(|k| noise[k] + f64::from(k < 1000)).collect();
        let batches = Batches::between((0..=2000).collect(), vec![0..1000, 1000..2000]);
        assert!(LongRun::new(&batches, &series, dot(&series, &series)).variance > 0.2);
    }
}
