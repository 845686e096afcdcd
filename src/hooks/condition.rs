//! Condition waits. Signals and broadcasts are in `other_calls`.

use crate::runtime::entry::condition::{self, ConditionCall};
use crate::sys::lock::{Deadline, Lock, Mode};
use crate::sys::real;
use libc::{c_int, timespec};

/// `wait` makes libc's call.
#[inline(always)]
pub fn waiting(
    condition: usize,
    mutex: usize,
    site: usize,
    deadline: Option<Deadline>,
    wait: impl Fn() -> c_int + Copy,
) -> c_int {
    condition::wait(call(condition, mutex, site, deadline), wait)
}

#[inline(always)]
fn call(condition: usize, mutex: usize, site: usize, deadline: Option<Deadline>) -> ConditionCall {
    // SAFETY: the program passes a mutex.
    let mutex = unsafe { Lock::new(mutex, Mode::Mutex) };
    ConditionCall { condition, mutex, site, deadline, is_current: true }
}

pub extern "C-unwind" fn wait(condition: usize, mutex: usize, site: usize) -> c_int {
    // SAFETY: the program's own arguments.
    waiting(condition, mutex, site, None, || unsafe { real::COND_WAIT.get()(condition, mutex) })
}

pub extern "C-unwind" fn timed_wait(
    condition: usize,
    mutex: usize,
    time: *const timespec,
    site: usize,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        waiting(condition, mutex, site, Some(Deadline::new(None, time)), || {
            real::COND_TIMEDWAIT.get()(condition, mutex, time)
        })
    }
}

#[cfg(not(target_env = "musl"))]
pub extern "C-unwind" fn clock_wait(
    condition: usize,
    mutex: usize,
    clock: c_int,
    time: *const timespec,
    site: usize,
) -> c_int {
    // SAFETY: the program's own arguments.
    let deadline = unsafe { Deadline::new(Some(clock), time) };
    waiting(condition, mutex, site, Some(deadline), || {
        // SAFETY: as above.
        unsafe {
            deadline.apply(
                real::COND_CLOCKWAIT
                    .optional()
                    .map(|call| move |clock, time| call(condition, mutex, clock, time)),
                real::COND_MONOTONIC.optional().map(|call| move |time| call(condition, mutex, time)),
                crate::sys::clib::clock_of_condition(condition),
                |time| real::COND_TIMEDWAIT.get()(condition, mutex, time),
            )
        }
    })
}

#[cfg(not(target_env = "musl"))]
export_recent!(pthread_cond_clockwait, dimmunix_cond_clockwait, 4, clock_wait, "2.30");

#[cfg(not(all(target_env = "gnu", target_arch = "x86_64")))]
mod one_generation {
    export_with_site!(pthread_cond_wait, 2, super::wait);
    export_with_site!(pthread_cond_timedwait, 3, super::timed_wait);
}

/// The old generation has another layout, so each caller must reach the one it was linked against.
#[cfg(all(target_env = "gnu", target_arch = "x86_64"))]
mod two_generations {
    use super::*;

    extern "C-unwind" fn old_wait(condition: usize, mutex: usize, site: usize) -> c_int {
        let call = ConditionCall { is_current: false, ..call(condition, mutex, site, None) };
        // SAFETY: the program's own arguments.
        condition::wait(call, || unsafe { real::OLD_COND_WAIT.get()(condition, mutex) })
    }

    extern "C-unwind" fn old_timed_wait(
        condition: usize,
        mutex: usize,
        time: *const timespec,
        site: usize,
    ) -> c_int {
        // SAFETY: the program's own arguments.
        unsafe {
            waiting(condition, mutex, site, Some(Deadline::new(None, time)), || {
                real::OLD_COND_TIMEDWAIT.get()(condition, mutex, time)
            })
        }
    }

    export_with_site!(dimmunix_cond_wait, 2, wait);
    export_with_site!(dimmunix_cond_timedwait, 3, timed_wait);
    export_with_site!(dimmunix_old_cond_wait, 2, old_wait);
    export_with_site!(dimmunix_old_cond_timedwait, 3, old_timed_wait);
    symbol_version!(dimmunix_cond_wait, "pthread_cond_wait@@GLIBC_2.3.2");
    symbol_version!(dimmunix_cond_timedwait, "pthread_cond_timedwait@@GLIBC_2.3.2");
    symbol_version!(dimmunix_old_cond_wait, "pthread_cond_wait@GLIBC_2.2.5");
    symbol_version!(dimmunix_old_cond_timedwait, "pthread_cond_timedwait@GLIBC_2.2.5");
}
