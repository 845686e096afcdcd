//! Clocks and deadlines. On glibc the time is libc's own, even if another preloaded library fakes it for the
//! program.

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

/// A copy of a deadline, since the program may change its own during a wait.
#[derive(Clone, Copy)]
pub struct Expiry {
    clock: clockid_t,
    moment: Duration,
}

impl Expiry {
    /// Without a clock, it is the one whose time is nearer. The two are decades apart.
    pub fn new(clock: Option<clockid_t>, time: &timespec) -> Self {
        let moment = duration(time);
        let nearer = || match now().abs_diff(moment) < since_epoch().abs_diff(moment) {
            true => libc::CLOCK_MONOTONIC,
            false => libc::CLOCK_REALTIME,
        };
        Self { clock: clock.unwrap_or_else(nearer), moment }
    }

    pub fn left(self) -> Duration {
        self.moment.saturating_sub(read(self.clock))
    }

    /// The same moment on any clock. A delay in here makes it earlier, and never later.
    pub fn on(self, clock: clockid_t) -> Duration {
        if clock == self.clock {
            self.moment
        } else {
            read(clock).saturating_add(self.moment).saturating_sub(read(self.clock))
        }
    }
}

/// How long it is until `deadline` on `clock`.
pub fn until(clock: clockid_t, deadline: &timespec) -> Duration {
    duration(deadline).saturating_sub(read(clock))
}

/// The processor time that a thread of this process has used. A `tid` of 0 is the caller.
pub fn used_by(tid: i32) -> Option<Duration> {
    // The id of a thread's clock is the complement of its own, above three bits for the kind.
    let (clock, mut time) = (!tid << 3 | 6, to_timespec(Duration::ZERO));
    // SAFETY: `time` is writable.
    super::errno::preserve(|| unsafe { libc::clock_gettime(clock, &mut time) } == 0).then(|| duration(&time))
}
