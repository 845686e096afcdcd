//! Waiting for a thread to end. The object is its `pthread_t`.

use super::kind::{Blockers, WaitKind};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::{HeldResource, Process};
use crate::immunity::wait_graph::wait::{Property, Target, Wait};
use crate::sys::clib::LockState;

pub struct Join;

impl Join {
    /// A try counts as timed.
    #[inline(always)]
    pub fn of(handle: usize, is_timed: bool) -> Target {
        Target::new(Self::NUMBER, handle, 0)
            .with(Property::Cancellable)
            .with_if(is_timed, Property::Timed)
            .with_if(is_timed, Property::GivesUp)
    }

    /// The `pthread_t` that a wait is for, if it is a join.
    #[inline]
    pub fn handle(target: Target) -> Option<usize> {
        (target.kind == Self::NUMBER).then_some(target.object)
    }
}

/// A thread holds its own life like a lock, which it has taken at its start routine.
pub fn life_of<P: Process>(process: &P, thread: P::Thread) -> HeldResource {
    // Sites are return addresses, which lie one past their instruction.
    let site =
        Some(process.start_routine(thread)).filter(|&routine| routine != 0).map_or(0, |routine| routine + 1);
    HeldResource { resource: Resource::Thread, lock: process.id(thread), site, ..HeldResource::default() }
}

impl WaitKind for Join {
    const NUMBER: u8 = 2;

    fn wanted(_: Target) -> Resource {
        Resource::Thread
    }

    fn blockers<P: Process>(
        process: &P,
        _: P::Thread,
        target: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let joined = process.live_threads().find(|&thread| process.handle(thread) == target.object);
        joined.map_or(Blockers::Unknown, |thread| Blockers::All(vec![(thread, life_of(process, thread))]))
    }

    fn may_end<P: Process>(_: &P, _: P::Thread, _: Wait, has_blockers: bool) -> bool {
        !has_blockers
    }
}
