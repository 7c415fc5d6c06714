//! What a long computation shares with its caller: budget, seed, progress and cancellation.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::error::{Error, Result};

/// Limits for one computation, and its progress. Work runs in the current rayon pool.
#[derive(Debug)]
pub struct Context {
    memory: f64,
    seed: u64,
    cancelled: AtomicBool,
    expected_kiloflops: AtomicU64,
    done_kiloflops: AtomicU64,
}

impl Context {
    /// A context that allows `memory` bytes beyond the inputs.
    pub fn new(memory: f64, seed: u64) -> Self {
        Self {
            memory,
            seed,
            cancelled: AtomicBool::new(false),
            expected_kiloflops: AtomicU64::new(u64::MAX),
            done_kiloflops: AtomicU64::new(0),
        }
    }

    /// Makes the computation return [`Error::Cancelled`] soon. Any thread may call it.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The approximate share of the work that is done.
    pub fn progress(&self) -> f64 {
        (self.done_kiloflops.load(Relaxed) as f64 / self.expected_kiloflops.load(Relaxed) as f64).min(1.0)
    }

    /// Starts the progress anew, for work counted in floating-point operations.
    pub(crate) fn expect(&self, flops: f64) {
        self.done_kiloflops.store(0, Relaxed);
        self.expected_kiloflops.store((flops / 1e3) as u64 + 1, Relaxed);
    }

    /// Fixes the progress, for work whose length is not known in advance.
    pub(crate) fn set_progress(&self, share: f64) {
        // So large a total that `advance` no longer moves it.
        const TOTAL: f64 = 1e18;
        self.expected_kiloflops.store(TOTAL as u64, Relaxed);
        self.done_kiloflops.store((share * TOTAL) as u64, Relaxed);
    }

    /// Records finished work. Every long loop calls it, so it is also where cancelling acts.
    pub fn advance(&self, flops: f64) -> Result<()> {
        self.done_kiloflops.fetch_add((flops / 1e3) as u64, Relaxed);
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// How many `f64` numbers the budget holds.
    pub(crate) fn capacity(&self) -> f64 {
        self.memory / 8.0
    }

    /// Refuses `work` if it needs room for more `numbers` than the budget holds.
    pub(crate) fn admit(&self, numbers: f64, work: String, instead: &'static str) -> Result<()> {
        if numbers <= self.capacity() {
            return Ok(());
        }
        Err(Error::Memory { work, needed: 8.0 * numbers, budget: self.memory, instead })
    }

    /// How many tasks that hold `each` numbers to run at once, when `reserved` numbers are in use.
    pub(crate) fn concurrency(&self, reserved: f64, each: f64) -> usize {
        // More tasks than threads even out their lengths, but large ones are not worth the memory.
        let wanted = rayon::current_num_threads() * if each < 1e6 { 8 } else { 2 };
        (((self.capacity() - reserved) / each) as usize).clamp(1, wanted)
    }

    pub(crate) fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}

#[cfg(test)]
impl Default for Context {
    fn default() -> Self {
        Self::new(f64::INFINITY, 0)
    }
}
