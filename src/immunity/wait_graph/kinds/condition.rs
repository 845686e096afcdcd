//! Waiting on a condition variable. The object is its mutex.
//!
//! Who will signal the thread is not known. But signalled or not, and even past its deadline, it cannot return
//! without the mutex. So it counts as waiting for that.

use super::kind::{Blockers, WaitKind};
use super::lock;
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::Process;
use crate::immunity::wait_graph::wait::{Property, Target, Wait};
use crate::sys::clib::LockState;
use crate::sys::lock::LockInfo;

pub struct ConditionWait;

impl ConditionWait {
    #[inline(always)]
    pub fn with_mutex(mutex: LockInfo, is_timed: bool) -> Target {
        Target::of_lock(Self::NUMBER, mutex)
            .with(Property::ReleasesLock)
            .with(Property::Cancellable)
            .with_if(is_timed, Property::Timed)
    }
}

impl WaitKind for ConditionWait {
    const NUMBER: u8 = 1;

    fn wanted(_: Target) -> Resource {
        Resource::Reacquisition
    }

    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        target: Target,
        state: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let mut holders = lock::holders(process, waiter, target, state);
        // A recursive mutex that is held twice stays with the waiter, and is not in its way.
        holders.retain(|&(holder, _)| holder != waiter);
        Blockers::All(holders)
    }

    fn may_end<P: Process>(_: &P, _: P::Thread, wait: Wait, has_blockers: bool) -> bool {
        wait.target.is(Property::Timed) && !has_blockers
    }
}
