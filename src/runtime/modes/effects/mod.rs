//! Future-lockset avoidance: check, acquire tentatively, check again, and otherwise release and wait.
//! Immunity runs beneath it.

mod file;
mod holds;
mod plans;
mod waiting;

pub use file::{module_closed, start};
pub use holds::{PlannedHolds, forget};
pub use plans::needs_site;
pub use waiting::all_waits;

use crate::runtime::avoid::retry;
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::ops::release::release_rest;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Lock, is_acquired};
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use waiting::Request;

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    // Taking a lock once more needs nothing that the first time did not.
    let plan =
        me.held.find_recent(lock.address()).is_none().then(|| plans::find(me, lock.address(), site, false));
    let refused = || {
        retry::of(me, lock.address(), site)
            .filter(|retry| retry.route.is_none())
            .and(me.tickets.refused_plan.get())
    };
    let Some(plan) = plan.flatten().or_else(refused) else { return acquire::immune(me, lock, site, call) };
    let mut request = Request::new(me, lock, call, plan);
    // A call that can fail must not wait for a lock that it would not get.
    if call.is_blocking() {
        request.wait_until_grantable();
    }
    confirm(request, acquire::immune(me, lock, site, call), site)
}

/// Goes on from a tentative acquisition that gave `status`.
#[inline]
fn confirm(mut request: Request, mut status: c_int, site: usize) -> c_int {
    let (me, lock, call) = (request.me, request.lock, request.call);
    while is_acquired(status) {
        me.held.mark_own(lock.address());
        holds::publish(me, lock, request.plan);
        // Releasing a robust mutex whose owner died would make it unusable for good.
        if status == libc::EOWNERDEAD || request.is_grantable() {
            break;
        }
        release_rest(lock);
        if !request.back_off() {
            me.tickets.refused_plan.set(Some(request.plan));
            retry::expect(me, lock.address(), site, None);
            return call.failure();
        }
        status = acquire::immune(me, lock, site, call);
    }
    status
}

#[inline]
pub fn releasing(holder: &Thread, lock: usize) {
    // The release may wake a thread, and others must not see the hold for as long as that takes.
    holds::withdraw(holder, lock);
}

#[inline]
pub fn released(lock: usize) {
    waiting::wake(lock);
}

/// The wait releases the mutex and takes it again, and that is an acquisition like any other.
pub fn condition_wait(
    me: &'static Thread,
    mutex: Lock,
    site: usize,
    wait: &mut dyn FnMut() -> c_int,
) -> c_int {
    let address = mutex.address();
    let is_held_once = |entry: &crate::runtime::threads::held_list::Entry| {
        me.held.find_below(address, entry.position).is_none()
    };
    let Some(entry) = me.held.find_recent(address).filter(is_held_once) else { return wait() };
    me.tickets.lent.store(address, Relaxed);
    let before = holds::withdraw(me, address);
    waiting::wake(address);
    let status = crate::sys::clib::with_cleanup(true, &|| me.tickets.lent.store(0, Relaxed), wait);
    me.tickets.lent.store(0, Relaxed);

    let is_back = status != libc::EPERM && me.held.find_recent(address).is_some();
    let Some(plan) = is_back.then(|| plans::find(me, address, site, true).or(before)).flatten() else {
        return status;
    };
    let relocked = if status == libc::EOWNERDEAD { status } else { 0 };
    match confirm(Request::new(me, mutex, Call::Blocking, plan), relocked, entry.site()) {
        0 => status,
        other => other,
    }
}
