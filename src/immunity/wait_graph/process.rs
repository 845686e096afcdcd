//! All that the graph asks about a process: its threads, their waits, the locks that they hold and their stacks.
//!
//! The process may be running, so two answers need not be from the same moment. The graph relies on just two
//! things: a thread's list of locks does not change while it waits, and [`Process::is_still`] is exact.

use super::wait::Wait;
use crate::format::records::Primitive;
use crate::format::signature::{Frame, Resource};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ThreadState {
    #[default]
    Live,
    /// The thread ended while it held locks.
    Exited,
    /// The thread stayed in a parent process, when that forked.
    Lost,
}

/// An entry in a thread's list of locks. It can be stale, as when the lock was initialized again while it was held.
#[derive(Clone, Copy, Debug)]
pub struct HeldLock {
    /// The oldest entry has position 0.
    pub position: usize,
    pub lock: usize,
    pub primitive: Primitive,
    pub mode: Mode,
    /// The return address of the call that took it.
    pub site: usize,
    /// The acquisition has claimed slots in a signature.
    pub has_slots: bool,
}

/// What one thread has and another waits for: a lock, its own life, a place in a lock's queue, or a fork.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeldResource {
    pub resource: Resource,
    /// The lock, or for a thread's life its id.
    pub lock: usize,
    /// Where it was taken, or 0 if that is not known.
    pub site: usize,
    pub position: usize,
    /// The serial of its claim in a signature, where a yield waits for that.
    pub serial: u64,
}

/// How a signature names a lock of libc's that is taken in this mode.
pub fn resource_of(mode: Mode) -> Resource {
    Primitive::Libc.resource(mode)
}

impl From<HeldLock> for HeldResource {
    fn from(HeldLock { position, lock, primitive, mode, site, .. }: HeldLock) -> Self {
        Self { resource: primitive.resource(mode), lock, site, position, serial: 0 }
    }
}

/// The stack of a waiting thread, innermost frame first.
#[derive(Clone, Default)]
pub struct Stack {
    /// Inside a signal handler, these end at the handler.
    pub frames: Vec<Frame>,
    pub is_in_handler: bool,
    /// The signals whose handler that may be, if they are known. Bit 0 is signal 1.
    pub signals: u64,
    /// The frames that the signal interrupted, if they are known. They differ from one hang to the next.
    pub interrupted: Vec<Frame>,
}

pub trait Process {
    /// Identifies a thread, also after it has ended.
    type Thread: Copy + Ord;

    // Threads

    /// The live threads, and those that are gone but still list locks.
    fn threads(&self) -> impl Iterator<Item = Self::Thread>;
    fn state(&self, thread: Self::Thread) -> ThreadState;
    /// The number by which waits and claims name the thread. It is never 0, nor the address of a lock.
    fn id(&self, thread: Self::Thread) -> usize;
    /// Its kernel id.
    fn tid(&self, thread: Self::Thread) -> i32;
    /// Its `pthread_t`.
    fn handle(&self, thread: Self::Thread) -> usize;
    /// The function that it was started with, or 0.
    fn start_routine(&self, thread: Self::Thread) -> usize;
    /// Whether `creator` may have held `lock` when it created `thread`.
    fn was_spawned_under(&self, thread: Self::Thread, creator: Self::Thread, lock: usize) -> bool;

    /// Whether it ended by cancellation, at a point where it held `lock`. In a condition wait it did not.
    fn was_cancelled_under(&self, _thread: Self::Thread, _lock: usize) -> bool {
        false
    }

    fn is_live(&self, thread: Self::Thread) -> bool {
        self.state(thread) == ThreadState::Live
    }

    fn live_threads(&self) -> impl Iterator<Item = Self::Thread> {
        self.threads().filter(|&thread| self.is_live(thread))
    }

    // Waits

    /// `None` if the thread is running or gone.
    fn wait(&self, thread: Self::Thread) -> Option<Wait>;
    /// Whether the wait still lasts. If so, all that was read of the thread since is from during that wait.
    fn is_still(&self, thread: Self::Thread, wait: Wait) -> bool;
    /// What the memory of the awaited lock says. `None` if the wait is for no lock, or has ended.
    fn awaited_lock(&self, thread: Self::Thread, wait: Wait) -> Option<LockState>;
    /// Whether the owner of the thread's awaited lock has exited since the wait began.
    fn awaits_abandoned_lock(&self, thread: Self::Thread) -> bool;
    /// The claims that make a thread yield for a signature: each one's thread, lock and serial.
    fn claims_against(&self, thread: Self::Thread, signature: usize) -> Vec<(Self::Thread, usize, u64)>;

    /// The threads that have what a Java thread waits for.
    fn java_holders(&self, _thread: Self::Thread) -> Vec<(Self::Thread, HeldResource)> {
        Vec::new()
    }

    // Held locks

    /// Oldest first.
    fn holds(&self, thread: Self::Thread) -> impl DoubleEndedIterator<Item = HeldLock>;
    /// The length of the thread's list, with the entries that were struck out.
    fn hold_count(&self, thread: Self::Thread) -> usize;
    /// Whether another thread has ever released this lock after it was taken at this site. The program then
    /// uses it as a semaphore.
    fn was_handed_off(&self, lock: usize, site: usize) -> bool;
    /// Whether the thread that a lock names as its owner cannot release it, because it has ended or is a parent's.
    fn is_owner_gone(&self, lock: LockInfo, tid: i32) -> bool;
    /// Whether a lock that names no owner could be held by a thread that has ended.
    fn could_unnamed_owner_be_gone(&self) -> bool;

    /// Where the waiting thread took a lock that it was just listing or unlisting when a signal came.
    fn unlisted_site(&self, _thread: Self::Thread, _wait: Wait, _lock: usize) -> Option<usize> {
        None
    }

    /// The thread's newest entry for a lock among its first `count`.
    fn find_hold(&self, thread: Self::Thread, lock: usize, count: usize) -> Option<HeldLock> {
        self.holds(thread).rfind(|held| held.lock == lock && held.position < count)
    }

    /// The thread that a lock means by the kernel id `tid`, if `listed` finds the lock among that thread's.
    fn find_owner<T>(
        &self,
        tid: i32,
        listed: impl Fn(Self::Thread) -> Option<T>,
    ) -> Option<(Self::Thread, T)> {
        let mut named = self.threads().filter(|&thread| self.tid(thread) == tid);
        named.find_map(|thread| Some((thread, listed(thread)?)))
    }

    // Stacks and names. These are asked for only to make a signature, and may be slow.

    fn stack(&self, thread: Self::Thread, wait: Wait) -> Stack;
    /// `None` if the return address lies in no module.
    fn frame_at(&self, address: usize) -> Option<Frame>;
    /// Where a lock lies in its module. `None` unless it is part of a global variable.
    fn global_at(&self, address: usize) -> Option<Frame>;
    /// Empty if it is not known, as is the next.
    fn thread_name(&self, thread: Self::Thread) -> String;
    /// The variable that contains a lock.
    fn lock_name(&self, address: usize) -> String;
    fn program(&self) -> PathBuf;
}
