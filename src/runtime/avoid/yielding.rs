//! How a thread waits for a signature's slots, and when it stops waiting.
//!
//! Every yield ends. One that closes a cycle of waits is a starvation: it ends at once, and the cycle is saved as a
//! signature to avoid. Any other ends when the slots are free, or at a time limit; see `stall`.

use super::{cost, stall};
use crate::immunity::protocol::Next;
use crate::immunity::wait_graph::capture::Capture;
use crate::immunity::wait_graph::edges::Scope;
use crate::immunity::wait_graph::kinds::signature_yield::SignatureYield;
use crate::runtime::detect::java;
use crate::runtime::detect::java_threads::JavaThreads;
use crate::runtime::detect::process::{Edge, ThisProcess};
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::history::{counts, file, table};
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard, guard_on_alt_stack};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
use crate::sys::lock::Lock;
use crate::sys::time;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, fence};
use std::time::Duration;

pub const FIRST_WINDOW: Duration = Duration::from_millis(10);
const LONGEST_SLICE: Duration = Duration::from_millis(200);
/// Together, all yielding threads make about one timed check in this span.
const CHECK_SPACING: Duration = Duration::from_millis(1);
const LONGEST_CROWDED_SLICE: Duration = Duration::from_secs(1);
/// Most critical sections end sooner than a sleeping thread wakes. Where many threads yield, the ones
/// in the way are probably not running.
const SPIN: Duration = Duration::from_micros(25);
const MAX_SPINNERS: u32 = 2;

/// How many threads sleep in a yield, and how many of those hold locks.
static YIELDING: AtomicU32 = AtomicU32::new(0);
static YIELDING_WITH_LOCKS: AtomicUsize = AtomicUsize::new(0);

pub fn after_fork() {
    YIELDING.store(0, Relaxed);
}

/// Whether a thread that has waited this long keeps later ones out. Such a reservation can itself keep out the
/// thread that the others wait for. So it comes and goes, in windows that double until one is long enough.
pub fn should_reserve(waited: Duration) -> bool {
    (waited.as_micros() / FIRST_WINDOW.as_micros()).checked_ilog2().is_some_and(|window| window % 2 == 0)
}

/// The calling thread has published a wait for `lock`. If its holder is yielding, that may have closed a
/// starvation. The holder would see it at its next check, but should not make the caller wait so long.
#[inline]
pub fn wake_yielding_holder(lock: Lock) {
    let listed = |thread: &Thread| thread.held.find_recent(lock.address());
    let yields = |thread: &&Thread| thread.yields_with_locks.load(Relaxed);
    let holder = || match lock.state() {
        LockState::Exclusive(Some(tid)) => {
            registry::owner(tid, listed).map(|(holder, _)| holder).filter(yields)
        }
        LockState::Unnamed => registry::live().filter(yields).find(|thread| listed(thread).is_some()),
        _ => None,
    };
    if YIELDING_WITH_LOCKS.load(Relaxed) != 0 {
        holder().inspect(|holder| holder.parker.unpark());
    }
}

/// One thread's yield for one signature.
#[derive(Clone, Copy)]
pub struct YieldState {
    signature: &'static ActiveSignature,
    started: Duration,
    next_check: Duration,
    /// The claims up to this serial have kept the thread out since that time.
    blocked_by: Option<(u64, Duration)>,
}

/// A program may repeat a try or a timed call until it succeeds. So a thread's refused calls count as one yield,
/// which can starve and end like any other. This keeps it between the calls.
#[derive(Default)]
struct Suspended(Cell<Option<YieldState>>);

impl Extension for Suspended {
    fn reset(&self) {
        self.0.set(None);
    }
}

impl YieldState {
    /// Counts a new yield.
    pub fn begin(me: &'static Thread, signature: &'static ActiveSignature) -> Self {
        signature.unsaved_yields.fetch_add(1, Relaxed);
        signature.all_yields.fetch_add(1, Relaxed);
        guard(me, counts::flush_yields_if_due);
        let mut state =
            Self { signature, started: time::now(), next_check: Duration::ZERO, blocked_by: None };
        state.schedule(state.started);
        state
    }

    pub fn is_for(&self, signature: &ActiveSignature) -> bool {
        self.signature.id == signature.id
    }

    /// The call is about to fail. One yield is kept at a time: when it has ended, the next signature has its turn.
    pub fn suspend(self, me: &Thread) {
        if let Some(Suspended(kept)) = me.avoidance.get_or_create()
            && kept.get().is_none_or(|other| other.is_for(self.signature) || other.has_lapsed())
        {
            kept.set(Some(self));
        }
    }

    /// The thread's suspended yield, if it is for this signature.
    pub fn resume(me: &Thread, signature: &ActiveSignature) -> Option<Self> {
        let state = me.avoidance.get::<Suspended>()?.0.get().filter(|state| state.is_for(signature))?;
        Some(if state.has_lapsed() { Self { started: time::now(), ..state } } else { state })
    }

    /// The signature has admitted a call that could have failed.
    #[inline]
    pub fn end_suspended(me: &Thread, signature: &ActiveSignature) {
        if let Some(Suspended(kept)) = me.avoidance.get() {
            kept.set(kept.get().filter(|state| !state.is_for(signature)));
        }
    }

    fn has_lapsed(&self) -> bool {
        time::now() > self.next_check + self.signature.yield_limit.limit()
    }

    fn schedule(&mut self, now: Duration) {
        let limit = &self.signature.yield_limit;
        let is_urgent = limit.may_have_stalls.load(Relaxed) || java::is_starvation_likely();
        let shortest = if is_urgent { Duration::from_millis(1) } else { FIRST_WINDOW };
        let crowded = (CHECK_SPACING * YIELDING.load(Relaxed)).min(LONGEST_CROWDED_SLICE);
        let slice = ((now - self.started) / 4).clamp(shortest, LONGEST_SLICE).max(crowded);
        self.next_check = now + slice.min(limit.limit());
    }

    /// Waits until the thread is woken or its next check is due, but no longer than `time_left`.
    pub fn pause(&mut self, me: &'static Thread, time_left: Duration) -> Next {
        let start = time::now();
        let next = self.wait(me, time_left);
        cost::add(me, self.signature, time::now() - start);
        next
    }

    fn wait(&mut self, me: &'static Thread, time_left: Duration) -> Next {
        let target = SignatureYield::of(self.signature.address(), self.signature.id);
        if time_left.is_zero() {
            let must_end = time::now() >= self.next_check
                && me.wait.during(target, me.held.count(), || self.must_end(me, true));
            return if must_end { Next::Force } else { Next::GiveUp };
        }
        let spins = time::now() - self.started < SPIN && YIELDING.load(Relaxed) < MAX_SPINNERS;
        if spins && me.parker.spin(SPIN.min(time_left)) {
            return Next::Wait { reserve: false };
        }
        YIELDING.fetch_add(1, Relaxed);
        let must_end = me.wait.during(target, me.held.count(), || self.sleep(me, time_left));
        let _ = YIELDING.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        if must_end {
            Next::Force
        } else {
            Next::Wait { reserve: should_reserve(time::now() - self.started) }
        }
    }

    /// The yield is published. True if it has to end.
    fn sleep(&mut self, me: &'static Thread, at_most: Duration) -> bool {
        let holds_locks = me.held.count() != 0;
        if holds_locks {
            me.yields_with_locks.store(true, Relaxed);
            YIELDING_WITH_LOCKS.fetch_add(1, Relaxed);
            // Either the check below sees a thread that blocks on one of them, or that thread sees the count.
            fence(SeqCst);
        }
        let must_end = holds_locks && self.must_end(me, false) || {
            if java::is_starvation_likely() || time::now() - self.started >= FIRST_WINDOW {
                java::ask_about_yield();
            }
            me.parker.park(self.next_check.saturating_sub(time::now()).min(at_most));
            let is_due = time::now() >= self.next_check;
            (is_due || java::starvation_of(me).is_some()) && self.must_end(me, is_due)
        };
        if holds_locks {
            YIELDING_WITH_LOCKS.fetch_sub(1, Relaxed);
            me.yields_with_locks.store(false, Relaxed);
        }
        must_end
    }

    /// The yield is published. `is_due` says that this is a scheduled check, which also looks at the time limits.
    fn must_end(&mut self, me: &'static Thread, is_due: bool) -> bool {
        let check = |guarded: &Guarded| {
            let obstacles = ThisProcess::new(guarded).graph(Scope::WithYields).edges(me);
            self.is_starvation(guarded, &obstacles) || is_due && self.is_overdue(guarded, &obstacles)
        };
        is_due && registry::is_fork_unnoticed() || guard_on_alt_stack(me, check) != Some(false)
    }

    /// Whether threads that wait for this one are enough to keep it out. If so, their cycle is saved.
    fn is_starvation(&self, guarded: &Guarded, obstacles: &[Edge]) -> bool {
        let (me, java) = (guarded.me, java::starvation_of(guarded.me));
        let process = ThisProcess::with_java(guarded, java.as_deref().unwrap_or(JavaThreads::NONE));
        let graph = process.graph(Scope::WithYields);
        let cycle_through = |edge: &Edge| {
            Some([vec![*edge], graph.path(edge.holder, me)?].concat())
                .filter(|cycle| graph.still_stands(cycle))
        };
        let cycles: Vec<_> = obstacles.iter().filter_map(cycle_through).collect();
        let waits_for_me = |thread: usize| cycles.iter().any(|cycle| cycle[0].holder.id() == thread);
        let is_stuck = self.signature.with_slots(guarded, |slots, pattern| {
            slots.keeps_out(pattern, me.id(), |claim, _| waits_for_me(claim.thread))
        });
        let Some(cycle) = cycles.first().filter(|_| is_stuck == Some(true)) else { return false };
        let is_new = table::remember(guarded, Capture::of_cycle(&process, cycle, false).saved());
        self.signature.starved.fetch_or(is_new, Relaxed);
        self.signature.yield_limit.last_stall.store(0, Relaxed);
        true
    }

    fn is_overdue(&mut self, guarded: &Guarded, obstacles: &[Edge]) -> bool {
        let (now, before, limit) = (time::now(), self.blocked_by, &self.signature.yield_limit);
        self.schedule(now);
        self.blocked_by = self.signature.with_slots(guarded, |slots, pattern| {
            let still = before.filter(|&(newest, _)| {
                slots.keeps_out(pattern, guarded.me.id(), |_, serial| serial <= newest)
            });
            still.unwrap_or((slots.serial(), now))
        });
        let (newest, since) = self.blocked_by.unwrap_or((0, now));
        let old = obstacles.iter().filter(|edge| edge.held.serial <= newest);
        // A thread saves what it has learned while it has its slot. A slow disk must not undo the immunity.
        let waited = now.saturating_sub(since.max(file::saving_until()));
        // Threads that take over a slot from each other never leave it free, and are no stall.
        stall::ends_yield(guarded, limit, waited, waited >= limit.limit(), old)
            || now - self.started >= limit.total_limit()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_come_and_go_in_windows_that_double() {
        let reserving = [5, 10, 19, 20, 39, 40, 79, 80].map(|ms| should_reserve(Duration::from_millis(ms)));
        assert_eq!(reserving, [false, true, true, false, false, true, true, false]);
    }
}
