//! Finds out whether a wait for a future lockset was justified, and lets a site that keeps waiting in vain fall back
//! to plain immunity. `budget` has the rules.
//!
//! The lock that the thread waited for may be taken at a site of the fast path. So the thread is kept off that path
//! until it asks for that lock, or has released all that it took since the wait.

use super::file;
use super::plan::PreparedPlan;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::suspension::{self, Reason};
use crate::runtime::threads::thread::Thread;
use crate::sys::time;
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

/// What one acquisition has waited for.
#[derive(Clone, Copy, Default)]
pub struct Awaited {
    /// The last few locks, or 0. Once it has waited for a dangerous hold, only those count.
    locks: [usize; 8],
    /// Granting it could have led to a deadlock.
    is_dangerous: bool,
}

impl Awaited {
    pub fn add(&mut self, lock: usize, is_dangerous: bool) {
        if is_dangerous && !self.is_dangerous {
            *self = Self { is_dangerous, ..Self::default() };
        }
        if is_dangerous == self.is_dangerous && !self.locks.contains(&lock) {
            self.locks.copy_within(..7, 1);
            self.locks[0] = lock;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.locks[0] == 0
    }
}

#[derive(Clone, Copy)]
struct OpenWait {
    plan: &'static PreparedPlan,
    awaited: Awaited,
    /// How many locks the thread held before.
    depth: usize,
}

/// A thread's waits whose outcome is not known yet.
#[derive(Default)]
struct OpenWaits([Cell<Option<OpenWait>>; 3]);

impl Extension for OpenWaits {
    fn reset(&self) {
        self.0.iter().for_each(|wait| wait.set(None));
    }
}

/// The thread has got its lock after a wait that ended by itself.
#[cold]
pub fn follow(me: &'static Thread, plan: &'static PreparedPlan, awaited: Awaited) {
    match me.mode.get_or_create().and_then(|OpenWaits(all)| all.iter().find(|it| it.get().is_none())) {
        Some(free) => {
            free.set(Some(OpenWait { plan, awaited, depth: me.held.count().saturating_sub(1) }));
            suspension::begin(me, Reason::Mode);
        }
        None => plan.budget.refund(&plan.site.streak),
    }
}

/// To be called when the thread asks for a lock, and when it has released one.
#[inline]
pub fn review(me: &'static Thread, asked_for: Option<usize>) {
    if let Some(OpenWaits(all)) = me.mode.get()
        && all.iter().any(|wait| wait.get().is_some())
    {
        settle(me, all, asked_for);
    }
}

#[cold]
fn settle(me: &'static Thread, all: &[Cell<Option<OpenWait>>], asked_for: Option<usize>) {
    for (cell, wait) in all.iter().filter_map(|cell| Some((cell, cell.get()?))) {
        if me.held.count() <= wait.depth {
            cell.set(None);
            was_in_vain(me, wait.plan, wait.awaited);
        } else if asked_for.is_some_and(|lock| wait.awaited.locks.contains(&lock)) {
            cell.set(None);
            wait.plan.budget.refund(&wait.plan.site.streak);
        }
    }
    if all.iter().all(|wait| wait.get().is_none()) {
        suspension::end(me, Reason::Mode);
    }
}

/// A site first stops waiting for the holds that could not deadlock with it, which takes no protection away.
#[cold]
pub fn was_in_vain(me: &'static Thread, plan: &'static PreparedPlan, awaited: Awaited) {
    let site = plan.site;
    if awaited.is_dangerous {
        site.dangerous_waits.fetch_add(1, Relaxed);
    } else {
        site.harmless_waits.fetch_add(1, Relaxed);
    }
    if !plan.budget.add_vain_wait(&site.streak, plan.is_by_class(), time::now()) {
        return;
    }
    let are_most_harmless = site.harmless_waits.swap(0, Relaxed) > site.dangerous_waits.swap(0, Relaxed);
    site.streak.end();
    if are_most_harmless {
        site.skips_harmless.store(true, Relaxed);
    } else if !site.has_fallen_back.swap(true, Relaxed) {
        guard_on_alt_stack(me, |_| file::abandon(&site.sites));
    }
}
