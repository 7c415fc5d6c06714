//! Cholesky factors of one precision matrix for each draw, several draws to a vector register.
//!
//! Each row is stored from its first entry to the diagonal, and the factor fills in nothing else (Jennings, 1966). So
//! one routine is cubic for a dense block, and linear for a diagonal, banded or arrow-shaped one.

use std::ops::Range;

use pulp::Simd;

use crate::simd::Lanes;
use crate::split::blocks;

/// The rows that advance together, so that each earlier row is fetched once for all of them.
const PANEL: usize = 8;

/// The shape of a lower triangle.
#[derive(Clone)]
pub(super) struct Envelope {
    /// Each row's first column.
    firsts: Vec<usize>,
    /// Where each row starts in the storage, and then the end.
    starts: Vec<usize>,
}

impl Envelope {
    pub fn new(firsts: Vec<usize>) -> Self {
        let mut starts = vec![0];
        for (row, first) in firsts.iter().enumerate() {
            starts.push(starts[row] + row + 1 - first);
        }
        Self { firsts, starts }
    }

    fn rows(&self) -> usize {
        self.firsts.len()
    }

    pub fn len(&self) -> usize {
        self.starts[self.rows()]
    }

    #[inline(always)]
    pub fn slot(&self, row: usize, column: usize) -> usize {
        self.starts[row] + column - self.firsts[row]
    }

    /// Those of a `row`'s entries before the diagonal.
    #[inline(always)]
    pub fn columns(&self, row: usize) -> Range<usize> {
        self.firsts[row]..row
    }

    /// The multiply-adds of one factorisation, with one for each entry.
    pub fn work(&self) -> f64 {
        let of_row = |row: usize| (self.firsts[row]..=row).map(|j| 1 + self.overlap(row, j).len()).sum::<usize>();
        (0..self.rows()).map(of_row).sum::<usize>() as f64
    }

    /// The columns before `column` in which both that row and `row` have entries.
    #[inline(always)]
    fn overlap(&self, row: usize, column: usize) -> Range<usize> {
        self.firsts[row].max(self.firsts[column])..column
    }

    #[inline(always)]
    fn slots(&self, row: usize, columns: &Range<usize>) -> Range<usize> {
        self.slot(row, columns.start)..self.slot(row, columns.end)
    }

    /// The columns in which any of these `rows` has entries.
    fn reach(&self, rows: &Range<usize>) -> Range<usize> {
        self.firsts[rows.clone()].iter().copied().min().unwrap_or(0)..rows.end
    }
}

/// L, with P = L Lᵀ.
pub(super) struct Factor<'a, S: Simd> {
    envelope: &'a Envelope,
    /// P before [`Factor::factorise`], and L after it.
    pub entries: Vec<Lanes<S>>,
    inverse_diagonal: Vec<Lanes<S>>,
    /// The derivative of each diagonal entry by its pivot.
    slopes: Vec<Lanes<S>>,
}

impl<'a, S: Simd> Factor<'a, S> {
    #[inline(always)]
    pub fn new(envelope: &'a Envelope, zero: Lanes<S>) -> Self {
        let diagonal = vec![zero; envelope.rows()];
        Self { envelope, entries: vec![zero; envelope.len()], inverse_diagonal: diagonal.clone(), slopes: diagonal }
    }

    /// A fitted P need not be positive definite at every draw. So a pivot p counts as √(p² + floor²), which keeps the
    /// map smooth and invertible.
    #[inline(always)]
    pub fn factorise(&mut self, floors: &[f64]) {
        let envelope = self.envelope;
        for panel in blocks(0..envelope.rows(), PANEL) {
            for j in envelope.reach(&panel) {
                for (i, floor) in floors[..panel.end].iter().enumerate().skip(panel.start.max(j)) {
                    if envelope.firsts[i] > j {
                        continue;
                    }
                    let (shared, slot) = (envelope.overlap(i, j), envelope.slot(i, j));
                    let (own, other) = (envelope.slots(i, &shared), envelope.slots(j, &shared));
                    let left = less_products(self.entries[slot], &self.entries[own], &self.entries[other]);
                    if i > j {
                        self.entries[slot] = left * self.inverse_diagonal[j];
                    } else {
                        let root = (left * left + floor * floor).sqrt().sqrt();
                        let inverse = root.recip();
                        (self.entries[slot], self.inverse_diagonal[i]) = (root, inverse);
                        self.slopes[i] = left * inverse * inverse * inverse * 0.5;
                    }
                }
            }
        }
    }

    #[inline(always)]
    pub fn diagonal(&self, row: usize) -> Lanes<S> {
        self.entries[self.envelope.slot(row, row)]
    }

    /// The columns of a row's entries before the diagonal, and those entries.
    #[inline(always)]
    fn row(&self, row: usize) -> (Range<usize>, &[Lanes<S>]) {
        let columns = self.envelope.columns(row);
        let entries = &self.entries[self.envelope.slots(row, &columns)];
        (columns, entries)
    }

    /// x ← L⁻¹x
    #[inline(always)]
    pub fn solve(&self, x: &mut [Lanes<S>]) {
        for i in 0..x.len() {
            let (columns, entries) = self.row(i);
            x[i] = less_products(x[i], entries, &x[columns]) * self.inverse_diagonal[i];
        }
    }

    /// x ← L⁻ᵀx
    #[inline(always)]
    pub fn solve_transposed(&self, x: &mut [Lanes<S>]) {
        for i in (0..x.len()).rev() {
            let ((columns, entries), own) = (self.row(i), x[i] * self.inverse_diagonal[i]);
            x[i] = own;
            add_multiple(&mut x[columns], own * -1.0, entries);
        }
    }

    /// x ← Lᵀx
    #[inline(always)]
    pub fn multiply_transposed(&self, x: &mut [Lanes<S>]) {
        for i in 0..x.len() {
            let ((columns, entries), own) = (self.row(i), x[i]);
            x[i] = own * self.diagonal(i);
            add_multiple(&mut x[columns], own, entries);
        }
    }

    /// The derivatives of −log |L| − Σ leftᵀ L right, over the `pairs` of vectors, by the stored entries of P.
    ///
    /// It runs the factorisation backwards (Smith, 1995), at twice its cost however many scales there are.
    #[inline(always)]
    pub fn differentiate(&self, pairs: [[&[Lanes<S>]; 2]; 2], derivatives: &mut [Lanes<S>]) {
        let envelope = self.envelope;
        for i in 0..envelope.rows() {
            let columns = envelope.firsts[i]..i + 1;
            let row = &mut derivatives[envelope.slots(i, &columns)];
            row.fill(self.slopes[i].constant(0.0));
            row[columns.len() - 1] = self.inverse_diagonal[i] * -1.0;
            for [left, right] in pairs {
                add_multiple(row, left[i] * -1.0, &right[columns.clone()]);
            }
        }
        let panels: Vec<Range<usize>> = blocks(0..envelope.rows(), PANEL).collect();
        for panel in panels.into_iter().rev() {
            for j in envelope.reach(&panel).rev() {
                for i in (panel.start.max(j)..panel.end).rev() {
                    if envelope.firsts[i] > j {
                        continue;
                    }
                    let (shared, slot) = (envelope.overlap(i, j), envelope.slot(i, j));
                    let by_left = derivatives[slot] * if i > j { self.inverse_diagonal[j] } else { self.slopes[i] };
                    derivatives[slot] = by_left;
                    if i > j {
                        let pivot = envelope.slot(j, j);
                        derivatives[pivot] = derivatives[pivot] - by_left * self.entries[slot];
                    }
                    let (own, other) = (envelope.slots(i, &shared), envelope.slots(j, &shared));
                    add_multiple(&mut derivatives[own.clone()], by_left * -1.0, &self.entries[other.clone()]);
                    add_multiple(&mut derivatives[other], by_left * -1.0, &self.entries[own]);
                }
            }
        }
    }
}

/// `start` − Σ aᵢbᵢ, in four running sums so that none waits for another.
#[inline(always)]
fn less_products<S: Simd>(start: Lanes<S>, a: &[Lanes<S>], b: &[Lanes<S>]) -> Lanes<S> {
    let mut sums = [start.constant(0.0); 4];
    let ((a_groups, a_rest), (b_groups, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    for (a, b) in a_groups.iter().zip(b_groups) {
        for k in 0..4 {
            sums[k] = a[k].mul_add(b[k], sums[k]);
        }
    }
    for (a, b) in a_rest.iter().zip(b_rest) {
        sums[0] = a.mul_add(*b, sums[0]);
    }
    start - ((sums[0] + sums[1]) + (sums[2] + sums[3]))
}

#[inline(always)]
fn add_multiple<S: Simd>(sums: &mut [Lanes<S>], factor: Lanes<S>, terms: &[Lanes<S>]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum = factor.mul_add(*term, *sum);
    }
}
