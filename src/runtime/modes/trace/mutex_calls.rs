//! The most common events by far: a free mutex is locked, or the one that was locked last is unlocked.
//! Each function is all that is left of its hook, and leaves any other case to the slow path.

use super::objects::Object;
use super::recorder::{self, Order};
use super::{Role, log_other, with_role};
use crate::format::trace::{Class, Kind, Op};
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::ops::release;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Lock, Mode};
use std::ffi::c_int;

const LOCK: Kind = Kind::new(Class::Mutex, Op::Acquire);
const UNLOCK: Kind = Kind::new(Class::Mutex, Op::Release);

/// # Safety
/// `address` holds a mutex, here and below.
#[inline(always)]
unsafe fn mutex(address: usize) -> Lock {
    // SAFETY: the caller's promise.
    unsafe { Lock::new(address, Mode::Mutex) }
}

/// As `with_role`, but without a call.
#[inline(always)]
fn with_role_inline(me: &'static Thread, body: impl FnOnce(&mut Role) -> Option<()>) -> bool {
    me.tracer.forking_in.get() == 0 && with_role(me, body).is_some()
}

#[inline(always)]
fn log_inline<const MAY_FOLLOW: bool>(me: &'static Thread, kind: Kind, lock: Lock) -> bool {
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
}

/// Also makes the real call of an unlock, so that the callers need no stack frame.
#[inline(never)]
unsafe fn log_in_full(me: &'static Thread, address: usize, kind: Kind) -> c_int {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    if !log_inline::<true>(me, kind, lock) {
        log_other(me, kind, Object::of_lock(Class::Mutex, lock), 0, Order::Exclusive);
    }
    if kind == UNLOCK { me.release(lock) } else { 0 }
}

#[inline(never)]
pub unsafe fn record_lock(me: &'static Thread, address: usize, site: usize) -> c_int {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    if recorder::has_delays() || !acquire::take_at_once(me, lock, site, Call::Blocking, true) {
        return acquire::acquire_slow(lock, site, Call::Blocking);
    }
    // SAFETY: as above.
    if log_inline::<false>(me, LOCK, lock) { 0 } else { unsafe { log_in_full(me, address, LOCK) } }
}

#[inline(never)]
pub unsafe fn record_unlock(me: &'static Thread, address: usize) -> c_int {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    if recorder::has_delays() || !me.held.pop_marked(address) {
        return release::release_slow(lock);
    }
    if log_inline::<false>(me, UNLOCK, lock) {
        me.release(lock)
    } else {
        // SAFETY: as above.
        unsafe { log_in_full(me, address, UNLOCK) }
    }
}

#[inline(always)]
fn replay(me: &'static Thread, kind: Kind, lock: Lock, act: impl FnOnce() -> bool) -> bool {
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
}

#[inline(never)]
pub unsafe fn replay_lock(me: &'static Thread, address: usize, site: usize) -> c_int {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    let is_taken = replay(me, LOCK, lock, || acquire::take_at_once(me, lock, site, Call::Blocking, true));
    if is_taken { 0 } else { acquire::acquire_slow(lock, site, Call::Blocking) }
}

#[inline(never)]
pub unsafe fn replay_unlock(me: &'static Thread, address: usize) -> c_int {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    let is_due = replay(me, UNLOCK, lock, || me.held.pop_marked(address));
    if is_due { me.release(lock) } else { release::release_slow(lock) }
}
