//! Waiting for a lock. The thread waits in slices, and looks for a deadlock between them.

use super::thread::Thread;
use super::vigil::{FIRST_SLICE, Vigil};
use super::wait::Target;
use super::{registry, starve};
use crate::sys::clib::Holding;
use crate::sys::lock::{Deadline, Lock};
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A writer whose wait times out lets in the readers behind it. That would change the lock's policy,
/// and hide a deadlock, so such a writer looks once before it waits and then only rarely.
const WRITER_SLICE: Duration = Duration::from_secs(5);

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock) -> c_int {
    if super::modes::is_tracing() {
        super::trace::calls::blocking(me, lock);
    }
    me.wait.during(Target::Lock(lock), me.held.count(), || {
        alert_yielding_holder(lock);
        let mut vigil = Vigil::default();
        let mut shortest = Duration::ZERO;
        if lock.wait_blocks_readers() {
            shortest = WRITER_SLICE;
            if me.held.count() != 0 && vigil.look(me, me).is_none() {
                return lock.acquire();
            }
        }
        let mut slice = Some(FIRST_SLICE);
        while let Some(span) = slice {
            match lock.acquire_within(span.max(shortest)) {
                libc::ETIMEDOUT => slice = vigil.look(me, me),
                status => return status,
            }
            shortest = shortest.saturating_mul(2);
        }
        lock.acquire()
    })
}

/// A timed wait closes no deadlock. It is published because it can close a starvation.
#[inline(never)]
pub fn acquire_by(me: &'static Thread, lock: Lock, deadline: &Deadline) -> c_int {
    me.wait.during(Target::TimedLock(lock), me.held.count(), || {
        alert_yielding_holder(lock);
        lock.acquire_by(*deadline)
    })
}

/// If the holder is yielding, this wait may have closed a starvation. It would see that at its next
/// check, but should not make us wait so long.
#[inline]
fn alert_yielding_holder(lock: Lock) {
    let listed = |thread: &Thread| thread.held.find_recent(lock.address());
    if starve::any_in_the_way()
        && let Some(holder) = match lock.holding() {
            Holding::Exclusive(Some(tid)) => registry::owner(tid, listed).map(|(holder, _)| holder),
            Holding::Unnamed => {
                registry::live().find(|thread| thread.in_the_way.load(Relaxed) && listed(thread).is_some())
            }
            _ => None,
        }
        && holder.in_the_way.load(Relaxed)
    {
        holder.parker.unpark();
    }
}
