use crate::runtime::stacks::frames;
use std::ffi::{c_char, c_int};

#[unsafe(no_mangle)]
extern "C-unwind" fn dlclose(handle: usize) -> c_int {
    // SAFETY: the program's own argument.
    unsafe { frames::close_module(handle) }
}

/// gcc's AddressSanitizer refuses to start behind a preloaded library, lest that replaces malloc.
/// This one does not. A program's own definition takes precedence.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
