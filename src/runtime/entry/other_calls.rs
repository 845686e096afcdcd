//! The calls that only a mode has a use for. Without one, each is a test and a jump to libc.
//!
//! Every closure here makes libc's call.

use super::registration;
use crate::runtime::ops::observer::{self, Observer};
pub use crate::runtime::ops::observer::{Notification, Routine};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::Call;
use std::ffi::c_int;

/// Runs `observed` if the mode wants such calls, and otherwise `real`.
#[inline(always)]
fn dispatch<Real: FnOnce() -> c_int>(
    real: Real,
    observed: impl FnOnce(&dyn Observer, &'static Thread, Real) -> c_int,
) -> c_int {
    /// A function of its own, so that the hook needs no stack frame.
    #[cold]
    #[inline(never)]
    fn with_mode<Real: FnOnce() -> c_int>(
        real: Real,
        observed: impl FnOnce(&dyn Observer, &'static Thread, Real) -> c_int,
    ) -> c_int {
        let mode = observer::current().filter(|mode| mode.wants_other_calls());
        match mode.and_then(|mode| Some((mode, registration::me()?))) {
            Some((mode, me)) => observed(mode, me, real),
            None => real(),
        }
    }
    if observer::current().is_none() { real() } else { with_mode(real, observed) }
}

#[inline(always)]
pub fn notify(notification: Notification, object: usize, notify: impl FnOnce() -> c_int) -> c_int {
    dispatch(notify, move |mode, me, notify| {
        mode.before_notifying(me, notification, object);
        notify()
    })
}

#[inline(always)]
pub fn semaphore_wait(semaphore: usize, call: Call, wait: impl Fn() -> c_int) -> c_int {
    dispatch(wait, move |mode, me, wait| mode.semaphore_wait(me, semaphore, call, &wait))
}

#[inline(always)]
pub fn barrier_wait(barrier: usize, wait: impl Fn() -> c_int) -> c_int {
    dispatch(wait, move |mode, me, wait| mode.barrier_wait(me, barrier, &wait))
}

#[inline(always)]
pub fn once(control: usize, routine: Routine, once: impl Fn(Routine) -> c_int + Copy) -> c_int {
    dispatch(move || once(routine), move |mode, me, _| mode.once(me, control, routine, &once))
}
