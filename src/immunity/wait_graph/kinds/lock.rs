//! Waiting for a mutex, a read-write lock or a spin lock. The object is the lock.
//!
//! A thread certainly holds the lock if there are two witnesses: its list has the lock, and the lock's own memory
//! agrees. Either alone can mislead. A list can be stale, and a lock may name no owner, or an id that is reused.

use super::kind::{Blockers, Holders, WaitKind};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::process::{HeldLock, HeldResource, Process, ThreadState, resource_of};
use crate::immunity::wait_graph::wait::{Property, Target, Wait};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};

pub struct LockWait;

impl LockWait {
    #[inline(always)]
    pub fn untimed(lock: LockInfo) -> Target {
        Target::of_lock(Self::NUMBER, lock)
    }

    #[inline(always)]
    pub fn timed(lock: LockInfo) -> Target {
        Self::untimed(lock).with(Property::Timed).with(Property::GivesUp)
    }
}

impl WaitKind for LockWait {
    const NUMBER: u8 = 0;

    fn wanted(target: Target) -> Resource {
        target.lock().map(|lock| resource_of(lock.mode)).unwrap_or_default()
    }

    fn blockers<P: Process>(
        process: &P,
        waiter: P::Thread,
        target: Target,
        state: Option<LockState>,
    ) -> Blockers<P::Thread> {
        Blockers::All(holders(process, waiter, target, state))
    }

    fn may_end<P: Process>(process: &P, waiter: P::Thread, wait: Wait, _: bool) -> bool {
        process.awaited_lock(waiter, wait).is_none_or(|state| state == LockState::Free)
    }
}

/// The threads that keep `waiter` from the target's lock: certainly, given its `state`, and otherwise possibly.
pub fn holders<P: Process>(
    process: &P,
    waiter: P::Thread,
    target: Target,
    state: Option<LockState>,
) -> Holders<P::Thread> {
    match (target.lock(), state) {
        (Some(lock), Some(state)) => certain_holders(process, waiter, lock, state),
        (Some(lock), None) => possible_holders(process, waiter, lock),
        (None, _) => Vec::new(),
    }
}

/// The thread's newest entry for a lock. Of a waiting thread it leaves out what the wait has released, and what
/// a signal handler has taken since.
pub fn newest_entry<P: Process>(process: &P, thread: P::Thread, lock: usize) -> Option<HeldLock> {
    let newest = process.find_hold(thread, lock, process.hold_count(thread))?;
    let Some(wait) = process.wait(thread) else { return Some(newest) };
    let entry = process.find_hold(thread, lock, wait.held)?;
    match wait.target.released_lock() {
        Some(released) if released.address == lock => process.find_hold(thread, lock, entry.position),
        _ => Some(entry),
    }
}

/// The entry that a signature should name. Of a lock that is held several times, only the first acquisition can
/// yield. For a lock that cannot be held twice, an earlier entry is stale.
fn decisive_entry<P: Process>(process: &P, thread: P::Thread, lock: LockInfo) -> Option<HeldLock> {
    let newest = newest_entry(process, thread, lock.address)?;
    let can_nest = newest.mode == Mode::Read || lock.checks_owner;
    let is_same = |entry: &HeldLock| (entry.lock, entry.mode) == (newest.lock, newest.mode);
    if can_nest { process.holds(thread).find(is_same) } else { Some(newest) }
}

/// The threads that `counts` accepts, and that list the lock in one of `modes`.
fn listing<P: Process>(
    process: &P,
    lock: LockInfo,
    modes: &[Mode],
    counts: &dyn Fn(P::Thread) -> bool,
) -> Holders<P::Thread> {
    // A lock that is shared between processes is still held, and will be released, by the parent's thread.
    let is_ours = |thread| !lock.is_shared || process.state(thread) != ThreadState::Lost;
    let entry = |thread| decisive_entry(process, thread, lock).filter(|entry| modes.contains(&entry.mode));
    let threads = process.threads().filter(|&thread| is_ours(thread) && counts(thread));
    threads.filter_map(|thread| Some((thread, entry(thread)?.into()))).collect()
}

/// The threads that wait to write, and so keep readers out of a lock that prefers writers.
fn queued_writers<P: Process>(process: &P, waiter: P::Thread, lock: LockInfo) -> Holders<P::Thread> {
    let is_queued = |Wait { target, .. }| {
        !target.can_give_up()
            && target.lock().is_some_and(|other| (other.address, other.mode) == (lock.address, Mode::Write))
    };
    let place = HeldResource { resource: Resource::Queue, lock: lock.address, ..HeldResource::default() };
    let writers =
        process.threads().filter(|&thread| thread != waiter && process.wait(thread).is_some_and(is_queued));
    writers.map(|writer| (writer, place)).collect()
}

/// A holder that is running is left out, since no cycle goes through it.
fn possible_holders<P: Process>(process: &P, waiter: P::Thread, lock: LockInfo) -> Holders<P::Thread> {
    let modes = match lock.mode {
        Mode::Read => &[Mode::Write][..],
        Mode::Write => &[Mode::Read, Mode::Write],
        mode => &[mode],
    };
    let is_stopped = |thread| !process.is_live(thread) || process.wait(thread).is_some();
    let mut holders = listing(process, lock, modes, &is_stopped);
    if lock.mode == Mode::Read && lock.prefers_writers {
        holders.extend(queued_writers(process, waiter, lock));
    }
    holders
}

fn certain_holders<P: Process>(
    process: &P,
    waiter: P::Thread,
    lock: LockInfo,
    state: LockState,
) -> Holders<P::Thread> {
    let times_listed = |thread| process.holds(thread).filter(|entry| entry.lock == lock.address).count();
    let readers = || {
        let readers = listing(process, lock, &[Mode::Read], &|_| true);
        (readers.iter().map(|&(thread, _)| times_listed(thread)).sum::<usize>(), readers)
    };
    match state {
        LockState::Exclusive(Some(tid)) => {
            // After a fork, a shared lock that names the parent's thread is held by the parent.
            let is_ours = |owner| {
                !lock.is_shared || process.tid(owner) == tid && process.state(owner) != ThreadState::Lost
            };
            let owner = process.find_owner(tid, |thread| decisive_entry(process, thread, lock));
            Vec::from_iter(
                owner.filter(|&(owner, _)| is_ours(owner)).map(|(owner, entry)| (owner, entry.into())),
            )
        }
        LockState::Unnamed => {
            let mode = if lock.mode == Mode::Read { Mode::Write } else { lock.mode };
            let mut holders = listing(process, lock, &[mode], &|_| true);
            // What a thread that is gone still lists may have been initialized again since.
            if holders.iter().any(|&(thread, _)| process.is_live(thread)) {
                holders.retain(|&(thread, _)| process.is_live(thread));
            }
            Some(holders).filter(|holders| holders.len() == 1).unwrap_or_default()
        }
        // Entries beyond libc's count are stale, as after the lock was initialized again. They could be
        // anybody's, so a thread is sure to hold the lock only if it has more entries than that.
        LockState::Readers { count, .. } if lock.mode == Mode::Write => {
            let (entries, mut readers) = readers();
            readers.retain(|&(thread, _)| times_listed(thread) > entries.saturating_sub(count));
            readers
        }
        // A reader that libc counts and no list has could be the waiter, which has then just got in.
        LockState::Readers { count, closed: true } if readers().0 == count => {
            queued_writers(process, waiter, lock)
        }
        _ => Vec::new(),
    }
}
