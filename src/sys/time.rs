//! Clocks and deadlines.

use super::real;
use libc::{clockid_t, timespec};
use std::time::Duration;

fn read(clock: clockid_t) -> Duration {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    let gettime = real::CLOCK_GETTIME.optional().unwrap_or(libc::clock_gettime);
    // SAFETY: `time` is writable.
    unsafe { gettime(clock, &mut time) };
    duration(&time)
}

fn duration(time: &timespec) -> Duration {
    Duration::new(time.tv_sec.max(0) as u64, time.tv_nsec.clamp(0, 999_999_999) as u32)
}

pub fn to_timespec(time: Duration) -> timespec {
    timespec { tv_sec: time.as_secs().min(isize::MAX as u64) as _, tv_nsec: time.subsec_nanos() as _ }
}

/// Monotonic time.
pub fn now() -> Duration {
    read(libc::CLOCK_MONOTONIC)
}

pub fn since_epoch() -> Duration {
    read(libc::CLOCK_REALTIME)
}

/// The moment on `clock` that is `span` from now.
pub fn after(clock: clockid_t, span: Duration) -> timespec {
    to_timespec(read(clock).saturating_add(span))
}

/// How long it is until `deadline` on `clock`.
pub fn until(clock: clockid_t, deadline: &timespec) -> Duration {
    duration(deadline).saturating_sub(read(clock))
}
