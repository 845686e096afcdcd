//! Taking a lock. The fast path makes no allocation, system call or shared write.

use super::block;
use crate::runtime::avoid::sites::{self, Route};
use crate::runtime::avoid::{admission, learn, retry};
use crate::runtime::base::filter;
use crate::runtime::entry::{modes, start};
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::held_list::Origin;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
pub use crate::sys::lock::Call;
use crate::sys::lock::{Lock, Mode, is_acquired};
use std::ffi::c_int;

/// Makes the call. If it has to wait, other threads can see that.
#[inline(always)]
pub fn make(call: Call, me: &'static Thread, lock: Lock) -> c_int {
    match call {
        Call::Blocking => block::acquire(me, lock),
        Call::Try => lock.try_acquire(),
        Call::Timed(deadline) => block::acquire_by(me, lock, deadline),
    }
}

/// Takes a free lock without libc. A timed call is left to libc, which judges its deadline.
#[inline(always)]
pub fn make_inline(call: Call, me: &Thread, lock: Lock) -> bool {
    !matches!(call, Call::Timed(_)) && me.acquire_inline(lock, matches!(call, Call::Try))
}

/// `rest` must do what [`acquire_rest`] does. As a function of its own with the hook's signature it is
/// reached by a jump, so that the hook needs no stack frame.
#[inline(always)]
pub fn acquire(lock: Lock, site: usize, call: Call, rest: impl FnOnce() -> c_int) -> c_int {
    if let Some(me) = Thread::current()
        && filter::is_clear(site)
        && !lock.is_null()
        && let Some(position) = me.held.room()
        && make_inline(call, me, lock)
    {
        me.held.push_at(position, lock, Origin::Site(site));
        return 0;
    }
    rest()
}

#[inline(always)]
pub fn acquire_rest(lock: Lock, site: usize, call: Call) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if retry::is_expected(me) => acquire_after_refusal(lock, site, call),
        Some(me) if filter::is_clear(site) => take(me, lock, site, call),
        Some(me) if lock.mode == Mode::Mutex && call.is_blocking() => modes::lock_mutex(me, lock, site),
        _ => acquire_slow(lock, site, call),
    }
}

/// The fast path, for a mode that keeps sites from being cleared. False if more is needed.
#[inline(always)]
pub fn take_at_once(me: &'static Thread, lock: Lock, site: usize, call: Call, is_marked: bool) -> bool {
    let Some(position) = me.held.room() else { return false };
    if filter::may_be_watched(site) || !make_inline(call, me, lock) {
        return false;
    }
    me.held.push_at(position, lock, Origin::Site(site));
    if is_marked {
        me.held.mark_at(position, lock);
    }
    true
}

#[inline(always)]
pub fn take(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let status = make(call, me, lock);
    if is_acquired(status) {
        me.held.push(lock, Origin::Site(site));
    }
    status
}

#[inline(never)]
pub fn acquire_slow(lock: Lock, site: usize, call: Call) -> c_int {
    let Some(me) = registry::me() else { return call.forward(lock) };
    if filter::generation() == 0 {
        guard(me, start::load);
    }
    if modes::is_any_on() { modes::acquire(me, lock, site, call) } else { immune(me, lock, site, call) }
}

#[cold]
fn acquire_after_refusal(lock: Lock, site: usize, call: Call) -> c_int {
    let status = acquire_slow(lock, site, call);
    Thread::current().inspect(|me| retry::note(me, lock.address(), is_acquired(status)));
    status
}

/// The acquisition with immunity alone.
#[inline(always)]
pub fn immune(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let own = if sites::is_plain(me, site) { None } else { route(me, lock, site) };
    match retry::of(me, lock.address(), site).and_then(|retry| retry.route).or(own) {
        Some(route) => admission::acquire(me, lock, call, route),
        None if make_inline(call, me, lock) => {
            me.held.push(lock, Origin::Site(site));
            0
        }
        None => take(me, lock, site, call),
    }
}

/// The same, for a caller whose own code must stay short.
#[inline(never)]
pub fn immune_apart(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    immune(me, lock, site, call)
}

#[inline(always)]
fn route(me: &'static Thread, lock: Lock, address: usize) -> Option<Route> {
    // Taking a lock once more adds nothing to a cycle.
    let is_new = || me.held.find_recent(lock.address()).is_none() || is_made_anew(me, lock);
    if let Some(post) = sites::direct_post(address) {
        return is_new().then(|| post.into());
    }
    guard(me, |guarded| {
        let generation = filter::generation();
        let mut site = sites::find(guarded, address)?;
        site.offer_direct(generation);
        if site.is_inner {
            learn::on_acquisition(guarded);
            site = sites::find(guarded, address)?;
        }
        is_new().then(|| site.route(guarded, lock.address()))?
    })?
}

/// Whether the thread's entry is for an earlier lock at this address, which was freed while it was held.
#[cold]
fn is_made_anew(me: &Thread, lock: Lock) -> bool {
    match lock.state() {
        LockState::Free => true,
        LockState::Exclusive(Some(owner)) => owner != me.tid(),
        _ => false,
    }
}

/// For calls that can wait but take no lock of their own.
#[inline]
pub fn pass_by(me: &'static Thread, site: usize) {
    if !filter::is_clear(site) && !sites::is_plain(me, site) {
        guard(me, |guarded| {
            sites::find(guarded, site).filter(|site| site.is_inner).map(|_| learn::on_acquisition(guarded))
        });
    }
}
