//! What coefficients minimise. Every objective is θᵀGθ − 2θᵀc plus a constant, and adds up over folds.

use std::ops::Range;

use crate::context::Context;
use crate::controls::{Controls, Design};
use crate::data::{Sample, block_height};
use crate::error::{Error, Result};
use crate::linalg::{Matrix, View, add_gram, add_product, scale_rows};
use crate::simd::dot;
use crate::split::{blocks, even_parts, in_waves};

/// An estimate of the variance of f − θᵀu.
#[derive(Clone, Copy)]
pub(crate) enum Criterion<'a> {
    /// The empirical variance.
    LeastSquares,
    /// The variance of the means of batches of √n draws.
    BatchMeans,
    /// Bartlett's lag window of width √n, which is the variance of overlapping batch sums.
    Spectral,
    /// The asymptotic variance of a reversible chain, for u = h − Ph (Dellaportas and Kontoyiannis, 2012).
    Reversible {
        /// h(Xₜ) − Ph(Xₜ₋₁)
        innovations: &'a dyn Controls,
        /// h + Ph, about its mean.
        sums: &'a dyn Controls,
    },
}

impl Criterion<'_> {
    /// The draws in a window.
    pub fn window(&self, sample: &Sample<'_>) -> usize {
        match self {
            Self::BatchMeans | Self::Spectral => (sample.len() / sample.chains.len()).isqrt(),
            _ => 1,
        }
    }

    /// The runs of draws whose sums enter the objective, each with the factor on its sum.
    fn windows(&self, sample: &Sample<'_>, fold: &Range<usize>) -> Vec<(Range<usize>, f64)> {
        let size = self.window(sample);
        let mut windows = Vec::new();
        for chain in sample.chain_ranges().into_iter().filter(|chain| chain.start < fold.end && fold.start < chain.end)
        {
            if matches!(self, Self::BatchMeans) {
                let batches = even_parts(chain.len(), (chain.len() / size).max(1));
                let batches = batches.map(|batch| chain.start + batch.start..chain.start + batch.end);
                windows.extend(batches.map(|batch| (batch.clone(), (batch.len() as f64).sqrt().recip())));
            } else {
                let ends = (chain.start + 1).max(fold.start)..(chain.end + size).min(fold.end + 2 * size);
                let clipped = |end: usize| end.saturating_sub(size).max(chain.start)..end.min(chain.end);
                windows.extend(ends.map(|end| (clipped(end), (size as f64).sqrt().recip())));
            }
        }
        windows.retain(|(window, _)| fold.contains(&(window.start + window.len() / 2)));
        windows
    }
}

/// One fold's part of an objective, for controls and integrands about their means.
#[derive(Clone)]
pub(super) struct Quadratic {
    /// G, with both triangles.
    pub gram: Matrix,
    /// c, for each integrand.
    pub cross: Matrix,
}

/// The weighted sums of one fold: of ones, each control, each integrand, and each integrand's square.
pub(super) struct Totals(pub Vec<f64>);

impl Totals {
    pub fn of(sample: &Sample<'_>, design: &Design<'_>, fold: Range<usize>, context: &Context) -> Result<Self> {
        let mut totals = vec![0.0; design.width() + 2 * sample.integrands()];
        for positions in blocks(fold, block_height(design.width())) {
            let rows = sample.rows(positions);
            let weights = sample.weights(&rows).unwrap_or_else(|| vec![1.0; rows.len()]);
            let values = sample.values(&rows);
            let squares = Matrix::from_fn(rows.len(), values.ncols(), |i, j| values[(i, j)].powi(2));
            let columns = faer::concat![[design.read(&rows)?, values, squares]];
            totals.iter_mut().enumerate().for_each(|(j, total)| *total += dot(columns.col_as_slice(j), &weights));
            context.advance(0.0)?;
        }
        Ok(Self(totals))
    }

    /// The weighted means over every fold but `skipped`.
    pub fn means(folds: &[Self], skipped: Option<usize>) -> Vec<f64> {
        let sum = |j: usize| {
            folds.iter().enumerate().filter(|&(k, _)| Some(k) != skipped).map(|(_, fold)| fold.0[j]).sum::<f64>()
        };
        (0..folds[0].0.len()).map(|j| sum(j) / sum(0).max(f64::MIN_POSITIVE)).collect()
    }
}

impl Quadratic {
    /// Each fold's part, per draw of the whole sample. `means` are those of [`Totals`].
    pub fn by_fold(
        sample: &Sample<'_>,
        design: &Design<'_>,
        criterion: Criterion<'_>,
        folds: &[Range<usize>],
        means: &[f64],
        context: &Context,
    ) -> Result<Vec<Self>> {
        let count = design.width() - 1;
        let integrands = sample.integrands();
        let centred = |positions: Range<usize>, power: f64| {
            let rows = sample.rows(positions);
            let mut columns = faer::concat![[design.read(&rows)?.get(.., 1..), sample.values(&rows)]];
            (0..columns.ncols()).for_each(|j| columns.col_as_slice_mut(j).iter_mut().for_each(|x| *x -= means[1 + j]));
            if let Some(weights) = sample.weights(&rows) {
                scale_rows(columns.as_mut(), &weights.iter().map(|weight| weight.powf(power)).collect::<Vec<_>>());
            }
            Ok::<_, Error>(columns)
        };
        let sum_fold = |fold: &Range<usize>| {
            let mut sums = Self { gram: Matrix::zeros(count, count), cross: Matrix::zeros(count, integrands) };
            let mut add = |for_gram: View<'_>, for_cross: View<'_>, values: View<'_>| {
                add_gram(sums.gram.as_mut(), 1.0 / sample.len() as f64, for_gram);
                add_product(sums.cross.as_mut(), 1.0 / sample.len() as f64, for_cross.transpose(), values);
                context.advance((values.nrows() * count * (count + 2 * integrands)) as f64)
            };
            let mut add_columns = |columns: Matrix| {
                let (controls, values) = columns.as_ref().split_at_col(count);
                add(controls, controls, values)
            };
            let height = block_height(count);
            let mut runs = blocks(fold.clone(), block_height(count));
            match criterion {
                Criterion::LeastSquares => runs.try_for_each(|run| add_columns(centred(run, 0.5)?))?,
                Criterion::Reversible { innovations, sums } => runs.try_for_each(|run| {
                    let read = |controls| Design(vec![controls]).read(&sample.rows(run.clone()));
                    add(
                        read(innovations)?.get(.., 1..),
                        read(sums)?.get(.., 1..),
                        centred(run.clone(), 1.0)?.get(.., count..),
                    )
                })?,
                Criterion::BatchMeans | Criterion::Spectral => {
                    let together = if matches!(criterion, Criterion::Spectral) {
                        height
                    } else {
                        height.div_ceil(criterion.window(sample))
                    };
                    for windows in criterion.windows(sample, fold).chunks(together) {
                        let span = windows[0].0.start..windows[windows.len() - 1].0.end;
                        add_columns(window_sums(&centred(span.clone(), 1.0)?, span.start, windows))?;
                    }
                }
            }
            (0..count).for_each(|j| (0..j).for_each(|i| sums.gram[(i, j)] = sums.gram[(j, i)]));
            Ok(sums)
        };
        let mut parts = Vec::new();
        in_waves(folds, folds.len(), sum_fold, |_, part| parts.push(part))?;
        let is_finite =
            parts.iter().all(|part: &Self| part.gram.diagonal().column_vector().iter().all(|entry| *entry < 1e300));
        if is_finite { Ok(parts) } else { Err(Error::overflow("A control variate")) }
    }

    /// Multiplies control i by `controls[i]`, and integrand j by `integrands[j]`.
    pub fn rescale(&mut self, controls: &[f64], integrands: &[f64]) {
        for (matrix, factors) in [(&mut self.gram, controls), (&mut self.cross, integrands)] {
            for (j, factor) in factors.iter().enumerate() {
                matrix.col_as_slice_mut(j).iter_mut().zip(controls).for_each(|(entry, other)| *entry *= factor * other);
            }
        }
    }
}

/// A row for each window, of the columns whose first row is at position `first`.
fn window_sums(columns: &Matrix, first: usize, windows: &[(Range<usize>, f64)]) -> Matrix {
    let mut sums = Matrix::zeros(windows.len(), columns.ncols());
    let mut running = vec![0.0; columns.nrows() + 1];
    for j in 0..columns.ncols() {
        columns.col_as_slice(j).iter().enumerate().for_each(|(i, entry)| running[i + 1] = running[i] + entry);
        for (sum, (window, factor)) in sums.col_as_slice_mut(j).iter_mut().zip(windows) {
            *sum = factor * (running[window.end - first] - running[window.start - first]);
        }
    }
    sums
}
