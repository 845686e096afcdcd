//! Lock and unlock calls.
//!
//! Each comes in two halves. The first is the fast path, and is inlined into the hook. The hook passes the second
//! half as `rest`, in a function of its own with the hook's signature. That is then reached by a jump, so the hook
//! needs no stack frame.

use super::{registration, start};
use crate::runtime::avoid::retry;
use crate::runtime::base::{filter, shutoff};
use crate::runtime::ops::{acquire, observer, release};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, MutexLock, is_acquired};
use std::ffi::c_int;

/// `rest` must do what [`acquire_rest`] does.
#[inline(always)]
pub fn acquire_fast(lock: Lock, site: usize, call: Call, rest: impl FnOnce() -> c_int) -> c_int {
    match Thread::current() {
        Some(me) if acquire::fast(me, lock, site, call) => 0,
        _ => rest(),
    }
}

#[inline(always)]
pub fn acquire_rest(lock: Lock, site: usize, call: Call) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if retry::is_expected(me) => acquire_after_failure(me, lock, site, call),
        Some(me) if filter::is_clear(site) => acquire::tracked(me, lock, site, call),
        Some(me)
            if let (Call::Blocking, Some(mutex)) = (call, MutexLock::of(lock))
                && let Some(mode) = observer::current()
                && !shutoff::is_off() =>
        {
            mode.lock_mutex(me, mutex, site)
        }
        _ => acquire_slow(lock, site, call),
    }
}

#[inline(never)]
fn acquire_slow(lock: Lock, site: usize, call: Call) -> c_int {
    let Some(me) = start::me() else { return call.forward(lock) };
    match observer::current() {
        Some(mode) => mode.acquire(me, lock, site, call),
        None => acquire::with_immunity(me, lock, site, call),
    }
}

#[cold]
fn acquire_after_failure(me: &Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let status = acquire_slow(lock, site, call);
    retry::after_call(me, lock.address(), is_acquired(status));
    status
}

/// `rest` must do what [`release_rest`] does.
#[inline(always)]
pub fn release_fast(lock: Lock, rest: impl FnOnce() -> c_int) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if me.held.pop(lock.address()) => me.release(lock),
        _ => rest(),
    }
}

/// The record of a thread that releases a lock. Even when the library is off, it takes its entries off its list.
#[inline(always)]
fn releasing_thread() -> Option<&'static Thread> {
    Thread::current().or_else(registration::me)
}

#[inline(always)]
pub fn release_rest(lock: Lock) -> c_int {
    let Some(me) = releasing_thread() else { return lock.release() };
    let by_mode = MutexLock::of(lock).and_then(|mutex| observer::current()?.unlock_mutex(me, mutex));
    by_mode.unwrap_or_else(|| release::release(me, lock))
}

/// The program is about to initialize a lock.
pub fn before_init(address: usize) {
    releasing_thread().inspect(|me| release::forget(me, address));
}
