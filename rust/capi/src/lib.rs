//! The C interface. `unsafe` is needed throughout, to read the caller's pointers and to export unmangled names.

#![allow(clippy::missing_safety_doc, reason = "one contract holds for all functions, and it heads the header")]

mod accumulator;
mod data;
mod estimate;
mod methods;
mod model;
mod options;
mod pointers;
mod posterior;
mod status;
mod summary;

use std::ffi::c_char;

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn zerovar_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[test]
fn the_header_is_current() {
    let generated = include_str!(concat!(env!("OUT_DIR"), "/zerovar.h"));
    assert!(generated.lines().eq(include_str!("../include/zerovar.h").lines()), "run `make header`");
}
