//! Series that have had their control variate taken off, summed over batches of draws and over the strands.

use super::strand::Strand;
use crate::error_bar::{Batches, Tally};
use crate::fit::Fit;
use crate::simd::{dot, inner_product, sum_of};
use crate::sparse::{Column, Layout};

/// The blocks of draws on which a control is rescaled. They must be long enough to see slow mixing.
const BLOCKS: usize = 200;
/// The squared z-score from which it is rescaled at all.
const LEAST_EVIDENCE: f64 = 2.0;
/// A control with this many times its target's variance has extrapolated to an outlier that its fit left out. Among the
/// many strands of a long chain, one such would spoil all.
const WILD: f64 = 10.0;

/// One estimate from one strand.
pub(super) struct Reduced {
    pub mean: f64,
    /// What each draw adds to its error, times the draw's weight, in the order of the draws.
    pub residuals: Vec<f64>,
    /// A bias that the residuals cannot show.
    pub missed: f64,
    /// The weighted integrand without its effects' controls, if its strand has a [marginal](Strand::marginal).
    pub conditional: Option<Column>,
}

impl Reduced {
    /// From a weighted `target`, and its `control` with the share of it to use. That is dropped if it is wild.
    pub fn new(layout: &Layout, target: &[f32], control: Option<(&Column, f64)>) -> Self {
        let in_order = |column: &[f32]| -> Vec<f64> {
            layout.slots.iter().map(|&slot| f64::from(column[slot]) * f64::from(layout.roots[slot])).collect()
        };
        let weights = in_order(&layout.roots);
        let mut residuals = in_order(target);
        let is_usable = |(control, _): &(&Column, f64)| control.is_moderate() && inner_product(control, control) > 0.0;
        if let Some((control, share)) = control.filter(is_usable) {
            let control = in_order(control);
            let factor = share * long_run_factor(&residuals, &control, &weights);
            let mean = total(&residuals) / total(&weights);
            let spread = sum_of(&residuals, &weights, |target, weight| (target - mean * weight).powi(2));
            if factor * factor * dot(&control, &control) < WILD * spread {
                residuals.iter_mut().zip(&control).for_each(|(residual, control)| *residual -= factor * control);
            }
        }
        let mean = total(&residuals) / total(&weights);
        residuals.iter_mut().zip(&weights).for_each(|(residual, weight)| *residual -= mean * weight);
        Self { mean, residuals, missed: 0.0, conditional: None }
    }

    pub fn is_finite(&self) -> bool {
        self.mean.is_finite() && dot(&self.residuals, &self.residuals).is_finite()
    }

    /// The estimate `mean` of another quantity, which moves by `slope` for each unit of this one.
    pub fn linearised(mut self, mean: f64, slope: f64) -> Self {
        self.residuals.iter_mut().for_each(|residual| *residual *= slope);
        Self { mean, residuals: self.residuals, missed: self.missed * slope.abs(), conditional: None }
    }
}

fn total(series: &[f64]) -> f64 {
    sum_of(series, series, |entry, _| entry)
}

/// Least squares shrinks a noisy control, and so leaves a part of the integrand, which may mix far more slowly than
/// the noise. This is the multiple of the control that suits sums over blocks, as far as it clearly differs from one.
fn long_run_factor(target: &[f64], control: &[f64], weights: &[f64]) -> f64 {
    let len = (target.len() / BLOCKS).max(8);
    let centred_sums = |series: &[f64]| -> Vec<f64> {
        let mean = total(series) / total(weights);
        series
            .chunks(len)
            .zip(weights.chunks(len))
            .map(|(block, weights)| total(block) - mean * total(weights))
            .collect()
    };
    let control = centred_sums(control);
    let pulls: Vec<f64> = centred_sums(target).iter().zip(&control).map(|(f, u)| (f - u) * u).collect();
    let pull = total(&pulls);
    let clarity = 1.0 - LEAST_EVIDENCE * dot(&pulls, &pulls) / (pull * pull);
    if clarity > 0.0 { 1.0 + clarity * pull / dot(&control, &control) } else { 1.0 }
}

/// Sums for several estimates, over the strands so far.
pub(crate) struct Totals<'a> {
    batches: &'a Batches,
    /// Its batch sums are about zero, and its squares about each strand's own estimate.
    tally: Tally,
    /// The sums of each strand's estimates, and of their biases from missed tails, times its weight.
    means: Vec<f64>,
    missed: Vec<f64>,
    weight: f64,
    draws: usize,
    /// The batch and the weight of each draw of the present strand.
    present: Vec<(usize, f64)>,
    present_weight: f64,
    /// For each estimate, or for none.
    pub conditional_means: Vec<Column>,
}

impl<'a> Totals<'a> {
    pub fn new(batches: &'a Batches, count: usize) -> Self {
        let tally = Tally::zeros(batches, count);
        let means = vec![0.0; count];
        Self {
            batches,
            tally,
            missed: means.clone(),
            means,
            weight: 0.0,
            draws: 0,
            present: Vec::new(),
            present_weight: 0.0,
            conditional_means: Vec::new(),
        }
    }

    pub(super) fn begin(&mut self, strand: &Strand) {
        let layout = strand.layout();
        let batch_of = |position: usize| self.batches.edges.partition_point(|&edge| edge <= position) - 1;
        let draws = strand.positions.iter().zip(&layout.slots);
        self.present =
            draws.map(|(&position, &slot)| (batch_of(position), f64::from(layout.roots[slot]).powi(2))).collect();
        self.present_weight = self.present.iter().map(|(_, weight)| weight).sum();
        self.weight += self.present_weight;
        self.draws += strand.positions.len();
    }

    pub(super) fn add(&mut self, index: usize, Reduced { mean, residuals, missed, conditional }: Reduced) {
        self.conditional_means.extend(conditional);
        let sums = self.tally.sums.col_as_slice_mut(index);
        residuals
            .iter()
            .zip(&self.present)
            .for_each(|(residual, &(batch, weight))| sums[batch] += residual + mean * weight);
        self.tally.squares[index] += dot(&residuals, &residuals);
        self.tally.absolutes[index] += sum_of(&residuals, &residuals, |residual, _| residual.abs());
        self.means[index] += mean * self.present_weight;
        self.missed[index] += missed * self.present_weight;
    }

    /// An estimate's loss, as it would be if the other strands were like those so far.
    pub fn loss(&self, index: usize) -> f64 {
        self.tally.loss(index) * (self.batches.draws() as f64 / self.draws as f64).powf(1.5)
    }

    /// The bias that each estimate's residuals cannot show.
    pub fn missed(&self) -> Vec<f64> {
        self.missed.iter().map(|missed| missed / self.weight).collect()
    }

    /// After all strands.
    pub fn finish(mut self) -> Fit {
        let mean: Vec<f64> = self.means.iter().map(|total| total / self.weight).collect();
        for (index, mean) in mean.iter().enumerate() {
            let sums = self.tally.sums.col_as_slice_mut(index);
            sums.iter_mut().zip(&self.batches.weights).for_each(|(sum, weight)| *sum -= mean * weight);
        }
        Fit { mean, held_out: Some(self.tally), fold_means: Vec::new() }
    }
}
