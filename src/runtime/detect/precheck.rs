//! The one look that a thread takes before it blocks: could this wait be part of a hang?
//!
//! Nearly always the answer is no, and the thread then makes the program's own call. The look reads only the
//! threads' records and the awaited lock. It makes no system call but futex, takes no lock and runs on the
//! program's stack, so it is safe under a seccomp filter, in a real-time thread and in a signal handler.

use super::process::{Edge, ThisProcess};
use crate::immunity::wait_graph::Wait;
use crate::immunity::wait_graph::edges::{Graph, Scope};
use crate::immunity::wait_graph::kinds::join::Join;
use crate::runtime::base::shutoff;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::{joiners, registry};
use crate::sys::clib::{self, LockState};
use crate::sys::futex;
use crate::sys::lock::{LockInfo, Mode};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precheck {
    /// If this wait becomes part of a hang, a thread that waits or exits later will see that.
    Clear,
    /// The lock or the records were changing. Another look will tell.
    Unsettled,
    /// The lists show a cycle, or a chain of waits that ends at an abandoned lock.
    Cycle,
    /// The lock is the thread's own, or its owner is gone.
    NoOwner,
}

/// `state` is what the memory of the awaited lock says, or `None` for a join. It was read after the wait was
/// published and fenced.
#[inline]
pub fn of(thread: &'static Thread, wait: Wait, state: Option<LockState>) -> Precheck {
    let is_clear = match state {
        Some(LockState::Free) => true,
        Some(LockState::Exclusive(Some(tid))) => registry::with_tid(tid).is_some_and(|owner| {
            !owner.wait.is_waiting()
                || owner != thread && wait.target.lock().is_some_and(|lock| awaits(owner, lock))
        }),
        Some(LockState::Readers { .. }) => {
            wait.target.lock().is_some_and(|lock| lock.mode == Mode::Read && !lock.prefers_writers)
        }
        Some(_) => false,
        None => !needs_search(thread, wait),
    };
    if is_clear { Precheck::Clear } else { by_records(thread, wait, state) }
}

/// An owner that waits for its own lock has just got it, is about to release it in a condition wait, or is
/// in a relock that it looks after itself.
fn awaits(owner: &Thread, lock: LockInfo) -> bool {
    owner.wait.read().and_then(|wait| wait.target.lock()).is_some_and(|other| other.address == lock.address)
}

/// Whether a chain of waits could lead back to the thread, or on to an abandoned lock.
fn needs_search(thread: &Thread, wait: Wait) -> bool {
    let can_be_awaited = match Join::handle(wait.target) {
        _ if wait.held != 0 => true,
        Some(handle) => joiners::count() > 1 || handle == thread.handle(),
        None => joiners::any_with_locks() || wait.target.lock().is_some_and(LockInfo::wait_blocks_readers),
    };
    can_be_awaited || registry::any_exited_with_locks()
}

#[inline(never)]
fn by_records(thread: &'static Thread, wait: Wait, state: Option<LockState>) -> Precheck {
    let graph = ThisProcess::UNGUARDED.graph(Scope::Possible);
    let look = || {
        let first = match (wait.target.lock(), state) {
            (Some(lock), Some(state @ (LockState::Exclusive(_) | LockState::Unnamed))) => {
                match graph.edges_given(thread, wait, Some(state)) {
                    edges if edges.is_empty() => return of_unlisted(thread, lock, state),
                    edges => edges,
                }
            }
            (Some(_), _) if !needs_search(thread, wait) && !registry::any_lost() => return Precheck::Clear,
            _ => graph.edges_of(thread, wait),
        };
        let is_robust = wait.target.lock().is_some_and(|lock| lock.is_robust);
        if first.iter().any(|edge| edge.holder == thread || !edge.holder.is_live() && !is_robust) {
            return Precheck::NoOwner;
        }
        let leads_on = first.iter().any(|edge| edge.holder.wait.is_waiting());
        if leads_on && needs_search(thread, wait) { search(&graph, thread, first) } else { Precheck::Clear }
    };
    // Cancellation must not unwind through the library's own logic.
    clib::without_cancellation(|| shutoff::contained(look)).unwrap_or(Precheck::Clear)
}

/// The lock is held, and no list has it. Its holder is usually between taking it and listing it. It can also be
/// this very thread, interrupted there by a signal.
fn of_unlisted(thread: &Thread, lock: LockInfo, state: LockState) -> Precheck {
    match state {
        LockState::Exclusive(Some(tid)) if tid == thread.tid() => Precheck::NoOwner,
        _ if lock.is_robust => Precheck::Clear,
        LockState::Exclusive(Some(tid)) if lock.is_shared && !futex::task_exists(tid) => Precheck::Unsettled,
        _ if lock.is_shared => Precheck::Clear,
        _ => Precheck::Unsettled,
    }
}

/// `first` are the thread's own edges.
#[inline(never)]
fn search(graph: &Graph<ThisProcess>, thread: &'static Thread, first: Vec<Edge>) -> Precheck {
    let is_goal = |other: &'static Thread| other == thread || other.awaits_abandoned_lock();
    let mut first = Some(first);
    let mut edges = |other| first.take().unwrap_or_else(|| graph.edges(other));
    match Graph::<ThisProcess>::search(thread, &is_goal, &mut edges) {
        None => Precheck::Clear,
        Some(path) if graph.still_stands(&path) => Precheck::Cycle,
        Some(_) => Precheck::Unsettled,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::immunity::wait_graph::kinds::lock::LockWait;
    use crate::runtime::testing::{mutex, mutex_listed_by, other_thread};
    use crate::runtime::threads::thread::State;
    use crate::sys::lock::Lock;

    fn waiting<T>(thread: &Thread, lock: Lock, body: impl FnOnce() -> T) -> T {
        thread.wait.during(LockWait::untimed(lock.info()), thread.held.count(), body)
    }

    /// What `thread` finds if the lock names `owner`.
    fn precheck(thread: &'static Thread, lock: Lock, owner: &Thread) -> Precheck {
        let state = LockState::Exclusive(Some(owner.tid()));
        waiting(thread, lock, || of(thread, thread.wait.read().unwrap(), Some(state)))
    }

    #[test]
    fn only_the_wait_that_closes_a_cycle_is_suspect() {
        let threads = [(); 3].map(|()| other_thread());
        let [a, b, c] = threads.map(mutex_listed_by);
        let [first, second, third] = threads;
        assert_eq!(precheck(first, b, second), Precheck::Clear);
        waiting(second, c, || {
            assert_eq!(precheck(first, b, second), Precheck::Clear);
            assert_eq!(waiting(third, a, || precheck(first, b, second)), Precheck::Cycle);
        });
    }

    #[test]
    fn a_lock_of_ones_own_or_of_an_ended_thread_has_no_owner() {
        let [me, other] = [(); 2].map(|()| other_thread());
        let [mine, theirs] = [me, other].map(mutex_listed_by);
        other.set_state(State::Exited);
        assert_eq!([precheck(me, mine, me), precheck(me, theirs, other)], [Precheck::NoOwner; 2]);
    }

    #[test]
    fn a_lock_that_a_blocked_owner_does_not_list_needs_another_look() {
        let [me, other] = [(); 2].map(|()| other_thread());
        assert_eq!(waiting(other, mutex(), || precheck(me, mutex(), other)), Precheck::Unsettled);
    }
}
