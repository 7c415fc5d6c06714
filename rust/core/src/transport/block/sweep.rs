//! Stepwise regression on groups of columns, by the sweep operator (Goodnight, 1979).

use std::ops::Range;

use super::columns::{REDUNDANT, as_column};
use super::frame::criterion;
use crate::context::Context;
use crate::error::Result;
use crate::linalg::{Cholesky, Matrix, add_product, gram, product};
use crate::simd::dot;

pub(super) struct Sweep {
    /// At first the Gram matrix of the design and then the response. Its last entry is always the share that is left.
    table: Matrix,
    width: usize,
    is_in: Vec<bool>,
    draws: usize,
}

impl Sweep {
    /// With no group in. Each has `width` columns, and shares are of the mean square `total`.
    pub fn new(design: &Matrix, response: &[f64], total: f64, width: usize) -> Self {
        let (draws, last) = design.shape();
        let (lower, sums) = (gram(design.as_ref()), product(design.transpose(), as_column(response)));
        let entry = |i: usize, j: usize| match (i.max(j), i.min(j)) {
            (i, j) if i < last => lower[(i, j)],
            (_, j) if j < last => sums[(j, 0)],
            _ => dot(response, response),
        };
        let squares = (0..last).map(|j| lower[(j, j)]).chain([total * draws as f64]);
        let scales: Vec<f64> = squares.map(|square| (square + f64::MIN_POSITIVE).sqrt().recip()).collect();
        let mut table = Matrix::from_fn(last + 1, last + 1, |i, j| entry(i, j) * scales[i] * scales[j]);
        (0..last).for_each(|j| table[(j, j)] += 10.0 * REDUNDANT);
        Self { table, width, is_in: vec![false; last / width], draws }
    }

    fn columns(&self, group: usize) -> Range<usize> {
        group * self.width..(group + 1) * self.width
    }

    /// Sweeping a group in turns its block negative.
    fn sign(&self, group: usize) -> f64 {
        if self.is_in[group] { -1.0 } else { 1.0 }
    }

    fn pivot(&self, group: usize, context: &Context) -> Result<Cholesky> {
        Cholesky::new(self.table.get(self.columns(group), self.columns(group)) * self.sign(group), REDUNDANT, context)
    }

    /// By how much the criterion would fall if this group went in, or out.
    pub fn gain(&self, group: usize, context: &Context) -> Result<f64> {
        let last = self.table.nrows() - 1;
        let mut sums = self.table.get(self.columns(group), last..).to_owned();
        self.pivot(group, context)?.forward(sums.as_mut());
        let (left, count) = (self.table[(last, last)], self.is_in.iter().filter(|&&is_in| is_in).count());
        let new_count = if self.is_in[group] { count - 1 } else { count + 1 };
        let new_left = left - self.sign(group) * sums.squared_norm_l2();
        Ok(criterion(left, count * self.width, self.draws) - criterion(new_left, new_count * self.width, self.draws))
    }

    /// Takes a group in, or out.
    pub fn toggle(&mut self, group: usize, context: &Context) -> Result<()> {
        let (own, sign, pivot) = (self.columns(group), self.sign(group), self.pivot(group, context)?);
        let rows = self.table.get(own.clone(), ..).to_owned();
        let solved = pivot.solve(rows.as_ref());
        add_product(self.table.as_mut(), -sign, rows.transpose(), solved.as_ref());
        self.table.get_mut(own.clone(), ..).copy_from(&solved);
        self.table.get_mut(.., own.clone()).copy_from(solved.transpose());
        let inverse = pivot.solve(Matrix::identity(self.width, self.width).as_ref());
        self.table.get_mut(own.clone(), own).copy_from(inverse * -sign);
        self.is_in[group] ^= true;
        Ok(())
    }
}
