//! Waiting for a future lockset.
//!
//! A hold that is in the way is dangerous if granting the lock would close a cycle through it, and
//! otherwise harmless. The paper waits for both. So does this, but for harmless ones only within a
//! budget: a lock that some thread keeps for good must not stop a program that works.

use super::holds;
use super::plans::PreparedPlan;
use crate::immunity::search;
use crate::lockset::grant::Hold;
use crate::runtime::avoid::stall;
use crate::runtime::detect::edges;
use crate::runtime::detect::edges::Scope;
use crate::runtime::entry::fork;
use crate::runtime::ops::acquire::Call;
use crate::runtime::threads::guard::{Guarded, guard, is_off};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::hash::mix;
use crate::sys::lock::Lock;
use crate::sys::{alt_stack, clib, futex, procfs, time};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

const SPIN: Duration = Duration::from_micros(10);
const SHORTEST_SLICE: Duration = Duration::from_micros(500);
const LONGEST_SLICE: Duration = Duration::from_millis(100);
/// One acquisition waits for this many harmless holds, and this long.
const MOST_HARMLESS: u32 = 4;
const LONGEST_HARMLESS: Duration = Duration::from_secs(1);
/// All acquisitions together wait for harmless holds this long, plus a hundredth of the process's time.
const HARMLESS_BUDGET: Duration = Duration::from_secs(2);
/// A thread that has waited this long reserves its lock, in windows that come and go.
const FIRST_WINDOW: Duration = Duration::from_millis(10);
/// How long a thread leaves it to others to break a cycle of waits. Halves each time it has to.
const CYCLE_GRACE: Duration = Duration::from_millis(50);
/// The same where another thread of the cycle waits for its future lockset, perhaps with less reason.
const SHARED_CYCLE_GRACE: Duration = Duration::from_secs(1);
/// How many holds one acquisition can pass over. After that it passes over all.
const MOST_EXCUSED: usize = 6;

/// | Bits of a word | Meaning |
/// |---|---|
/// | 0 | threads wait for a lock with this hash |
/// | 1 and up | how often they have been woken |
static RELEASES: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; 1024];
static RESERVATIONS: AtomicUsize = AtomicUsize::new(0);
/// Both in microseconds: when a harmless hold was first waited for, and how long since.
static HARMLESS_START: AtomicU64 = AtomicU64::new(0);
static HARMLESS_SPENT: AtomicU64 = AtomicU64::new(0);

#[inline]
fn releases(lock: usize) -> &'static AtomicU32 {
    &RELEASES[mix(0, lock as u64) as usize % RELEASES.len()]
}

#[inline]
pub fn wake(lock: usize) {
    let word = releases(lock);
    if word.load(SeqCst) & 1 != 0
        && word.fetch_update(SeqCst, SeqCst, |state| (state & 1 != 0).then(|| state.wrapping_add(1))).is_ok()
    {
        futex::wake_all(word);
    }
}

fn microseconds(time: Duration) -> u64 {
    time.as_micros() as u64
}

/// Whether spinning has paid for one plan. It does not where holds are long, or where a free_check cannot tell.
#[derive(Default)]
pub struct Spinning {
    /// Waits since a spin last ended one.
    failures: AtomicU32,
}

impl Spinning {
    fn is_worth_it(&self) -> bool {
        const TRIES: u32 = 8;
        const THEN_ONE_IN: u32 = 64;
        let failures = self.failures.load(Relaxed);
        let is_worth_it = failures < TRIES || failures.is_multiple_of(THEN_ONE_IN);
        if !is_worth_it {
            self.note(false);
        }
        is_worth_it
    }

    fn note(&self, has_paid: bool) {
        let before = self.failures.load(Relaxed);
        if before != 0 || !has_paid {
            self.failures.store(if has_paid { 0 } else { before.wrapping_add(1) }, Relaxed);
        }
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
pub struct Request<'a> {
    pub me: &'static Thread,
    pub lock: Lock,
    pub call: Call<'a>,
    pub plan: &'static PreparedPlan,
    started: Option<Duration>,
    harmless_met: u32,
    harmless_time: Duration,
    collisions: u32,
    is_reserving: bool,
    /// Holds that it no longer waits for, as thread and lock.
    excused: [(usize, usize); MOST_EXCUSED],
    /// It is starving, and takes the lock whatever others hold.
    is_forced: bool,
}

/// The hold for which a thread's try and timed calls have been failing. A program may repeat such a call until
/// it succeeds, so together they count as one wait, which can end like any other.
#[derive(Clone, Copy)]
pub struct Refusals {
    plan: &'static PreparedPlan,
    hold: (usize, usize),
    since: Duration,
    last_check: Duration,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(me: &'static Thread, lock: Lock, call: Call<'a>, plan: &'static PreparedPlan) -> Self {
        let harmless_time = Duration::ZERO;
        Self {
            me,
            lock,
            call,
            plan,
            started: None,
            // A call that can fail does so only to avoid a deadlock.
            harmless_met: if call.is_blocking() { 0 } else { MOST_HARMLESS },
            harmless_time,
            collisions: 0,
            is_reserving: false,
            excused: [(0, 0); _],
            is_forced: false,
        }
    }

    fn hold(&self) -> Hold<'static> {
        let (thread, lock) = (self.me.id(), self.lock.address());
        Hold { thread, lock, admits_readers: holds::admits_readers(self.lock), plan: Some(&self.plan.plan) }
    }

    #[inline]
    fn is_plainly_grantable(&self) -> bool {
        holds::looks_available(self.me, self.lock.address(), self.plan)
    }

    /// The second check.
    #[inline]
    pub fn is_grantable(&self) -> bool {
        let is_grantable = self.is_plainly_grantable() || self.obstacle().is_none();
        let refusals = &self.me.tickets.refusals;
        if is_grantable && refusals.get().is_some_and(|refusals| std::ptr::eq(refusals.plan, self.plan)) {
            refusals.set(None);
        }
        is_grantable
    }

    /// The first check.
    #[inline]
    pub fn wait_until_grantable(&mut self) {
        if !self.plan.free_checks.is_empty()
            && (RESERVATIONS.load(Relaxed) != 0 || !self.is_plainly_grantable())
        {
            self.wait();
        }
    }

    /// Two threads can each see the other's tentative lock. Waiting for a random time parts them. False if the
    /// call's time is up.
    #[cold]
    pub fn back_off(&mut self) -> bool {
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

    fn minds_harmless(&self) -> bool {
        let elapsed = || microseconds(time::now()).saturating_sub(HARMLESS_START.load(Relaxed));
        let spent = HARMLESS_SPENT.load(Relaxed).saturating_sub(microseconds(HARMLESS_BUDGET));
        self.harmless_met < MOST_HARMLESS
            && self.harmless_time < LONGEST_HARMLESS
            && (spent == 0 || spent < elapsed() / 100)
    }

    fn holds(&self) -> impl Iterator<Item = (&'static Thread, Entry, Hold<'static>)> {
        holds::all().filter(|(.., hold)| !self.excused.contains(&(hold.thread, hold.lock)))
    }

    #[cold]
    fn obstacle(&self) -> Option<Obstacle> {
        let (mine, mut harmless, mut may_be_dangerous) = (self.hold(), None, false);
        if self.is_forced || is_off() {
            return None;
        }
        for (thread, entry, hold) in self.holds().filter(|(.., hold)| mine.is_blocked_by(hold)) {
            if hold.is_blocked_by(&mine) {
                return Some(Obstacle::Dangerous(thread, entry));
            }
            may_be_dangerous |= hold.has_future();
            harmless = harmless.or(Some(Obstacle::Harmless(thread, entry)));
        }
        if harmless.is_none() || self.minds_harmless() {
            return harmless;
        }
        let on_cycle = || {
            let all: Vec<_> = self.holds().filter(|(.., hold)| hold.has_future()).collect();
            let found = mine.on_cycle(&all.iter().map(|(.., hold)| *hold).collect::<Vec<_>>())?;
            let (thread, entry, _) =
                all.into_iter().find(|(.., hold)| (hold.thread, hold.lock) == (found.thread, found.lock))?;
            Some(Obstacle::Dangerous(thread, entry))
        };
        may_be_dangerous.then(|| guard(self.me, |_| alt_stack::run(on_cycle)))??
    }

    /// Only a thread that holds nothing gives way, so no reservation is part of a cycle.
    fn reservation(&self, started: Duration) -> Option<Obstacle> {
        if RESERVATIONS.load(Relaxed) == 0 || self.me.held.count() != 0 || self.is_forced {
            return None;
        }
        let mine = self.hold();
        registry::live().find_map(|thread| {
            let is_older = (1..microseconds(started)).contains(&thread.tickets.reserved_since.load(Relaxed));
            let theirs = thread.tickets.reserved.hold(thread).filter(|_| is_older)?;
            (theirs.is_blocked_by(&mine) && mine.is_blocked_by(&theirs))
                .then_some(Obstacle::Reservation(theirs.lock))
        })
    }

    fn reserve(&mut self, since: Option<Duration>) {
        if since.is_some() != std::mem::replace(&mut self.is_reserving, since.is_some()) {
            self.me.tickets.reserved.set(self.lock, self.plan);
            self.me.tickets.reserved_since.store(since.map_or(0, microseconds), SeqCst);
            RESERVATIONS.fetch_add(if since.is_some() { 1 } else { usize::MAX }, SeqCst);
        }
    }

    /// False if the call's time is up while something is still in the way.
    #[cold]
    fn wait(&mut self) -> bool {
        let started = *self.started.get_or_insert_with(time::now);
        let is_clear = || self.is_plainly_grantable() || self.is_forced;
        let is_blocking = self.call.is_blocking();
        if is_blocking
            && RESERVATIONS.load(Relaxed) == 0
            && self.plan.spinning.is_worth_it()
            && time::now() - started < SPIN
        {
            let is_clear = futex::spin_until(SPIN, is_clear);
            self.plan.spinning.note(is_clear);
            if is_clear {
                return true;
            }
        }
        clib::without_cancellation(|| {
            let mut is_in_time = true;
            while is_in_time
                && let Some(obstacle) =
                    self.obstacle().or_else(|| self.reservation(started).filter(|_| is_blocking))
            {
                let waited = time::now() - started;
                // A reservation can itself keep out the thread that the others wait for.
                let windows = waited.as_micros() / FIRST_WINDOW.as_micros();
                self.reserve(windows.checked_ilog2().is_some_and(|n| n % 2 == 0).then_some(started));
                self.is_forced |= waited >= self.plan.yield_limit.limit() * 4;
                match obstacle {
                    Obstacle::Reservation(lock) => {
                        futex::wait(releases(lock), releases(lock).fetch_or(1, SeqCst) | 1, SHORTEST_SLICE)
                    }
                    Obstacle::Harmless(holder, entry) => self.sit_out_harmless(holder, entry),
                    Obstacle::Dangerous(holder, entry) => self.sit_out_dangerous(holder, entry),
                }
                is_in_time = !self.call.time_left().is_zero();
            }
            self.reserve(None);
            is_in_time || self.obstacle().is_none()
        })
    }

    fn sit_out_harmless(&mut self, holder: &'static Thread, entry: Entry) {
        let (start, before) = (time::now(), self.harmless_time);
        let _ = HARMLESS_START.compare_exchange(0, microseconds(start), Relaxed, Relaxed);
        let gave_up = self.sit_out(holder, entry, |guarded, waited| {
            before + waited >= LONGEST_HARMLESS
                || !self.minds_harmless()
                || self.way_back(guarded, holder).is_some()
        });
        let waited = time::now() - start;
        HARMLESS_SPENT.fetch_add(microseconds(waited), Relaxed);
        self.harmless_time += waited;
        self.harmless_met += if gave_up { MOST_HARMLESS } else { 1 };
    }

    fn sit_out_dangerous(&mut self, holder: &'static Thread, entry: Entry) {
        let (yield_limit, mut standstill) = (&self.plan.yield_limit, None);
        let gave_up = self.sit_out(holder, entry, |guarded, waited| {
            let is_stuck = match self.way_back(guarded, holder) {
                Some(_) if !self.has_foreseen(holder, entry.lock) => return true,
                Some(path) if path.iter().any(|edge| matches!(edge.wait.target, Target::Future { .. })) => {
                    waited >= yield_limit.grace(SHARED_CYCLE_GRACE)
                }
                Some(_) => true,
                None => {
                    waited >= yield_limit.grace(FIRST_WINDOW)
                        && !self.is_behind_other_waiters()
                        && std::mem::replace(&mut standstill, all_waits(self.me))
                            .is_some_and(|before| Some(before) == standstill)
                }
            };
            if is_stuck && waited >= yield_limit.grace(CYCLE_GRACE) {
                yield_limit.stalls_met.fetch_add(1, Relaxed);
                return true;
            }
            let edges = edges::edges(self.me, Scope::WithYields(guarded));
            stall::is_over(guarded, yield_limit, waited, edges.iter())
        });
        match self.excused.iter_mut().find(|(_, lock)| *lock == 0) {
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
        let is_waiting = |wait: Wait| matches!(wait.target, Target::Future { .. }) && wait.held != 0;
        registry::live()
            .any(|thread| thread.id() != self.me.id() && thread.wait.read().is_some_and(is_waiting))
    }

    /// How `holder` waits for this thread, directly or through others.
    fn way_back(&self, guarded: &Guarded, holder: &Thread) -> Option<Vec<edges::Edge>> {
        let scope = Scope::WithYields(guarded);
        let path = search::shortest_path(holder.id(), self.me.id(), |id| edges::successors(id, scope))?;
        edges::still_stands(&path, scope).then_some(path)
    }

    /// Where the thread's wait for a hold stands. Earlier calls count, if they could fail and did.
    fn refusals(&self, hold: (usize, usize)) -> Refusals {
        let (now, plan) = (time::now(), self.plan);
        let is_same = |earlier: &Refusals| {
            !self.call.is_blocking()
                && earlier.hold == hold
                && now < earlier.last_check + plan.yield_limit.limit() * 4
        };
        let earlier = self.me.tickets.refusals.get().filter(is_same);
        earlier.unwrap_or(Refusals { plan, hold, since: now, last_check: now })
    }

    /// One wait is kept at a time. It ends like any other, and then the next has its turn.
    fn keep(&self, refusals: Refusals) {
        let kept = &self.me.tickets.refusals;
        let gives_way = |other: Refusals| {
            std::ptr::eq(other.plan, self.plan)
                || other.hold == refusals.hold
                || time::now() > other.last_check + self.plan.yield_limit.limit()
        };
        if kept.get().is_none_or(gives_way) {
            kept.set(Some(refusals));
        }
    }

    /// Waits until the hold ends or the call's time is up. True if `gives_up` said so first; it is asked between slices.
    fn sit_out(
        &self,
        holder: &'static Thread,
        entry: Entry,
        mut gives_up: impl FnMut(&Guarded, Duration) -> bool,
    ) -> bool {
        let (me, word, mut wait) = (self.me, releases(entry.lock), self.refusals((holder.id(), entry.lock)));
        me.wait.during(Target::Future { holder, lock: entry.lock }, me.held.count(), || {
            let state = word.fetch_or(1, SeqCst) | 1;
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
                if !span.is_zero() {
                    futex::wait(word, state, span);
                }
                if word.load(SeqCst) != state {
                    return false;
                }
                if time::now() >= next_check {
                    wait.last_check = time::now();
                    let waited = wait.last_check - wait.since;
                    if fork::is_unnoticed()
                        || guard(me, |guarded| alt_stack::run(|| gives_up(guarded, waited))) != Some(false)
                    {
                        return true;
                    }
                }
                if self.call.time_left().is_zero() {
                    self.keep(wait);
                    return false;
                }
            }
        })
    }
}

/// A hash of the other threads' waits, if all of them sleep in waits that have no time limit.
pub fn all_waits(me: &Thread) -> Option<u64> {
    let others = || registry::live().filter(|thread| thread.id() != me.id());
    let hash = others().try_fold(0, |hash, thread| {
        let wait = thread.wait.read()?;
        match wait.target {
            Target::Condition { timed: true, .. }
            | Target::Join { timed: true, .. }
            | Target::TimedLock(_) => None,
            // Other yielders wake between slices, and that is no progress.
            Target::Yield(_) | Target::Future { .. } => Some(hash),
            _ => Some(mix(hash, wait.serial)),
        }
    })?;
    others().all(|thread| procfs::thread_state(thread.tid()) == Some(b'S')).then_some(hash)
}
