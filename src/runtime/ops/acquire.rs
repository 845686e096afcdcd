//! Taking a lock, from the quickest way to the most thorough.
//!
//! | Function | Lists the lock | Waits visibly | Avoids signatures |
//! |---|---|---|---|
//! | `entry::fast_path`, [`fast_for_mode`] | yes | never waits | only for sites that have none |
//! | [`tracked`] | yes | yes | no |
//! | `uncontended::acquire` | yes | never waits for the lock | yes |
//! | [`with_immunity`] | yes | yes | yes |

use super::{block, observer};
use crate::immunity::wait_graph::kinds::lock::LockWait;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::sites::{self, Site};
use crate::runtime::avoid::{gil, global_locks, learn, relations, retry};
use crate::runtime::base::features::{self, Feature};
use crate::runtime::base::filter;
use crate::runtime::history::later_modules;
use crate::runtime::history::match_set::{MatchSet, MatchedPath};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::held_list::Origin;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::{self, LockState};
use crate::sys::lock::{Call, Deadline, Lock, is_acquired};
use crate::sys::{arch, time};
use std::ffi::c_int;

/// Takes a free lock without libc. A timed call is left to libc, which judges its deadline.
#[inline(always)]
fn take_inline(me: &Thread, lock: Lock, call: Call) -> bool {
    !matches!(call, Call::Timed(_)) && me.acquire_inline(lock, matches!(call, Call::Try))
}

/// Takes the lock, and does not list it yet.
#[inline(always)]
fn take(me: &'static Thread, lock: Lock, call: Call) -> c_int {
    if take_inline(me, lock, call) { 0 } else { block::acquire(me, lock, call) }
}

/// False if no signature can match an acquisition at the site, until the filter's next generation.
#[inline(always)]
pub fn may_match(site: usize) -> bool {
    filter::may_be_watched(site) || features::any([Feature::AllSites, Feature::NativeMethods])
}

/// The fast path, for a mode that keeps sites from being cleared. False if more is needed. With `is_marked`,
/// the mode hears of the release.
#[inline(always)]
pub fn fast_for_mode(me: &Thread, lock: Lock, site: usize, call: Call, is_marked: bool) -> bool {
    let Some(position) = me.held.next_inline_position() else { return false };
    if may_match(site) || !take_inline(me, lock, call) {
        std::hint::cold_path();
        return false;
    }
    me.held.push_at(position, lock, Origin::Site(site));
    if is_marked {
        me.held.mark_at(position, lock);
    }
    true
}

/// Makes libc's call, so that a deadlock is detected but none is avoided.
#[inline(always)]
pub fn tracked(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let status = block::acquire(me, lock, call);
    if is_acquired(status) {
        me.held.push(lock, Origin::Site(site));
    }
    status
}

/// Yields first, if the acquisition would instantiate a signature.
#[inline(always)]
pub fn with_immunity(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let is_new = || me.held.find_recent(lock.address()).is_none() || is_entry_stale(me, lock);
    let own = matches(me, lock.address(), site, &is_new);
    match retry::of(me, lock.address(), site).and_then(|failed| failed.matched).or(own) {
        Some(matched) if matched.set.cures.releases_gil && call.is_blocking() => {
            with_gil_cure(me, lock, matched)
        }
        Some(matched) => with_slots(me, lock, call, matched),
        None if take_inline(me, lock, call) => {
            me.held.push(lock, Origin::Site(site));
            0
        }
        None => tracked(me, lock, site, call),
    }
}

/// Lets the fast path have a site that no signature needed as of `generation`, unless the mode wants it.
#[inline]
fn clear(me: &Thread, site: usize, generation: u64) {
    if generation != 0
        && !features::any([Feature::AllSites])
        && !observer::current().is_some_and(|observer| observer.wants_site(site))
    {
        filter::clear(site, generation, &me.filter_misses);
    }
}

/// True if the filter alone shows that no signature mentions the site.
#[inline]
fn clear_if_unwatched(me: &Thread, site: usize) -> bool {
    let generation = filter::generation();
    let is_unwatched = !filter::may_be_watched(site)
        && !features::any([Feature::NativeMethods])
        && !later_modules::may_be_awaited(site, generation);
    if is_unwatched {
        clear(me, site, generation);
    }
    is_unwatched
}

/// What the signatures have at `address`. If that is nothing, the site is cleared.
#[inline]
pub fn site_at(guarded: &Guarded, address: usize) -> Option<&'static Site> {
    later_modules::notice(guarded, address);
    let generation = filter::generation();
    let site = sites::find(guarded, address, generation);
    match site {
        Some(site) => site.cache_if_settled(generation),
        None => clear(guarded.me, address, generation),
    }
    site
}

/// What an acquisition of `lock` at `address` matches. Taking a lock once more adds nothing to a cycle, so it
/// matches nothing unless it `is_new`.
#[inline(always)]
pub fn matches(
    me: &'static Thread,
    lock: usize,
    address: usize,
    is_new: &impl Fn() -> bool,
) -> Option<MatchedPath> {
    let own = matches_at_site(me, lock, address, is_new);
    if features::any([Feature::AllSites]) {
        global_locks::add_matches(me, lock, address, own, is_new)
    } else {
        own
    }
}

#[inline(always)]
fn matches_at_site(
    me: &'static Thread,
    lock: usize,
    address: usize,
    is_new: &impl Fn() -> bool,
) -> Option<MatchedPath> {
    if clear_if_unwatched(me, address) {
        return None;
    }
    let from = arch::registers();
    if let Some(site) = sites::settled(address)
        && (site.checked.is_empty() || !relations::has_predictions(me))
        && let Some(set) = site.known_set(me, from)
    {
        return set.filter(|_| is_new()).map(Into::into);
    }
    guard(me, |guarded| {
        let mut site = site_at(guarded, address)?;
        if site.is_inner {
            // That may close a side, which replaces the site.
            learn::on_inner_call(guarded);
            site = site_at(guarded, address)?;
        }
        if !site.checked.is_empty() && lock != 0 && me.held.count() != 0 {
            relations::check(guarded, &site.checked, lock);
        }
        is_new().then(|| site.matches(guarded, lock, from))?
    })?
}

/// Whether the thread's entry is for an earlier lock at this address, which was freed while it was held.
#[cold]
fn is_entry_stale(me: &Thread, lock: Lock) -> bool {
    match lock.state() {
        LockState::Free => true,
        LockState::Exclusive(Some(owner)) => owner != me.tid(),
        _ => false,
    }
}

/// Takes the lock and claims its slots.
#[inline]
fn with_slots(me: &'static Thread, lock: Lock, call: Call, matched: MatchedPath) -> c_int {
    // Another processor probably had the slots last. They can be on their way while the lock is taken.
    matched.set.matches.first().inspect(|first| arch::prefetch(first.signature.address()));
    let admission = Admission::of_acquisition(me, lock.address(), matched);
    let status = if matched.set.claims_early {
        claim_and_take(me, &admission, lock, call)
    } else {
        match take(me, lock, call) {
            status if is_acquired(status) => admission.enter(lock, call, status, block::acquire),
            status => status,
        }
    };
    list_claimed(me, lock, &admission, status)
}

/// The rest of that, for a blocking call that has its lock already.
#[inline(never)]
pub fn claim_with_lock(me: &'static Thread, lock: Lock, set: &'static MatchSet) -> c_int {
    let admission = Admission::of_acquisition(me, lock.address(), set.into());
    list_claimed(me, lock, &admission, admission.enter(lock, Call::Blocking, 0, block::acquire))
}

#[inline(always)]
fn list_claimed(me: &Thread, lock: Lock, admission: &Admission, status: c_int) -> c_int {
    if is_acquired(status) && !me.held.push(lock, Origin::Claimed(admission.set().into())) {
        admission.leave();
    }
    status
}

#[cold]
fn with_gil_cure(me: &'static Thread, lock: Lock, matched: MatchedPath) -> c_int {
    let within = |span| {
        let end = time::after(libc::CLOCK_REALTIME, span);
        // SAFETY: `end` outlives the call.
        let deadline = unsafe { Deadline::new(None, &end) };
        Some(with_slots(me, lock, Call::Timed(&deadline), matched))
            .filter(|&status| status != libc::ETIMEDOUT)
    };
    gil::wait(me, matched.set, LockWait::untimed(lock.info()), &within, &|| {
        with_slots(me, lock, Call::Blocking, matched)
    })
}

#[inline(never)]
fn claim_and_take(me: &'static Thread, admission: &Admission, lock: Lock, call: Call) -> c_int {
    if let failure @ 1.. = admission.enter_early(call) {
        return failure;
    }
    let status = clib::with_cleanup(false, &|| admission.leave(), || take(me, lock, call));
    if !is_acquired(status) {
        admission.leave();
    }
    status
}

/// For a call that can wait but takes no lock of its own. An open side may have waited here. Returns the set of the
/// signatures that have a cure for this call.
#[inline(always)]
pub fn at_wait(me: &'static Thread, site: usize) -> Option<&'static MatchSet> {
    #[inline(never)]
    fn rest(me: &'static Thread, site: usize) -> Option<&'static MatchSet> {
        matches(me, 0, site, &|| true).map(|matched| matched.set)
    }
    if filter::is_clear(site) { None } else { rest(me, site) }
}
