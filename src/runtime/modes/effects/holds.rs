//! What threads hold, as others see it. A hold with a plan has a ticket beside its entry in the list.

use super::plans::{FreeCheck, PreparedPlan};
use super::waiting::Refusals;
use crate::lockset::grant::{Hold, Plan};
use crate::runtime::base::rare_cell::RareCell;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::clib::LockState;
use crate::sys::lock::{Lock, Mode};
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, fence};

/// A thread's further locks are seen only as held.
const TICKETS: usize = 12;
const PAGE: usize = 4096;

#[derive(Default)]
pub struct PlannedHold {
    /// 0 while it is unused.
    lock: AtomicUsize,
    plan: AtomicRef<PreparedPlan>,
    closed_to_readers: AtomicBool,
}

impl PlannedHold {
    pub fn set(&self, lock: Lock, plan: &'static PreparedPlan) {
        self.plan.set(Some(plan));
        self.closed_to_readers.store(!admits_readers(lock), Relaxed);
        self.lock.store(lock.address(), Release);
    }

    pub fn hold(&self, thread: &Thread) -> Option<Hold<'static>> {
        let lock = Some(self.lock.load(Acquire)).filter(|&lock| lock != 0)?;
        let admits_readers = !self.closed_to_readers.load(Relaxed);
        Some(Hold {
            thread: thread.id(),
            lock,
            admits_readers,
            plan: self.plan.get().map(|prepared| &prepared.plan),
        })
    }
}

#[derive(Default)]
pub struct PlannedHolds {
    /// None from here on is in use.
    end: AtomicUsize,
    tickets: [PlannedHold; TICKETS],
    /// The mutex that a condition wait has released, though it is still listed.
    pub lent: AtomicUsize,
    /// What the thread has long been waiting to get, and since when, in microseconds. Otherwise 0.
    pub reserved: PlannedHold,
    pub reserved_since: AtomicU64,
    /// These two are for the thread itself.
    pub refusals: RareCell<Refusals>,
    pub refused_plan: Cell<Option<&'static PreparedPlan>>,
}

impl PlannedHolds {
    #[inline]
    fn used(&self) -> &[PlannedHold] {
        &self.tickets[..self.end.load(Acquire).min(TICKETS)]
    }

    #[inline]
    fn plans(&self) -> impl Iterator<Item = &'static PreparedPlan> {
        self.used()
            .iter()
            .filter(|ticket| ticket.lock.load(Relaxed) != 0)
            .filter_map(|ticket| ticket.plan.get())
    }
}

/// Where a waiting writer keeps readers out, a reader can block a reader.
pub fn admits_readers(lock: Lock) -> bool {
    lock.mode == Mode::Read && !lock.prefers_writers()
}

/// Whoever checks after this sees the hold, or else the caller's own check sees theirs.
#[inline]
pub fn publish(me: &Thread, lock: Lock, plan: &'static PreparedPlan) {
    let used = me.tickets.used();
    let free = used.iter().position(|ticket| ticket.lock.load(Relaxed) == 0).unwrap_or(used.len());
    if let Some(ticket) = me.tickets.tickets.get(free) {
        me.tickets.end.store(used.len().max(free + 1), Release);
        ticket.set(lock, plan);
        plan.counters.iter().for_each(|counter| _ = counter.0.fetch_add(1, SeqCst));
    }
    if !plan.free_checks.is_empty() {
        fence(SeqCst);
    }
}

#[inline]
pub fn withdraw(holder: &Thread, lock: usize) -> Option<&'static PreparedPlan> {
    // The rest of a recursive mutex's entries keep the ticket.
    if holder.held.find_recent(lock).is_some() && holder.tickets.lent.load(Relaxed) != lock {
        return None;
    }
    take(holder.tickets.used().iter().find(|ticket| ticket.lock.load(Relaxed) == lock)?, lock)
}

#[inline]
fn take(ticket: &PlannedHold, lock: usize) -> Option<&'static PreparedPlan> {
    let plan = ticket.plan.get()?;
    ticket.lock.compare_exchange(lock, 0, SeqCst, Relaxed).ok()?;
    plan.counters.iter().for_each(|counter| _ = counter.0.fetch_sub(1, SeqCst));
    Some(plan)
}

pub fn forget(me: &Thread) {
    for (ticket, hold) in me.tickets.used().iter().filter_map(|ticket| Some((ticket, ticket.hold(me)?))) {
        take(ticket, hold.lock);
    }
    me.tickets.lent.store(0, Relaxed);
    me.tickets.refusals.set(None);
}

/// How many of the thread's locks could be taken for one with this plan.
#[inline]
pub fn count_alike(me: &Thread, plan: &Plan) -> usize {
    let is_alike = |other: &Plan| {
        other.is_of_any_class && plan.is_of_any_class
            || other.classes.iter().any(|class| plan.classes.contains(class))
    };
    me.tickets.plans().filter(|other| is_alike(&other.plan)).count()
}

/// True if the future lockset is sure to be available. False says nothing.
#[inline]
pub fn looks_available(me: &Thread, lock: usize, plan: &PreparedPlan) -> bool {
    let is_free = |address: usize, mode: Mode| {
        // SAFETY: the memory is mapped and aligned, and any content can be read as a lock.
        let holding =
            address.is_multiple_of(align_of::<u32>()).then(|| unsafe { Lock::new(address, mode) }.state());
        holding == Some(LockState::Free) || mode == Mode::Mutex && me.held.find_recent(address).is_some()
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
            let own = me.tickets.plans().filter(|own| own.plan.classes.contains(&class)).count();
            counter.0.load(SeqCst) as usize == own && plan.of_any_class.0.load(SeqCst) == 0
        }
        FreeCheck::None => false,
    })
}

/// Newest first, since an entry only ever moves down.
pub fn of(thread: &'static Thread) -> impl Iterator<Item = (Entry, Hold<'static>)> {
    let lent = thread.tickets.lent.load(Relaxed);
    thread.held.entries().rev().filter(move |entry| entry.lock != lent).map(move |entry| {
        let ticket = thread
            .tickets
            .used()
            .iter()
            .filter_map(|ticket| ticket.hold(thread))
            .find(|hold| hold.lock == entry.lock);
        let plain = Hold {
            thread: thread.id(),
            lock: entry.lock,
            admits_readers: entry.mode == Mode::Read,
            plan: None,
        };
        (entry, ticket.unwrap_or(plain))
    })
}

pub fn all() -> impl Iterator<Item = (&'static Thread, Entry, Hold<'static>)> {
    registry::live().flat_map(|thread| of(thread).map(move |(entry, hold)| (thread, entry, hold)))
}
