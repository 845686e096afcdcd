//! Ending yields that would last forever.
//!
//! A yield that closes a cycle of visible waits ends at once, and the cycle is saved as a signature to
//! avoid. `stall` has the yields for a thread that waits on something invisible.

use super::stall;
use crate::immunity::protocol::Next;
use crate::immunity::search;
use crate::runtime::detect::capture;
use crate::runtime::detect::edges::{self, Edge, Scope};
use crate::runtime::entry::fork;
use crate::runtime::history::table::ActiveSignature;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::Target;
use crate::sys::{alt_stack, time};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, fence};
use std::time::Duration;

const FIRST_WINDOW: Duration = Duration::from_millis(10);
const LONGEST_SLICE: Duration = Duration::from_millis(200);
/// Together, all yielding threads make about one timed check in this span.
const CHECK_SPACING: Duration = Duration::from_millis(1);
const LONGEST_CROWDED_SLICE: Duration = Duration::from_secs(1);
/// Most critical sections end sooner than a sleeping thread wakes. Where many threads yield, the ones
/// in the way are probably not running.
const SPIN: Duration = Duration::from_micros(25);
const MOST_SPINNERS: u32 = 2;

/// How many threads yield while they hold locks.
static IN_THE_WAY: AtomicUsize = AtomicUsize::new(0);

static YIELDING: AtomicU32 = AtomicU32::new(0);

pub fn after_fork() {
    YIELDING.store(0, Relaxed);
}

#[inline]
pub fn any_in_the_way() -> bool {
    IN_THE_WAY.load(Relaxed) != 0
}

/// One thread's yield at one table. A program may repeat a try or a timed call until it succeeds, so the refusals
/// of those count as one yield, which can starve and end like any other.
#[derive(Clone, Copy)]
pub struct YieldState {
    known: &'static ActiveSignature,
    started: Duration,
    next_check: Duration,
    /// The claims up to this serial have kept the thread out since that time.
    blocked_by: Option<(u64, Duration)>,
}

impl YieldState {
    pub fn new(known: &'static ActiveSignature) -> Self {
        let mut episode = Self { known, started: time::now(), next_check: Duration::ZERO, blocked_by: None };
        episode.schedule(episode.started);
        episode
    }

    fn schedule(&mut self, now: Duration) {
        let shortest = if self.known.yield_limit.may_have_stalls.load(Relaxed) {
            Duration::from_millis(1)
        } else {
            FIRST_WINDOW
        };
        let crowded = (CHECK_SPACING * YIELDING.load(Relaxed)).min(LONGEST_CROWDED_SLICE);
        let slice = ((now - self.started) / 4).clamp(shortest, LONGEST_SLICE).max(crowded);
        self.next_check = now + slice.min(self.known.yield_limit.limit());
    }

    /// The yield that the thread's last refused calls have made, if they were at this table.
    pub fn of_refusals(me: &Thread, known: &ActiveSignature) -> Option<Self> {
        let episode = me.refusals.get().filter(|episode| episode.known.id == known.id)?;
        Some(if episode.has_lapsed() { Self { started: time::now(), ..episode } } else { episode })
    }

    /// One yield is kept at a time. It ends like any other, and then the next table has its turn.
    pub fn keep_as_refusal(self, me: &Thread) {
        if me.refusals.get().is_none_or(|other| other.known.id == self.known.id || other.has_lapsed()) {
            me.refusals.set(Some(self));
        }
    }

    #[inline]
    pub fn forget_refusals(me: &Thread, known: &ActiveSignature) {
        if me.refusals.get().is_some_and(|episode| episode.known.id == known.id) {
            me.refusals.set(None);
        }
    }

    fn has_lapsed(&self) -> bool {
        time::now() > self.next_check + self.known.yield_limit.limit()
    }

    pub fn pause(&mut self, me: &'static Thread, time_left: Duration) -> Next {
        if time_left.is_zero() {
            let is_due = time::now() >= self.next_check;
            let is_starving =
                is_due && me.wait.during(Target::Yield(self.known), me.held.count(), || self.check(me, true));
            return if is_starving { Next::Force } else { Next::GiveUp };
        }
        let spins = time::now() - self.started < SPIN && YIELDING.load(Relaxed) < MOST_SPINNERS;
        if spins && me.parker.spin(SPIN.min(time_left)) {
            return Next::Wait { reserve: false };
        }
        YIELDING.fetch_add(1, Relaxed);
        let next = self.sleep(me, time_left);
        let _ = YIELDING.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        next
    }

    /// Whether the yield has to end. It is published.
    fn check(&mut self, me: &'static Thread, timed: bool) -> bool {
        timed && fork::is_unnoticed()
            || guard(me, |guarded| alt_stack::run(|| self.is_starving(guarded, timed))) != Some(false)
    }

    fn sleep(&mut self, me: &'static Thread, at_most: Duration) -> Next {
        let holds = me.held.count() != 0;
        let starving = me.wait.during(Target::Yield(self.known), me.held.count(), || {
            if holds {
                me.in_the_way.store(true, Relaxed);
                IN_THE_WAY.fetch_add(1, Relaxed);
                fence(SeqCst);
            }
            let starving = holds && self.check(me, false) || {
                me.parker.park(self.next_check.saturating_sub(time::now()).min(at_most));
                time::now() >= self.next_check && self.check(me, true)
            };
            if holds {
                IN_THE_WAY.fetch_sub(1, Relaxed);
                me.in_the_way.store(false, Relaxed);
            }
            starving
        });
        // A reservation can itself keep out the thread that the others wait for. So it comes and goes,
        // in windows that double until one is long enough.
        let windows = (time::now() - self.started).as_micros() / FIRST_WINDOW.as_micros();
        if starving {
            Next::Force
        } else {
            Next::Wait { reserve: windows.checked_ilog2().is_some_and(|n| n % 2 == 0) }
        }
    }

    fn is_starving(&mut self, guarded: &Guarded, timed: bool) -> bool {
        let obstacles = edges::edges(guarded.me, Scope::WithYields(guarded));
        if self.closes_cycle(guarded, &obstacles) {
            self.known.yield_limit.last_stall.store(0, Relaxed);
            return true;
        }
        timed && self.is_overdue(guarded, &obstacles)
    }

    /// Whether threads that wait for this one are enough to keep it out.
    fn closes_cycle(&self, guarded: &Guarded, obstacles: &[Edge]) -> bool {
        let (me, scope) = (guarded.me, Scope::WithYields(guarded));
        let path_back = |edge: &Edge| {
            let back = search::shortest_path(edge.holder.id(), me.id(), |id| edges::successors(id, scope))?;
            Some([vec![*edge], back].concat()).filter(|cycle| edges::still_stands(cycle, scope))
        };
        let cycles: Vec<_> = obstacles.iter().filter_map(path_back).collect();
        let waits_for_me = |thread: usize| cycles.iter().any(|cycle| cycle[0].holder.id() == thread);
        let stuck = self.known.with_slots(guarded, |table, pattern| {
            table.keeps_out(pattern, me.id(), |claim, _| waits_for_me(claim.thread))
        });
        let Some(cycle) = cycles.first().filter(|_| stuck == Some(true)) else { return false };
        self.known
            .starved
            .fetch_or(stall::remember(guarded, capture::cycle(guarded, cycle, false).saved()), Relaxed);
        true
    }

    fn is_overdue(&mut self, guarded: &Guarded, obstacles: &[Edge]) -> bool {
        let now = time::now();
        self.schedule(now);
        let before = self.blocked_by;
        self.blocked_by = self
            .known
            .with_slots(guarded, |table, pattern| match before {
                Some((newest, _))
                    if table.keeps_out(pattern, guarded.me.id(), |_, serial| serial <= newest) =>
                {
                    before
                }
                _ => Some((table.serial(), now)),
            })
            .flatten();
        let (newest, since) = self.blocked_by.unwrap_or((0, now));
        let old = obstacles.iter().filter(|edge| edge.hold.serial <= newest);
        // Threads that pass a table hand over hand never let it drain.
        stall::is_over(guarded, &self.known.yield_limit, now - since, old)
            || now - self.started >= self.known.yield_limit.limit() * 4
    }
}
