//! Releasing a lock that the fast path could not: it is not on top of the list, is marked, or is another thread's.
//!
//! The entry leaves the list before the lock is released, so no list has a lock that another thread may own by then.
//! Slots are given up after the release, so a thread that is woken for them finds the lock free.

use super::observer;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::learn;
use crate::runtime::detect::retries;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::{handoffs, registry};
use crate::sys::clib::LockState;
use crate::sys::lock::Lock;
use std::ffi::c_int;

/// A longer list is not searched each time that a lock is initialized.
const MAX_SEARCHED: usize = 4096;

#[inline(never)]
pub fn release(me: &'static Thread, lock: Lock) -> c_int {
    observer::notify(|mode| mode.before_unlock(me, lock));
    let Some(entry) = me.held.remove(lock.address()) else { return release_for_another(me, lock) };
    observer::notify(|mode| mode.after_unlisting(me, entry.lock));
    let status = me.release(lock);
    finish_own(me, &entry);
    status
}

/// The calling thread has taken its own entry off its list, and released the lock.
#[inline(always)]
pub fn finish_own(me: &'static Thread, entry: &Entry) {
    retries::on_release(me, entry.position);
    if entry.matches().is_some_and(|set| MatchSet::of(set).is_provisional) {
        guard(me, |guarded| learn::on_release(guarded, entry.lock, entry.site()));
    }
    finish(me, me, entry);
}

/// Giving up the slots comes last, since a cancellation that was held back may end the thread there.
#[inline(always)]
pub fn finish(me: &'static Thread, holder: &Thread, entry: &Entry) {
    observer::notify(|mode| mode.after_unlock(me, holder, entry.lock));
    Admission::of_entry(me, holder, entry).inspect(Admission::leave);
}

/// A lock is initialized. If the thread has it in its list, as after a fork, it no longer holds it.
/// Where a lock names its owner, that shows by itself.
pub fn forget(me: &'static Thread, address: usize) {
    while let Some(entry) = (me.held.count() < MAX_SEARCHED).then(|| me.held.find(address)).flatten() {
        me.held.remove(address);
        observer::notify(|mode| mode.after_unlisting(me, address));
        finish(me, me, &entry);
    }
}

#[cold]
fn release_for_another(me: &'static Thread, lock: Lock) -> c_int {
    if lock.as_mutex().is_some_and(|mutex| mutex.checks_owner()) {
        return lock.release();
    }
    let listed = |thread: &Thread| thread.held.find(lock.address());
    let mut struck = None;
    let strike_out = |(holder, entry): (&'static Thread, Entry)| {
        handoffs::insert(entry.lock, entry.site());
        if struck.is_none() && holder.held.strike_out(&entry) {
            struck = Some((holder, entry));
        }
    };
    match lock.state() {
        LockState::Free => {}
        LockState::Exclusive(Some(tid)) => registry::owner(tid, listed).into_iter().for_each(strike_out),
        // Any of several readers may be the one.
        _ => {
            let holders = registry::all().filter(|thread| thread.state() != State::Unused);
            holders.filter_map(|thread| Some((thread, listed(thread)?))).for_each(strike_out);
        }
    }
    let status = lock.release();
    if let Some((holder, entry)) = struck {
        observer::notify(|mode| mode.after_unlisting(holder, entry.lock));
        finish(me, holder, &entry);
    }
    status
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::ops::acquire;
    use crate::runtime::testing;
    use crate::sys::lock::{Call, Mode};

    #[test]
    fn a_release_by_another_thread_is_a_handoff() {
        let (holder, me) = (testing::other_thread(), testing::unlisted_thread());
        let memory = Box::leak(Box::new(libc::PTHREAD_RWLOCK_INITIALIZER));
        // SAFETY: it is a read-write lock, and is never freed.
        let lock = unsafe { Lock::new(&raw mut *memory as usize, Mode::Read) };
        crate::sys::real::resolve();
        assert_eq!(acquire::tracked(holder, lock, 5, Call::Try), 0);
        assert!(holder.held.find(lock.address()).is_some() && !handoffs::contains(lock.address(), 5));
        assert_eq!((release(me, lock), lock.state()), (0, LockState::Free));
        assert!(holder.held.find(lock.address()).is_none() && handoffs::contains(lock.address(), 5));
    }
}
