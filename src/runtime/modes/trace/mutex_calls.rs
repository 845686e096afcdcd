//! The most common events by far: a free mutex is locked, or the one that was locked last is unlocked.
//!
//! If the mutex is a usual one and the event has the shortest form, recording makes no call and needs no stack frame.
//! Other events of a free mutex go to `log_in_full`, and any other case goes to `calls`.

use super::calls;
use super::objects::Object;
use super::recorder::{Order, Recorder};
use super::tracer::{Role, log_other, with_role_inline};
use crate::format::trace::{Class, Kind, Op};
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::Release;
use crate::runtime::threads::held_list::Origin;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, MutexLock};
use std::ffi::c_int;
use std::hint::cold_path;

const LOCK: Kind = Kind::new(Class::Mutex, Op::Acquire);
const UNLOCK: Kind = Kind::new(Class::Mutex, Op::Release);

/// False if `log` has not logged the event.
#[inline(always)]
fn log_inline(me: &Thread, log: impl FnOnce(&mut Recorder) -> Option<()>) -> bool {
    with_role_inline(
        me,
        #[inline(always)]
        |role| if let Role::Recording(recorder) = role { log(recorder) } else { None },
    )
    .is_some()
}

#[inline(always)]
fn log_short(me: &Thread, mutex: MutexLock, kind: Kind) -> bool {
    log_inline(
        me,
        #[inline(always)]
        |recorder| recorder.log_short(kind, mutex),
    )
}

/// Also makes the real call of an unlock, so that the callers can jump here.
#[inline(never)]
fn log_in_full(me: &'static Thread, mutex: MutexLock, kind: Kind) -> c_int {
    let lock = mutex.lock();
    if !log_inline(
        me,
        #[inline(always)]
        |recorder| recorder.log_held(kind, lock),
    ) {
        cold_path();
        log_other(me, kind, Object::of_lock(Class::Mutex, lock), 0, Order::Exclusive);
    }
    if kind == UNLOCK { me.release(lock) } else { 0 }
}

#[inline(never)]
fn record_any_lock(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    if acquire::fast_for_mode(me, mutex.lock(), site, Call::Blocking, true) {
        return log_in_full(me, mutex, LOCK);
    }
    calls::record_acquire(me, mutex.lock(), site, Call::Blocking)
}

/// For a recording without delays, like the next function.
#[inline(always)]
pub fn record_lock(me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
    let lock = mutex.lock();
    if let Some(position) = me.held.next_inline_position()
        && !acquire::may_match(site)
        && me.is_usual(lock)
        && me.acquire_usual(lock)
    {
        me.held.push_at(position, lock, Origin::Site(site));
        me.held.mark_at(position, lock);
        if log_short(me, mutex, LOCK) {
            return 0;
        }
        cold_path();
        return log_in_full(me, mutex, LOCK);
    }
    cold_path();
    record_any_lock(me, mutex, site)
}

#[inline(always)]
pub fn record_unlock(me: &'static Thread, mutex: MutexLock, release: Release) -> c_int {
    let lock = mutex.lock();
    if !me.held.pop_marked(lock.address()) {
        cold_path();
        return release(me, lock);
    }
    if !me.is_usual(lock) || !log_short(me, mutex, UNLOCK) {
        cold_path();
        return log_in_full(me, mutex, UNLOCK);
    }
    if me.release_usual(lock) {
        return 0;
    }
    cold_path();
    lock.release()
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
