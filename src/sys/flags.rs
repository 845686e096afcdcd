//! Per-thread flags.

use super::tls::{self, FLAGS};

#[derive(Clone, Copy)]
pub enum Flag {
    /// Signals and cancellation are held off.
    SignalsBlocked = 1,
    /// The thread runs on a stack of ours.
    OnAltStack = 2,
    /// The thread is getting its record, or has given it up for good.
    Untracked = 4,
    /// The thread is saying that the library has switched itself off, and may use the last of the memory.
    Warning = 8,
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
