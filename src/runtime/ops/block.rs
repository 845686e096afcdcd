//! Waiting for a lock or a thread.
//!
//! A thread publishes its wait, takes one look, and makes the program's own call. So it keeps its place among
//! libc's waiters. Only a thread that has seen a possible hang waits with time limits, to look again.

use super::abandoned;
use crate::runtime::avoid::yielding;
use crate::runtime::detect::check::{DeadlockCheck, FIRST_INTERVAL};
use crate::runtime::detect::outlook::{self, Outlook};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::{Target, WaitSlot};
use crate::sys::clib::{self, LockState};
use crate::sys::lock::{Deadline, Lock, Mode};
use crate::sys::{futex, real, time};
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A thread that has got its lock shows as waiting for a moment longer, so a cycle must last for some looks.
const LOOKS_AT_CYCLE: u32 = 8;
/// A holder that no list has is usually just not running. It gets about 200 ms.
const LOOKS_AT_UNSETTLED: u32 = 200;
const LOOKS_WITHOUT_PAUSE: u32 = 3;
const PAUSES: std::ops::Range<Duration> = Duration::from_micros(20)..Duration::from_millis(1);
/// A lock that names no owner costs a search of the records, so it is worth seeing whether it is released at once.
const SPINS_BEFORE_SEARCH: u32 = 20;
const SPINS_FOR_PAUSE: u32 = 20_000;

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock) -> c_int {
    #[cfg(dimmunix_inject_fault)]
    crate::runtime::threads::guard::contained(|| assert!(me.held.count() == usize::MAX, "injected fault"));
    if crate::runtime::entry::modes::is_tracing() && lock.looks_unavailable() {
        crate::runtime::modes::trace::calls::blocking(me, lock);
    }
    let info = lock.info();
    waiting(me, Target::Lock(info), || {
        alert_yielding_holder(lock);
        // A writer whose wait times out lets in the readers behind it, which changes the lock's policy.
        let early = is_suspect(me, Some(lock))
            .then(|| keep_looking(me, info.wait_blocks_readers(), |span| lock.acquire_within(span)));
        early.flatten().unwrap_or_else(|| lock.acquire())
    })
}

/// A timed wait closes no deadlock. It is published because it can close a starvation.
#[inline(never)]
pub fn acquire_by(me: &'static Thread, lock: Lock, deadline: &Deadline) -> c_int {
    me.wait.during(Target::TimedLock(lock.info()), me.held.count(), || {
        alert_yielding_holder(lock);
        lock.acquire_by(*deadline)
    })
}

/// # Safety
/// As for `pthread_join`.
pub unsafe fn join(me: &'static Thread, handle: libc::pthread_t, result: *mut usize) -> c_int {
    let join_within = |span: Duration| match real::TIMED_JOIN.optional() {
        // SAFETY: the caller's promise.
        Some(timed_join) => unsafe { timed_join(handle, result, &time::after(libc::CLOCK_REALTIME, span)) },
        // Bionic has no timed join. The next look finds the thread gone.
        None => {
            futex::sleep(span.min(FIRST_INTERVAL));
            libc::ETIMEDOUT
        }
    };
    outlook::as_joiner(me, || {
        waiting(me, Target::Join { handle: handle as usize, timed: false }, || {
            abandoned::on_join(handle as usize);
            let early = is_suspect(me, None).then(|| keep_looking(me, false, join_within));
            // SAFETY: the caller's promise.
            early.flatten().unwrap_or_else(|| unsafe { real::JOIN.get()(handle, result) })
        })
    })
}

/// For a join that can give up. `join` makes the call.
pub fn join_briefly(me: &'static Thread, handle: usize, join: impl FnOnce() -> c_int) -> c_int {
    waiting(me, Target::Join { handle, timed: true }, || {
        abandoned::on_join(handle);
        join()
    })
}

/// Runs `body` with the wait published and fenced.
#[inline(always)]
fn waiting(me: &'static Thread, target: Target, body: impl FnOnce() -> c_int) -> c_int {
    let status = me.wait.during(target, me.held.count(), || {
        WaitSlot::fence();
        body()
    });
    if me.wait.is_waiting() {
        resume_interrupted_wait(me);
    }
    status
}

/// This is a signal handler, whose wait has hidden another. A cycle could have closed unseen meanwhile.
#[cold]
fn resume_interrupted_wait(me: &'static Thread) {
    WaitSlot::fence();
    if let Some(wait) = me.wait.read().filter(|wait| !wait.target.can_give_up())
        && outlook::of(me, wait, me.wait.holding(wait)) == Outlook::Cycle
    {
        futex::sleep(FIRST_INTERVAL);
        DeadlockCheck::default().look(me, me);
    }
}

/// `lock` is `None` for a join.
#[inline]
fn is_suspect(me: &'static Thread, lock: Option<Lock>) -> bool {
    let Some(wait) = me.wait.read() else { return false };
    for looks in 0.. {
        let holding = lock.map(|lock| match lock.state() {
            LockState::Unnamed if lock.is_free_within(SPINS_BEFORE_SEARCH) => LockState::Free,
            LockState::Exclusive(Some(owner)) if owner == me.tid() && lock.notices_relock() => {
                LockState::Free
            }
            holding => holding,
        });
        match outlook::of(me, wait, holding) {
            Outlook::Clear => break,
            Outlook::Cycle if looks < LOOKS_AT_CYCLE => pause(lock, looks),
            Outlook::Unsettled if looks < LOOKS_AT_UNSETTLED => pause(lock, looks),
            _ => return true,
        }
    }
    abandoned::review(me);
    false
}

#[cold]
fn pause(lock: Option<Lock>, looks: u32) {
    let Some(pauses) = looks.checked_sub(LOOKS_WITHOUT_PAUSE) else { return };
    match lock {
        Some(lock) if lock.mode == Mode::Spin && !clib::TRAITS.spin_locks_sleep => {
            _ = lock.is_free_within(SPINS_FOR_PAUSE)
        }
        _ => futex::sleep((PAUSES.start * (1 << pauses.min(8))).min(PAUSES.end)),
    }
}

/// Waits with `wait_for`, and looks in between. `None` if the program's own call is still to be made.
#[cold]
fn keep_looking(me: &'static Thread, is_costly: bool, wait_for: impl Fn(Duration) -> c_int) -> Option<c_int> {
    let (mut check, mut interval) = (DeadlockCheck::default(), FIRST_INTERVAL);
    loop {
        match wait_for(interval) {
            libc::ETIMEDOUT => {}
            status => return Some(status),
        }
        let finding = check.look(me, me);
        interval = check.interval(finding, is_costly)?;
    }
}

/// If the holder is yielding, this wait may have closed a starvation. It would see that at its next
/// check, but should not make us wait so long.
#[inline]
fn alert_yielding_holder(lock: Lock) {
    let listed = |thread: &Thread| thread.held.find_recent(lock.address());
    if yielding::any_in_the_way()
        && let Some(holder) = match lock.state() {
            LockState::Exclusive(Some(tid)) => registry::owner(tid, listed).map(|(holder, _)| holder),
            LockState::Unnamed => {
                registry::live().find(|thread| thread.in_the_way.load(Relaxed) && listed(thread).is_some())
            }
            _ => None,
        }
        && holder.in_the_way.load(Relaxed)
    {
        holder.parker.unpark();
    }
}
