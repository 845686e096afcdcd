//! Waiting because a lock of the future lockset is held. The object is that lock, and the argument its holder's id.

use super::kind::{Blockers, WaitKind};
use super::lock;
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::Process;
use crate::immunity::wait_graph::wait::{Property, Target};
use crate::sys::clib::LockState;

pub struct FutureLocksetWait;

impl FutureLocksetWait {
    pub fn of(lock: usize, holder: usize) -> Target {
        Target::new(Self::NUMBER, lock, holder as u64).with(Property::GivesUp).with(Property::Imposed)
    }
}

impl WaitKind for FutureLocksetWait {
    const NUMBER: u8 = 4;

    fn wanted(_: Target) -> Resource {
        Resource::Turn
    }

    fn blockers<P: Process>(
        process: &P,
        _: P::Thread,
        target: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let holder = process.threads().find(|&thread| process.id(thread) as u64 == target.argument);
        let held = |thread| Some((thread, lock::newest_entry(process, thread, target.object)?.into()));
        Blockers::All(Vec::from_iter(holder.and_then(held)))
    }
}
