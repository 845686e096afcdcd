//! The most common events by far: a free mutex is locked, or the one that was locked last is unlocked.
//!
//! These functions make no call in that case, and so need no stack frame. Any other case goes to `calls`.

use super::calls;
use super::objects::Object;
use super::recorder::{self, Order};
use super::tracer::{Role, log_other, with_role_inline};
use crate::format::trace::{Class, Kind, Op};
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::Release;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, MutexLock};
use std::ffi::c_int;

const LOCK: Kind = Kind::new(Class::Mutex, Op::Acquire);
const UNLOCK: Kind = Kind::new(Class::Mutex, Op::Release);

#[inline(always)]
fn log_inline<const MAY_FOLLOW: bool>(me: &Thread, kind: Kind, lock: Lock) -> bool {
    with_role_inline(
        me,
        #[inline(always)]
        |role| {
            if let Role::Recording(recorder) = role {
                recorder.log_held::<MAY_FOLLOW>(kind, lock)
            } else {
                None
            }
        },
    )
    .or_else(|| {
        std::hint::cold_path();
        None
    })
    .is_some()
}

/// Also makes the real call of an unlock, so that the callers can jump here.
#[inline(never)]
fn log_in_full(me: &'static Thread, mutex: MutexLock, kind: Kind) -> c_int {
    let lock = mutex.lock();
    if !log_inline::<true>(me, kind, lock) {
        log_other(me, kind, Object::of_lock(Class::Mutex, lock), 0, Order::Exclusive);
    }
    if kind == UNLOCK { me.release(lock) } else { 0 }
}

#[inline(never)]
fn record_lock_slow(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    calls::record_acquire(me, mutex.lock(), site, Call::Blocking)
}

#[inline(always)]
pub fn record_lock(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    if recorder::has_delays() || !acquire::fast_for_mode(me, mutex.lock(), site, Call::Blocking, true) {
        std::hint::cold_path();
        return record_lock_slow(me, mutex, site);
    }
    if log_inline::<false>(me, LOCK, mutex.lock()) { 0 } else { log_in_full(me, mutex, LOCK) }
}

#[inline(always)]
pub fn record_unlock(me: &'static Thread, mutex: MutexLock, release: Release) -> c_int {
    let lock = mutex.lock();
    if recorder::has_delays() || !me.held.pop_marked(lock.address()) {
        std::hint::cold_path();
        return release(me, lock);
    }
    if log_inline::<false>(me, UNLOCK, lock) { me.release(lock) } else { log_in_full(me, mutex, UNLOCK) }
}

/// Does `act` and completes the event, if that is the thread's next and needs no wait.
#[inline(always)]
fn replay(me: &Thread, kind: Kind, lock: Lock, act: impl FnOnce() -> bool) -> bool {
    with_role_inline(
        me,
        #[inline(always)]
        |role| {
            let Role::Replaying(player) = role else { return None };
            (player.is_due(kind, lock) && act()).then(
                #[inline(always)]
                || player.complete(),
            )
        },
    )
    .is_some()
}

#[inline(always)]
pub fn replay_lock(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    let lock = mutex.lock();
    let is_taken = replay(me, LOCK, lock, || acquire::fast_for_mode(me, lock, site, Call::Blocking, true));
    if is_taken { 0 } else { calls::replay_acquire(me, lock, site, Call::Blocking) }
}

#[inline(always)]
pub fn replay_unlock(me: &'static Thread, mutex: MutexLock, release: Release) -> c_int {
    let lock = mutex.lock();
    if replay(me, UNLOCK, lock, || me.held.pop_marked(lock.address())) {
        me.release(lock)
    } else {
        release(me, lock)
    }
}
