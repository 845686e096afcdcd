//! An acquisition's wait for the holds that are in its way, and the rules that end it.

use super::acquisition::{Acquisition, LONGEST_HARMLESS, MAX_HARMLESS, Obstacle};
use super::holds::{PlannedHolds, SuspendedWait};
use super::releases::Subscription;
use super::{grant_graph, outcome};
use crate::immunity::wait_graph::Wait;
use crate::immunity::wait_graph::edges::Scope;
use crate::immunity::wait_graph::kinds::WaitKind;
use crate::immunity::wait_graph::kinds::future_lockset::FutureLocksetWait;
use crate::runtime::avoid::stall;
use crate::runtime::avoid::yielding::{FIRST_WINDOW, should_reserve};
use crate::runtime::detect::process::{Edge, ThisProcess};
use crate::runtime::detect::standstill;
use crate::runtime::threads::guard::{Guarded, guard_on_alt_stack};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::Call;
use crate::sys::{clib, futex, time};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

const SPIN: Duration = Duration::from_micros(10);
const SHORTEST_SLICE: Duration = Duration::from_micros(500);
const LONGEST_SLICE: Duration = Duration::from_millis(100);
/// How long a thread leaves it to others to break a cycle of waits. Halves each time it has to.
const CYCLE_GRACE: Duration = Duration::from_millis(50);
/// The same where another thread of the cycle waits for its future lockset, perhaps with less reason.
const SHARED_CYCLE_GRACE: Duration = Duration::from_secs(1);
/// A wait that the budget has ended sooner than this is not saved as a stall.
const SHORTEST_STALL: Duration = Duration::from_millis(250);

/// How many threads have reserved a lock.
static RESERVATIONS: AtomicUsize = AtomicUsize::new(0);
/// How many sleep until their future locksets are available.
static SLEEPERS: AtomicUsize = AtomicUsize::new(0);

fn microseconds(time: Duration) -> u64 {
    time.as_micros() as u64
}

fn is_for_future_lockset(wait: Wait) -> bool {
    wait.target.kind == FutureLocksetWait::NUMBER
}

/// If the calling thread asks for `lock` under another, it shows that those who wait to take that lock are right to.
#[inline]
pub fn justify_other_waits(own: &PlannedHolds, lock: usize) {
    if SLEEPERS.load(Relaxed) != 0 && own.has_future() {
        let others = registry::live().filter_map(|thread| thread.mode.get::<PlannedHolds>());
        let plans = others.filter_map(|other| other.wanted.plan_for(lock));
        plans.for_each(|plan| plan.budget.refund(&plan.site.streak));
    }
}

impl Acquisition<'_> {
    /// The check before the lock is taken. It only saves taking a lock that would have to be given back. A
    /// plan with objects has to do without, since the lock may guard the pointers to them.
    #[inline]
    pub fn wait_until_grantable(&mut self) {
        if !self.plan.free_checks.is_empty()
            && self.plan.objects.is_empty()
            && (RESERVATIONS.load(Relaxed) != 0 || !self.is_plainly_grantable())
        {
            self.begin_waiting();
            self.wait();
        }
    }

    /// One acquisition may use three quarters of what is left of the budget.
    #[cold]
    fn begin_waiting(&mut self) {
        let now = time::now();
        self.charged_until.set(now);
        if self.started.is_none() {
            let (budget, has_object) =
                (self.plan.budget, self.plan.objects.is_empty() || self.objects[0] != 0);
            (self.started, self.budget_floor) = (Some(now), budget.left(now) / 4);
            self.is_sure_of_need = self.plan.is_certain && has_object && budget.has_spare(now);
        }
    }

    /// Two threads can each see the other's tentative lock. Waiting for a random time parts them. False if the
    /// call's time is up.
    #[cold]
    pub fn back_off(&mut self) -> bool {
        self.begin_waiting();
        self.collisions += 1;
        let longest = 200 << self.collisions.min(12);
        let span = Duration::from_nanos(mix(self.me.id() as u64, time::now().as_nanos() as u64) % longest)
            .min(self.call.time_left());
        if span > SPIN {
            futex::sleep(span)
        } else {
            _ = futex::spin_until(span, || false)
        }
        self.wait()
    }

    /// Charges the time since the last call to the budget. A wait for a lock that is sure to be needed is charged
    /// only if it turns out to be a stall.
    fn charge(&self) {
        if !self.is_sure_of_need || self.has_given_up {
            let now = time::now();
            self.plan.budget.charge(&self.plan.site.streak, self.charged_until.replace(now), now);
        }
    }

    fn is_out_of_budget(&self) -> bool {
        !self.is_sure_of_need && self.plan.budget.left(time::now()) <= self.budget_floor
            || self.plan.site.has_fallen_back.load(Relaxed)
    }

    /// To be called when the call is about to return.
    #[inline]
    pub fn finish(&self, has_lock: bool) {
        match self.awaited {
            awaited if awaited.is_empty() => {}
            awaited if has_lock && !self.has_given_up => outcome::follow(self.me, self.plan, awaited),
            // A call that could not wait has cost nothing.
            _ if !has_lock && matches!(self.call, Call::Try) => {}
            awaited => {
                self.has_given_up.then(|| self.plan.site.streak.add_stall());
                outcome::was_in_vain(self.me, self.plan, awaited);
            }
        }
    }

    /// Only a thread that holds nothing gives way, so no reservation is part of a cycle.
    fn reservation(&self, started: Duration) -> Option<Obstacle> {
        if RESERVATIONS.load(Relaxed) == 0 || self.me.held.count() != 0 || self.is_forced {
            return None;
        }
        let mine = self.hold();
        registry::live().find_map(|thread| {
            let is_older = |planned: &&PlannedHolds| {
                (1..microseconds(started)).contains(&planned.reserved_since.load(Relaxed))
            };
            let theirs = thread.mode.get().filter(is_older)?.wanted.hold(thread)?;
            (theirs.is_blocked_by(&mine) && mine.is_blocked_by(&theirs))
                .then_some(Obstacle::Reservation(theirs.lock))
        })
    }

    fn reserve(&mut self, since: Option<Duration>) {
        if since.is_some() != std::mem::replace(&mut self.is_reserving, since.is_some()) {
            self.own.reserved_since.store(since.map_or(0, microseconds), SeqCst);
            RESERVATIONS.fetch_add(if since.is_some() { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// False if the call's time is up while something is still in the way.
    #[cold]
    fn wait(&mut self) -> bool {
        let (started, is_blocking) = (self.started.unwrap_or_default(), self.call.is_blocking());
        let first = self.next_obstacle(started);
        let is_in_time = first.is_none() || is_blocking && self.spin(started) || self.sleep(started);
        if !self.awaited.is_empty() {
            self.charge();
        }
        is_in_time
    }

    fn next_obstacle(&mut self, started: Duration) -> Option<Obstacle> {
        let reservation = || self.reservation(started).filter(|_| self.call.is_blocking());
        self.obstacle().or_else(reservation).inspect(|&obstacle| self.note(obstacle))
    }

    /// True if the future lockset has become available.
    fn spin(&self, started: Duration) -> bool {
        let is_worth_it = RESERVATIONS.load(Relaxed) == 0
            && self.plan.spinning.is_worth_it()
            && time::now() - started < SPIN;
        is_worth_it && {
            let is_clear = futex::spin_until(SPIN, || self.is_plainly_grantable());
            self.plan.spinning.note(is_clear);
            is_clear
        }
    }

    fn sleep(&mut self, started: Duration) -> bool {
        clib::without_cancellation(|| {
            let mut is_in_time = true;
            self.own.wanted.set(self.lock, self.plan, &self.objects);
            SLEEPERS.fetch_add(1, Relaxed);
            while is_in_time && let Some(obstacle) = self.next_obstacle(started) {
                let waited = time::now() - started;
                self.reserve(should_reserve(waited).then_some(started));
                self.charge();
                self.is_forced |= waited >= self.plan.yield_limit.total_limit() || self.is_out_of_budget();
                match obstacle {
                    _ if self.is_forced => self.has_given_up = true,
                    Obstacle::Reservation(lock) => _ = Subscription::to(lock).wait(SHORTEST_SLICE),
                    Obstacle::Harmless(holder, entry) => self.wait_for_harmless(holder, entry),
                    Obstacle::Dangerous(holder, entry) => self.wait_for_dangerous(holder, entry),
                }
                is_in_time = !self.call.time_left().is_zero();
                // The holder has probably shown where the array is, so the objects are worth another look.
                if !self.plan.objects.is_empty() && self.own.unanchored.get().is_some() {
                    break;
                }
            }
            self.reserve(None);
            SLEEPERS.fetch_sub(1, Relaxed);
            self.own.wanted.clear();
            is_in_time || self.obstacle().is_none()
        })
    }

    fn wait_for_harmless(&mut self, holder: &'static Thread, entry: Entry) {
        let (start, before) = (time::now(), self.harmless_time);
        let gave_up = self.wait_for(holder, entry, |guarded, waited| {
            before + waited >= LONGEST_HARMLESS
                || !self.may_wait_for_harmless()
                || self.path_back(guarded, holder).is_some()
        });
        self.harmless_time += time::now() - start;
        self.has_given_up |= gave_up;
        self.harmless_met += if gave_up { MAX_HARMLESS } else { 1 };
    }

    fn wait_for_dangerous(&mut self, holder: &'static Thread, entry: Entry) {
        let (yield_limit, mut waits) = (&self.plan.yield_limit, None);
        let gave_up = self.wait_for(holder, entry, |guarded, waited| {
            let is_stuck = match self.path_back(guarded, holder) {
                Some(_) if !self.has_foreseen(holder, entry.lock) => return true,
                Some(path) if path.iter().any(|edge| is_for_future_lockset(edge.wait)) => {
                    waited >= yield_limit.grace(SHARED_CYCLE_GRACE)
                }
                Some(_) => true,
                None => {
                    waited >= yield_limit.grace(FIRST_WINDOW)
                        && !self.is_behind_other_waiters()
                        && std::mem::replace(&mut waits, standstill::of_others(self.me))
                            .is_some_and(|before| Some(before) == waits)
                }
            };
            if is_stuck && waited >= yield_limit.grace(CYCLE_GRACE) {
                yield_limit.stalls_met.fetch_add(1, Relaxed);
                return true;
            }
            let edges = ThisProcess::new(guarded).graph(Scope::WithYields).edges(self.me);
            let is_over = self.is_out_of_budget();
            let is_stall = waited >= yield_limit.limit() || is_over && waited >= SHORTEST_STALL;
            stall::ends_yield(guarded, yield_limit, waited, is_stall, edges.iter()) || is_over
        });
        self.has_given_up |= gave_up;
        match self.ignored.iter_mut().find(|(_, lock)| *lock == 0) {
            Some(free) if gave_up => *free = (holder.id(), entry.lock),
            _ => self.is_forced |= gave_up,
        }
    }

    /// What this lock will really need is in the future lockset of every lock that the thread holds. If it
    /// is not, the obstacle comes from a site that could not be told from another.
    fn has_foreseen(&self, holder: &'static Thread, lock: usize) -> bool {
        let theirs = grant_graph::of(holder).map(|(_, hold)| hold).find(|hold| hold.lock == lock);
        theirs.is_none_or(|theirs| {
            grant_graph::of(self.me).all(|(_, own)| !own.has_future() || own.is_blocked_by(&theirs))
        })
    }

    /// A thread that holds locks while it waits for its future lockset is the one to end a standstill.
    fn is_behind_other_waiters(&self) -> bool {
        let is_waiting = |wait: Wait| is_for_future_lockset(wait) && wait.held != 0;
        registry::live().any(|thread| thread != self.me && thread.wait.read().is_some_and(is_waiting))
    }

    /// How `holder` waits for this thread, directly or through others.
    fn path_back(&self, guarded: &Guarded, holder: &'static Thread) -> Option<Vec<Edge>> {
        ThisProcess::new(guarded).graph(Scope::WithYields).path(holder, self.me)
    }

    /// Where the thread's wait for a hold stands. Earlier calls count, if they could fail and did.
    fn resumed(&self, hold: (usize, usize)) -> SuspendedWait {
        let (now, plan) = (time::now(), self.plan);
        let is_same = |earlier: &SuspendedWait| {
            !self.call.is_blocking()
                && earlier.hold == hold
                && now < earlier.last_check + plan.yield_limit.total_limit()
        };
        let earlier = self.own.suspended.get().filter(is_same);
        earlier.unwrap_or(SuspendedWait { plan, hold, since: now, last_check: now })
    }

    /// One wait is kept at a time. It ends like any other, and then the next has its turn.
    fn suspend(&self, suspended: SuspendedWait) {
        let kept = &self.own.suspended;
        let gives_way = |other: SuspendedWait| {
            std::ptr::eq(other.plan, self.plan)
                || other.hold == suspended.hold
                || time::now() > other.last_check + self.plan.yield_limit.limit()
        };
        if kept.get().is_none_or(gives_way) {
            kept.set(Some(suspended));
        }
    }

    /// Waits until the hold ends or the call's time is up. True if `gives_up` said so first; it is asked between slices.
    fn wait_for(
        &self,
        holder: &'static Thread,
        entry: Entry,
        mut gives_up: impl FnMut(&Guarded, Duration) -> bool,
    ) -> bool {
        let (me, mut wait) = (self.me, self.resumed((holder.id(), entry.lock)));
        me.wait.during(FutureLocksetWait::of(entry.lock, holder.id()), me.held.count(), || {
            let release = Subscription::to(entry.lock);
            loop {
                // The mark sends the release through the slow path, which wakes us.
                let listed =
                    grant_graph::of(holder).find(|(other, _)| other.lock == entry.lock && holder.is_live());
                if !listed.is_some_and(|(entry, _)| holder.held.mark(&entry)) {
                    return false;
                }
                let next_check = wait.last_check
                    + ((wait.last_check - wait.since) / 4).clamp(SHORTEST_SLICE, LONGEST_SLICE);
                let span = next_check.saturating_sub(time::now()).min(self.call.time_left());
                if release.wait(span) {
                    return false;
                }
                if time::now() >= next_check {
                    // A program that repeats a failing call is held up between the calls too.
                    self.charged_until.set(self.charged_until.get().min(wait.last_check));
                    self.charge();
                    wait.last_check = time::now();
                    let waited = wait.last_check - wait.since;
                    if registry::is_fork_unnoticed()
                        || guard_on_alt_stack(me, |guarded| gives_up(guarded, waited)) != Some(false)
                    {
                        return true;
                    }
                }
                if self.call.time_left().is_zero() {
                    self.suspend(wait);
                    return false;
                }
            }
        })
    }
}
