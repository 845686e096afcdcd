//! The time limit of a timed call, and the choice of the libc function that can honour it.

use crate::sys::time;
use libc::{c_int, clockid_t, timespec};
use std::time::Duration;

/// A time limit as the program gave it. libc judges whether it is valid.
#[derive(Clone, Copy)]
pub struct Deadline {
    /// `None` for the calls that take no clock.
    clock: Option<clockid_t>,
    time: *const timespec,
}

impl Deadline {
    /// # Safety
    /// `time` is null or stays readable while the result is in use.
    pub unsafe fn new(clock: Option<clockid_t>, time: *const timespec) -> Self {
        Self { clock, time }
    }

    pub fn remaining(self) -> Duration {
        // SAFETY: see `new`.
        let time = unsafe { self.time.as_ref() };
        time.map_or(Duration::MAX, |time| time::until(self.clock.unwrap_or(libc::CLOCK_REALTIME), time))
    }

    pub fn expiry(self) -> Option<time::Expiry> {
        self.expiry_on(self.clock.or(Some(libc::CLOCK_REALTIME)))
    }

    /// For a condition variable, which has a clock of its own.
    pub fn expiry_of_condition(self) -> Option<time::Expiry> {
        self.expiry_on(self.clock)
    }

    fn expiry_on(self, clock: Option<clockid_t>) -> Option<time::Expiry> {
        // SAFETY: see `new`.
        unsafe { self.time.as_ref() }.map(|time| time::Expiry::new(clock, time))
    }

    /// Makes the call that fits the clock, of those that libc has. `timed` goes by `own_clock`.
    ///
    /// Android before API 30 has no `clocked` calls, but our exports are there on every version.
    pub fn apply(
        self,
        clocked: Option<impl FnOnce(clockid_t, *const timespec) -> c_int>,
        monotonic: Option<impl FnOnce(*const timespec) -> c_int>,
        own_clock: clockid_t,
        timed: impl FnOnce(*const timespec) -> c_int,
    ) -> c_int {
        // SAFETY: see `new`.
        let is_valid =
            || unsafe { self.time.as_ref() }.is_some_and(|time| (0..1_000_000_000).contains(&time.tv_nsec));
        match (self.clock, clocked, monotonic) {
            (None, ..) => timed(self.time),
            (Some(clock), Some(clocked), _) => clocked(clock, self.time),
            (Some(libc::CLOCK_MONOTONIC), _, Some(monotonic)) => monotonic(self.time),
            (Some(clock @ (libc::CLOCK_MONOTONIC | libc::CLOCK_REALTIME)), ..) => {
                match clock != own_clock && is_valid() {
                    true => timed(&time::after(own_clock, self.remaining())),
                    false => timed(self.time),
                }
            }
            _ => libc::EINVAL,
        }
    }
}
