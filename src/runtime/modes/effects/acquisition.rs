//! One acquisition's wait for its future lockset.
//!
//! A hold that is in the way is dangerous if granting the lock would close a cycle through it, and
//! otherwise harmless. The paper waits for both. So does this, but within a budget, of which harmless ones
//! get the smaller part: a lock that some thread keeps for good must not stop a program that works.

use super::holds::{self, PlannedHolds, SuspendedWait};
use super::objects;
use super::outcome::{self, Awaited};
use super::plan::PreparedPlan;
use super::releases::Subscription;
use crate::immunity::wait_graph::Wait;
use crate::immunity::wait_graph::edges::Scope;
use crate::immunity::wait_graph::kinds::WaitKind;
use crate::immunity::wait_graph::kinds::future_lockset::FutureLocksetWait;
use crate::lockset::grant::{GrantNode, Objects};
use crate::runtime::avoid::stall;
use crate::runtime::avoid::yielding::{FIRST_WINDOW, should_reserve};
use crate::runtime::base::shutoff;
use crate::runtime::detect::process::{Edge, ThisProcess};
use crate::runtime::detect::standstill;
use crate::runtime::threads::guard::{Guarded, guard, guard_on_alt_stack};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::{Call, Lock};
use crate::sys::{clib, futex, time};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

const SPIN: Duration = Duration::from_micros(10);
const SHORTEST_SLICE: Duration = Duration::from_micros(500);
const LONGEST_SLICE: Duration = Duration::from_millis(100);
/// One acquisition waits for this many harmless holds, and this long.
const MAX_HARMLESS: u32 = 4;
const LONGEST_HARMLESS: Duration = Duration::from_secs(1);
/// How long a thread leaves it to others to break a cycle of waits. Halves each time it has to.
const CYCLE_GRACE: Duration = Duration::from_millis(50);
/// The same where another thread of the cycle waits for its future lockset, perhaps with less reason.
const SHARED_CYCLE_GRACE: Duration = Duration::from_secs(1);
/// A wait that the budget has ended sooner than this is not saved as a stall.
const SHORTEST_STALL: Duration = Duration::from_millis(250);
/// How many holds one acquisition can pass over. After that it passes over all.
const MAX_IGNORED: usize = 6;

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

#[derive(Clone, Copy)]
enum Obstacle {
    Harmless(&'static Thread, Entry),
    Dangerous(&'static Thread, Entry),
    /// Another thread has waited longer for a lock, and this one would keep it waiting.
    Reservation(usize),
}

/// One acquisition's way to its lock. It has no destructor, since cancellation unwinds through it.
pub struct Acquisition<'a> {
    pub me: &'static Thread,
    pub own: &'static PlannedHolds,
    pub lock: Lock,
    pub call: Call<'a>,
    pub plan: &'static PreparedPlan,
    /// As they were when it last had the lock.
    objects: Objects,
    started: Option<Duration>,
    charged_until: Cell<Duration>,
    /// It stops waiting when only this much of the budget is left.
    budget_floor: Duration,
    is_sure_of_need: bool,
    awaited: Awaited,
    /// It has stopped waiting for a hold that was still there.
    has_given_up: bool,
    harmless_met: u32,
    harmless_time: Duration,
    /// How often it has had to give the lock back.
    collisions: u32,
    is_reserving: bool,
    /// Holds that it no longer waits for, as thread and lock.
    ignored: [(usize, usize); MAX_IGNORED],
    /// It is starving, and takes the lock whatever others hold.
    is_forced: bool,
}

impl<'a> Acquisition<'a> {
    #[inline(always)]
    pub fn new(
        me: &'static Thread,
        own: &'static PlannedHolds,
        lock: Lock,
        call: Call<'a>,
        plan: &'static PreparedPlan,
    ) -> Self {
        Self {
            me,
            own,
            lock,
            call,
            plan,
            objects: Objects::default(),
            started: None,
            charged_until: Cell::default(),
            budget_floor: Duration::ZERO,
            is_sure_of_need: false,
            awaited: Awaited::default(),
            has_given_up: false,
            // A call that can fail does so only to avoid a deadlock.
            harmless_met: if call.is_blocking() { 0 } else { MAX_HARMLESS },
            harmless_time: Duration::ZERO,
            collisions: 0,
            is_reserving: false,
            ignored: [(0, 0); _],
            is_forced: false,
        }
    }

    fn hold(&self) -> GrantNode<'static> {
        let (thread, lock) = (self.me.id(), self.lock.address());
        GrantNode {
            thread,
            lock,
            admits_readers: holds::admits_readers(self.lock),
            plan: Some(&self.plan.plan),
            objects: self.objects,
        }
    }

    #[inline]
    fn is_plainly_grantable(&self) -> bool {
        self.own.looks_available(self.me, self.lock.address(), self.plan, &self.objects)
    }

    /// To be called each time that the lock has been taken.
    #[inline]
    pub fn publish(&mut self) {
        let (plan, lock) = (self.plan, self.lock.address());
        if !plan.objects.is_empty() {
            let find = || guard(self.me, |guarded| objects::find(guarded, &plan.objects, lock));
            let found = (!plan.site.has_misled.load(Relaxed)).then(find).flatten().unwrap_or_default();
            self.objects = found.0;
            self.own.unanchored.set(found.1);
        }
        self.me.held.mark_own(lock);
        self.own.publish(self.lock, plan, &self.objects);
    }

    /// The check after that.
    #[inline]
    pub fn is_grantable(&mut self) -> bool {
        let is_grantable = self.is_plainly_grantable() || self.obstacle().map(|it| self.note(it)).is_none();
        let suspended = &self.own.suspended;
        if is_grantable && suspended.get().is_some_and(|suspended| std::ptr::eq(suspended.plan, self.plan)) {
            suspended.set(None);
        }
        is_grantable
    }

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

    fn note(&mut self, obstacle: Obstacle) {
        match obstacle {
            Obstacle::Harmless(_, entry) => self.awaited.add(entry.lock, false),
            Obstacle::Dangerous(_, entry) => self.awaited.add(entry.lock, true),
            Obstacle::Reservation(lock) => self.awaited.add(lock, true),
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

    fn may_wait_for_harmless(&self) -> bool {
        self.harmless_met < MAX_HARMLESS
            && self.harmless_time < LONGEST_HARMLESS
            && !self.plan.site.skips_harmless.load(Relaxed)
            && self.plan.budget.has_spare(time::now())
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

    fn holds(&self) -> impl Iterator<Item = (&'static Thread, Entry, GrantNode<'static>)> {
        holds::all().filter(|(.., hold)| !self.ignored.contains(&(hold.thread, hold.lock)))
    }

    #[cold]
    fn obstacle(&self) -> Option<Obstacle> {
        let (mine, mut harmless, mut may_be_dangerous) = (self.hold(), None, false);
        if self.is_forced || shutoff::is_off() || self.plan.site.has_fallen_back.load(Relaxed) {
            return None;
        }
        let mut dangerous: Option<(&'static Thread, Entry)> = None;
        for (thread, entry, hold) in self.holds().filter(|(.., hold)| mine.is_blocked_by(hold)) {
            // Of one thread's dangerous holds, the oldest is likely to last longest.
            if dangerous.is_some_and(|(other, _)| other != thread) {
                break;
            } else if hold.is_blocked_by(&mine) {
                dangerous = Some((thread, entry));
            }
            may_be_dangerous |= hold.has_future();
            harmless = harmless.or(Some(Obstacle::Harmless(thread, entry)));
        }
        if let Some((thread, entry)) = dangerous {
            return Some(Obstacle::Dangerous(thread, entry));
        }
        if harmless.is_none() || self.may_wait_for_harmless() {
            return harmless;
        }
        let on_cycle = || {
            let all: Vec<_> = self.holds().filter(|(.., hold)| hold.has_future()).collect();
            let found = mine.on_cycle(&all.iter().map(|(.., hold)| *hold).collect::<Vec<_>>())?;
            let (thread, entry, _) =
                all.into_iter().find(|(.., hold)| (hold.thread, hold.lock) == (found.thread, found.lock))?;
            Some(Obstacle::Dangerous(thread, entry))
        };
        may_be_dangerous.then(|| guard_on_alt_stack(self.me, |_| on_cycle()))??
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
        let theirs = holds::of(holder).map(|(_, hold)| hold).find(|hold| hold.lock == lock);
        theirs.is_none_or(|theirs| {
            holds::of(self.me).all(|(_, own)| !own.has_future() || own.is_blocked_by(&theirs))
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
                    holds::of(holder).find(|(other, _)| other.lock == entry.lock && holder.is_live());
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
