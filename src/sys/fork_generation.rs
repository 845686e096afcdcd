//! How many forks lie between the program's start and this process.
//!
//! State that is stamped with its generation needs no repair in a forked child. The child sees at its next use
//! that the state is a parent's, so the fork copies no page for it.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

pub static FORKS: AtomicU32 = AtomicU32::new(0);

#[inline]
pub fn current() -> u32 {
    FORKS.load(Relaxed)
}

/// To be called in a forked child, before anything else.
pub fn advance() {
    FORKS.fetch_add(1, Relaxed);
}
