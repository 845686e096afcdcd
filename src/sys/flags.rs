//! The library's per-thread flags, as bits of one thread-local word. They work before a thread has a record,
//! and after it has lost it.

use super::tls::{self, FLAGS};

#[derive(Clone, Copy)]
pub enum Flag {
    /// Signals and cancellation are masked.
    SignalsBlocked = 1,
    /// The thread runs on an alternate stack.
    OnAltStack = 2,
    /// The thread is creating its record, or has released it for good.
    Untracked = 4,
    /// The thread is printing that the library has switched itself off, and may use the last of the reserve.
    ReportingFault = 8,
}

impl Flag {
    pub fn is_set(self) -> bool {
        tls::get::<FLAGS>() & self as usize != 0
    }

    pub fn set(self, on: bool) {
        tls::set::<FLAGS>(if on {
            tls::get::<FLAGS>() | self as usize
        } else {
            tls::get::<FLAGS>() & !(self as usize)
        });
    }
}
