//! What follows a try or a timed call that failed because it would have had to yield.
//!
//! Many programs answer such a failure by asking for the same lock with a blocking call. That call's site is in no
//! signature, since it was not reached before the hang. So it stands in for the failed call, and yields in its slot.

use super::sites::Route;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::InlineLocks;

/// How many other locks the thread may ask for in between.
const MOST_OTHER_CALLS: u8 = 8;

#[derive(Clone, Copy)]
pub struct Retry {
    lock: usize,
    /// Where the call failed.
    pub site: usize,
    /// Its way through the signatures, if those turned it down.
    pub route: Option<Route>,
    calls_left: u8,
    /// The thread's own. It is suspended meanwhile, which takes every site off the fast path.
    inline_locks: InlineLocks,
}

#[cold]
pub fn expect(me: &Thread, lock: usize, site: usize, route: Option<Route>) {
    let inline_locks = me.retry.get().map_or(me.inline_locks.get(), |earlier| earlier.inline_locks);
    me.retry.set(Some(Retry { lock, site, route, calls_left: MOST_OTHER_CALLS, inline_locks }));
    me.inline_locks.set(inline_locks.suspended());
}

#[inline(always)]
pub fn is_expected(me: &Thread) -> bool {
    me.retry.get().is_some()
}

/// The failed call that a call at `site` stands in for.
#[inline]
pub fn of(me: &Thread, lock: usize, site: usize) -> Option<Retry> {
    me.retry.get().filter(|retry| retry.lock == lock && retry.site != site)
}

/// To be called after each acquisition while a retry is expected.
#[cold]
pub fn note(me: &Thread, lock: usize, is_acquired: bool) {
    let Some(retry) = me.retry.get() else { return };
    let calls_left = match lock == retry.lock {
        true => (!is_acquired).then_some(retry.calls_left),
        false => retry.calls_left.checked_sub(1),
    };
    me.retry.set(calls_left.map(|calls_left| Retry { calls_left, ..retry }));
    if calls_left.is_none() {
        me.inline_locks.set(retry.inline_locks);
    }
}
