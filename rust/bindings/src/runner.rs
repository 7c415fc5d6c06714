//! Running the core without the GIL, while the calling thread watches for Ctrl-C and reports progress.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError};
use pyo3::prelude::*;
use zerovar::internal::{Context, Error, Result};

const POLL: Duration = Duration::from_millis(50);

pyo3::import_exception!(zerovar._errors, InputError);
pyo3::import_exception!(zerovar._errors, OverBudget);

/// `zerovar._running.Limits`
#[derive(FromPyObject)]
pub struct Limits<'py> {
    /// Zero leaves the choice to rayon, which reads `RAYON_NUM_THREADS`.
    threads: usize,
    memory: f64,
    seed: u64,
    /// Called now and then with the share of the work that is done.
    report: Bound<'py, PyAny>,
}

impl<'py> Limits<'py> {
    pub fn py(&self) -> Python<'py> {
        self.report.py()
    }

    pub fn context(&self) -> Context {
        Context::new(self.memory, self.seed)
    }

    pub fn run<T: Send>(&self, work: impl FnOnce(&Context) -> Result<T> + Send) -> PyResult<T> {
        // A pool that outlived the call would have no threads in a forked child, and hang it.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads).stack_size(8 << 20).build();
        let pool =
            pool.map_err(|error| InputError::new_err(format!("Could not start threads ({error}). Lower `threads`.")))?;
        let (context, report) = (&self.context(), self.report.as_unbound());
        let poll = || Python::attach(|py| py.check_signals().and_then(|()| report.call1(py, (context.progress(),))));
        let outcome = self.py().detach(|| {
            pool.in_place_scope(|scope| {
                let (sender, receiver) = mpsc::channel();
                scope.spawn(move |_| drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(context))).ok())));
                loop {
                    match receiver.recv_timeout(POLL) {
                        Err(RecvTimeoutError::Timeout) => drop(poll().inspect_err(|_| context.cancel())?),
                        finished => return PyResult::Ok(finished.ok().flatten()),
                    }
                }
            })
        })?;
        let result =
            outcome.ok_or_else(|| PyRuntimeError::new_err("zerovar met an internal error. Please report it."))?;
        result.map_err(to_python)
    }
}

pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::Memory { .. } => OverBudget::new_err(error.to_string()),
        Error::Cancelled => PyKeyboardInterrupt::new_err(error.to_string()),
        _ => InputError::new_err(error.to_string()),
    }
}
