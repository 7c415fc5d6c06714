//! The weighted average of several fits, and its error bar. `docs/how-it-works.md` explains each step.

use crate::error_bar::{Batches, LongRun, Uncertainty, Variance, jackknife};
use crate::fit::Fit;

struct Tuning {
    /// Weights are proportional to the held-out loss to the minus this power.
    sharpness: i32,
    /// Fits with more than this multiple of the least loss are too crude to say anything about the error.
    crudest: f64,
    /// A fit may differ from the average by this multiple of its own variance before that counts against the average.
    tolerance: f64,
    /// The weight of what it differs by beyond that.
    unexplained: f64,
    /// Where warped fits lead, the others are known to extrapolate worse, and their distance counts this much less.
    unwarped_discount: f64,
    /// Warped fits extrapolate alike, so they are taken to disagree by at least this multiple of their noise.
    least_warped: f64,
    /// The share of the fits' disagreement that counts when the residuals are spread over many draws.
    least_disagreement: f64,
    /// How that share grows as a few draws dominate them. The unvisited tails then matter most.
    per_concentration: f64,
    /// For [`Variance::of_residuals`], when all blocks are alike and when one dominates. It is less than for one fit
    /// alone, since the disagreement shows most of the tails.
    unseen_blocks: [f64; 2],
    /// The most that autocorrelation changes a sparse fit's loss by.
    most_persistence: f64,
}

const TUNING: Tuning = Tuning {
    sharpness: 3,
    crudest: 1e4,
    tolerance: 2.5,
    unexplained: 2.5,
    unwarped_discount: 0.8,
    least_warped: 1.25,
    least_disagreement: 0.1,
    per_concentration: 2.0,
    unseen_blocks: [1.0, 6.0],
    most_persistence: 5.0,
};

/// One integrand's column of a fit.
#[derive(Clone, Copy)]
pub(super) struct Entrant<'a> {
    pub fit: &'a Fit,
    pub column: usize,
    /// Whether it is no polynomial or kernel.
    pub is_sparse: bool,
    pub is_warped: bool,
}

impl<'a> Entrant<'a> {
    pub fn loss(self) -> f64 {
        self.fit.held_out().loss(self.column)
    }

    fn mean(self) -> f64 {
        self.fit.mean[self.column]
    }

    fn sums(self) -> &'a [f64] {
        self.fit.held_out().sums.col_as_slice(self.column)
    }

    fn squares(self) -> f64 {
        self.fit.held_out().squares[self.column]
    }
}

/// One integrand's average over the fits.
pub(super) struct Combined {
    pub mean: f64,
    pub uncertainty: Uncertainty,
    pub weights: Vec<f64>,
}

/// What is measured of a fit's held-out residuals.
#[derive(Clone, Copy)]
pub(super) enum Loss {
    /// Their size at each draw.
    Pointwise,
    /// The variance of their mean, which is noisier.
    LongRun,
}

/// The least loss over each fit's own.
fn merits(fits: &[Entrant<'_>], loss: Loss, batches: &Batches) -> Vec<f64> {
    let loss_of = |entrant: &Entrant<'_>| match loss {
        Loss::Pointwise if entrant.is_sparse => entrant.loss() * persistence(*entrant, fits, batches),
        Loss::Pointwise => entrant.loss(),
        Loss::LongRun => LongRun::new(batches, entrant.sums(), entrant.squares()).variance + 1e-200,
    };
    let losses: Vec<f64> = fits.iter().map(loss_of).collect();
    let least = losses.iter().copied().fold(f64::INFINITY, f64::min);
    losses.iter().map(|loss| (least / loss).max(0.0)).collect()
}

/// How much longer the residuals of a `sparse` fit persist than those of the best dense one.
///
/// Dense fits leave residuals of one kind, so their sizes rank them. A sparse fit's may mix far faster or slower.
fn persistence(sparse: Entrant<'_>, fits: &[Entrant<'_>], batches: &Batches) -> f64 {
    let dense = fits.iter().filter(|fit| !fit.is_sparse).min_by(|a, b| a.loss().total_cmp(&b.loss()));
    let is_near = |dense: &&Entrant<'_>| (dense.loss() / sparse.loss()).ln().abs() < 2.0 * TUNING.most_persistence.ln();
    let time = |fit: Entrant<'_>| {
        (LongRun::new(batches, fit.sums(), fit.squares()).variance + 1e-200) / (fit.squares() + 1e-200)
    };
    let ratio = dense.filter(is_near).map_or(1.0, |&dense| time(sparse) / time(dense));
    ratio.clamp(TUNING.most_persistence.recip(), TUNING.most_persistence)
}

fn weights(merits: &[f64]) -> Vec<f64> {
    let total: f64 = merits.iter().map(|merit| merit.powi(TUNING.sharpness)).sum();
    merits.iter().map(|merit| merit.powi(TUNING.sharpness) / total).collect()
}

/// `fits[0]` has no Stein controls. The plain average's residuals have the batch sums `plain_sums`.
pub(super) fn combine(
    fits: &[Entrant<'_>],
    loss: Loss,
    plain_sums: &[f64],
    plain: &LongRun,
    batches: &Batches,
) -> Combined {
    let mut merits = merits(fits, loss, batches);
    let weights = weights(&merits);
    let weighted = || weights.iter().copied().zip(fits.iter().copied()).filter(|&(weight, _)| weight > 0.0);

    // Every fit has set aside the steps between separated modes, but their weights are uncertain too.
    let mut sums: Vec<f64> = plain_sums.iter().zip(fits[0].sums()).map(|(plain, within)| plain - within).collect();
    for (weight, fit) in weighted() {
        sums.iter_mut().zip(fit.sums()).for_each(|(sum, own)| *sum += weight * own);
    }
    let mut mean: f64 = weighted().map(|(weight, fit)| weight * fit.mean()).sum();
    let spread_of_draws: f64 = weighted().map(|(weight, fit)| weight * fit.squares().sqrt()).sum();
    let residuals = LongRun::new(batches, &sums, spread_of_draws.powi(2));

    // A fit is biased on the draws that it was fitted on. Where the held-out residuals show more bias than noise,
    // move up to halfway to the cross-fitted estimate, which is biased the other way by its smaller fits.
    let bias = residuals.mean;
    if bias * bias > residuals.variance {
        mean += 0.5 * (bias - residuals.variance / bias);
    }

    // A fit counts as a witness only as far as it is both as good and as steady as the best.
    if matches!(loss, Loss::Pointwise) {
        let steadiest = fits.iter().map(|fit| fit.squares() + 1e-200).fold(f64::INFINITY, f64::min);
        merits.iter_mut().zip(fits).for_each(|(merit, fit)| *merit = merit.min(steadiest / fit.squares()));
    }
    let cutoff = merits.iter().copied().fold(0.0, f64::max) / TUNING.crudest;
    let counted = || (0..fits.len()).filter(|&k| merits[k] > cutoff);
    let warped_weight: f64 = weighted().filter(|(_, fit)| fit.is_warped).map(|(weight, _)| weight).sum();
    let credit = |k: usize| if fits[k].is_warped { 1.0 } else { 1.0 - TUNING.unwarped_discount * warped_weight };
    let distance = |k: usize| credit(k) * (fits[k].mean() - mean).powi(2);
    let average = |power: i32, term: &dyn Fn(usize) -> f64| {
        counted().map(|k| merits[k].powi(power) * term(k)).sum::<f64>()
            / counted().map(|k| merits[k].powi(power)).sum::<f64>()
    };
    let spread = average(2, &distance);
    // Fits extrapolate differently, so those that differ by more than their own noise reveal the unvisited tails.
    let unexplained = average(1, &|k| (distance(k) - TUNING.tolerance * residuals.variance / merits[k]).max(0.0));
    // Fits that share a kernel agree on the tails, but the estimate still moves when the outermost draws are left out.
    let left_out = jackknife(weighted().map(|(weight, entrant)| (weight, entrant.fit.left_out(entrant.column))));
    let [fewest, most] = TUNING.unseen_blocks;
    let seen = Variance::of_residuals(&residuals, left_out, fewest + (most - fewest) * residuals.concentration);
    let disagreement =
        (spread + TUNING.unexplained * unexplained).max(TUNING.least_warped * warped_weight * seen.noise);
    let share = TUNING.least_disagreement + TUNING.per_concentration * residuals.concentration;
    let variance = Variance { disagreement: share * disagreement, ..seen }.total();
    // The plain average, which is zero in these units, bounds the error too.
    let variance = variance.min(mean * mean + plain.cautious_variance());
    Combined { mean, uncertainty: Uncertainty { variance, batch_sums: batches.condense(&sums) }, weights }
}
