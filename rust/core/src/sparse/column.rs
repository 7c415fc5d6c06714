//! One number for each slot of a [`Layout`](super::Layout).

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use crate::simd::{Cursor, WIDEST_LANES, add_inner_products, on_widest};

/// The spare columns of a thread, which are the most that one fit takes at the usual effort, and their greatest length.
const MOST_SPARE: usize = 400;
const LONGEST_SPARE: usize = 1 << 14;

thread_local! {
    /// A fit takes thousands of columns, and clearing fresh ones would cost as much as filling them.
    static SPARE: RefCell<Vec<Vec<f32>>> = const { RefCell::new(Vec::new()) };
}

/// Numbers that start on a cache line, so that no vector straddles two.
pub(crate) struct Column {
    storage: Vec<f32>,
    start: usize,
    len: usize,
}

impl Column {
    pub fn zeros(len: usize) -> Self {
        Self::within(vec![0.0; len + WIDEST_LANES], len)
    }

    /// With arbitrary entries, for a caller that sets them all.
    pub fn spare(len: usize) -> Self {
        match SPARE.with_borrow_mut(Vec::pop).filter(|storage| storage.len() >= len + WIDEST_LANES) {
            // A test then fails if an entry is read before it is set.
            Some(mut storage) if cfg!(test) => {
                storage.fill(f32::NAN);
                Self::within(storage, len)
            }
            Some(storage) => Self::within(storage, len),
            None => Self::zeros(len),
        }
    }

    fn within(storage: Vec<f32>, len: usize) -> Self {
        let start = storage.as_ptr().align_offset(4 * WIDEST_LANES).min(WIDEST_LANES);
        Self { storage, start, len }
    }

    pub fn ones(len: usize) -> Self {
        let mut column = Self::zeros(len);
        column.fill(1.0);
        column
    }

    pub fn copy_of(entries: &[f32]) -> Self {
        let mut storage: Vec<f32> = Vec::with_capacity(entries.len() + WIDEST_LANES);
        let start = storage.as_ptr().align_offset(4 * WIDEST_LANES).min(WIDEST_LANES);
        storage.resize(start, 0.0);
        storage.extend_from_slice(entries);
        storage.resize(entries.len() + WIDEST_LANES, 0.0);
        Self { storage, start, len: entries.len() }
    }

    /// Adds `factor` times an `other` column.
    pub fn add(&mut self, factor: f64, other: &[f32]) {
        add_columns([(factor, other)], self);
    }

    /// A sum would overflow sooner than a square, which later steps need.
    pub fn is_moderate(&self) -> bool {
        crate::simd::inner_product(self, self) < 1e30
    }
}

impl Drop for Column {
    fn drop(&mut self) {
        let keep = |spare: &RefCell<Vec<Vec<f32>>>| {
            let mut spare = spare.borrow_mut();
            if spare.len() < MOST_SPARE && self.len > 0 && self.storage.len() <= LONGEST_SPARE {
                spare.push(std::mem::take(&mut self.storage));
            }
        };
        // A thread that is ending has no spares any more.
        _ = SPARE.try_with(keep);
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

/// Adds the first slots of each column, times its factor, to `out`. Four share each pass over it.
pub(crate) fn add_columns<'a>(terms: impl IntoIterator<Item = (f64, &'a [f32])>, out: &mut [f32]) {
    let (mut waiting, mut count) = ([(0.0, &[][..]); 4], 0);
    for (factor, column) in terms {
        waiting[count] = (factor as f32, column);
        count = (count + 1) % waiting.len();
        if count == 0 {
            add_some(waiting, out);
        }
    }
    waiting[..count].iter().for_each(|&term| add_some([term], out));
}

fn add_some<const COUNT: usize>(terms: [(f32, &[f32]); COUNT], out: &mut [f32]) {
    on_widest!(simd => {
        let (len, mut at) = (out.len(), Cursor::new(simd));
        let mut parts = [(at.splat(0.0), &[][..]); COUNT];
        for (part, (factor, column)) in parts.iter_mut().zip(terms) {
            *part = (at.splat(factor), &column[..len]);
        }
        while at.is_before(len) {
            let mut sum = at.get(out);
            for (factor, column) in parts {
                sum = at.get(&column[..len]).mul_add(factor, sum);
            }
            at.set(out, sum);
            at.advance();
        }
    });
}

/// leftᵢ · rightⱼ over the first `len` slots, at `i * right.len() + j`.
pub(crate) fn inner_products(left: &[&[f32]], right: &[&[f32]], len: usize) -> Vec<f64> {
    let mut sums = vec![0.0; left.len() * right.len()];
    if !sums.is_empty() {
        add_inner_products(&mut sums, left, right, 0..len, false);
    }
    sums
}
