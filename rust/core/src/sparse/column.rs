//! One number for each slot of a [`Layout`](super::Layout).

use std::ops::{Deref, DerefMut};

use super::{Formula, Product};
use crate::simd::{WIDEST_LANES, add_inner_products};

/// Numbers that start on a cache line, so that no vector straddles two.
pub(crate) struct Column {
    storage: Vec<f32>,
    start: usize,
    len: usize,
}

impl Column {
    pub fn zeros(len: usize) -> Self {
        let storage = vec![0.0; len + WIDEST_LANES];
        let start = storage.as_ptr().align_offset(4 * WIDEST_LANES).min(WIDEST_LANES);
        Self { storage, start, len }
    }

    pub fn ones(len: usize) -> Self {
        let mut column = Self::zeros(len);
        column.fill(1.0);
        column
    }

    pub fn copy_of(entries: &[f32]) -> Self {
        let mut column = Self::zeros(entries.len());
        column.copy_from_slice(entries);
        column
    }

    /// Adds `factor` times an `other` column.
    pub fn add(&mut self, factor: f64, other: &[f32]) {
        Formula::from(Product::of(other)).add_to(factor, self);
    }

    /// A sum would overflow sooner than a square, which later steps need.
    pub fn is_moderate(&self) -> bool {
        crate::simd::inner_product(self, self) < 1e30
    }
}

impl Clone for Column {
    fn clone(&self) -> Self {
        Self::copy_of(self)
    }
}

impl Deref for Column {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.storage[self.start..self.start + self.len]
    }
}

impl DerefMut for Column {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.storage[self.start..self.start + self.len]
    }
}

/// leftᵢ · rightⱼ over the first `len` slots, at `i * right.len() + j`.
pub(crate) fn inner_products(left: &[&[f32]], right: &[&[f32]], len: usize) -> Vec<f64> {
    let mut sums = vec![0.0; left.len() * right.len()];
    if !sums.is_empty() {
        add_inner_products(&mut sums, left, right, 0..len, false);
    }
    sums
}
