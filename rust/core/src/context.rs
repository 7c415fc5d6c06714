//! What a long computation shares with its caller: budget, seed, progress and cancellation.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use crate::error::{Error, Result};

const DEFAULT_MEMORY: f64 = 4e9;
const WATCH_INTERVAL: Duration = Duration::from_millis(50);

/// Limits for a computation, and its progress.
///
/// Work runs in the current rayon pool: the global one, or the caller's inside [`rayon::ThreadPool::install`] or
/// [`Context::watch`]. Other threads may read [`progress`](Self::progress) and call [`cancel`](Self::cancel).
#[derive(Debug)]
pub struct Context {
    memory: f64,
    seed: u64,
    cancelled: AtomicBool,
    expected_kiloflops: AtomicU64,
    done_kiloflops: AtomicU64,
    /// The work is in so many like parts, of which so many are done.
    parts: AtomicU64,
    done_parts: AtomicU64,
}

impl Default for Context {
    /// A budget of 4 GB, and a seed of zero.
    fn default() -> Self {
        Self {
            memory: DEFAULT_MEMORY,
            seed: 0,
            cancelled: AtomicBool::new(false),
            expected_kiloflops: AtomicU64::new(u64::MAX),
            done_kiloflops: AtomicU64::new(0),
            parts: AtomicU64::new(1),
            done_parts: AtomicU64::new(0),
        }
    }
}

impl Context {
    /// Allows this many `bytes` beyond the inputs. Work that needs more fails with [`Error::Memory`].
    #[must_use]
    pub fn with_memory(self, bytes: u64) -> Self {
        Self { memory: bytes as f64, ..self }
    }

    /// Seeds the random choice of kernel columns and of minibatches.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Makes the computation, and any later one with this context, return [`Error::Cancelled`] soon.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The approximate share of the current stage of the work that is done.
    pub fn progress(&self) -> f64 {
        let within = self.done_kiloflops.load(Relaxed) as f64 / self.expected_kiloflops.load(Relaxed) as f64;
        ((self.done_parts.load(Relaxed) as f64 + within.min(1.0)) / self.parts.load(Relaxed) as f64).min(1.0)
    }

    /// Runs `work` in `pool`. Meanwhile this thread passes the progress to `watcher`, which breaks to cancel.
    ///
    /// `watcher` is called about twenty times a second, and whenever this thread is unparked.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use zerovar::{Context, Inputs, Problem, Zvcv, nalgebra::DMatrix, rayon::ThreadPoolBuilder};
    ///
    /// let draws = DMatrix::from_fn(500, 1, |i, _| (i as f64).sin());
    /// let scores = -&draws;
    /// let context = Context::default();
    /// let pool = ThreadPoolBuilder::new().num_threads(2).build()?;
    /// let work = || Zvcv::default().estimate(&Problem::new(Inputs::new(&draws, &scores), &context)?, &context);
    /// let estimate = context.watch(&pool, work, |share| {
    ///     eprint!("\r{:.0}%", 100.0 * share);
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert!(estimate.mean[0].abs() < 1e-12);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn watch<T: Send>(
        &self,
        pool: &rayon::ThreadPool,
        work: impl FnOnce() -> Result<T> + Send,
        mut watcher: impl FnMut(f64) -> ControlFlow<()>,
    ) -> Result<T> {
        // Waiting here would keep one of the pool's own threads, perhaps its only one, from the work.
        if pool.current_thread_index().is_some() {
            return Err(Error::Input("`pool` is the one that this thread belongs to. Watch from outside it.".into()));
        }
        let (sender, receiver) = mpsc::channel();
        let caller = thread::current();
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| {
                drop(sender.send(catch_unwind(AssertUnwindSafe(work))));
                caller.unpark();
            });
            loop {
                thread::park_timeout(WATCH_INTERVAL);
                if let Ok(outcome) = receiver.try_recv() {
                    return outcome.unwrap_or_else(|panic| resume_unwind(panic));
                }
                if watcher(self.progress()).is_break() {
                    self.cancel();
                }
            }
        })
    }

    /// Starts the progress anew, for work counted in floating-point operations.
    pub(crate) fn expect(&self, flops: f64) {
        self.done_kiloflops.store(0, Relaxed);
        self.expected_kiloflops.store((flops / 1e3) as u64 + 1, Relaxed);
    }

    /// Calls `work` on each of `parts`, and shows their progress as one.
    pub(crate) fn in_parts<T>(&self, parts: &[T], mut work: impl FnMut(&T) -> Result<()>) -> Result<()> {
        self.parts.store(parts.len().max(1) as u64, Relaxed);
        let outcome = parts.iter().zip(0..).try_for_each(|(part, done)| {
            self.done_parts.store(done, Relaxed);
            work(part)
        });
        self.done_parts.store(0, Relaxed);
        self.parts.store(1, Relaxed);
        outcome
    }

    /// Adds work that was not foreseen.
    pub(crate) fn expect_more(&self, flops: f64) {
        let more = |expected: u64| Some(expected.saturating_add((flops / 1e3) as u64));
        _ = self.expected_kiloflops.fetch_update(Relaxed, Relaxed, more);
    }

    /// Fixes the progress, for work whose length is not known in advance.
    pub(crate) fn set_progress(&self, share: f64) {
        // So large a total that `advance` no longer moves it.
        const TOTAL: f64 = 1e18;
        self.expected_kiloflops.store(TOTAL as u64, Relaxed);
        self.done_kiloflops.store((share * TOTAL) as u64, Relaxed);
    }

    /// Records finished work. Every long loop calls it, so it is also where cancelling acts.
    #[doc(hidden)]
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

    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    pub(crate) fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}
