//! Least squares with forward selection, from the inner products of the terms and the response.

use std::ops::Range;

use super::{Column, FOLDS, Formula, Layout};
use crate::simd::{WIDEST_LANES, add_inner_products, dot, vectorised};
use crate::split::blocks;

/// The terms of one block stay in the second cache.
const BLOCK_ROWS: usize = 512;
/// A term with a smaller share of its squared norm outside the others' span is lost in single precision.
const LEAST_NOVELTY: f64 = 1e-5;
/// About the largest eigenvalue of the errors in a hundred standardised terms' inner products.
const ROUNDING: f64 = 2e-6;

/// A symmetric matrix, whose last row and column are the response's.
#[derive(Clone)]
pub(crate) struct Gram {
    size: usize,
    entries: Vec<f64>,
}

/// Terms that were chosen, and their fit.
pub(crate) struct Selection {
    pub terms: Vec<usize>,
    pub coefficients: Vec<f64>,
    /// The sum of squared residuals.
    pub loss: f64,
}

impl Gram {
    /// Over the slots in `rows`. The last of `formulas` is the response.
    pub fn over(formulas: &[Formula<'_>], rows: &[Range<usize>]) -> Self {
        Self::with_scratch(formulas, rows, &mut scratch_for(formulas))
    }

    /// Over the first `len` slots.
    pub fn of(formulas: &[Formula<'_>], len: usize) -> Self {
        Self::over(formulas, std::slice::from_ref(&(0..len)))
    }

    pub fn by_fold(formulas: &[Formula<'_>], layout: &Layout) -> [Self; FOLDS] {
        let mut scratch = scratch_for(formulas);
        layout.folds.each_ref().map(|rows| Self::with_scratch(formulas, rows, &mut scratch))
    }

    fn with_scratch(formulas: &[Formula<'_>], rows: &[Range<usize>], scratch: &mut [f32]) -> Self {
        let size = formulas.len();
        let stride = scratch.len() / size;
        let mut entries = vec![0.0; size * size];
        let mut filled = 0;
        let mut flush = |scratch: &[f32], filled: usize| {
            let columns: Vec<&[f32]> = scratch.chunks(stride).collect();
            add_inner_products(&mut entries, &columns, &columns, 0..filled, true);
        };
        for part in rows.iter().flat_map(|rows| blocks(rows.clone(), even_height(rows.len()))) {
            if filled + part.len() > stride {
                flush(scratch, std::mem::take(&mut filled));
            }
            for (formula, column) in formulas.iter().zip(scratch.chunks_mut(stride)) {
                formula.write(part.clone(), &mut column[filled..filled + part.len()]);
            }
            filled += part.len();
        }
        flush(scratch, filled);
        for i in 0..size {
            (0..i).for_each(|j| entries[j * size + i] = entries[i * size + j]);
        }
        Self { size, entries }
    }

    /// From the lower `triangle` of a matrix of this `size`, one row after another.
    pub fn of_triangle(size: usize, mut triangle: &[f64]) -> Self {
        let mut entries = vec![0.0; size * size];
        for i in 0..size {
            let row;
            (row, triangle) = triangle.split_at(i + 1);
            entries[i * size..][..=i].copy_from_slice(row);
            entries.chunks_exact_mut(size).zip(row).for_each(|(earlier, &entry)| earlier[i] = entry);
        }
        Self { size, entries }
    }

    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut parts = parts.into_iter();
        let mut total = parts.next().expect("there are several folds").clone();
        for part in parts {
            total.entries.iter_mut().zip(&part.entries).for_each(|(sum, entry)| *sum += entry);
        }
        total
    }

    fn row(&self, i: usize) -> &[f64] {
        &self.entries[i * self.size..][..self.size]
    }

    /// With a ridge as large as its rounding errors. Many terms that are each barely new would otherwise leave it
    /// indefinite. The next round's fit to the residual takes back what the ridge shrinks.
    pub fn damped(mut self) -> Self {
        (0..self.size - 1).for_each(|term| self.entries[term * self.size + term] *= 1.0 + ROUNDING);
        self
    }

    pub fn squared_norm(&self, term: usize) -> f64 {
        self.row(term)[term]
    }

    /// The sum of squares of the response.
    pub fn loss(&self) -> f64 {
        self.squared_norm(self.size - 1)
    }

    /// Takes the first `forced` terms, and then the best of the others, one at a time and up to `most` in all, while
    /// each lowers the loss by this `least_share` of what it leaves.
    pub fn select(&self, forced: usize, least_share: f64, most: usize) -> Selection {
        self.select_with(&vec![1.0; self.size - 1 - forced], least_share, most)
    }

    /// The same, where the last terms are free to choose, and each one's gain counts as divided by its variance ratio.
    pub fn select_with(&self, variance_ratios: &[f64], least_share: f64, most: usize) -> Selection {
        let response = self.size - 1;
        let forced = response - variance_ratios.len();
        let mut factor = Factor::new(self);
        for term in 0..forced {
            factor.take(term);
        }
        while factor.terms.len() < most {
            let free = (forced..response).zip(variance_ratios).filter(|&(term, _)| factor.is_new(term));
            let merits = free.map(|(term, variance_ratio)| (factor.gain(term) / variance_ratio, term));
            let Some((merit, term)) = merits.max_by(|a, b| a.0.total_cmp(&b.0)) else { break };
            // Beyond this share of the response, what seems to be left is rounding.
            let left = (factor.left[response] - factor.gain(term)).max(LEAST_NOVELTY * self.loss());
            if merit.is_nan() || merit <= least_share * left {
                break;
            }
            factor.take(term);
        }
        factor.finish()
    }

    /// For each term of the `whole` fit, its coefficient without each of the `folds`.
    ///
    /// A fold with the only draws in some tail would be predicted wildly, which says more about that tail than about the
    /// whole fit. So no fold's coefficients move further than doubles the loss.
    pub fn cross_fit(folds: &[Self; FOLDS], whole: &Selection) -> Vec<[f64; FOLDS]> {
        let count = whole.terms.len();
        let parts = folds.each_ref().map(|fold| fold.restricted(&whole.terms));
        let mut coefficients = vec![[0.0; FOLDS]; count];
        for (fold, own) in parts.iter().enumerate() {
            let others = Self::sum(parts.iter().enumerate().filter(|&(k, _)| k != fold).map(|(_, part)| part));
            let fit = others.select(count, 0.0, 0);
            let mut changes: Vec<f64> = whole.coefficients.iter().map(|coefficient| -coefficient).collect();
            fit.terms.iter().zip(fit.coefficients).for_each(|(&term, own)| changes[term] += own);
            let distance: f64 = (0..count).map(|term| changes[term] * dot(&own.row(term)[..count], &changes)).sum();
            let share = (whole.loss / distance.max(1e-300)).sqrt().min(1.0);
            (0..count).for_each(|term| coefficients[term][fold] = whole.coefficients[term] + share * changes[term]);
        }
        coefficients
    }

    /// How many times more the first term's coefficient varies for having the other `terms` beside it.
    pub fn inflation(&self, terms: &[usize]) -> f64 {
        let others: Vec<usize> = terms.iter().copied().filter(|&term| term != 0).collect();
        let regression = self.regression(&others, 0);
        regression.loss() / regression.select(others.len(), 0.0, 0).loss.max(1e-9 * regression.loss())
    }

    fn restricted(&self, terms: &[usize]) -> Self {
        self.regression(terms, self.size - 1)
    }

    fn regression(&self, terms: &[usize], response: usize) -> Self {
        let kept = [terms, &[response]].concat();
        let mut entries = Vec::with_capacity(kept.len() * kept.len());
        kept.iter().map(|&i| self.row(i)).for_each(|row| entries.extend(kept.iter().map(|&j| row[j])));
        Self { size: kept.len(), entries }
    }
}

fn scratch_for(formulas: &[Formula<'_>]) -> Column {
    // A power of two would put every column in the same cache sets.
    Column::zeros(formulas.len() * (BLOCK_ROWS + WIDEST_LANES))
}

fn even_height(len: usize) -> usize {
    len.div_ceil(len.div_ceil(BLOCK_ROWS).max(1)).max(1).next_multiple_of(WIDEST_LANES)
}

/// A Cholesky factor that grows by any term.
struct Factor<'a> {
    gram: &'a Gram,
    terms: Vec<usize>,
    /// How many of them are the first ones, in their order.
    leading: usize,
    /// A column for each term that was taken, with an entry for every term and for the response.
    columns: Vec<f64>,
    /// The squared norms outside the span of those.
    left: Vec<f64>,
    /// The inner products with the residual.
    pulls: Vec<f64>,
}

impl<'a> Factor<'a> {
    fn new(gram: &'a Gram) -> Self {
        let left = (0..gram.size).map(|term| gram.squared_norm(term)).collect();
        let columns = Vec::with_capacity(gram.entries.len());
        Self { gram, terms: Vec::new(), leading: 0, columns, left, pulls: gram.row(gram.size - 1).into() }
    }

    fn is_new(&self, term: usize) -> bool {
        self.left[term] > LEAST_NOVELTY * self.gram.squared_norm(term) + 1e-20
    }

    fn gain(&self, term: usize) -> f64 {
        self.pulls[term].powi(2) / self.left[term]
    }

    fn take(&mut self, term: usize) {
        if !self.is_new(term) {
            return;
        }
        let size = self.gram.size;
        // As far as terms were taken in their order, the factor is triangular as it stands.
        self.leading += usize::from(self.leading == term && self.terms.len() == term);
        let first = self.leading.saturating_sub(1);
        let inverse = self.left[term].sqrt().recip();
        let known = self.columns.len();
        self.columns.extend_from_slice(self.gram.row(term));
        let (earlier, own) = self.columns.split_at_mut(known);
        own[..first].fill(0.0);
        vectorised(
            #[inline(always)]
            || {
                // Four columns share each pass over the new one.
                let groups = earlier.chunks_exact(4 * size);
                let rest = groups.remainder();
                for group in groups {
                    let own = &mut own[first..size];
                    let [a, b, c, d] = [0, 1, 2, 3].map(|k| &group[k * size + first..][..own.len()]);
                    let [p, q, r, s] = [0, 1, 2, 3].map(|k| group[k * size + term]);
                    for k in 0..own.len() {
                        own[k] -= (p * a[k] + q * b[k]) + (r * c[k] + s * d[k]);
                    }
                }
                for column in rest.chunks_exact(size) {
                    let overlap = column[term];
                    own[first..].iter_mut().zip(&column[first..]).for_each(|(own, entry)| *own -= overlap * entry);
                }
                let of_response = own[size - 1] * inverse;
                for ((own, left), pull) in own.iter_mut().zip(&mut self.left).zip(&mut self.pulls) {
                    *own *= inverse;
                    *left -= *own * *own;
                    *pull -= *own * of_response;
                }
            },
        );
        self.terms.push(term);
    }

    fn finish(self) -> Selection {
        let size = self.gram.size;
        let mut by_term = vec![0.0; size];
        for (column, &term) in self.columns.chunks_exact(size).zip(&self.terms).rev() {
            by_term[term] = (column[size - 1] - dot(column, &by_term)) / column[term];
        }
        let coefficients = self.terms.iter().map(|&term| by_term[term]).collect();
        Selection { terms: self.terms, coefficients, loss: self.left[size - 1].max(0.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Product;
    use super::*;

    #[test]
    fn selection_finds_the_terms_of_a_sparse_sum_and_skips_a_copy() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut columns: Vec<Vec<f32>> = (0..12).map(|_| (0..1200).map(|_| rng.f32() - 0.5).collect()).collect();
        columns[1] = columns[0].clone();
        let response = (0..1200).map(|i| 2.0 * columns[0][i] - 3.0 * columns[7][i] + 0.1 * columns[4][i]).collect();
        columns.push(response);
        let formulas: Vec<Formula<'_>> = columns.iter().map(|column| Product::of(column).into()).collect();
        let found = Gram::of(&formulas, 1200).select(2, 0.01, 12);
        assert_eq!(found.terms, [0, 7, 4]);
        assert!(found.coefficients.iter().zip([2.0, -3.0, 0.1]).all(|(found, exact)| (found - exact).abs() < 1e-5));
    }
}
