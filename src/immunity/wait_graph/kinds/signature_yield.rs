//! Yielding, because an acquisition would instantiate a signature.
//!
//! The object is whatever [`Process::claims_against`] knows the signature by, and the argument is its id.

use super::join;
use super::kind::{Blockers, WaitKind};
use crate::format::signature::{Id, Resource};
use crate::immunity::wait_graph::process::{HeldResource, Process};
use crate::immunity::wait_graph::wait::{Property, Target};
use crate::sys::clib::LockState;

/// What a claim names in place of a lock, if it is for a fork or for a call of the loader.
pub const FORK_CLAIM: usize = 0;
pub const LOADER_CLAIM: usize = 1;

pub struct SignatureYield;

impl SignatureYield {
    pub fn of(signature: usize, id: Id) -> Target {
        Target::new(Self::NUMBER, signature, id.0).with(Property::GivesUp).with(Property::Imposed)
    }
}

/// What a thread has claimed a slot with. A claim names a lock, the thread itself, a fork or the loader.
fn claimed<P: Process>(process: &P, thread: P::Thread, lock: usize) -> HeldResource {
    let with_slots = process.holds(thread).rfind(|entry| entry.lock == lock && entry.has_slots);
    match with_slots.or_else(|| process.find_hold(thread, lock, process.hold_count(thread))) {
        Some(entry) => entry.into(),
        None if lock == process.id(thread) => join::life_of(process, thread),
        None if lock == FORK_CLAIM => HeldResource { resource: Resource::Fork, ..HeldResource::default() },
        None if lock == LOADER_CLAIM => {
            HeldResource { resource: Resource::Loader, ..HeldResource::default() }
        }
        // It has claimed the slot before asking for the lock.
        None => HeldResource { resource: Resource::Queue, lock, ..HeldResource::default() },
    }
}

impl WaitKind for SignatureYield {
    const NUMBER: u8 = 3;

    fn wanted(_: Target) -> Resource {
        Resource::Turn
    }

    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        target: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let holder =
            |(thread, lock, serial)| (thread, HeldResource { serial, ..claimed(process, thread, lock) });
        Blockers::Any(process.claims_against(waiter, target.object).into_iter().map(holder).collect())
    }
}
