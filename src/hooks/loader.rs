//! The hooks that have to do with loading code.

use crate::runtime::entry::process;
use crate::sys::real;
use std::ffi::{c_char, c_int};

#[unsafe(no_mangle)]
extern "C-unwind" fn dlclose(handle: usize) -> c_int {
    // SAFETY: the program's own argument.
    process::close_module(|| unsafe { real::DLCLOSE.get()(handle) })
}

/// gcc's AddressSanitizer refuses to start behind a preloaded library, lest that replaces malloc.
/// This one does not. A program's own definition takes precedence.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
