//! Waiting for the loader's lock or for Python's. No list has those, and no thread publishes such a wait. Whoever
//! has found one out also knows the holder. The object says which lock it is, and the argument is the holder's id.

use super::kind::{Blockers, WaitKind};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::{HeldResource, Process};
use crate::immunity::wait_graph::wait::Target;
use crate::sys::clib::LockState;

pub struct GlobalLockWait;

impl GlobalLockWait {
    pub fn of_loader(holder: usize) -> Target {
        Target::new(Self::NUMBER, 0, holder as u64)
    }

    pub fn of_gil(holder: usize) -> Target {
        Target::new(Self::NUMBER, 1, holder as u64)
    }
}

impl WaitKind for GlobalLockWait {
    const NUMBER: u8 = 7;

    fn wanted(target: Target) -> Resource {
        if target.object == 0 { Resource::Loader } else { Resource::Gil }
    }

    fn blockers<P: Process>(
        process: &P,
        _: P::Thread,
        target: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let holder = process.live_threads().find(|&thread| process.id(thread) as u64 == target.argument);
        let held = HeldResource { resource: Self::wanted(target), ..HeldResource::default() };
        Blockers::All(Vec::from_iter(holder.map(|holder| (holder, held))))
    }
}
