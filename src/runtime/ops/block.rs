//! Waiting for a lock or a thread, in a way that other threads can see.
//!
//! A thread publishes its wait, takes one look, and makes the program's own call. So it keeps its place among
//! libc's waiters. Only a thread that has seen a possible hang waits with time limits, to look again.

use super::observer::{self, JoinCall};
use super::{abandoned, deadlock};
use crate::immunity::wait_graph::Target;
use crate::immunity::wait_graph::check::{DeadlockCheck, FIRST_INTERVAL};
use crate::immunity::wait_graph::kinds::join::Join;
use crate::immunity::wait_graph::kinds::lock::LockWait;
use crate::runtime::avoid::{cancellation, yielding};
use crate::runtime::detect::precheck::{self, Precheck};
use crate::runtime::detect::retries;
use crate::runtime::history::yield_limit;
use crate::runtime::threads::joiners;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::WaitSlot;
use crate::sys::clib::{self, LockState};
use crate::sys::lock::{Call, Deadline, Lock, Mode};
use crate::sys::{futex, loader_locks, time};
use std::ffi::c_int;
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
/// Such a look can read /proc, so a wait in a constructor gets this long to end by itself.
const LOADER_INTERVAL: Duration = Duration::from_millis(200);

/// Makes the program's call. The lock is not listed yet.
#[inline(always)]
pub fn acquire(me: &'static Thread, lock: Lock, call: Call) -> c_int {
    let status = match call {
        Call::Blocking => return acquire_untimed(me, lock),
        Call::Try => lock.try_acquire(),
        Call::Timed(deadline) => acquire_timed(me, lock, deadline),
    };
    if status == call.failure() {
        retries::on_failure(me, lock.into());
    }
    status
}

#[inline(never)]
fn acquire_untimed(me: &'static Thread, lock: Lock) -> c_int {
    #[cfg(dimmunix_inject_fault)]
    crate::runtime::base::shutoff::contained(|| assert!(me.held.count() == usize::MAX, "injected fault"));
    observer::notify(|mode| mode.before_blocking(me, lock));
    let info = lock.info();
    waiting(me, LockWait::untimed(info), || {
        yielding::wake_yielding_holder(lock);
        // A writer whose wait times out lets in the readers behind it, which changes the lock's policy.
        let within = |span| unless_timed_out(lock.acquire_within(span));
        watch(me, Some(lock), info.wait_blocks_readers(), &within).unwrap_or_else(|| lock.acquire())
    })
}

/// A timed wait closes no deadlock. It is published because it can close a starvation.
#[inline(never)]
fn acquire_timed(me: &'static Thread, lock: Lock, deadline: &Deadline) -> c_int {
    me.wait.during(LockWait::timed(lock.info()), me.held.count(), || {
        yielding::wake_yielding_holder(lock);
        lock.acquire_by(*deadline)
    })
}

/// For a join without a time limit.
pub fn join(me: &'static Thread, call: JoinCall) -> c_int {
    let join_within = |span: Duration| {
        call.until(&time::after(libc::CLOCK_REALTIME, span)).unwrap_or_else(|| {
            // There is no timed join. The next look finds the thread gone.
            futex::sleep(span.min(FIRST_INTERVAL));
            libc::ETIMEDOUT
        })
    };
    joiners::counted(me, || {
        waiting(me, Join::of(call.handle(), false), || {
            abandoned::on_join(call.handle());
            if cancellation::is_held_back(call.handle()) {
                match join_within(yield_limit::or_setting(yield_limit::DEFAULT_LIMIT)) {
                    libc::ETIMEDOUT => cancellation::stop_holding_back(call.handle()),
                    status => return status,
                }
            }
            watch(me, None, false, &|span| unless_timed_out(join_within(span)))
                .unwrap_or_else(|| call.without_limit())
        })
    })
}

/// For a join that can give up. `join` makes the call.
pub fn join_briefly(me: &'static Thread, handle: usize, join: impl FnOnce() -> c_int) -> c_int {
    waiting(me, Join::of(handle, true), || {
        abandoned::on_join(handle);
        join()
    })
}

/// Runs `body` with the wait published and fenced.
#[inline(always)]
pub fn waiting(me: &'static Thread, target: Target, body: impl FnOnce() -> c_int) -> c_int {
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
        && precheck::of(me, wait, me.wait.awaited_lock(wait)) == Precheck::Cycle
    {
        futex::sleep(FIRST_INTERVAL);
        deadlock::look(&mut DeadlockCheck::default(), me, me);
    }
}

fn unless_timed_out(status: c_int) -> Option<c_int> {
    (status != libc::ETIMEDOUT).then_some(status)
}

/// Takes the one look at the thread's published wait, and more if it may be part of a hang. Between those it calls
/// `within`, which waits for a time and returns `None` if that has passed. `None` if the program's own call is still
/// to be made. `is_costly` says that each look disturbs the program.
#[inline(always)]
pub fn watch<T>(
    me: &'static Thread,
    lock: Option<Lock>,
    is_costly: bool,
    within: &dyn Fn(Duration) -> Option<T>,
) -> Option<T> {
    let early = is_suspect(me, lock).then(|| keep_looking(me, is_costly, within)).flatten();
    early.or_else(|| loader_locks::is_held_by(me.tid()).then(|| keep_looking_for_loader(me, within))?)
}

/// Whether the thread's published wait may be part of a hang. `lock` is `None` unless it is for one of libc's.
#[inline]
fn is_suspect(me: &'static Thread, lock: Option<Lock>) -> bool {
    let Some(wait) = me.wait.read() else { return false };
    for looks in 0.. {
        let state = lock.map(|lock| match lock.state() {
            LockState::Unnamed if lock.is_free_within(SPINS_BEFORE_SEARCH) => LockState::Free,
            LockState::Exclusive(Some(owner)) if owner == me.tid() && lock.notices_relock() => {
                LockState::Free
            }
            state => state,
        });
        match precheck::of(me, wait, state) {
            Precheck::Clear => break,
            Precheck::Cycle if looks < LOOKS_AT_CYCLE => pause(lock, looks),
            Precheck::Unsettled if looks < LOOKS_AT_UNSETTLED => pause(lock, looks),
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

#[cold]
fn keep_looking<T>(
    me: &'static Thread,
    is_costly: bool,
    within: &dyn Fn(Duration) -> Option<T>,
) -> Option<T> {
    let (mut check, mut interval) = (DeadlockCheck::default(), FIRST_INTERVAL);
    me.begin_polling();
    loop {
        if let Some(result) = within(interval) {
            return Some(result);
        }
        interval = deadlock::look(&mut check, me, me).then(|| check.interval(time::now(), is_costly))??;
    }
}

/// A thread that goes on to wait for the loader's lock closes the cycle without a hook, so this one has to look.
#[cold]
fn keep_looking_for_loader<T>(me: &'static Thread, within: &dyn Fn(Duration) -> Option<T>) -> Option<T> {
    me.begin_polling();
    loop {
        if let Some(result) = within(LOADER_INTERVAL) {
            return Some(result);
        }
        deadlock::look_through_loader(me).then_some(())?;
    }
}
