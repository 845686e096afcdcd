//! The one look that a thread takes before it blocks: could this wait be part of a hang?
//!
//! Nearly always the answer is no, and the thread then makes the program's own call. The look reads only the
//! threads' records and the awaited lock. It makes no system call but futex, takes no lock and runs on the
//! program's stack, so it is safe under a seccomp filter, in a real-time thread and in a signal handler.

use super::edges::{self, Edge, Scope};
use crate::immunity::search;
use crate::runtime::threads::guard::contained;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::clib::{self, LockState};
use crate::sys::futex;
use crate::sys::lock::{LockInfo, Mode};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, PartialEq)]
pub enum Outlook {
    /// If this wait becomes part of a hang, a thread that waits or exits later will see that.
    Clear,
    /// The lock or the records were changing. Another look will tell.
    Unsettled,
    /// The lists show a cycle, or a chain of waits that ends at an abandoned lock.
    Cycle,
    /// The lock is the thread's own, or its owner is gone.
    NoOwner,
}

/// How many threads are in a join without a time limit, and how many of those hold locks. A count that is too
/// high, as after a fork, only costs searches.
static JOINERS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// Counts the calling thread as a joiner while `join` runs. That includes its fence and its look.
pub fn as_joiner<T>(me: &Thread, join: impl FnOnce() -> T) -> T {
    let counts = &JOINERS[..if me.held.count() == 0 { 1 } else { 2 }];
    let leave = || counts.iter().for_each(|count| _ = count.fetch_sub(1, Relaxed));
    counts.iter().for_each(|count| _ = count.fetch_add(1, Relaxed));
    let result = clib::with_cleanup(true, &leave, join);
    leave();
    result
}

/// Whether a chain of waits could lead back to the thread, or on to an abandoned lock.
fn needs_search(thread: &Thread, wait: Wait) -> bool {
    let [joiners, with_locks] = JOINERS.each_ref().map(|count| count.load(Relaxed));
    let can_be_awaited = match wait.target {
        _ if wait.held != 0 => true,
        Target::Join { handle, .. } => joiners > 1 || handle == thread.handle.load(Relaxed),
        target => with_locks != 0 || target.lock().is_some_and(LockInfo::wait_blocks_readers),
    };
    can_be_awaited || registry::any_exited_with_locks()
}

/// `holding` is what the memory of the awaited lock says, or `None` for a join. It was read after the fence.
#[inline]
pub fn of(thread: &'static Thread, wait: Wait, holding: Option<LockState>) -> Outlook {
    let is_clear = match holding {
        Some(LockState::Free) => true,
        Some(LockState::Exclusive(Some(tid))) => registry::with_tid(tid).is_some_and(|owner| {
            !owner.wait.is_waiting()
                || owner.id() != thread.id()
                    && wait.target.lock().is_some_and(|lock| is_awaiting(owner, lock))
        }),
        Some(LockState::Readers { .. }) => {
            wait.target.lock().is_some_and(|lock| lock.mode == Mode::Read && !lock.prefers_writers)
        }
        Some(_) => false,
        None => !needs_search(thread, wait),
    };
    if is_clear { Outlook::Clear } else { by_records(thread, wait, holding) }
}

/// An owner that waits for its own lock has just got it, is about to release it in a condition wait, or is
/// in a relock that it looks after itself.
fn is_awaiting(owner: &Thread, lock: LockInfo) -> bool {
    owner.wait.read().and_then(|wait| wait.target.lock()).is_some_and(|other| other.address == lock.address)
}

#[inline(never)]
fn by_records(thread: &'static Thread, wait: Wait, holding: Option<LockState>) -> Outlook {
    let look = || {
        let first = match (wait.target.lock(), holding) {
            (Some(lock), Some(holding @ (LockState::Exclusive(_) | LockState::Unnamed))) => {
                match edges::edges_given(thread, wait, holding) {
                    edges if edges.is_empty() => return unlisted(thread, lock, holding),
                    edges => edges,
                }
            }
            (Some(_), _) if !needs_search(thread, wait) && !registry::any_lost() => return Outlook::Clear,
            _ => edges::edges_of(thread, wait, Scope::Possible),
        };
        let is_robust = wait.target.lock().is_some_and(|lock| lock.is_robust);
        if first.iter().any(|edge| edge.holder.id() == thread.id() || !edge.holder.is_live() && !is_robust) {
            return Outlook::NoOwner;
        }
        let leads_on = first.iter().any(|edge| edge.holder.wait.is_waiting());
        if leads_on && needs_search(thread, wait) { search(thread, first) } else { Outlook::Clear }
    };
    // Cancellation must not unwind through the library's own logic.
    clib::without_cancellation(|| contained(look)).unwrap_or(Outlook::Clear)
}

/// The lock is held, and no list has it. Its holder is usually between taking it and listing it. It can also be
/// this very thread, interrupted there by a signal.
fn unlisted(thread: &Thread, lock: LockInfo, holding: LockState) -> Outlook {
    match holding {
        LockState::Exclusive(Some(tid)) if tid == thread.tid() => Outlook::NoOwner,
        _ if lock.is_robust => Outlook::Clear,
        LockState::Exclusive(Some(tid)) if lock.is_shared && !futex::task_exists(tid) => Outlook::Unsettled,
        _ if lock.is_shared => Outlook::Clear,
        _ => Outlook::Unsettled,
    }
}

fn search(thread: &Thread, first: Vec<Edge>) -> Outlook {
    // SAFETY: the graph's nodes are ids.
    let is_goal = |id| id == thread.id() || unsafe { Thread::from_id(id) }.awaits_abandoned_lock();
    let mut first = Some(edges::by_holder(first));
    let edges = |id| first.take().unwrap_or_else(|| edges::successors(id, Scope::Possible));
    match search::shortest_path_to_any(thread.id(), is_goal, edges) {
        None => Outlook::Clear,
        Some(path) if edges::still_stands(&path, Scope::Possible) => Outlook::Cycle,
        Some(_) => Outlook::Unsettled,
    }
}
