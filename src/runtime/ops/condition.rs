//! Condition waits.
//!
//! The mutex stays in the thread's list, with the site where the program locked it. Its places are
//! given up for the wait and claimed again after it, which may mean releasing the mutex to yield.

use super::abandoned;
use super::acquire::{self, Call};
use crate::runtime::avoid::admission::Admission;
use crate::runtime::entry::modes;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::Target;
use crate::sys::lock::{Deadline, Lock, is_acquired};
use std::ffi::c_int;

/// `wait` makes the real call.
#[inline(always)]
pub fn wait(
    condition: usize,
    mutex: Lock,
    site: usize,
    deadline: Option<Deadline>,
    wait: impl Fn() -> c_int + Copy,
) -> c_int {
    let Some(me) = registry::me() else { return wait() };
    modes::condition_wait(me, condition, mutex, site, deadline, &mut || {
        immune(me, mutex, site, deadline.is_some(), wait)
    })
}

#[inline(always)]
fn immune(me: &'static Thread, mutex: Lock, site: usize, timed: bool, wait: impl FnOnce() -> c_int) -> c_int {
    acquire::pass_by(me, site);
    // Of a recursive mutex only the first entry has places, and the wait releases only the last.
    let post = me.held.find_recent(mutex.address()).and_then(|entry| entry.post());
    let admission = post.map(|post| Admission::new(me, me, mutex.address(), post.into()));
    admission.iter().for_each(Admission::leave);

    // This wait closes no cycle: whoever takes the mutex next sees it, and is the one to block later.
    let status = me.wait.during(Target::Condition { mutex: mutex.info(), timed }, me.held.count(), || {
        abandoned::review(me);
        registry::unseen(me, wait)
    });

    let relocked = match (status, admission) {
        (libc::ENOTRECOVERABLE, _) => status,
        (libc::EPERM, _) | (_, None) => return status,
        (_, Some(admission)) => {
            admission.enter(Some(mutex), Call::Blocking, if status == libc::EOWNERDEAD { status } else { 0 })
        }
    };
    if !is_acquired(relocked) {
        me.held.remove(mutex.address());
    }
    if relocked == 0 { status } else { relocked }
}
