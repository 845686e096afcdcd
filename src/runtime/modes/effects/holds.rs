//! What threads hold, as others see it: their lists, and beside an entry the plan with which it was taken.
//!
//! A thread publishes its hold, makes a fence and then checks the others' holds. So of two threads whose locks
//! would close a cycle, at least one sees the other, and backs off.

use super::objects::Unanchored;
use super::plan::{FreeCheck, PreparedPlan};
use crate::lockset::grant::{GrantNode, Objects, Plan, Wanted};
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::clib::LockState;
use crate::sys::lock::{Lock, Mode};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};
use std::time::Duration;

/// A thread's further locks are seen only as held.
pub const MAX_PLANNED: usize = 12;
const PAGE: usize = 4096;

#[derive(Default)]
pub struct PlannedHold {
    /// 0 while it is unused. It is set last, which publishes the rest.
    lock: AtomicUsize,
    plan: AtomicRef<PreparedPlan>,
    excludes_readers: AtomicBool,
    objects: [AtomicUsize; size_of::<Objects>() / size_of::<usize>()],
}

impl PlannedHold {
    pub fn set(&self, lock: Lock, plan: &'static PreparedPlan, objects: &Objects) {
        self.plan.set(Some(plan));
        self.objects.iter().zip(objects).take(plan.objects.len()).for_each(|(to, &it)| to.store(it, Relaxed));
        self.excludes_readers.store(!admits_readers(lock), Relaxed);
        self.lock.store(lock.address(), Release);
    }

    pub fn hold(&self, thread: &Thread) -> Option<GrantNode<'static>> {
        let lock = Some(self.lock.load(Acquire)).filter(|&lock| lock != 0)?;
        let (admits_readers, plan) = (!self.excludes_readers.load(Relaxed), self.plan.get());
        Some(GrantNode {
            thread: thread.id(),
            lock,
            admits_readers,
            plan: plan.map(|prepared| &prepared.plan),
            objects: self.objects.each_ref().map(|object| object.load(Relaxed)),
        })
    }

    #[inline]
    pub fn plan_for(&self, lock: usize) -> Option<&'static PreparedPlan> {
        self.plan.get().filter(|_| self.lock.load(Relaxed) == lock)
    }

    pub fn is_set(&self) -> bool {
        self.lock.load(Relaxed) != 0
    }

    /// For one that was set but not published.
    pub fn clear(&self) {
        self.lock.store(0, Relaxed);
    }

    /// Ends the hold, if it is of this lock. Of two threads that try, one succeeds.
    #[inline]
    fn withdraw(&self, lock: usize) -> Option<&'static PreparedPlan> {
        let plan = self.plan_for(lock)?;
        self.lock.compare_exchange(lock, 0, SeqCst, Relaxed).ok()?;
        count(plan, lock, -1);
        Some(plan)
    }
}

#[inline]
fn count(plan: &PreparedPlan, lock: usize, change: i32) {
    plan.counters.iter().for_each(|counter| _ = counter.0.fetch_add(change, SeqCst));
    plan.by_hash.inspect(|counters| _ = counters.of(lock).fetch_add(change, SeqCst));
}

/// The hold for which a thread's try and timed calls have been failing. A program may repeat such a call until
/// it succeeds, so together they count as one wait, which can end like any other.
#[derive(Clone, Copy)]
pub struct SuspendedWait {
    pub plan: &'static PreparedPlan,
    /// Its thread and its lock.
    pub hold: (usize, usize),
    pub since: Duration,
    pub last_check: Duration,
}

/// What this mode keeps for a thread.
#[derive(Default)]
pub struct PlannedHolds {
    /// None from here on is in use.
    end: AtomicUsize,
    holds: [PlannedHold; MAX_PLANNED],
    /// The mutex that a condition wait has released, though it is still listed. Otherwise 0.
    pub released_by_wait: AtomicUsize,
    /// What the thread is waiting to get.
    pub wanted: PlannedHold,
    /// Since when it has been, in microseconds, if it has reserved that lock. Otherwise 0.
    pub reserved_since: AtomicU64,
    /// How many holds the thread has published. It wraps around.
    pub published: AtomicU32,
    /// The sum of that count over all other threads, when it last looked.
    pub published_by_others: Cell<u32>,
    /// From the last acquisition with objects.
    pub unanchored: Cell<Option<Unanchored>>,
    pub suspended: Cell<Option<SuspendedWait>>,
    /// The plan of the last call that failed, for a call that stands in for it.
    pub refused_plan: Cell<Option<&'static PreparedPlan>>,
}

impl Extension for PlannedHolds {}

impl PlannedHolds {
    #[inline]
    fn used(&self) -> &[PlannedHold] {
        &self.holds[..self.end.load(Acquire).min(MAX_PLANNED)]
    }

    #[inline]
    fn plans(&self) -> impl Iterator<Item = &'static PreparedPlan> {
        self.used().iter().filter(|hold| hold.lock.load(Relaxed) != 0).filter_map(|hold| hold.plan.get())
    }

    pub fn has_future(&self) -> bool {
        self.plans().next().is_some()
    }

    /// For the thread itself. Whoever checks after this sees the hold, or else the caller's own check sees theirs.
    #[inline]
    pub fn publish(&self, lock: Lock, plan: &'static PreparedPlan, objects: &Objects) {
        let used = self.used();
        let free = used.iter().position(|hold| hold.lock.load(Relaxed) == 0).unwrap_or(used.len());
        if let Some(hold) = self.holds.get(free) {
            self.end.store(used.len().max(free + 1), Release);
            hold.set(lock, plan, objects);
            count(plan, lock.address(), 1);
        }
        if !plan.free_checks.is_empty() {
            fence(SeqCst);
        }
    }

    pub fn node(&self, thread: &Thread, lock: usize) -> Option<GrantNode<'static>> {
        self.used().iter().filter_map(|hold| hold.hold(thread)).find(|hold| hold.lock == lock)
    }

    /// Returns the plan that the hold had.
    #[inline]
    pub fn withdraw(&self, lock: usize) -> Option<&'static PreparedPlan> {
        self.used().iter().find_map(|hold| hold.withdraw(lock))
    }

    /// The thread asks for a lock. If one of its holds has foreseen another object of that class, that hold's site
    /// waits for the whole class from now on.
    #[inline]
    pub fn check_objects(&self, me: &Thread, lock: usize, plan: &Plan) {
        for (hold, prepared) in self.used().iter().filter_map(|hold| Some((hold, hold.plan.get()?))) {
            let is_of_class = |(wanted, _): &(Wanted, Mode)| match wanted {
                Wanted::Object(_, Some(class)) => plan.classes.contains(class),
                _ => false,
            };
            if !prepared.objects.is_empty()
                && prepared.plan.wants.iter().any(is_of_class)
                && let Some(own) = hold.hold(me)
            {
                let is_shown = |it: &Unanchored| {
                    it.taken == own.lock
                        && it.path.lock.class.is_some_and(|class| plan.classes.contains(&class))
                };
                let is_foreseen = self.unanchored.get().filter(is_shown).is_none_or(|it| it.anchor_at(lock))
                    && own.wants(&GrantNode { lock, plan: Some(plan), admits_readers: false, ..own });
                if !is_foreseen {
                    prepared.site.has_misled.store(true, Relaxed);
                }
            }
        }
    }

    /// For a thread that ends.
    pub fn clear(&self) {
        let in_use =
            self.used().iter().map(|hold| (hold, hold.lock.load(Relaxed))).filter(|&(_, lock)| lock != 0);
        in_use.for_each(|(hold, lock)| _ = hold.withdraw(lock));
        self.released_by_wait.store(0, Relaxed);
        self.suspended.set(None);
    }

    /// True if the future lockset of `me` taking `lock` is sure to be available. False says nothing.
    #[inline]
    pub fn looks_available(&self, me: &Thread, lock: usize, plan: &PreparedPlan, objects: &Objects) -> bool {
        let is_free = |address: usize, mode: Mode| {
            // SAFETY: the memory is mapped and aligned, and any content can be read as a lock.
            let state = address
                .is_multiple_of(align_of::<u32>())
                .then(|| unsafe { Lock::new(address, mode) }.state());
            state == Some(LockState::Free) || mode == Mode::Mutex && me.held.find_recent(address).is_some()
        };
        plan.free_checks.iter().all(|free_check| match *free_check {
            FreeCheck::At(address, mode) => is_free(address, mode),
            FreeCheck::Near(distance, mode) => {
                // The file may be wrong, so only the lock's own page is read.
                let address = lock.wrapping_add_signed(distance);
                [address, address.wrapping_add(mode.size() - 1)].map(|end| end / PAGE) == [lock / PAGE; 2]
                    && is_free(address, mode)
            }
            FreeCheck::Class(class, counter) => {
                let own = self.plans().filter(|own| own.plan.classes.contains(&class)).count();
                let own_of_any = || self.plans().filter(|own| own.plan.is_of_any_class).count();
                let of_any = plan.of_any_class.0.load(SeqCst) as usize;
                counter.0.load(SeqCst) as usize == own && (of_any == 0 || of_any == own_of_any())
            }
            FreeCheck::Object(index, counters) => {
                objects[index] != 0 && counters.of(objects[index]).load(SeqCst) == 0
            }
            FreeCheck::None => false,
        })
    }
}

/// Where a waiting writer keeps readers out, a reader can block a reader.
pub fn admits_readers(lock: Lock) -> bool {
    lock.mode == Mode::Read && !lock.prefers_writers()
}

/// How many of the thread's locks could be taken for one with this plan.
#[inline]
pub fn count_alike(me: &Thread, plan: &Plan) -> usize {
    let is_alike = |other: &Plan| {
        other.is_of_any_class && plan.is_of_any_class
            || other.classes.iter().any(|class| plan.classes.contains(class))
    };
    me.mode.get::<PlannedHolds>().map_or(0, |own| own.plans().filter(|other| is_alike(&other.plan)).count())
}
