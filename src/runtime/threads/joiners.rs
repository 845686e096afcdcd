//! How many threads are in a join without a time limit.
//!
//! A thread that holds no lock can be waited for only by a joiner. So while there is none, it need not search for
//! a cycle. A count that is too high, as after a fork, only costs searches.

use super::thread::Thread;
use crate::sys::cache_line::CacheLine;
use crate::sys::clib;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// All joiners, and those that hold locks.
static COUNTS: CacheLine<[AtomicUsize; 2]> = CacheLine([const { AtomicUsize::new(0) }; 2]);

/// Counts the calling thread while `join` runs. That must include publishing its wait, whose fence orders the count.
pub fn counted<T>(me: &Thread, join: impl FnOnce() -> T) -> T {
    let counts = &COUNTS.0[..if me.held.count() == 0 { 1 } else { 2 }];
    let leave = || counts.iter().for_each(|count| _ = count.fetch_sub(1, Relaxed));
    counts.iter().for_each(|count| _ = count.fetch_add(1, Relaxed));
    let result = clib::with_cleanup(true, &leave, join);
    leave();
    result
}

pub fn count() -> usize {
    COUNTS.0[0].load(Relaxed)
}

pub fn any_with_locks() -> bool {
    COUNTS.0[1].load(Relaxed) != 0
}
