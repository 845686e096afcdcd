//! The claims of Java threads. Each is an entry in its thread's list, from before the lock is taken until after its release.

use super::uncontended;
use crate::format::java_agent::{self, Claim, OnRefusal, Site};
use crate::format::records::Primitive;
use crate::format::signature::{Resource, Side};
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::sites;
use crate::runtime::base::filter;
use crate::runtime::detect::java_threads::{lock_address, lock_hash};
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::history::table;
use crate::runtime::stacks::frames;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::held_list::{Entry, Listed, Origin};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Deadline, Mode};
use crate::sys::{arch, time};
use std::cell::Cell;

/// The entry that a wait has taken off the thread's list.
#[derive(Default)]
struct Suspended(Cell<Option<Entry>>);

impl Extension for Suspended {
    fn reset(&self) {
        self.0.set(None);
    }
}

/// The Java sites of the signatures that are avoided, each once.
pub fn sites(guarded: &Guarded) -> Vec<(java_agent::Frame, Site)> {
    let mut found: Vec<(java_agent::Frame, Site)> = Vec::new();
    let mut add = |side: &Side| {
        let module = &side.site.as_ref().filter(|site| site.module.is_java())?.module;
        let resource = match side.holds {
            Resource::Monitor => java_agent::Resource::Monitor,
            Resource::JavaRead => java_agent::Resource::ReadLock,
            _ => java_agent::Resource::Lock,
        };
        let site = Site { address: frames::of_java(module.clone()).address, resource };
        let frame = java_agent::Frame {
            identity: module.identity.clone(),
            label: module.path.to_string_lossy().into(),
        };
        found.iter().all(|(_, other)| other.address != site.address).then(|| found.push((frame, site)))
    };
    table::with_table(guarded, |table| {
        table
            .signatures()
            .filter(|it| it.is_avoided())
            .flat_map(|it| &it.sides)
            .for_each(|side| _ = add(side))
    });
    found
}

#[cold]
fn find_set(me: &'static Thread, address: usize) -> Option<&'static MatchSet> {
    guard(me, |guarded| {
        let generation = filter::generation();
        let site = sites::find_in_java(guarded, address, generation)?;
        site.cache_if_settled(generation);
        site.whole_set()
    })?
}

#[inline(never)]
fn enter_beside_others(admission: Admission, on_refusal: OnRefusal) -> bool {
    match on_refusal {
        OnRefusal::Fail => return admission.try_enter(),
        OnRefusal::Yield => admission.enter_in_time(Call::Blocking),
        OnRefusal::YieldFor(span) => {
            let end = time::after(libc::CLOCK_MONOTONIC, span);
            // SAFETY: `end` outlives the call.
            admission
                .enter_in_time(Call::Timed(&unsafe { Deadline::new(Some(libc::CLOCK_MONOTONIC), &end) }));
        }
        OnRefusal::Force => admission.force(),
    }
    true
}

#[inline(always)]
pub fn claim(me: &'static Thread, site: Site, lock: u32, on_refusal: OnRefusal) -> Claim {
    let (address, depth) = (lock_address(lock), me.held.count());
    let known = sites::settled(site.address).and_then(|settled| settled.known_set(me, arch::registers()));
    let set = known.unwrap_or_else(|| find_set(me, site.address));
    let Some(set) = set.filter(|_| depth == 0 || me.held.find_recent(address).is_none()) else {
        return Claim::Needless;
    };
    let is_alone =
        set.plain.is_some_and(|(it, slots)| uncontended::enter_alone(me, depth, address, it, slots));
    if !is_alone && !enter_beside_others(Admission::new(me, address, set), on_refusal) {
        return Claim::Refused;
    }
    let mode = match site.resource {
        java_agent::Resource::Monitor => Mode::Mutex,
        java_agent::Resource::ReadLock => Mode::Read,
        _ => Mode::Write,
    };
    if me.held.push(Listed { address, primitive: Primitive::Java, mode }, Origin::Claimed(set.into())) {
        return Claim::Made;
    }
    Admission::new(me, address, set).leave();
    Claim::Needless
}

#[inline(always)]
pub fn release(me: &'static Thread, lock: u32) {
    let address = lock_address(lock);
    if let Some((position, reference)) = me.held.claimed_top(address)
        && let Some((signature, _)) = MatchSet::of(reference).plain
        && uncontended::leave_alone(me, position.index(), address, signature)
    {
        return me.held.truncate(position);
    }
    // A wait that has thrown has not made its claim again.
    if remove(me, address).is_none() {
        take_suspended(me);
    }
}

#[inline(never)]
fn remove(me: &'static Thread, address: usize) -> Option<Entry> {
    let entry = me.held.find(address).and_then(|_| me.held.remove(address))?;
    Admission::of_entry(me, me, &entry).inspect(Admission::leave);
    Some(entry)
}

pub fn has_claims(me: &Thread) -> bool {
    me.held.entries().any(|entry| entry.primitive == Primitive::Java)
}

pub fn suspend(me: &'static Thread, lock: u32) {
    if let Some((Suspended(kept), entry)) = me.avoidance.get_or_create().zip(remove(me, lock_address(lock))) {
        kept.set(Some(entry));
    }
}

pub fn take_suspended(me: &Thread) -> Option<(Site, u32)> {
    let entry = me.avoidance.get::<Suspended>()?.0.take()?;
    let resource =
        if entry.mode == Mode::Mutex { java_agent::Resource::Monitor } else { java_agent::Resource::Lock };
    Some((Site { address: entry.site(), resource }, lock_hash(entry.lock)))
}
