//! Finds the threads that wait for a lock of the loader, which they do inside libc and without a hook.
//!
//! Only a thread that holds such a lock and is itself blocked looks for them. That is rare: it is in a constructor
//! or a callback that the loader has called.

use super::process::InferredWait;
use crate::format::signature::INNER_DEPTH;
use crate::immunity::wait_graph::kinds::global_lock::GlobalLockWait;
use crate::runtime::base::features::LOADER_NAMES;
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
use crate::sys::lock::Lock;
use crate::sys::{loader_locks, procfs};

/// The loader's locks that the thread holds and that may have waiters, each with its name in a history.
pub fn contended(me: &Thread) -> impl Iterator<Item = (Lock, &'static str)> {
    let locks = loader_locks::both().into_iter().flatten().zip(LOADER_NAMES);
    locks.filter(|&(lock, _)| {
        lock.state() == LockState::Exclusive(Some(me.tid())) && loader_locks::is_contended(lock)
    })
}

/// The waits for a lock that the calling thread holds. They last until it releases that. The caller is on the
/// alternate stack.
pub fn waits_for(guarded: &Guarded, lock: Lock) -> Vec<InferredWait> {
    let inferred = |thread: &'static Thread| {
        let call =
            procfs::system_call(thread.tid()).filter(|call| call.untimed_futex() == Some(lock.address()))?;
        let stack = frames::walk(guarded, call.registers, procfs::memory_reader()).map(|(frame, _)| frame);
        let mut stack: Vec<_> = stack.take(INNER_DEPTH).collect();
        // Of libc's frames, only the function that the program has called says anything.
        stack.drain(..stack.iter().take_while(|frame| frame.is_system()).count().saturating_sub(1));
        let wait =
            InferredWait::new(thread, GlobalLockWait::of_loader(guarded.me.id()), call.registers.sp as u64);
        Some(InferredWait { stack: frames::without_start_up(stack), ..wait })
    };
    registry::live().filter(|thread| !thread.wait.is_waiting()).filter_map(inferred).collect()
}
