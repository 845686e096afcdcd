//! The usual acquisition at a signature's site: the lock is free, and no other thread is in the signature.
//!
//! This does what `acquire::with_immunity` and `release::release` would do in that case. It uses only what earlier
//! calls have cached, and so needs no `guard`. Whenever there is any doubt, it leaves the call to them.

use super::acquire;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::{relations, sites};
use crate::runtime::base::features::{self, Feature};
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::history::thin_claim::ClaimRecords;
use crate::runtime::threads::guard::guard_briefly;
use crate::runtime::threads::held_list::Origin;
use crate::runtime::threads::thread::Thread;
use crate::sys::arch;
use crate::sys::lock::Lock;
use std::ffi::c_int;
use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

/// Makes a blocking call. `None` if it has done nothing.
#[inline(always)]
pub fn acquire(me: &'static Thread, lock: Lock, address: usize) -> Option<c_int> {
    arch::prefetch(lock.address());
    let site = sites::settled(address).filter(|_| !features::any([Feature::AllSites]))?;
    let position = me.held.next_inline_position()?;
    if position.index() != 0 {
        cold_path();
        let is_held = (0..position.index()).any(|below| me.held.address_at(below) == lock.address());
        if is_held || !site.checked.is_empty() && relations::has_predictions(me) {
            return None;
        }
    }
    let Some(set) = site.known_set(me, arch::registers())? else {
        cold_path();
        return me
            .acquire_inline(lock, false)
            .then(|| me.held.push_at(position, lock, Origin::Site(address)))
            .map(|()| 0);
    };
    let (signature, slots) = set.plain?;
    // Another processor probably had the slots last. They can be on their way while the lock is taken.
    arch::prefetch(signature.address());
    if set.has_predictors && !relations::skip(me, set) || !me.acquire_inline(lock, false) {
        return None;
    }
    if !enter_alone(me, position.index(), lock.address(), signature, slots) {
        cold_path();
        return Some(acquire::claim_with_lock(me, lock, set));
    }
    me.held.push_at(position, lock, Origin::Claimed(set.into()));
    Some(0)
}

/// Claims the slots if no other thread is in the signature. `depth` is the position that the lock is going to have in
/// the thread's list.
#[inline(always)]
pub fn enter_alone(me: &Thread, depth: usize, lock: usize, signature: &ActiveSignature, slots: u64) -> bool {
    let has_entered = guard_briefly(
        me,
        #[inline(always)]
        || match me.avoidance.get_or_create::<ClaimRecords>() {
            Some(records) => signature.thin.enter(records.at(depth), me.id(), lock, slots),
            None => false,
        },
    );
    has_entered == Some(true)
}

/// False if another thread has come since, so that the claim is in the signature's table.
#[inline(always)]
pub fn leave_alone(me: &Thread, depth: usize, lock: usize, signature: &ActiveSignature) -> bool {
    let leave = || {
        let records = me.avoidance.get::<ClaimRecords>();
        records.is_some_and(|all| signature.thin.leave(all.at(depth), lock))
    };
    guard_briefly(me, leave) == Some(true)
}

/// Releases the lock that was taken last, if that has claimed slots. `None` if it has done nothing.
#[inline(always)]
pub fn release(me: &'static Thread, lock: Lock) -> Option<c_int> {
    let (position, reference) = me.held.claimed_top(lock.address())?;
    let set = MatchSet::of(reference);
    let (signature, _) = set.plain.filter(|_| me.retried.load(Relaxed) == 0)?;
    me.held.truncate(position);
    let status = me.release(lock);
    if !leave_alone(me, position.index(), lock.address(), signature) {
        cold_path();
        leave_beside_others(me, lock, set);
    }
    Some(status)
}

#[inline(never)]
fn leave_beside_others(me: &'static Thread, lock: Lock, set: &'static MatchSet) {
    Admission::new(me, lock.address(), set).leave();
}
