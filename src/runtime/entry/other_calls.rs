//! Notifications, semaphores, barriers and once. Unless a feature wants it, each is a test and a jump to libc.
//!
//! Every closure here makes libc's call. What follows the test is a function of its own, so that the hook needs no
//! stack frame.

use super::registration;
use crate::runtime::avoid::wakeups;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::ops::observer::{self, Observer};
pub use crate::runtime::ops::observer::{Notification, Routine};
use crate::runtime::ops::other_locks::Initializer;
use crate::runtime::ops::semaphore;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::Call;
use crate::sys::tls;
use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Acquire;

/// The value of a `pthread_once_t` whose routine has run, in every supported libc.
pub const ONCE_DONE: c_int = 2;

/// The mode, if it wants these calls, and the calling thread's record.
fn observer() -> Option<(&'static dyn Observer, &'static Thread)> {
    Some((observer::current().filter(|_| features::any([Feature::ObservedCalls]))?, registration::me()?))
}

/// The calling thread's record, if semaphores are tracked.
fn semaphore_user() -> Option<&'static Thread> {
    features::any([Feature::Semaphores]).then(registration::me)?.and_then(|_| registration::tracked())
}

#[inline(always)]
pub fn notify(notification: Notification, object: usize, notify: impl FnOnce() -> c_int) -> c_int {
    #[inline(never)]
    fn rest(notification: Notification, object: usize, notify: impl FnOnce() -> c_int) -> c_int {
        observer().inspect(|(mode, me)| mode.before_notifying(me, notification, object));
        match notification {
            Notification::SemaphorePost if let Some(me) = semaphore_user() => {
                return semaphore::post(me, object, notify);
            }
            Notification::SemaphorePost => {}
            _ if features::any([Feature::Wakeups]) => wakeups::before_signal(Thread::current(), object),
            _ => {}
        }
        notify()
    }
    let own = if matches!(notification, Notification::SemaphorePost) {
        Feature::Semaphores
    } else {
        Feature::Wakeups
    };
    if features::any([Feature::ObservedCalls, own]) { rest(notification, object, notify) } else { notify() }
}

/// Whether [`semaphore_wait`] has anything to do.
#[inline(always)]
pub fn wants_semaphore_waits() -> bool {
    features::any([Feature::ObservedCalls, Feature::Semaphores])
}

/// # Safety
/// `address` holds a semaphore.
pub unsafe fn semaphore_wait(address: usize, site: usize, call: Call, wait: &dyn Fn() -> c_int) -> c_int {
    match (observer(), semaphore_user()) {
        (Some((mode, me)), _) => mode.semaphore_wait(me, address, call, wait),
        // SAFETY: the caller's promise.
        (_, Some(me)) => unsafe { semaphore::wait(me, address, site, call, wait) },
        _ => wait(),
    }
}

#[inline(always)]
pub fn barrier_wait(barrier: usize, wait: impl Fn() -> c_int) -> c_int {
    #[inline(never)]
    fn rest(barrier: usize, wait: impl Fn() -> c_int) -> c_int {
        observer().map_or_else(&wait, |(mode, me)| mode.barrier_wait(me, barrier, &wait))
    }
    if features::any([Feature::ObservedCalls]) { rest(barrier, wait) } else { wait() }
}

/// Whether [`once`] has anything to do. It has not once the routine has run.
#[inline(always)]
pub fn wants_once(control: &AtomicI32) -> bool {
    control.load(Acquire) != ONCE_DONE || features::any([Feature::ObservedCalls])
}

#[cfg(panic = "unwind")]
unsafe extern "C-unwind" fn run_once() {
    run_pending();
}

#[cfg(panic = "abort")]
unsafe extern "C" fn run_once() {
    run_pending();
}

/// What the thread's `PENDING_ONCE` word points to, with the value that the word had before.
type Pending<'a> = (&'a Initializer, Routine, usize);

#[inline(always)]
fn run_pending() {
    // SAFETY: `once` has left the address of its own variable there, and is still running.
    let &(initializer, routine, interrupted) =
        unsafe { &*(tls::get::<{ tls::PENDING_ONCE }>() as *const Pending) };
    tls::set::<{ tls::PENDING_ONCE }>(interrupted);
    // SAFETY: the program's own routine.
    initializer.run(|| unsafe { routine() });
}

pub fn once(control: &AtomicI32, routine: Routine, site: usize, once: &dyn Fn(Routine) -> c_int) -> c_int {
    let address = control.as_ptr() as usize;
    if let Some((mode, me)) = observer() {
        return mode.once(me, address, routine, once);
    }
    let Some(me) = registration::tracked() else { return once(routine) };
    let is_running = || ![0, ONCE_DONE].contains(&control.load(Acquire));
    Initializer::wait_or_run(me, address, site, &is_running, &|initializer| {
        // The routine takes no argument, so it finds this through the thread. A signal handler may come in between.
        let pending: Pending = (initializer, routine, tls::get::<{ tls::PENDING_ONCE }>());
        tls::set::<{ tls::PENDING_ONCE }>(&raw const pending as usize);
        let status = once(run_once);
        tls::set::<{ tls::PENDING_ONCE }>(pending.2);
        status
    })
}
