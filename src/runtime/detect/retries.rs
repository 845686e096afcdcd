//! Finds a cycle in which a thread keeps a lock while it repeats a try or a timed call for another.
//!
//! Such a thread is never blocked, and nobody can know that it will not give up. So the cycle is reported and its
//! signature saved once it has lasted for a while, but the program is not stopped.
//!
//! A thread that releases its first lock between tries, as `std::lock` does, is not retrying. To notice that, the
//! thread marks its top entry, so that releasing it or any below takes the slow path.

use super::process::{InferredWait, ThisProcess};
use super::report;
use crate::format::signature::{Frame, Kind};
use crate::immunity::wait_graph::capture::Capture;
use crate::immunity::wait_graph::edges::{Scope, waits_of};
use crate::immunity::wait_graph::kinds::listed_lock::ListedLockWait;
use crate::runtime::stacks::frames;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::held_list::Listed;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::{alt_stack, arch, clib, time};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

const REPORT_AFTER: Duration = Duration::from_secs(3);
/// The stack is taken earlier, so that the other threads of the cycle have theirs ready.
const STACK_AFTER: Duration = Duration::from_secs(1);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// After the first few failures, only one in this many costs a reading of the clock.
const FAILURES_PER_READING: u64 = 16;

/// A thread's failures for the lock in `Thread::retried`.
#[derive(Default)]
struct Streak {
    /// Differs for each streak of the thread.
    serial: AtomicU64,
    failures: AtomicU64,
    /// How many locks it has kept.
    held: AtomicUsize,
    /// The argument of its wait.
    argument: AtomicU64,
    next_look: Cell<Duration>,
    /// The hash of the cycle that it is in, and since when.
    cycle: Cell<Option<(u64, Duration)>>,
    /// Its stack, with the serial of the streak in which it was taken.
    stack: InternalMutex<(u64, Vec<Frame>)>,
}

impl Extension for Streak {}

/// The calling thread's try or timed call has failed.
#[inline]
pub fn on_failure(me: &'static Thread, lock: Listed) {
    if me.held.count() != 0 {
        count_failure(me, lock);
    }
}

#[inline(never)]
fn count_failure(me: &'static Thread, lock: Listed) {
    let (Some(streak), Some(top)) = (me.avoidance.get_or_create::<Streak>(), me.held.entries().next_back())
    else {
        return;
    };
    if me.retried.load(Relaxed) != lock.address
        || streak.held.load(Relaxed) != me.held.count()
        || !me.held.is_marked(&top)
    {
        streak.serial.store(streak.serial.load(Relaxed) + 1, Relaxed);
        streak.failures.store(0, Relaxed);
        streak.held.store(me.held.count(), Relaxed);
        streak
            .argument
            .store(ListedLockWait::of(lock.address, lock.primitive, lock.mode, false).argument, Relaxed);
        me.retried.store(lock.address, Relaxed);
        return me.held.mark_own(top.lock);
    }
    let failures = streak.failures.load(Relaxed) + 1;
    streak.failures.store(failures, Relaxed);
    if (failures < 8 * FAILURES_PER_READING || failures.is_multiple_of(FAILURES_PER_READING))
        && time::now() >= streak.next_look.get()
    {
        streak.next_look.set(time::now() + LOOK_INTERVAL);
        clib::without_cancellation(|| guard(me, |guarded| look(guarded, streak)));
    }
}

/// The calling thread has released its entry at `position` on the slow path.
#[inline]
pub fn on_release(me: &Thread, position: usize) {
    if me.retried.load(Relaxed) != 0
        && me.avoidance.get::<Streak>().is_some_and(|streak| position < streak.held.load(Relaxed))
    {
        me.retried.store(0, Relaxed);
    }
}

/// A thread's streak as a wait. One that has got its lock since, or is blocked elsewhere, has none.
fn as_wait(thread: &'static Thread) -> Option<(InferredWait, &'static Streak)> {
    let (lock, streak) =
        (Some(thread.retried.load(Relaxed)).filter(|&lock| lock != 0)?, thread.avoidance.get::<Streak>()?);
    let is_elsewhere = thread.current_wait().is_some_and(|wait| !wait.target.can_give_up());
    let target = ListedLockWait::with_argument(lock, streak.argument.load(Relaxed));
    let mut inferred = InferredWait::new(thread, target, streak.serial.load(Relaxed));
    inferred.wait.held = streak.held.load(Relaxed);
    (!is_elsewhere && thread.held.find(lock).is_none()).then_some((inferred, streak))
}

fn look(guarded: &Guarded, own: &Streak) {
    let (me, now) = (guarded.me, time::now());
    let (mut waits, streaks): (Vec<_>, Vec<_>) = registry::live().filter_map(as_wait).unzip();
    let Some(cycle) = ThisProcess::with_inferred(guarded, &waits).graph(Scope::Certain).path(me, me) else {
        return own.cycle.set(None);
    };
    let hash = cycle.iter().fold(0, |hash, edge| mix(mix(hash, edge.waiter.id() as u64), edge.wait.serial));
    let since = own.cycle.get().filter(|&(before, _)| before == hash).map_or(now, |(_, since)| since);
    own.cycle.set(Some((hash, since)));
    if now - since < STACK_AFTER
        || cycle.iter().any(|edge| edge.waiter.reported.load(Relaxed) == edge.wait.serial)
        || registry::is_fork_unnoticed()
    {
        return;
    }
    let registers = arch::registers();
    alt_stack::run(|| {
        if let Some(mut stack) =
            own.stack.lock(LOOK_INTERVAL).filter(|stack| stack.0 != own.serial.load(Relaxed))
        {
            *stack = (own.serial.load(Relaxed), frames::own_inner_stack(guarded, registers));
        }
        // A thread that has stopped trying never takes its stack.
        for (wait, streak) in waits
            .iter_mut()
            .zip(&streaks)
            .filter(|(wait, _)| cycle.iter().any(|edge| edge.waiter == wait.thread))
        {
            let stack =
                streak.stack.lock(LOOK_INTERVAL).filter(|stack| stack.0 == streak.serial.load(Relaxed))?;
            wait.stack = stack.1.clone();
        }
        (now - since >= REPORT_AFTER).then(|| {
            let process = ThisProcess::with_inferred(guarded, &waits);
            report::suspected_cycle(guarded, &waits_of(&cycle), || {
                let mut capture = Capture::of_cycle(&process, &cycle, true);
                capture.amend(|signature| {
                    signature.kind = if signature.kind == Kind::Cycle { Kind::Retry } else { signature.kind }
                });
                capture
            })
        })
    });
}
