//! Releasing a lock.

use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::learn;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::entry::modes;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{State, Thread};
use crate::sys::clib::LockState;
use crate::sys::hash::mix;
use crate::sys::lock::{Lock, Mode};
use std::ffi::c_int;

/// Acquisitions whose lock another thread has released: the program uses it as a semaphore.
static HANDED_OFF: LossySet<1024> = LossySet::new();

pub fn was_handed_off(lock: usize, site: usize) -> bool {
    HANDED_OFF.contains(mix(mix(0, lock as u64), site as u64))
}

/// `rest` must do what [`release_rest`] does; see [`crate::runtime::ops::acquire::acquire`].
#[inline(always)]
pub fn release(lock: Lock, rest: impl FnOnce() -> c_int) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if me.held.pop(lock.address()) => me.release(lock),
        _ => rest(),
    }
}

#[inline(always)]
pub fn release_rest(lock: Lock) -> c_int {
    match Thread::current() {
        Some(me) if lock.mode == Mode::Mutex => modes::unlock_mutex(me, lock),
        _ => release_slow(lock),
    }
}

#[inline(never)]
pub fn release_slow(lock: Lock) -> c_int {
    // A thread that the library no longer serves still takes its entries off.
    let Some(me) = Thread::current().or_else(registry::me) else { return lock.release() };
    if modes::is_tracing() {
        crate::runtime::modes::trace::calls::release(
            me,
            lock,
            me.held.find_recent(lock.address()).map(|entry| entry.mode),
        );
    }
    let Some(entry) = me.held.remove(lock.address()) else { return release_for_another(me, lock) };
    modes::releasing(me, entry.lock);
    let status = me.release(lock);
    if let Some(post) = entry.post() {
        if post.is_provisional {
            guard(me, |guarded| learn::on_release(guarded, entry.lock, post.site));
        }
        Admission::new(me, me, entry.lock, post.into()).leave();
    }
    modes::released(me, me, entry.lock);
    status
}

/// A lock is initialized. If the thread has it in its list, as after a fork, it no longer holds it.
/// Where a lock names its owner, that shows by itself.
pub fn forget(address: usize) {
    let Some(me) = Thread::current().or_else(registry::me) else { return };
    while let Some(entry) = (me.held.count() < 4096).then(|| me.held.find(address)).flatten() {
        me.held.remove(address);
        modes::releasing(me, address);
        Admission::leave_for(me, me, &entry);
        modes::released(me, me, address);
    }
}

#[cold]
fn release_for_another(me: &'static Thread, lock: Lock) -> c_int {
    if lock.as_mutex().is_some_and(|mutex| mutex.checks_owner()) {
        return lock.release();
    }
    let listed = |thread: &Thread| thread.held.find(lock.address());
    let mut struck = None;
    let mut strike = |(holder, entry): (&'static Thread, Entry)| {
        HANDED_OFF.insert(mix(mix(0, entry.lock as u64), entry.site() as u64));
        if struck.is_none() && holder.held.strike(&entry) {
            struck = Some((holder, entry));
        }
    };
    match lock.state() {
        LockState::Free => {}
        LockState::Exclusive(Some(tid)) => registry::owner(tid, listed).into_iter().for_each(strike),
        // Any of several readers may be the one.
        _ => {
            let holders = registry::all().filter(|thread| thread.state() != State::Unused);
            holders.filter_map(|thread| Some((thread, listed(thread)?))).for_each(&mut strike);
        }
    }
    let status = lock.release();
    if let Some((holder, entry)) = struck {
        modes::releasing(holder, entry.lock);
        Admission::leave_for(me, holder, &entry);
        modes::released(me, holder, entry.lock);
    }
    status
}
