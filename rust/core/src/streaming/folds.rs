//! A stream's sums: products by fold, for held-out fits, and totals by batch, for the error bar.
//!
//! Neighbours merge whenever the stream has doubled, so there are always about as many of each.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::error::Result;
use crate::error_bar::{Batches, Tally};
use crate::fit::{Fit, Nested, NormalEquations, Solution};
use crate::linalg::{Matrix, View, add_gram, add_product, column, product, row_to_vec, scale_columns};
use crate::simd::dot;

/// One chain has between half as many and this many. Merged chains have up to twice as many.
pub(super) const MOST_FOLDS: usize = 12;
pub(super) const MOST_BATCHES: usize = 1024;

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Batch {
    len: usize,
    starts_chain: bool,
    /// Of each column of the design, and then of each integrand.
    totals: Vec<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Fold {
    equations: NormalEquations,
    /// Of each integrand.
    squares: Vec<f64>,
    batches: Vec<Batch>,
}

impl Fold {
    fn len(&self) -> usize {
        self.batches.iter().map(|batch| batch.len).sum()
    }

    fn totals(&self) -> Matrix {
        let width = self.equations.cross.nrows() + self.squares.len();
        Matrix::from_fn(self.batches.len(), width, |batch, j| self.batches[batch].totals[j])
    }

    /// The residuals f − design · `coefficients`: their totals by batch, and their sums of squares.
    fn residuals(&self, coefficients: View<'_>) -> (Matrix, Vec<f64>) {
        let NormalEquations { gram, cross } = &self.equations;
        let used = coefficients.nrows();
        let totals = self.totals();
        let mut sums = totals.get(.., gram.nrows()..).to_owned();
        add_product(sums.as_mut(), -1.0, totals.get(.., ..used), coefficients);
        let images = product(symmetric(gram.get(..used, ..used)).as_ref(), coefficients);
        let squares = |(j, of_values): (usize, &f64)| {
            let own = column(coefficients, j);
            // What cancels below this is rounding, which the totals do not suffer from.
            (of_values - 2.0 * dot(own, &cross.col_as_slice(j)[..used]) + dot(own, images.col_as_slice(j)))
                .max(1e-16 * of_values)
        };
        (sums, self.squares.iter().enumerate().map(squares).collect())
    }
}

fn symmetric(lower: View<'_>) -> Matrix {
    Matrix::from_fn(lower.nrows(), lower.ncols(), |i, j| lower[(i.max(j), i.min(j))])
}

fn add(totals: &mut [f64], others: impl IntoIterator<Item = f64>) {
    totals.iter_mut().zip(others).for_each(|(own, other)| *own += other);
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Folds(Vec<Fold>);

impl Folds {
    pub fn len(&self) -> usize {
        self.0.iter().map(Fold::len).sum()
    }

    /// Merges neighbours as far as a stream of `len` draws allows, and gives the lengths of its folds and batches.
    fn coarsen(&mut self, len: usize) -> (usize, usize) {
        let [fold_len, batch_len] = [MOST_FOLDS, MOST_BATCHES].map(|most| len.div_ceil(most).next_power_of_two());
        self.0.dedup_by(|later, earlier| {
            let merges = earlier.len() + later.len() <= fold_len;
            if merges {
                earlier.equations.add(&later.equations);
                add(&mut earlier.squares, later.squares.iter().copied());
                earlier.batches.append(&mut later.batches);
            }
            merges
        });
        for fold in &mut self.0 {
            fold.batches.dedup_by(|later, earlier| {
                let merges = !later.starts_chain && earlier.len + later.len <= batch_len;
                if merges {
                    earlier.len += later.len;
                    add(&mut earlier.totals, later.totals.iter().copied());
                }
                merges
            });
        }
        (fold_len, batch_len)
    }

    /// Adds rows of the design and of the integrands to the last chain, or to a new one.
    pub fn add(&mut self, (design, values): (View<'_>, View<'_>), mut starts_chain: bool) -> Result<()> {
        let (fold_len, batch_len) = self.coarsen(self.len() + design.nrows());
        let mut start = 0;
        while start < design.nrows() {
            if self.0.last().is_none_or(|fold| fold.len() >= fold_len) {
                let equations = NormalEquations::zeros(design.ncols(), values.ncols());
                self.0.push(Fold { equations, squares: vec![0.0; values.ncols()], batches: Vec::new() });
            }
            let last = self.0.len() - 1;
            let fold = &mut self.0[last];
            let end = design.nrows().min(start + fold_len - fold.len());
            let columns = design.get(start..end, ..);
            let integrands = values.get(start..end, ..);
            add_gram(fold.equations.gram.as_mut(), 1.0, columns);
            add_product(fold.equations.cross.as_mut(), 1.0, columns.transpose(), integrands);
            add(&mut fold.squares, integrands.col_iter().map(|column| column.squared_norm_l2()));
            fold.equations.require_finite()?;
            while start < end {
                if starts_chain || fold.batches.last().is_none_or(|batch| batch.len >= batch_len) {
                    fold.batches.push(Batch {
                        len: 0,
                        starts_chain,
                        totals: vec![0.0; design.ncols() + values.ncols()],
                    });
                }
                let last = fold.batches.len() - 1;
                let batch = &mut fold.batches[last];
                let rows = start..end.min(start + batch_len - batch.len);
                let all = design.col_iter().chain(values.col_iter());
                add(&mut batch.totals, all.map(|column| column.get(rows.clone()).iter().sum()));
                (batch.len, start, starts_chain) = (batch.len + rows.len(), rows.end, false);
            }
        }
        Ok(())
    }

    /// Puts the chains of `other`, whose sums are in the same units, before these.
    pub fn merge(&mut self, other: Self) {
        self.0.splice(..0, other.0);
        self.coarsen(self.len());
    }

    /// Replaces the design X by X · `conversion`, and each integrand f by `slopes` · f + `shifts`.
    pub fn convert(&mut self, conversion: View<'_>, (slopes, shifts): (&[f64], &[f64])) {
        for fold in &mut self.0 {
            let totals = fold.totals();
            let width = conversion.nrows();
            let NormalEquations { gram, cross } = &mut fold.equations;
            scale_columns(cross.as_mut(), slopes);
            for (j, square) in fold.squares.iter_mut().enumerate() {
                *square =
                    slopes[j] * slopes[j] * *square + shifts[j] * (2.0 * cross[(0, j)] + shifts[j] * gram[(0, 0)]);
                add(cross.col_as_slice_mut(j), gram.col_as_slice(0).iter().map(|total| shifts[j] * total));
            }
            *cross = product(conversion.transpose(), cross.as_ref());
            *gram = product(conversion.transpose(), product(symmetric(gram.as_ref()).as_ref(), conversion).as_ref());
            let converted = product(totals.get(.., ..width), conversion);
            for (i, batch) in fold.batches.iter_mut().enumerate() {
                let of_values =
                    (0..slopes.len()).map(|j| slopes[j] * totals[(i, width + j)] + shifts[j] * batch.len as f64);
                batch.totals = converted.row(i).iter().copied().chain(of_values).collect();
            }
        }
    }

    pub fn batches(&self) -> Batches {
        let mut edges = vec![0];
        let mut chains = Vec::<Range<usize>>::new();
        for (index, batch) in self.0.iter().flat_map(|fold| &fold.batches).enumerate() {
            edges.push(edges[index] + batch.len);
            match chains.last_mut().filter(|_| !batch.starts_chain) {
                Some(chain) => chain.end += 1,
                None => chains.push(index..index + 1),
            }
        }
        Batches::between(edges, chains)
    }

    /// The residuals of each fold under its own `coefficients`.
    pub fn tally<'a>(&self, batches: &Batches, coefficients: impl Fn(usize) -> View<'a>) -> Tally {
        let mut tally = Tally::zeros(batches, self.0[0].squares.len());
        let mut start = 0;
        for (k, fold) in self.0.iter().enumerate() {
            let (sums, squares) = fold.residuals(coefficients(k));
            tally.sums.subrows_mut(start, sums.nrows()).copy_from(&sums);
            add(&mut tally.squares, squares);
            start += sums.nrows();
        }
        tally
    }

    /// Each model's fit, with its residuals on held-out folds.
    pub fn fits(&self, nested: &Nested, batches: &Batches, context: &Context) -> Result<Vec<Fit>> {
        let sums: Vec<_> = self.0.iter().map(|fold| fold.equations.clone()).collect();
        let solve = |skipped| nested.solve(&NormalEquations::total(&sums, skipped), None, context);
        let mut without = (0..sums.len()).map(|k| solve(Some(k))).collect::<Result<Vec<_>>>()?;
        let fit = |(model, Solution { coefficients: whole, .. }): (usize, Solution)| {
            let fold_means = without.iter().map(|own| row_to_vec(own[model].coefficients.as_ref(), 0)).collect();
            without.iter_mut().for_each(|own| own[model].coefficients.row_mut(0).copy_from(whole.row(0)));
            let held_out = Some(self.tally(batches, |k| without[k][model].coefficients.as_ref()));
            Fit { mean: row_to_vec(whole.as_ref(), 0), held_out, fold_means }
        };
        Ok(solve(None)?.into_iter().enumerate().map(fit).collect())
    }
}
