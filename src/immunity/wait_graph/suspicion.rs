//! A hang, or something that looks like one: what it is, and what could still end it.

use super::edges::{Edge, Graph, Scope, waits_of};
use super::process::{Process, ThreadState};
use super::wait::Wait;
use crate::format::signature::Resource;
use crate::sys::clib::LockState;
use crate::sys::hash::mix;

/// How far a chain of waits is followed to an abandoned lock.
const LONGEST_CHAIN: usize = 64;

#[derive(Debug)]
pub enum Suspicion<Thread> {
    /// A cycle of locks through several threads. Nothing that the rest of the process does can end it.
    Deadlock(Vec<Edge<Thread>>),
    /// A thread that waits for itself, or a cycle through a join or through a lock that is used as a semaphore.
    Cycle(Vec<Edge<Thread>>),
    OwnerGone(Edge<Thread>),
    /// The lock is held, and no thread lists it. A signal may have come between taking it and listing it.
    Unlisted(Thread, Wait, LockState),
}

fn was_handed_off<P: Process>(process: &P, edge: &Edge<P::Thread>) -> bool {
    process.was_handed_off(edge.held.lock, edge.held.site)
}

fn is_join<Thread>(edge: &Edge<Thread>) -> bool {
    edge.held.resource == Resource::Thread
}

impl<Thread: Copy + Ord> Suspicion<Thread> {
    /// What is wrong with the wait of `subject`, if anything.
    pub fn about<P: Process<Thread = Thread>>(process: &P, subject: Thread) -> Option<Self> {
        let graph = Graph::new(process, Scope::Certain);
        let Some(shortest) = graph.path(subject, subject) else {
            return Self::abandoned_lock(process, subject);
        };
        let is_for_good = |edge: &Edge<Thread>| {
            // Any thread may post a semaphore, even if none but its holders ever has.
            let is_semaphore = edge.held.resource == Resource::Semaphore;
            edge.waiter != edge.holder && !is_join(edge) && !is_semaphore && !was_handed_off(process, edge)
        };
        if shortest.iter().all(is_for_good) {
            return Some(Self::Deadlock(shortest));
        }
        // Two readers that both ask to write also wait for each other. That is still reported as an upgrade.
        Some(match graph.path_along(subject, subject, &is_for_good) {
            Some(longer) => Self::Deadlock(if shortest.len() == 1 { shortest } else { longer }),
            None => Self::Cycle(shortest),
        })
    }

    /// A lock without a live owner that `subject` waits for. It may also wait for it through other threads, if the
    /// last of those was asleep in libc when the owner exited, and so cannot look for itself.
    fn abandoned_lock<P: Process<Thread = Thread>>(process: &P, subject: Thread) -> Option<Self> {
        let mut thread = subject;
        for _ in 0..LONGEST_CHAIN {
            let wait = process.wait(thread).filter(|wait| !wait.target.can_give_up())?;
            let edges = Graph::new(process, Scope::Certain).edges_of(thread, wait);
            let gone = edges.iter().find(|edge| !process.is_live(edge.holder));
            if let (None, Some(edge)) = (gone, edges.first()) {
                thread = edge.holder;
                continue;
            }
            let is_ours = thread == subject || process.awaits_abandoned_lock(thread);
            // The kernel passes a robust mutex on when its owner dies.
            wait.target.lock().filter(|lock| is_ours && !lock.is_robust)?;
            let state = process.awaited_lock(thread, wait).filter(|&state| state != LockState::Free)?;
            return match gone {
                Some(edge) => Some(Self::OwnerGone(*edge)),
                None => wait.target.released_lock().is_none().then_some(Self::Unlisted(thread, wait, state)),
            };
        }
        None
    }

    /// The threads that are stuck, each with its wait.
    pub fn waits(&self) -> Vec<(Thread, Wait)> {
        match self {
            Self::Deadlock(edges) | Self::Cycle(edges) => waits_of(edges),
            Self::OwnerGone(edge) => vec![(edge.waiter, edge.wait)],
            Self::Unlisted(waiter, wait, _) => vec![(*waiter, *wait)],
        }
    }

    /// Changes when a thread has moved. A busy lock can be caught between two owners at every look, but then
    /// not with the same one.
    pub fn hash<P: Process<Thread = Thread>>(&self, process: &P) -> u64 {
        let owner = match *self {
            Self::OwnerGone(edge) => process.tid(edge.holder),
            Self::Unlisted(_, _, LockState::Exclusive(Some(tid))) => tid,
            _ => 0,
        };
        let add =
            |hash, (thread, wait): (Thread, Wait)| mix(mix(hash, process.id(thread) as u64), wait.serial);
        self.waits().into_iter().fold(owner as u64, add)
    }

    /// Whether it is a cycle that only cancellation or a jump out of a join could end.
    pub fn is_join_cycle<P: Process<Thread = Thread>>(&self, process: &P) -> bool {
        matches!(self, Self::Cycle(edges)
            if edges.iter().any(is_join) && !edges.iter().any(|edge| was_handed_off(process, edge) || edge.held.resource == Resource::Semaphore))
    }

    /// Whether it is a cycle of several threads, of which one holds a semaphore.
    pub fn is_semaphore_cycle(&self) -> bool {
        matches!(self, Self::Cycle(edges) if edges.len() > 1 && edges.iter().any(|edge| edge.held.resource == Resource::Semaphore))
    }

    /// Whether the wait is odd enough to report while somebody could still end it.
    pub fn is_worth_reporting<P: Process<Thread = Thread>>(&self, process: &P) -> bool {
        match *self {
            Self::Deadlock(_) => true,
            Self::Cycle(ref edges) => !edges.iter().any(|edge| was_handed_off(process, edge)),
            Self::OwnerGone(ref edge) => !was_handed_off(process, edge),
            // The owner may have released the lock and ended meanwhile, so the lock is read last.
            Self::Unlisted(waiter, wait, state @ LockState::Exclusive(Some(tid))) => {
                let is_gone = || wait.target.lock().is_some_and(|lock| process.is_owner_gone(lock, tid));
                (tid == process.tid(waiter) || is_gone()) && process.awaited_lock(waiter, wait) == Some(state)
            }
            Self::Unlisted(..) => false,
        }
    }

    /// Whether a signal handler could end it by releasing a lock. No handler can release a mutex that checks its
    /// owner, and none is written to release the mutex of a thread that stayed in the parent.
    pub fn could_handler_release<P: Process<Thread = Thread>>(&self, process: &P) -> bool {
        let checks_owner =
            |(_, wait): &(Thread, Wait)| wait.target.lock().is_some_and(|lock| lock.checks_owner);
        !self.waits().iter().all(checks_owner)
            && !matches!(self, Self::OwnerGone(edge) if process.state(edge.holder) == ThreadState::Lost)
    }
}
