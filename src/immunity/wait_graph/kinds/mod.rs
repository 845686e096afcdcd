//! The kinds of wait. Each is one file that implements [`WaitKind`], and one line of the list below.

pub mod condition;
pub mod delay;
pub mod future_lockset;
pub mod global_lock;
pub mod java;
pub mod join;
mod kind;
pub mod listed_lock;
pub mod lock;
pub mod signature_yield;

pub use kind::{Blockers, WaitKind};

use super::process::Process;
use super::wait::{Target, Wait};
use crate::format::signature::Resource;
use crate::sys::clib::LockState;

/// This runs on the program's stack, where a frame with room for every kind would be too large.
#[inline(never)]
fn blockers_of<Kind: WaitKind, P: Process>(
    process: &P,
    waiter: P::Thread,
    target: Target,
    lock: Option<LockState>,
) -> Blockers<P::Thread> {
    Kind::blockers(process, waiter, target, lock)
}

/// Defines a function for each method of [`WaitKind`], which calls that of the wait's kind. Two kinds with one
/// number give a warning about an unreachable pattern. Nothing is known about a kind that is not listed.
macro_rules! register {
    ($($kind:ty,)+) => {
        pub fn wanted(target: Target) -> Resource {
            match target.kind {
                $(<$kind>::NUMBER => <$kind>::wanted(target),)+
                _ => Resource::default(),
            }
        }

        pub fn blockers<P: Process>(
            process: &P,
            waiter: P::Thread,
            target: Target,
            lock: Option<LockState>,
        ) -> Blockers<P::Thread> {
            match target.kind {
                $(<$kind>::NUMBER => blockers_of::<$kind, P>(process, waiter, target, lock),)+
                _ => Blockers::Unknown,
            }
        }

        pub fn may_end<P: Process>(process: &P, waiter: P::Thread, wait: Wait, has_blockers: bool) -> bool {
            match wait.target.kind {
                $(<$kind>::NUMBER => <$kind>::may_end(process, waiter, wait, has_blockers),)+
                _ => true,
            }
        }
    };
}

register! {
    lock::LockWait,
    condition::ConditionWait,
    join::Join,
    signature_yield::SignatureYield,
    future_lockset::FutureLocksetWait,
    delay::Delay,
    listed_lock::ListedLockWait,
    global_lock::GlobalLockWait,
    java::JavaWait,
}
