//! The edges of the wait-for graph, and the paths along them.
//!
//! A search reads the threads one after the other while they run, so what it finds may never have been true at
//! one moment. Every path is therefore read a second time; see [`Graph::still_stands`].

use super::kinds::{self, Blockers};
use super::process::{HeldResource, Process};
use super::wait::Wait;
use crate::immunity::search;
use crate::sys::clib::LockState;

#[derive(Clone, Copy, Debug)]
pub struct Edge<Thread> {
    pub waiter: Thread,
    pub wait: Wait,
    /// It may be gone.
    pub holder: Thread,
    pub held: HeldResource,
}

/// The threads of a path, each with its wait.
pub fn waits_of<Thread: Copy>(path: &[Edge<Thread>]) -> Vec<(Thread, Wait)> {
    path.iter().map(|edge| (edge.waiter, edge.wait)).collect()
}

/// Which edges count.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Those that the lists alone show. No lock's memory is read, so no thread is delayed.
    Possible,
    /// Those that the lock's memory confirms. A cycle of these is a deadlock, unless somebody outside it steps in.
    Certain,
    /// The same, and those of yields and of other waits that can give up. A cycle of these is a starvation.
    WithYields,
}

/// The graph of a process, with the edges of one scope.
pub struct Graph<'a, P> {
    process: &'a P,
    scope: Scope,
}

type Edges<P> = Vec<Edge<<P as Process>::Thread>>;

impl<'a, P: Process> Graph<'a, P> {
    pub fn new(process: &'a P, scope: Scope) -> Self {
        Self { process, scope }
    }

    /// The edges of a wait. For a lock, `state` is what its memory says, or `None` to go by the lists alone.
    pub fn edges_given(&self, waiter: P::Thread, wait: Wait, state: Option<LockState>) -> Edges<P> {
        let holders = match kinds::blockers(self.process, waiter, wait.target, state) {
            Blockers::All(holders) => holders,
            Blockers::Any(holders) if self.scope == Scope::WithYields => holders,
            Blockers::Any(_) | Blockers::Unknown => Vec::new(),
        };
        holders.into_iter().map(|(holder, held)| Edge { waiter, wait, holder, held }).collect()
    }

    pub fn edges_of(&self, waiter: P::Thread, wait: Wait) -> Edges<P> {
        if self.scope == Scope::Possible || wait.target.lock().is_none() {
            return self.edges_given(waiter, wait, None);
        }
        let state = self.process.awaited_lock(waiter, wait);
        state.map(|state| self.edges_given(waiter, wait, Some(state))).unwrap_or_default()
    }

    /// Empty unless the thread is in a wait that counts.
    pub fn edges(&self, thread: P::Thread) -> Edges<P> {
        let counts = |wait: &Wait| self.scope == Scope::WithYields || !wait.target.can_give_up();
        self.process.wait(thread).filter(counts).map(|wait| self.edges_of(thread, wait)).unwrap_or_default()
    }

    /// Whether all threads of a path were blocked at one moment.
    ///
    /// Each wait began before the search read it. If it also lasts until every edge has been read again, then all
    /// the waits overlapped during that second reading. A waiting thread's list stands still, so the edges were
    /// all true at once.
    pub fn still_stands(&self, path: &[Edge<P::Thread>]) -> bool {
        let key = |edge: &Edge<P::Thread>| (edge.wait.serial, edge.holder, edge.held.site);
        path.iter().all(|edge| self.edges(edge.waiter).iter().any(|again| key(edge) == key(again)))
            && path.iter().all(|edge| self.process.is_still(edge.waiter, edge.wait))
    }

    /// A shortest path of at least one edge to a thread that `is_goal` accepts. It may not stand. `edges` gives
    /// those to follow from each thread.
    pub fn search(
        from: P::Thread,
        is_goal: &dyn Fn(P::Thread) -> bool,
        edges: &mut dyn FnMut(P::Thread) -> Edges<P>,
    ) -> Option<Edges<P>> {
        let by_holder = |thread| edges(thread).into_iter().map(|edge| (edge.holder, edge)).collect();
        search::shortest_path(from, is_goal, by_holder)
    }

    /// A shortest path that stands, along the edges that `counts` accepts. From a thread to itself it is a cycle.
    pub fn path_along(
        &self,
        from: P::Thread,
        to: P::Thread,
        counts: &dyn Fn(&Edge<P::Thread>) -> bool,
    ) -> Option<Edges<P>> {
        let mut edges = |thread| self.edges(thread).into_iter().filter(counts).collect();
        Self::search(from, &|thread| thread == to, &mut edges).filter(|path| self.still_stands(path))
    }

    /// The same along all edges.
    pub fn path(&self, from: P::Thread, to: P::Thread) -> Option<Edges<P>> {
        self.path_along(from, to, &|_| true)
    }
}
