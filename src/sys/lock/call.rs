//! The three ways to ask for a lock (blocking, try and timed), and what their results mean.

use super::deadline::Deadline;
use super::handle::Lock;
use libc::c_int;
use std::time::Duration;

/// Which of a lock's calls the program has made, and so how long it is willing to wait.
#[derive(Clone, Copy)]
pub enum Call<'a> {
    Blocking,
    Try,
    Timed(&'a Deadline),
}

impl Call<'_> {
    /// Makes the call as libc alone would.
    #[inline(always)]
    pub fn forward(self, lock: Lock) -> c_int {
        match self {
            Self::Blocking => lock.acquire(),
            Self::Try => lock.try_acquire(),
            Self::Timed(deadline) => lock.acquire_by(*deadline),
        }
    }

    #[inline(always)]
    pub fn is_blocking(self) -> bool {
        matches!(self, Self::Blocking)
    }

    /// How much longer the library may keep the thread waiting.
    pub fn time_left(self) -> Duration {
        match self {
            Self::Blocking => Duration::MAX,
            Self::Try => Duration::ZERO,
            Self::Timed(deadline) => deadline.remaining(),
        }
    }

    /// The call's result when that time is up.
    pub fn failure(self) -> c_int {
        if matches!(self, Self::Try) { libc::EBUSY } else { libc::ETIMEDOUT }
    }
}

/// Whether a lock call's result means that the caller now holds the lock.
#[inline(always)]
pub fn is_acquired(status: c_int) -> bool {
    status == 0 || status == libc::EOWNERDEAD
}
