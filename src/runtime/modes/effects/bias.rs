//! Lets a thread do without plans while no other thread takes a lock that is on a cycle, as a JVM biases a lock.
//!
//! A library such as SQLite has cycles through its busiest locks, and is often used by one thread of a program. Holds
//! of a single thread cannot deadlock. So once a thread has published many holds and no other has published any, the
//! mode is *biased* to it, and it only lists its locks. The next hold that another thread publishes revokes the bias.
//! The locks that the first thread has by then count with the plans for any caller, until it has published those.
//!
//! The biased thread lists a lock, makes a fence, and checks the bias. Another thread publishes its hold, revokes the
//! bias, and reads that list. So at least one of them sees the other.

use super::holds::{self, PlannedHolds};
use super::planner;
use crate::lockset::grant::{Objects, Plan, Wanted};
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::futex;
use crate::sys::lock::{Lock, Mode};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};

/// How many holds a thread publishes between two looks at the others.
const PERIOD: u32 = 1 << 13;
const REVOKED: usize = 1;

/// | Value | Meaning |
/// |---|---|
/// | 0 | every hold that needs a plan has one |
/// | a thread's id | the mode is biased to that thread |
/// | the same plus [`REVOKED`] | no longer, but that thread may still have holds without plans |
static BIAS: AtomicUsize = AtomicUsize::new(0);
/// For a hold whose plan has not been worked out. It is set before the first bias.
static WORST_PLAN: AtomicRef<Plan> = AtomicRef::none();

#[inline(always)]
pub fn is_to(me: &Thread) -> bool {
    BIAS.load(Relaxed) == me.id()
}

/// The thread has listed a lock. False if it has to plan that acquisition after all.
#[inline(always)]
pub fn is_still_to(me: &Thread) -> bool {
    fence(SeqCst);
    is_to(me)
}

/// Whether another thread may have holds that no counter shows.
#[inline]
pub fn is_to_another(me: &Thread) -> bool {
    ![0, me.id()].contains(&(BIAS.load(SeqCst) & !REVOKED))
}

/// The plan with which a listed lock counts unless one is published for it.
pub fn assumed_plan(holder: &Thread, entry: &Entry) -> Option<&'static Plan> {
    if BIAS.load(SeqCst) & !REVOKED != holder.id() {
        return None;
    }
    planner::known_for_any_caller(entry).map_or(WORST_PLAN.get(), |plan| Some(&plan?.plan))
}

/// To be called when the thread has published a hold, and made the fence.
#[inline]
pub fn after_publishing(me: &'static Thread, own: &PlannedHolds) {
    let count = own.published.load(Relaxed).wrapping_add(1);
    own.published.store(count, Relaxed);
    if is_to_another(me) {
        revoke(me);
    } else if count.is_multiple_of(PERIOD) {
        begin_if_alone(me, own);
    }
}

#[cold]
fn begin_if_alone(me: &'static Thread, own: &PlannedHolds) {
    let others = || registry::live().filter(|&it| it != me).filter_map(|it| it.mode.get::<PlannedHolds>());
    let count = others().fold(0u32, |sum, other| sum.wrapping_add(other.published.load(Relaxed)));
    let is_alone = || others().all(|other| !other.has_future() && !other.wanted.is_set());
    if own.published_by_others.replace(count) != count || !is_alone() {
        return;
    }
    if WORST_PLAN.get().is_none() {
        let worst =
            || Plan { wants: vec![(Wanted::Any, Mode::Mutex)], is_of_any_class: true, classes: vec![] };
        let Some(plan) = guard_on_alt_stack(me, |_| &*Box::leak(Box::new(worst()))) else { return };
        WORST_PLAN.set(Some(plan));
    }
    // A thread that publishes a hold after the second look sees the bias.
    if BIAS.compare_exchange(0, me.id(), SeqCst, Relaxed).is_ok() {
        fence(SeqCst);
        if !is_alone() {
            BIAS.store(me.id() | REVOKED, SeqCst);
        }
    }
}

#[cold]
fn revoke(me: &'static Thread) {
    let state = BIAS.fetch_update(SeqCst, SeqCst, |state| (state != 0).then_some(state | REVOKED));
    let Ok(id) = state.map(|state| state & !REVOKED) else { return };
    // Newest first, since an entry only ever moves down.
    let entries = || registry::live().filter(|it| it.id() == id).flat_map(|it| it.held.libc_entries().rev());
    if entries().any(|entry| planner::known_for_any_caller(&entry).is_none()) {
        guard_on_alt_stack(me, |_| entries().for_each(|entry| _ = planner::for_any_caller(&entry)));
    }
    // That thread may never lock again. The caller's own hold keeps a new bias from beginning meanwhile.
    if !entries().any(|entry| may_need_plan(&entry)) {
        let _ = BIAS.compare_exchange(id | REVOKED, 0, SeqCst, Relaxed);
    }
}

fn may_need_plan(entry: &Entry) -> bool {
    !matches!(planner::known_for_any_caller(entry), Some(None))
}

/// The thread is about to release the entry's mutex in a condition wait, and then needs that hold's plan.
#[inline]
pub fn end_before_wait(me: &'static Thread, entry: &Entry) {
    if BIAS.load(Relaxed) != 0 && may_need_plan(entry) {
        end(me, 0);
    }
}

/// The thread is about to plan its acquisition of `lock`. True if that has ended its bias.
#[inline]
pub fn end(me: &'static Thread, lock: usize) -> bool {
    let is_own = BIAS.load(Relaxed) & !REVOKED == me.id();
    if is_own {
        plan_holds(me, lock);
        BIAS.store(0, SeqCst);
    }
    is_own
}

/// Publishes the locks that the thread has taken without plans, except `skipped`. Their callers are no longer known.
#[cold]
pub fn plan_holds(me: &'static Thread, skipped: usize) {
    let Some(own) = me.mode.get_or_create::<PlannedHolds>() else { return };
    let is_first = |entry: &Entry| me.held.find_below(entry.lock, entry.position).is_none();
    let entries = me.held.libc_entries().filter(may_need_plan).take(holds::MAX_PLANNED).filter(is_first);
    for entry in entries.filter(|it| it.lock != skipped && own.node(me, it.lock).is_none()) {
        let solve = || guard_on_alt_stack(me, |_| planner::for_any_caller(&entry));
        if let Some(plan) = planner::known_for_any_caller(&entry).or_else(solve).flatten()
            && futex::is_readable(entry.lock)
        {
            me.held.mark(&entry);
            // SAFETY: the program has taken a lock of that type there, and it is still mapped.
            own.publish(unsafe { Lock::new(entry.lock, entry.mode) }, plan, &Objects::default());
        }
    }
}
