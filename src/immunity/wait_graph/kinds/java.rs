//! A Java thread's wait for a monitor, a lock, a class or another thread. The object is a number that stands for that,
//! and the argument is its [`Resource`].
//!
//! No thread publishes such a wait, and no list has what it is for. The agent has found out both.

use super::kind::{Blockers, WaitKind};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::Process;
use crate::immunity::wait_graph::wait::{Property, Target};
use crate::sys::clib::LockState;

pub struct JavaWait;

impl JavaWait {
    pub fn of(object: usize, resource: Resource, is_timed: bool, is_interruptible: bool) -> Target {
        Target::new(Self::NUMBER, object, resource as u64)
            .with_if(resource != Resource::Thread, Property::OtherLock)
            .with_if(is_timed, Property::Timed)
            .with_if(is_timed, Property::GivesUp)
            .with_if(is_interruptible, Property::Cancellable)
    }
}

impl WaitKind for JavaWait {
    const NUMBER: u8 = 8;

    fn wanted(target: Target) -> Resource {
        Resource::KEYWORDS
            .get(target.argument as usize)
            .and_then(|word| Resource::parse(word))
            .unwrap_or_default()
    }

    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        _: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        Blockers::All(process.java_holders(waiter))
    }
}
