//! What follows a try or a timed call that failed because it would have had to yield.
//!
//! Many programs answer such a failure by asking for the same lock with a blocking call. That call's site is in no
//! signature, since it was not reached before the hang. So it stands in for the failed call, and yields instead.

use crate::runtime::history::match_set::MatchedPath;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::suspension::{self, Reason};
use crate::runtime::threads::thread::Thread;
use std::cell::Cell;

/// How many other locks the thread may ask for in between.
const MAX_OTHER_CALLS: u8 = 8;

#[derive(Clone, Copy)]
pub struct FailedCall {
    lock: usize,
    site: usize,
    /// What it matched, if a signature refused it. Otherwise a mode did.
    pub matched: Option<MatchedPath>,
    calls_left: u8,
}

#[derive(Default)]
struct Expected(Cell<Option<FailedCall>>);

impl Extension for Expected {
    fn reset(&self) {
        self.0.set(None);
    }
}

#[inline(always)]
fn failed_call(me: &Thread) -> Option<FailedCall> {
    me.avoidance.get::<Expected>()?.0.get()
}

/// The thread's call for `lock` at `site` is about to fail.
#[cold]
pub fn expect(me: &Thread, lock: usize, site: usize, matched: Option<MatchedPath>) {
    let Some(Expected(expected)) = me.avoidance.get_or_create() else { return };
    expected.set(Some(FailedCall { lock, site, matched, calls_left: MAX_OTHER_CALLS }));
    me.may_retry.set(true);
    suspension::begin(me, Reason::Retry);
}

#[inline(always)]
pub fn is_expected(me: &Thread) -> bool {
    me.may_retry.get() && failed_call(me).is_some()
}

/// The failed call that a call for `lock` at `site` stands in for.
#[inline]
pub fn of(me: &Thread, lock: usize, site: usize) -> Option<FailedCall> {
    failed_call(me).filter(|failed| failed.lock == lock && failed.site != site)
}

/// To be called after each acquisition while a retry is expected.
#[cold]
pub fn after_call(me: &Thread, lock: usize, is_acquired: bool) {
    let (Some(Expected(expected)), Some(failed)) = (me.avoidance.get(), failed_call(me)) else { return };
    let calls_left = match lock == failed.lock {
        true => (!is_acquired).then_some(failed.calls_left),
        false => failed.calls_left.checked_sub(1),
    };
    expected.set(calls_left.map(|calls_left| FailedCall { calls_left, ..failed }));
    if calls_left.is_none() {
        me.may_retry.set(false);
        suspension::end(me, Reason::Retry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::testing;

    #[test]
    fn another_site_stands_in_until_the_lock_is_taken() {
        let me = testing::unlisted_thread();
        expect(me, 8, 1, None);
        assert!(of(me, 8, 2).is_some() && of(me, 8, 1).is_none() && of(me, 16, 2).is_none());
        (0..100).for_each(|_| after_call(me, 8, false));
        assert!(is_expected(me));
        after_call(me, 8, true);
        assert!(!is_expected(me));
    }

    #[test]
    fn a_thread_that_goes_on_to_other_locks_returns_to_the_fast_path() {
        let me = testing::unlisted_thread();
        expect(me, 8, 1, None);
        (0..MAX_OTHER_CALLS).for_each(|_| after_call(me, 16, true));
        assert!(is_expected(me));
        after_call(me, 16, true);
        assert!(!is_expected(me));
    }
}
