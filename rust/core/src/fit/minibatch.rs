//! Least squares by minibatches (Si, Oates, Duncan, Carin and Briol, 2020), for bases too large to factor.
//!
//! An epoch is a sweep of variance-reduced stochastic gradient steps (Johnson and Zhang, 2013), which proposes a
//! direction, and one pass over all draws, which finds the best step along it and the directions before it. So the loss
//! never rises, and no learning rate is left to the user. The fits that leave out each fold ride along as more columns.

use std::collections::VecDeque;
use std::ops::Range;

use super::Fit;
use super::rules::FittedRule;
use crate::context::Context;
use crate::controls::Design;
use crate::data::{RowSelection, Sample, block_height};
use crate::error::{Error, Result};
use crate::error_bar::Batches;
use crate::linalg::{Matrix, ReborrowMut, View, add_product, product, scale_columns, scale_rows};
use crate::report::Notes;
use crate::simd::dot;
use crate::split::{blocks, even_parts, map_reduce};

/// Each fold costs as much as another set of integrands.
const FOLDS: usize = 5;
const LARGEST_BATCH: usize = 4096;
const LEAST_BATCHES: usize = 32;
/// The earlier directions that a new one is made conjugate to.
const REMEMBERED: usize = 10;
const MOST_EPOCHS: usize = 100;
/// Fitting stops after so many epochs in which no held-out loss fell by a hundredth.
const PATIENCE: usize = 3;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Minibatch {
    /// `None` stops when the held-out loss no longer falls.
    pub epochs: Option<usize>,
}

impl Minibatch {
    /// The memory for `width` columns, in numbers.
    pub fn storage(width: f64, integrands: usize) -> f64 {
        let models = (FOLDS + 1) as f64 * integrands as f64;
        let each_thread = block_height(width as usize) as f64 + 4.0 * models;
        width * ((2 * REMEMBERED + 8) as f64 * models + rayon::current_num_threads() as f64 * each_thread)
    }

    pub fn fit(
        &self,
        sample: &Sample<'_>,
        design: &Design<'_>,
        batches: Option<&Batches>,
        context: &Context,
    ) -> Result<FittedRule> {
        if self.epochs == Some(0) {
            return Err(Error::Input("`epochs` is 0. Pass at least 1, or leave it out.".into()));
        }
        let folds: Vec<_> = even_parts(sample.len(), FOLDS.min(sample.len())).collect();
        let passes = Passes { sample, design, folds: &folds, context };
        let mut descent = Descent::new(&passes)?;
        let integrands = sample.integrands();
        let mut best = descent.centred();
        let mut least = vec![f64::INFINITY; integrands];
        let mut idle = 0;
        let mut epochs = 0;
        let most = self.epochs.unwrap_or(MOST_EPOCHS);
        while epochs < most && (idle < PATIENCE || self.epochs.is_some()) {
            context.set_progress(epochs as f64 / most as f64);
            let before = descent.centred();
            let losses = descent.epoch()?;
            (epochs, idle) = (epochs + 1, idle + 1);
            for (j, &loss) in losses.iter().enumerate() {
                // Values have a range near one, so what is left below 1e-22 is rounding.
                idle *= usize::from(loss >= 0.99 * least[j] || least[j] < 1e-22);
                if loss < least[j] {
                    least[j] = loss;
                    (j..best.ncols()).step_by(integrands).for_each(|k| best.col_mut(k).copy_from(before.col(k)));
                }
            }
        }

        let all = if self.epochs.is_some() { descent.centred() } else { best };
        let model = |k: usize| all.subcols(k * integrands, integrands).to_owned();
        let coefficients = model(folds.len());
        let without = folds.iter().cloned().zip((0..).map(model)).collect();
        let fit = Fit::with_folds(sample, batches, design, &coefficients, without, context)?;
        let mut notes = Notes::default();
        notes.add("epochs", epochs);
        notes.add("converged", idle >= PATIENCE);
        Ok(FittedRule { fit, coefficients, strengths: Vec::new(), collinear: None, notes })
    }
}

/// Sums over draws. Coefficients have a column for each integrand of each model: without fold 0, …, and with all.
struct Passes<'a> {
    sample: &'a Sample<'a>,
    design: &'a Design<'a>,
    folds: &'a [Range<usize>],
    context: &'a Context,
}

/// One block of draws.
struct Block<'a> {
    columns: View<'a>,
    rows: &'a RowSelection<'a>,
    weights: Vec<f64>,
    folds: Vec<usize>,
}

impl Block<'_> {
    /// Adds Xᵀ W `series` to `out`, where each model gives its own fold no weight.
    fn add_moments(&self, mut series: Matrix, integrands: usize, out: &mut Matrix) {
        scale_rows(series.as_mut(), &self.weights);
        for (i, fold) in self.folds.iter().enumerate() {
            series.get_mut(i, fold * integrands..(fold + 1) * integrands).fill(0.0);
        }
        add_product(out.as_mut(), 1.0, self.columns.transpose(), series.as_ref());
    }
}

impl Passes<'_> {
    fn models(&self) -> usize {
        (self.folds.len() + 1) * self.sample.integrands()
    }

    /// The means, over every `stride`th position from `first`, of a matrix like the coefficients and of `extra` numbers.
    fn mean(
        &self,
        (first, stride): (usize, usize),
        extra: usize,
        add: impl Fn(&Block<'_>, &mut Matrix, &mut [f64]) + Sync,
    ) -> Result<(Matrix, Vec<f64>)> {
        let count = (self.sample.len() - first).div_ceil(stride);
        let width = self.design.width();
        let height = block_height(width).min(count);
        let all = self.sample.all_rows();
        let sum_part = |part: Range<usize>| {
            let mut sums = Matrix::zeros(width, self.models());
            let mut extras = vec![0.0; extra];
            let mut storage = Matrix::zeros(height, width);
            for block in blocks(part, height) {
                let positions = || block.clone().map(|i| first + i * stride);
                let listed: Vec<usize> = positions().map(|position| all.get(position)).collect();
                let rows = RowSelection::Listed(&listed);
                let mut columns = storage.get_mut(..block.len(), ..);
                self.design.fill(&rows, columns.rb_mut())?;
                let weights = self.sample.weights(&rows).unwrap_or_else(|| vec![1.0; rows.len()]);
                let folds = positions().map(|at| self.folds.partition_point(|fold| fold.end <= at)).collect();
                add(&Block { columns: columns.as_ref(), rows: &rows, weights, folds }, &mut sums, &mut extras);
                self.context.advance(0.0)?;
            }
            Ok((sums, extras))
        };
        let merge = |a: (Matrix, Vec<f64>), b: (Matrix, Vec<f64>)| {
            (a.0 + b.0, a.1.iter().zip(b.1).map(|(a, b)| a + b).collect())
        };
        let (sums, extras) = map_reduce(0..count, (8 * height).max(count / 64), &sum_part, &merge)?;
        Ok((sums / count as f64, extras.iter().map(|sum| sum / count as f64).collect()))
    }

    /// Each model's Gram matrix on one minibatch, times its column of `vectors`.
    fn curvature(&self, batch: (usize, usize), vectors: &Matrix) -> Result<Matrix> {
        let add = |block: &Block<'_>, sums: &mut Matrix, _: &mut [f64]| {
            block.add_moments(product(block.columns, vectors.as_ref()), self.sample.integrands(), sums);
        };
        Ok(self.mean(batch, 0, add)?.0)
    }

    /// The same on all draws, and each integrand's held-out loss under `coefficients`.
    fn curvature_and_losses(&self, vectors: &Matrix, coefficients: &Matrix) -> Result<(Matrix, Vec<f64>)> {
        let integrands = self.sample.integrands();
        self.mean((0, 1), integrands, |block, sums, losses| {
            block.add_moments(product(block.columns, vectors.as_ref()), integrands, sums);
            let mut residuals = self.sample.values(block.rows);
            let mut start = 0;
            for run in block.folds.chunk_by(|a, b| a == b) {
                let own = coefficients.subcols(run[0] * integrands, integrands);
                add_product(
                    residuals.subrows_mut(start, run.len()),
                    -1.0,
                    block.columns.subrows(start, run.len()),
                    own,
                );
                start += run.len();
            }
            for (loss, residuals) in losses.iter_mut().zip(residuals.col_iter()) {
                *loss += residuals.iter().zip(&block.weights).map(|(r, w)| w * r * r).sum::<f64>();
            }
        })
    }

    /// The gradient at zero; and each column's mean square, followed by each model's share of the weight.
    fn start(&self) -> Result<(Matrix, Vec<f64>)> {
        let integrands = self.sample.integrands();
        let width = self.design.width();
        self.mean((0, 1), width + self.folds.len() + 1, |block, sums, extras| {
            let values = self.sample.values(block.rows);
            let repeated = Matrix::from_fn(values.nrows(), self.models(), |i, k| values[(i, k % integrands)]);
            block.add_moments(repeated, integrands, sums);
            let (squares, shares) = extras.split_at_mut(width);
            for (square, column) in squares.iter_mut().zip(block.columns.col_iter()) {
                *square += column.iter().zip(&block.weights).map(|(x, w)| w * x * x).sum::<f64>();
            }
            for (model, share) in shares.iter_mut().enumerate() {
                let kept = block.folds.iter().zip(&block.weights).filter(|(fold, _)| **fold != model);
                *share += kept.map(|(_, weight)| weight).sum::<f64>();
            }
        })
    }
}

struct Descent<'a> {
    passes: &'a Passes<'a>,
    coefficients: Matrix,
    /// Minus the gradient of half the loss, on all draws.
    downhill: Matrix,
    /// One over each column's mean square.
    scales: Vec<f64>,
    shares: Vec<f64>,
    /// Minibatch b holds every `batches`th draw from b on, which also thins out the autocorrelation.
    batches: usize,
    rate: f64,
    /// Directions, each with its product with the Gram matrix.
    history: VecDeque<(Matrix, Matrix)>,
    rng: fastrand::Rng,
}

impl<'a> Descent<'a> {
    fn new(passes: &'a Passes<'a>) -> Result<Self> {
        let (downhill, mut squares) = passes.start()?;
        let len = passes.sample.len();
        let shares = squares.split_off(downhill.nrows());
        if !squares.iter().all(|square| *square < 1e300) {
            return Err(Error::overflow("A control variate"));
        }
        let scales: Vec<f64> =
            squares.iter().map(|&square| if square > 1e-290 { square.recip() } else { 0.0 }).collect();
        let batches = len.div_ceil(LARGEST_BATCH).max(LEAST_BATCHES.min(len));
        let mut rng = passes.context.rng();

        // A step is stable up to about the inverse of a minibatch's largest eigenvalue, which power iteration finds.
        let mut probe =
            Matrix::from_fn(downhill.nrows(), downhill.ncols(), |i, _| (rng.f64() - 0.5) * scales[i].sqrt());
        let mut largest = 1.0;
        for _ in 0..6 {
            let mut image = passes.curvature((0, batches), &probe)?;
            scale_rows(image.as_mut(), &scales);
            largest = (image.norm_l2() / probe.norm_l2()).max(1.0);
            probe = image / largest;
        }
        let coefficients = Matrix::zeros(downhill.nrows(), downhill.ncols());
        Ok(Self {
            passes,
            coefficients,
            downhill,
            scales,
            shares,
            batches,
            rate: 0.5 / largest,
            history: VecDeque::new(),
            rng,
        })
    }

    /// The coefficients, with intercepts that leave the residuals a mean of exactly zero.
    fn centred(&self) -> Matrix {
        let mut coefficients = self.coefficients.clone();
        let integrands = self.passes.sample.integrands();
        for k in 0..coefficients.ncols() {
            coefficients[(0, k)] += self.downhill[(0, k)] / self.shares[k / integrands].max(f64::MIN_POSITIVE);
        }
        coefficients
    }

    /// Moves the coefficients, and returns the held-out losses from before the move.
    fn epoch(&mut self) -> Result<Vec<f64>> {
        let mut direction = self.sweep()?;
        let (mut image, losses) = self.passes.curvature_and_losses(&direction, &self.centred())?;
        let proposed = quotients((&direction, &self.downhill), (&direction, &image));
        // Steps that had to be shortened so much were thrown off by noise. Those of solved models are zero.
        if proposed.iter().any(|&step| step != 0.0 && step < 0.3) {
            self.rate /= 2.0;
        }
        for (earlier, its_image) in &self.history {
            let overlaps = quotients((&direction, its_image), (earlier, its_image));
            direction -= scaled(earlier, &overlaps);
            image -= scaled(its_image, &overlaps);
        }
        let steps = quotients((&direction, &self.downhill), (&direction, &image));
        self.coefficients += scaled(&direction, &steps);
        self.downhill -= scaled(&image, &steps);
        self.history.push_front((direction, image));
        self.history.truncate(REMEMBERED);
        Ok(losses)
    }

    /// Where a step on each minibatch leads, from the current coefficients.
    fn sweep(&mut self) -> Result<Matrix> {
        let mut order: Vec<usize> = (0..self.batches).collect();
        self.rng.shuffle(&mut order);
        let mut moved = Matrix::zeros(self.downhill.nrows(), self.downhill.ncols());
        for first in order {
            let mut step = &self.downhill - self.passes.curvature((first, self.batches), &moved)?;
            scale_rows(step.as_mut(), &self.scales);
            moved += step * self.rate;
        }
        Ok(moved)
    }
}

/// For each column, a·b / c·d; or zero if that has no meaning.
fn quotients((a, b): (&Matrix, &Matrix), (c, d): (&Matrix, &Matrix)) -> Vec<f64> {
    let quotient = |k: usize| {
        let above = dot(a.col_as_slice(k), b.col_as_slice(k));
        let below = dot(c.col_as_slice(k), d.col_as_slice(k));
        if below > 1e-30 && (above / below).is_finite() { above / below } else { 0.0 }
    };
    (0..a.ncols()).map(quotient).collect()
}

fn scaled(matrix: &Matrix, factors: &[f64]) -> Matrix {
    let mut scaled = matrix.clone();
    scale_columns(scaled.as_mut(), factors);
    scaled
}
