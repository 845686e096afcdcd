//! One acquisition, and which holds of other threads are in its way.
//!
//! A hold that is in the way is dangerous if granting the lock would close a cycle through it, and
//! otherwise harmless. The paper waits for both. So does this, but within a budget, of which harmless ones
//! get the smaller part: a lock that some thread keeps for good must not stop a program that works.

use super::bias;
use super::grant_graph;
use super::holds::{self, PlannedHolds};
use super::objects;
use super::outcome::Awaited;
use super::plan::PreparedPlan;
use crate::lockset::grant::{GrantNode, Objects};
use crate::runtime::base::shutoff;
use crate::runtime::threads::guard::{guard, guard_on_alt_stack};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock};
use crate::sys::time;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// One acquisition waits for this many harmless holds, and this long.
pub const MAX_HARMLESS: u32 = 4;
pub const LONGEST_HARMLESS: Duration = Duration::from_secs(1);
/// How many holds one acquisition can pass over. After that it passes over all.
const MAX_IGNORED: usize = 6;

#[derive(Clone, Copy)]
pub enum Obstacle {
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
    pub objects: Objects,
    pub started: Option<Duration>,
    pub charged_until: Cell<Duration>,
    /// It stops waiting when only this much of the budget is left.
    pub budget_floor: Duration,
    pub is_sure_of_need: bool,
    pub awaited: Awaited,
    /// It has stopped waiting for a hold that was still there.
    pub has_given_up: bool,
    pub harmless_met: u32,
    pub harmless_time: Duration,
    /// How often it has had to give the lock back.
    pub collisions: u32,
    pub is_reserving: bool,
    /// Holds that it no longer waits for, as thread and lock.
    pub ignored: [(usize, usize); MAX_IGNORED],
    /// It is starving, and takes the lock whatever others hold.
    pub is_forced: bool,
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

    pub fn hold(&self) -> GrantNode<'static> {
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
    pub fn is_plainly_grantable(&self) -> bool {
        !bias::is_to_another(self.me)
            && self.own.looks_available(self.me, self.lock.address(), self.plan, &self.objects)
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
        bias::after_publishing(self.me, self.own);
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

    pub fn note(&mut self, obstacle: Obstacle) {
        match obstacle {
            Obstacle::Harmless(_, entry) => self.awaited.add(entry.lock, false),
            Obstacle::Dangerous(_, entry) => self.awaited.add(entry.lock, true),
            Obstacle::Reservation(lock) => self.awaited.add(lock, true),
        }
    }

    pub fn may_wait_for_harmless(&self) -> bool {
        self.harmless_met < MAX_HARMLESS
            && self.harmless_time < LONGEST_HARMLESS
            && !self.plan.site.skips_harmless.load(Relaxed)
            && self.plan.budget.has_spare(time::now())
    }

    fn holds(&self) -> impl Iterator<Item = (&'static Thread, Entry, GrantNode<'static>)> {
        grant_graph::all().filter(|(.., hold)| !self.ignored.contains(&(hold.thread, hold.lock)))
    }

    #[cold]
    pub fn obstacle(&self) -> Option<Obstacle> {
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
}
