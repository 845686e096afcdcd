//! Threads that were already blocked when the owner of their lock exited.
//!
//! They sleep in libc's own call and cannot look for themselves. So the exiting thread looks for them, for as long
//! as nobody wants to join it. After that, each thread that blocks or exits checks whether it was the last one
//! that could have released the lock. That costs one load in a process that has no such waiter.

use super::deadlock;
use crate::immunity::wait_graph::check::{DeadlockCheck, SUSPECT_AFTER};
use crate::immunity::wait_graph::kinds::join::Join;
use crate::immunity::wait_graph::{Property, Wait};
use crate::runtime::detect::check;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::WaitSlot;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::{futex, time};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

/// Time for a thread that has been woken to show it.
const SETTLING: Duration = Duration::from_millis(1);
const LOOKS: u32 = 3;
/// In a program that works, all threads can seem blocked again and again. That is paid for this often.
const MAX_FALSE_ALARMS: u32 = 100;

/// One such waiter, and since when, in milliseconds. One is enough to notice that all threads are blocked.
static WAITER: AtomicRef<Thread> = AtomicRef::none();
static SINCE: AtomicU64 = AtomicU64::new(0);
/// The look that reports it as a suspicion has been taken.
static IS_OVERDUE: AtomicBool = AtomicBool::new(false);
static FALSE_ALARMS: AtomicU32 = AtomicU32::new(0);
/// The exiting thread that is looking after it.
static LINGERING: AtomicRef<Thread> = AtomicRef::none();

fn waiter() -> Option<&'static Thread> {
    WAITER.get().filter(|waiter| waiter.awaits_abandoned_lock())
}

/// `me` is exiting with locks, and its record says so.
pub fn on_exit(me: &'static Thread) {
    WaitSlot::fence();
    let mut first = None;
    for (thread, wait) in registry::live().filter_map(|thread| Some((thread, thread.wait.read()?))) {
        let needs_mine =
            wait.target.lock().is_some_and(|lock| !lock.is_robust && me.held.find(lock.address).is_some());
        if needs_mine && !wait.target.can_give_up() {
            thread.abandoned.store(wait.serial, Relaxed);
            first = first.or(Some(thread));
        }
    }
    let Some(first) = first.filter(|_| waiter().is_none()) else { return };
    SINCE.store(time::now().as_millis() as u64, Relaxed);
    IS_OVERDUE.store(false, Relaxed);
    FALSE_ALARMS.store(0, Relaxed);
    WAITER.set(Some(first));
    if LINGERING.get_or_set(me) == me {
        linger(me, first);
        LINGERING.set(None);
    }
}

/// Delays the end of `me` until there is a verdict on `waiter`, or another thread needs that end.
fn linger(me: &'static Thread, waiter: &'static Thread) {
    let needs_my_end = |Wait { target, .. }| {
        Join::handle(target) == Some(me.handle())
            || target.lock().is_some_and(|lock| lock.is_robust && me.held.find(lock.address).is_some())
    };
    let is_needed = || {
        LINGERING.get().is_none()
            || registry::live().filter_map(|thread| thread.wait.read()).any(needs_my_end)
    };
    let mut check = DeadlockCheck::default();
    // Either this thread sees a join, or the joiner sees that it lingers.
    WaitSlot::fence();
    while let Some(interval) =
        check.interval(time::now(), false).filter(|_| !check.is_overdue() && !is_needed())
    {
        me.parker.park(interval);
        if !deadlock::look(&mut check, me, waiter) {
            return;
        }
    }
}

/// The caller has published a join, and made the fence.
#[inline]
pub fn on_join(handle: usize) {
    if let Some(thread) = LINGERING.get().filter(|thread| thread.handle() == handle) {
        LINGERING.set(None);
        thread.parker.unpark();
    }
}

/// `me` has published a wait, or is exiting.
#[inline]
pub fn review(me: &'static Thread) {
    if WAITER.get().is_some() {
        look_briefly(me);
    }
}

/// Whether no thread is running or has a time limit, if `me` now blocks or exits.
fn is_last_to_run(me: &Thread) -> bool {
    // A condition waiter still holds its mutex here, so the threads that wait for that are about to go on.
    let released = me.wait.read().and_then(|wait| wait.target.released_lock());
    WaitSlot::fence();
    registry::live().all(|thread| {
        thread.wait.read().is_some_and(|Wait { target, .. }| {
            let is_timed = target.can_give_up() || target.is(Property::Timed);
            !is_timed && (thread == me || released.is_none() || target.lock() != released)
        })
    })
}

#[cold]
fn look_briefly(me: &'static Thread) {
    let Some(waiter) = waiter().filter(|_| LINGERING.get().is_none()) else { return };
    let since = Duration::from_millis(SINCE.load(Relaxed));
    let is_overdue = time::now() >= since + SUSPECT_AFTER && !IS_OVERDUE.swap(true, Relaxed);
    if is_overdue || FALSE_ALARMS.load(Relaxed) < MAX_FALSE_ALARMS && is_last_to_run(me) {
        FALSE_ALARMS.fetch_add(1, Relaxed);
        let mut check = check::resumed(waiter, since);
        for _ in 0..LOOKS {
            if !deadlock::look(&mut check, me, waiter) || !is_last_to_run(me) {
                break;
            }
            futex::sleep(SETTLING);
        }
    }
}

/// The child has neither thread.
pub fn after_fork() {
    WAITER.set(None);
    LINGERING.set(None);
}
