//! What differs between glibc, musl and Bionic: the layout of locks, inline locking, cancellation and the loader.
//!
//! Every libc offers the same items through this module, so its callers need no `cfg`.

#![cfg_attr(not(dimmunix_preload), allow(unused_imports))]

#[cfg(not(target_os = "android"))]
mod cancellation;
#[cfg(all(dimmunix_preload, target_env = "musl", target_arch = "x86_64"))]
mod file_status;
#[cfg_attr(target_env = "gnu", path = "glibc/mod.rs")]
#[cfg_attr(target_env = "musl", path = "musl.rs")]
#[cfg_attr(target_os = "android", path = "bionic.rs")]
#[macro_use]
mod libc_of_target;
#[cfg(not(target_env = "gnu"))]
mod not_glibc;
mod types;

pub use super::libc_identity::is_foreign;
#[cfg(not(target_os = "android"))]
pub use cancellation::{
    CANCEL_DISABLE, set_cancel_state, test_cancellation, with_cleanup, without_cancellation,
};
pub use libc_of_target::*;
#[cfg(not(target_env = "gnu"))]
pub use not_glibc::{InlineLocks, find_mapping, spin_lock_state, union_of_key_values};
pub use types::{LockState, Mapping, Mode, Probe};

#[cfg(not(any(target_env = "gnu", target_env = "musl", target_os = "android")))]
compile_error!("dimmunix does not support this libc");

use std::ffi::{c_char, c_int, c_void};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

impl Mode {
    /// Whether this libc leaves four bytes of such a lock unused. See `Lock::spare_word`.
    pub fn has_spare_word(self) -> bool {
        SPARE_WORDS[self as usize].is_some()
    }
}

/// How many times libc calls a thread's key destructors at most.
pub const DESTRUCTOR_ROUNDS: u32 = 4;

/// True only if libc is sure that the process has never had a second thread.
pub fn is_single_threaded() -> bool {
    // SAFETY: the symbol is a byte, where it exists.
    let flag = unsafe { (super::real::SINGLE_THREADED.address() as *const AtomicU8).as_ref() };
    flag.is_some_and(|flag| flag.load(Relaxed) != 0)
}

/// The clock by which `pthread_cond_timedwait` goes.
///
/// # Safety
/// `condition` holds a condition variable.
pub unsafe fn clock_of_condition(condition: usize) -> libc::clockid_t {
    /// A word, and its bit for the monotonic clock: Bionic's `state`, musl's `_c_clock` and glibc's `__wrefs`.
    const FLAG: (usize, i32) = if cfg!(target_os = "android") {
        (0, 2)
    } else if cfg!(target_env = "musl") {
        (16, 1)
    } else {
        (32, 2)
    };
    // SAFETY: the caller's promise.
    let flags = unsafe { &*((condition + FLAG.0) as *const std::sync::atomic::AtomicI32) }.load(Relaxed);
    if flags & FLAG.1 != 0 { libc::CLOCK_MONOTONIC } else { libc::CLOCK_REALTIME }
}

/// Calls `create` with thread attributes that leave room on the stack for the library's frames.
///
/// musl grants a stack as small as 2 KiB, which is less than a hook can need. The other libcs' smallest stacks have
/// that room. A stack that the program supplies stays as it is.
///
/// # Safety
/// `attributes` is null, or points to this libc's `pthread_attr_t`.
pub unsafe fn with_stack_reserve<T>(attributes: *const c_void, create: impl FnOnce(*const c_void) -> T) -> T {
    const RESERVE: usize = 8 << 10;
    /// The indices of musl's `_a_stacksize` and `_a_stackaddr`.
    const SIZE: usize = 0;
    const ADDRESS: usize = 2;
    type Words = [usize; size_of::<libc::pthread_attr_t>() / size_of::<usize>()];
    if cfg!(not(target_env = "musl")) || attributes.is_null() {
        return create(attributes);
    }
    // SAFETY: the caller's promise. musl's attributes are plain data.
    let mut words = unsafe { attributes.cast::<Words>().read() };
    if words[ADDRESS] == 0 {
        words[SIZE] = words[SIZE].saturating_add(RESERVE);
    }
    create(words.as_ptr().cast())
}

/// False while the loader runs code before libc's own start-up.
pub fn environment_is_ready() -> bool {
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    // SAFETY: only the pointer is read.
    unsafe { !(&raw const environ).read_volatile().is_null() }
}

/// The C11 result for a pthread result.
#[inline]
pub fn c11_status(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => 1,
        libc::ENOMEM => 3,
        libc::ETIMEDOUT => 4,
        _ => 2,
    }
}
