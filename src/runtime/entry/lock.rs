//! The lock and unlock calls that the fast path has left.
//!
//! Each hook has its own copy of the first step, which only chooses where to jump.

use super::{registration, start};
use crate::runtime::avoid::retry;
use crate::runtime::base::{filter, shutoff};
use crate::runtime::ops::{acquire, observer, release, uncontended};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, MutexLock, is_acquired};
use std::ffi::c_int;

#[inline(always)]
pub fn acquire_rest(lock: Lock, site: usize, call: Call) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if !me.may_retry.get() => acquire_with_record(me, lock, site, call),
        _ => acquire_rare(lock, site, call),
    }
}

#[inline(always)]
fn acquire_with_record(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    match (call, MutexLock::of(lock), observer::current()) {
        (Call::Blocking, Some(_), Some(_)) if shutoff::is_off() => forward(lock, call),
        (Call::Blocking, Some(mutex), Some(mode)) => mode.lock_mutex(me, mutex, site),
        _ if filter::is_clear(site) => acquire_tracked(me, lock, site, call),
        (Call::Blocking, Some(mutex), None) => lock_mutex_at_signature(me, mutex, site),
        (Call::Blocking, None, None) => acquire_at_signature(me, lock, site),
        _ => acquire_slow(lock, site, call),
    }
}

/// The thread has no record yet, or may be about to repeat a call that has failed.
#[cold]
#[inline(never)]
fn acquire_rare(lock: Lock, site: usize, call: Call) -> c_int {
    match Thread::current() {
        None => acquire_slow(lock, site, call),
        Some(me) if retry::is_expected(me) => acquire_after_failure(me, lock, site, call),
        Some(me) => acquire_with_record(me, lock, site, call),
    }
}

#[cold]
#[inline(never)]
fn forward(lock: Lock, call: Call) -> c_int {
    call.forward(lock)
}

#[inline(never)]
fn acquire_tracked(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    acquire::tracked(me, lock, site, call)
}

/// A copy of the next function that need not test the kind of lock.
#[inline(never)]
fn lock_mutex_at_signature(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    let lock = mutex.lock();
    uncontended::acquire(me, lock, site).unwrap_or_else(|| acquire_slow(lock, site, Call::Blocking))
}

#[inline(never)]
fn acquire_at_signature(me: &'static Thread, lock: Lock, site: usize) -> c_int {
    uncontended::acquire(me, lock, site).unwrap_or_else(|| acquire_slow(lock, site, Call::Blocking))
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
#[inline(never)]
fn acquire_after_failure(me: &Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let status = acquire_slow(lock, site, call);
    retry::after_call(me, lock.address(), is_acquired(status));
    status
}

/// The record of a thread that releases a lock. Even when the library is off, it takes its entries off its list.
#[inline(always)]
fn releasing_thread() -> Option<&'static Thread> {
    Thread::current().or_else(registration::me)
}

#[inline(always)]
pub fn release_rest(lock: Lock) -> c_int {
    match (Thread::current(), MutexLock::of(lock), observer::current()) {
        (Some(me), Some(mutex), Some(mode)) => mode.unlock_mutex(me, mutex, release::release),
        (Some(me), Some(mutex), None) => unlock_mutex_at_signature(me, mutex),
        (Some(me), None, None) => release_at_signature(me, lock),
        _ => release_slow(lock),
    }
}

#[inline(never)]
fn unlock_mutex_at_signature(me: &'static Thread, mutex: MutexLock) -> c_int {
    uncontended::release(me, mutex.lock()).unwrap_or_else(|| release::release(me, mutex.lock()))
}

#[inline(never)]
fn release_at_signature(me: &'static Thread, lock: Lock) -> c_int {
    uncontended::release(me, lock).unwrap_or_else(|| release::release(me, lock))
}

#[inline(never)]
fn release_slow(lock: Lock) -> c_int {
    releasing_thread().map_or_else(|| lock.release(), |me| release::release(me, lock))
}

/// The program is about to initialize a lock.
pub fn before_init(address: usize) {
    releasing_thread().inspect(|me| release::forget(me, address));
}
