//! Takes all lock calls of one thread off the fast path for a while, by suspending its inline locking.

use super::extensions::Extension;
use super::thread::Thread;
use crate::sys::clib::InlineLocks;
use std::cell::Cell;

#[derive(Clone, Copy)]
pub enum Reason {
    /// A call has failed, and another may stand in for it.
    Retry = 1,
    /// The running mode wants to see which locks come next.
    Mode = 2,
}

#[derive(Default)]
struct Suspension {
    /// A bit for each.
    reasons: Cell<u8>,
    /// The thread's own, while there is a reason.
    inline_locks: Cell<InlineLocks>,
}

impl Extension for Suspension {
    fn reset(&self) {
        self.reasons.set(0);
    }
}

pub fn begin(me: &Thread, reason: Reason) {
    if let Some(Suspension { reasons, inline_locks }) = me.avoidance.get_or_create()
        && reasons.replace(reasons.get() | reason as u8) == 0
    {
        inline_locks.set(me.inline_locks.replace(me.inline_locks.get().suspended()));
    }
}

pub fn end(me: &Thread, reason: Reason) {
    if let Some(Suspension { reasons, inline_locks }) = me.avoidance.get()
        && reasons.replace(reasons.get() & !(reason as u8)) == reason as u8
    {
        me.inline_locks.set(inline_locks.get());
    }
}
