//! The most common events by far: a free mutex that the thread has used lately is locked or unlocked.
//! Each function does nothing and returns false unless that is the case, and `calls` then does the rest.

use super::objects::Object;
use super::recorder::{self, Order};
use super::{Part, log_other, with_part};
use crate::format::trace::{Class, Kind, Op};
use crate::runtime::acquire;
use crate::runtime::thread::Thread;
use crate::sys::lock::{Lock, Mode};

const LOCK: Kind = Kind::new(Class::Mutex, Op::Acquire);
const UNLOCK: Kind = Kind::new(Class::Mutex, Op::Release);

/// # Safety
/// `address` holds a mutex, here and below.
#[inline(always)]
unsafe fn mutex(address: usize) -> Lock {
    // SAFETY: the caller's promise.
    unsafe { Lock::new(address, Mode::Mutex) }
}

#[inline(always)]
fn log(me: &'static Thread, kind: Kind, lock: Lock) {
    #[inline(never)]
    fn in_full(me: &'static Thread, kind: Kind, lock: Lock) {
        log_other(me, kind, Object::of_lock(Class::Mutex, lock), 0, Order::Exclusive);
    }
    let again = with_part(
        me,
        #[inline(always)]
        |part| if let Part::Recording(recorder) = part { recorder.log_again(kind, lock) } else { None },
    );
    if again.is_none() {
        in_full(me, kind, lock);
    }
}

#[inline(never)]
pub unsafe fn record_lock(me: &'static Thread, address: usize, site: usize) -> bool {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    let is_taken = !recorder::has_delays() && acquire::take_at_once(me, lock, site, true);
    if is_taken {
        log(me, LOCK, lock);
    }
    is_taken
}

/// True if all but the real unlock is done.
#[inline(never)]
pub unsafe fn record_unlock(me: &'static Thread, address: usize) -> bool {
    let is_top = !recorder::has_delays() && me.held.pop_marked(address);
    if is_top {
        // SAFETY: the caller's promise.
        log(me, UNLOCK, unsafe { mutex(address) });
    }
    is_top
}

#[inline(always)]
fn replay(me: &'static Thread, kind: Kind, lock: Lock, act: impl FnOnce() -> bool) -> bool {
    with_part(
        me,
        #[inline(always)]
        |part| {
            let Part::Replaying(player) = part else { return None };
            (player.is_due(kind, lock) && act()).then(
                #[inline(always)]
                || player.complete(),
            )
        },
    )
    .is_some()
}

#[inline(never)]
pub unsafe fn replay_lock(me: &'static Thread, address: usize, site: usize) -> bool {
    // SAFETY: the caller's promise.
    let lock = unsafe { mutex(address) };
    replay(me, LOCK, lock, || acquire::take_at_once(me, lock, site, true))
}

#[inline(never)]
pub unsafe fn replay_unlock(me: &'static Thread, address: usize) -> bool {
    // SAFETY: the caller's promise.
    replay(me, UNLOCK, unsafe { mutex(address) }, || me.held.pop_marked(address))
}
