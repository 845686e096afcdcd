//! The guards of C++ local statics. They are exported only with libstdc++'s symbol version, and not as the default,
//! so no other runtime's callers reach them.

use crate::runtime::entry::statics;
use std::ffi::c_int;

extern "C-unwind" fn acquire(guard: usize, site: usize) -> c_int {
    statics::acquire(guard, site)
}

extern "C-unwind" fn release(guard: usize) {
    statics::release(guard, false);
}

extern "C-unwind" fn abort(guard: usize) {
    statics::release(guard, true);
}

export_with_site!(dimmunix_guard_acquire, 1, acquire);
export_with_site!(dimmunix_guard_release, 1, release);
export_with_site!(dimmunix_guard_abort, 1, abort);
std::arch::global_asm!(
    ".symver dimmunix_guard_acquire, __cxa_guard_acquire@CXXABI_1.3",
    ".symver dimmunix_guard_release, __cxa_guard_release@CXXABI_1.3",
    ".symver dimmunix_guard_abort, __cxa_guard_abort@CXXABI_1.3",
);
