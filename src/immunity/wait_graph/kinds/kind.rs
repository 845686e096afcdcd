//! What a kind of wait has to say about itself.

use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::{HeldResource, Process};
use crate::immunity::wait_graph::wait::{Target, Wait};
use crate::sys::clib::LockState;

/// Threads, each with what it has that a waiter needs.
pub type Holders<Thread> = Vec<(Thread, HeldResource)>;

/// Who can end a wait.
pub enum Blockers<Thread> {
    /// It lasts until all of these have gone on. A cycle through any one of them is a deadlock.
    All(Holders<Thread>),
    /// It may end when any of these goes on. So a cycle through one of them proves no deadlock.
    Any(Holders<Thread>),
    Unknown,
}

pub trait WaitKind {
    /// The value of [`Target::kind`].
    const NUMBER: u8;

    /// How a signature names what the thread waits for.
    fn wanted(target: Target) -> Resource;

    /// With `lock`, which is what the awaited lock's memory says, only threads that certainly block the waiter
    /// count. Without it, those that possibly do. A kind that waits for no lock never gets it.
    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        target: Target,
        lock: Option<LockState>,
    ) -> Blockers<P::Thread>;

    /// Whether the wait could end although no other thread runs. `has_blockers` says that it has certain ones.
    fn may_end<P: Process>(_process: &P, _waiter: P::Thread, wait: Wait, _has_blockers: bool) -> bool {
        wait.target.can_give_up()
    }
}
