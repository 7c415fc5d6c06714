//! Working memory that each thread keeps between blocks of rows.
//!
//! Dask's workers make the allocator return freed memory at once, so a fresh matrix for each block would spend most of
//! its time on page faults.

use std::cell::RefCell;

use super::ViewMut;

thread_local! {
    static SPARE: RefCell<Vec<Vec<f64>>> = const { RefCell::new(Vec::new()) };
}

/// Calls `work` with a column-major matrix whose entries are arbitrary.
pub(crate) fn with_scratch<T>(rows: usize, columns: usize, work: impl FnOnce(ViewMut<'_>) -> T) -> T {
    // Columns start on a cache line.
    let stride = rows.next_multiple_of(8);
    let mut storage = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
    storage.resize(storage.len().max(stride * columns + 8), 0.0);
    let offset = storage.as_ptr().align_offset(64).min(8);
    let entries = &mut storage[offset..offset + stride * columns];
    let result = work(ViewMut::from_column_major_slice_mut(entries, stride, columns).subrows_mut(0, rows));
    SPARE.with_borrow_mut(|spare| spare.push(storage));
    result
}
