//! Errors and panics, as a status and a message.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use zerovar::{Error, Result};

/// How a call ended. Later releases may add failures.
#[repr(C)]
#[derive(Debug, PartialEq)]
pub enum ZerovarStatus {
    Ok = 0,
    /// An argument cannot be used.
    InvalidInput = 1,
    /// The arithmetic left the range of doubles.
    Numerical = 2,
    /// The work would not fit in `memory`, and none of it was allocated.
    OverBudget = 3,
    /// The `progress` function, or a model, asked to stop.
    Cancelled = 4,
    /// A fault in zerovar. Please report it.
    Internal = 5,
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

pub fn to_c(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// Runs the body of an exported function. It may leave a message even if it succeeds.
pub fn guarded_with_message(body: impl FnOnce() -> Result<String>) -> ZerovarStatus {
    let (status, message) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(message)) => (ZerovarStatus::Ok, message),
        Ok(Err(error @ Error::Input(_))) => (ZerovarStatus::InvalidInput, error.to_string()),
        Ok(Err(error @ Error::Numerical(_))) => (ZerovarStatus::Numerical, error.to_string()),
        Ok(Err(error @ Error::Memory { .. })) => (ZerovarStatus::OverBudget, error.to_string()),
        Ok(Err(error @ Error::Cancelled)) => (ZerovarStatus::Cancelled, error.to_string()),
        _ => (ZerovarStatus::Internal, "zerovar met an internal error. Please report it.".into()),
    };
    // A thread that is exiting has lost its message already.
    let _ = MESSAGE.try_with(|slot| slot.replace(to_c(&message)));
    status
}

pub fn guarded(body: impl FnOnce() -> Result<()>) -> ZerovarStatus {
    guarded_with_message(|| body().map(|()| String::new()))
}

/// Why this thread's last call that returned a status failed, in UTF-8; otherwise "". It lasts until the next such call.
#[unsafe(no_mangle)]
pub extern "C" fn zerovar_message() -> *const c_char {
    MESSAGE.try_with(|slot| slot.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[test]
fn a_panic_becomes_a_status() {
    assert_eq!(guarded(|| panic!("on purpose")), ZerovarStatus::Internal);
    assert!(MESSAGE.with_borrow(|message| message.to_string_lossy().contains("internal error")));
}
