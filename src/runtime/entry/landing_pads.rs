//! Sets up the library's copy of libgcc's unwinder when an exception or a cancellation first stops in one of its frames.
//!
//! That reads the unwind tables, which most processes never need. The personality routine calls `_Unwind_SetGR` before
//! it enters a landing pad, and build.rs has the linker send that call here.

use crate::runtime::threads::thread::Thread;
use crate::sys::unwind;
use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

static IS_PREPARED: AtomicBool = AtomicBool::new(false);

/// Several threads may call this at once. libgcc calls `pthread_once`, which is not a call of the program's.
pub fn prepare() {
    let marked = Thread::current().map(|me| (me, me.busy.replace(true)));
    unwind::prepare_landing_pads();
    marked.inspect(|&(me, was_busy)| me.busy.set(was_busy));
    IS_PREPARED.store(true, Release);
}

std::arch::global_asm!(".hidden __wrap__Unwind_SetGR");

#[unsafe(export_name = "__wrap__Unwind_SetGR")]
unsafe extern "C" fn set_register(context: *mut c_void, index: c_int, value: usize) {
    unsafe extern "C" {
        fn __real__Unwind_SetGR(context: *mut c_void, index: c_int, value: usize);
    }
    if !IS_PREPARED.load(Acquire) {
        prepare();
    }
    // SAFETY: the caller's own arguments.
    unsafe { __real__Unwind_SetGR(context, index, value) }
}
