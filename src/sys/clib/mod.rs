//! libc differences. Every libc's file offers the same items.

#[cfg(not(target_os = "android"))]
mod cancellation;
#[cfg(all(dimmunix_preload, target_env = "musl", target_arch = "x86_64"))]
mod file_status;
#[cfg(not(target_os = "android"))]
mod identity;
#[cfg_attr(target_env = "gnu", path = "glibc/mod.rs")]
#[cfg_attr(target_env = "musl", path = "musl.rs")]
#[cfg_attr(target_os = "android", path = "bionic.rs")]
#[macro_use]
mod libc_of_target;
#[cfg(not(target_env = "gnu"))]
mod unnamed;
#[cfg(not(target_os = "android"))]
#[cfg_attr(not(dimmunix_preload), allow(unused_imports))]
pub use cancellation::{test_cancellation, with_cleanup, without_cancellation};
#[cfg(not(target_os = "android"))]
#[cfg_attr(not(dimmunix_preload), allow(unused_imports))]
pub use identity::{has_thread_sanitizer, is_foreign};
pub use libc_of_target::*;

#[cfg(not(any(target_env = "gnu", target_env = "musl", target_os = "android")))]
compile_error!("dimmunix does not support this libc");

use super::lock::{Lock, Mode};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU8};

pub struct Traits {
    /// Every mutex records its owner.
    pub names_owners: bool,
    /// Its own start-up, allocator and condition waits lock through the exported symbols.
    pub locks_through_hooks: bool,
    /// A spin lock stops spinning after a while.
    pub spin_locks_sleep: bool,
}

/// What a lock's own memory says about who holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockState {
    Free,
    /// One thread holds it. Its kernel id is missing for a moment when it is taken and released.
    Exclusive(Option<i32>),
    /// One thread holds it, and this kind of lock never says which.
    Unnamed,
    /// With `closed`, further readers wait behind a writer.
    Readers {
        count: usize,
        closed: bool,
    },
}

/// A mapped module, as the loader knows it.
pub struct Mapping {
    /// The address of the ELF header.
    pub start: usize,
    /// Empty for the executable.
    pub path: std::path::PathBuf,
}

/// How many times libc calls a thread's key destructors at most.
pub const DESTRUCTOR_ROUNDS: u32 = 4;

/// An Android system has no other libc.
#[cfg(target_os = "android")]
pub fn is_foreign() -> bool {
    false
}

/// The next definition of `name` after ours, or null. Only glibc has versions.
#[cfg_attr(target_os = "android", allow(unused_variables))]
pub fn next_symbol(name: &CStr, version: Option<&CStr>) -> *mut c_void {
    #[cfg(not(target_os = "android"))]
    if let Some(address) = identity::next_versioned_symbol(name, version) {
        return address;
    }
    // SAFETY: the name is terminated.
    unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        // The program must not find our error.
        if address.is_null() && (cfg!(not(target_env = "gnu")) || is_foreign()) {
            libc::dlerror();
        }
        address
    }
}

/// The calling thread's kernel id from libc's own record. `None` before the real functions are looked up.
pub fn cached_thread_id() -> Option<i32> {
    #[cfg(target_os = "android")]
    // SAFETY: takes no argument.
    return Some(unsafe { libc::gettid() });
    #[cfg(not(target_os = "android"))]
    {
        // The id of a thread's processor clock is the complement of its own, above three bits for the kind.
        let (get_clock, mut clock) = (super::real::CPU_CLOCK.optional()?, 0);
        // SAFETY: the thread is alive, and `clock` is writable.
        (unsafe { get_clock(libc::pthread_self(), &mut clock) } == 0).then_some(!(clock >> 3))
    }
}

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
#[cfg(not(target_env = "musl"))]
pub unsafe fn clock_of_condition(condition: usize) -> libc::clockid_t {
    /// The word with the flags: Bionic's `state`, and glibc's `__wrefs`.
    const OFFSET: usize = if cfg!(target_os = "android") { 0 } else { 32 };
    const MONOTONIC: i32 = 2;
    // SAFETY: the caller's promise.
    let flags = unsafe { &*((condition + OFFSET) as *const AtomicI32) }.load(Relaxed);
    if flags & MONOTONIC != 0 { libc::CLOCK_MONOTONIC } else { libc::CLOCK_REALTIME }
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

/// Whether a shortcut leaves a lock byte for byte as libc does. It takes one that starts with `words`
/// that many `times` and releases it, beside one that libc handles.
fn agrees(inline_locks: &InlineLocks, tid: i32, mode: Mode, words: &[i32], times: usize) -> bool {
    #[repr(align(8))]
    struct Memory([AtomicI32; 16]);
    let memory =
        [(); 2].map(|()| Memory(std::array::from_fn(|at| words.get(at).copied().unwrap_or(0).into())));
    // SAFETY: that is how a static initializer leaves a lock, and no other thread sees these.
    let [ours, theirs] =
        memory.each_ref().map(|memory| unsafe { Lock::new(memory.0.as_ptr() as usize, mode) });
    let same = || memory[0].0.iter().zip(&memory[1].0).all(|(a, b)| a.load(Relaxed) == b.load(Relaxed));
    // A write lock is always released by libc.
    let release =
        || if mode == Mode::Write { ours.release() == 0 } else { ours.release_inline(inline_locks) };
    (0..times).all(|_| ours.acquire_inline(inline_locks, tid, false) && theirs.acquire() == 0 && same())
        && (0..times).all(|_| release() && theirs.release() == 0 && same())
}
