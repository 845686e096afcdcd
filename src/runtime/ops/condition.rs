//! Condition waits.
//!
//! The mutex stays in the thread's list, with the site where the program locked it. Its slots are given up for the
//! wait and claimed again after it, which may mean releasing the mutex to yield.

use super::observer::ConditionCall;
use super::{abandoned, acquire, block, deadlock};
use crate::immunity::wait_graph::kinds::condition::ConditionWait;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::wakeups;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::detect::gil;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, is_acquired};
use crate::sys::{clib, real, time};
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

/// `wait` makes libc's call.
#[inline(always)]
pub fn wait(me: &'static Thread, call: ConditionCall, wait: impl FnOnce() -> c_int) -> c_int {
    let mutex = call.mutex;
    let cured = acquire::at_wait(me, call.site)
        .filter(|set| set.cures.keeps_wakeups && call.deadline.is_none() && call.is_current);
    // Of a recursive mutex only the first entry has slots, and the wait releases only the last.
    let claimed = if me.held.top_if(mutex.address()).is_some() { None } else { leave_slots(me, mutex) };

    // This wait closes no cycle: whoever takes the mutex next sees it, and is the one to block later.
    let target = ConditionWait::with_mutex(mutex.info(), call.deadline.is_some());
    me.condition_mutex.store(mutex.address(), Relaxed);
    let status = me.wait.during(target, me.held.count(), || {
        abandoned::review(me);
        match cured {
            Some(set) => wait_in_slices(me, call, set),
            None => registry::untracked(me, wait),
        }
    });
    me.condition_mutex.store(0, Relaxed);
    if status == 0 && features::any([Feature::Wakeups]) {
        wakeups::after_wake(call.condition);
    } else if status == libc::ETIMEDOUT && gil::may_be_awaited(me, call.condition, mutex.address()) {
        deadlock::look_through_gil(me, call.condition, call.site);
    }

    let relocked = match (status, claimed) {
        (libc::ENOTRECOVERABLE, _) => status,
        (libc::EPERM, _) | (_, None) => return status,
        (_, Some(set)) => claim_again(me, mutex, set, if status == libc::EOWNERDEAD { status } else { 0 }),
    };
    if !is_acquired(relocked) {
        me.held.remove(mutex.address());
    }
    if relocked == 0 { status } else { relocked }
}

/// Returns the set whose slots the mutex had.
#[inline(never)]
fn leave_slots(me: &'static Thread, mutex: Lock) -> Option<&'static MatchSet> {
    let admission = Admission::of_entry(me, me, &me.held.find_recent(mutex.address())?)?;
    admission.leave_for_wait();
    Some(admission.set())
}

#[inline(never)]
fn claim_again(me: &'static Thread, mutex: Lock, set: &'static MatchSet, status: c_int) -> c_int {
    Admission::new(me, mutex.address(), set).enter(mutex, Call::Blocking, status, block::acquire)
}

#[cold]
fn wait_in_slices(me: &'static Thread, call: ConditionCall, set: &MatchSet) -> c_int {
    let (condition, mutex) = (call.condition, call.mutex.address());
    // A signature that was not known to concern this program has now proved to.
    features::set(Feature::Wakeups, true);
    wakeups::wait(me, set, condition, mutex, &|span| {
        // SAFETY: the program's own arguments.
        registry::untracked(me, || unsafe {
            real::COND_TIMEDWAIT.get()(
                condition,
                mutex,
                &time::after(clib::clock_of_condition(condition), span),
            )
        })
    })
}
