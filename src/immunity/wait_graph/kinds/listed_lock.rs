//! Waiting for a lock whose holders are known only from the threads' lists. The object is the lock.
//!
//! That is a lock which is not libc's, or one that the thread only tries for, so that it may be freed at any time.
//! The argument has the mode in bits 0 and 1, the primitive in bits 2 and 3, and [`IS_RELOCK`].

use super::kind::{Blockers, WaitKind};
use crate::format::records::Primitive;
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::{HeldLock, Process};
use crate::immunity::wait_graph::wait::{Property, Target};
use crate::sys::clib::LockState;
use crate::sys::lock::Mode;

const IS_RELOCK: u64 = 16;

pub struct ListedLockWait;

impl ListedLockWait {
    /// The waiter's own hold counts only with `is_relock`, since the lock may be recursive.
    pub fn of(lock: usize, primitive: Primitive, mode: Mode, is_relock: bool) -> Target {
        let argument = mode as u64 | (primitive as u64) << 2 | if is_relock { IS_RELOCK } else { 0 };
        Self::with_argument(lock, argument).with_if(primitive == Primitive::Semaphore, Property::Cancellable)
    }

    pub fn with_argument(lock: usize, argument: u64) -> Target {
        Target::new(Self::NUMBER, lock, argument).with(Property::OtherLock)
    }
}

fn decode(target: Target) -> (Primitive, Mode) {
    (Primitive::from_bits(target.argument >> 2 & 3), Mode::from_bits(target.argument))
}

impl WaitKind for ListedLockWait {
    const NUMBER: u8 = 6;

    fn wanted(target: Target) -> Resource {
        let (primitive, mode) = decode(target);
        primitive.resource(mode)
    }

    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        target: Target,
        _: Option<LockState>,
    ) -> Blockers<P::Thread> {
        let (primitive, mode) = decode(target);
        let conflicts = |entry: &HeldLock| {
            entry.lock == target.object
                && entry.primitive == primitive
                && (mode != Mode::Read || entry.mode != Mode::Read)
        };
        let others =
            process.live_threads().filter(|&thread| thread != waiter || target.argument & IS_RELOCK != 0);
        let is_released = |thread| {
            process
                .wait(thread)
                .and_then(|wait| wait.target.released_lock())
                .is_some_and(|lock| lock.address == target.object)
        };
        let entry =
            |thread| Some((thread, process.holds(thread).find(conflicts).filter(|_| !is_released(thread))?));
        let entries: Vec<_> = others.filter_map(entry).collect();
        let are_readers = entries.iter().all(|(_, entry)| entry.mode == Mode::Read);
        let holders: Vec<_> = entries.into_iter().map(|(thread, entry)| (thread, entry.into())).collect();
        // A semaphore can have several holders. Of any other lock, all entries but one are stale.
        if holders.len() == 1 || are_readers { Blockers::All(holders) } else { Blockers::Any(holders) }
    }
}
