//! Per-thread flags, kept in the second word of thread-local storage.

use super::arch::{tls_get, tls_set};

#[derive(Clone, Copy)]
pub enum Flag {
    /// Signals and cancellation are held off.
    Undisturbed = 1,
    /// The thread runs on a stack of ours.
    Sheltered = 2,
    /// The thread is getting its record, or has given it up for good.
    Untracked = 4,
}

impl Flag {
    pub fn is_set(self) -> bool {
        tls_get::<1>() & self as usize != 0
    }

    pub fn set(self, on: bool) {
        tls_set::<1>(if on { tls_get::<1>() | self as usize } else { tls_get::<1>() & !(self as usize) });
    }
}
