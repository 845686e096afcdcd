//! The edges of the wait-for graph, read from the threads' records. Callers are in a shelter.
//!
//! An edge needs two witnesses: the holder's list has the lock, and the lock's own memory agrees.
//! Where the two leave any doubt there is no edge.

use super::guard::Inside;
use super::held::Entry;
use super::registry;
use super::thread::{State, Thread};
use super::wait::{Target, Wait};
use crate::format::signature::Resource;
use crate::immunity::graph;
use crate::sys::clib::Holding;
use crate::sys::lock::{Lock, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// What a thread has that another waits for.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    pub resource: Resource,
    pub lock: usize,
    /// 0 if it is not known.
    pub site: usize,
    pub position: usize,
    pub post: Option<&'static super::sites::Post>,
    /// Of the claim, where a yield waits for one.
    pub serial: u64,
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub waiter: &'static Thread,
    pub wait: Wait,
    pub holder: &'static Thread,
    pub hold: Hold,
}

pub fn resource(mode: Mode) -> Resource {
    match mode {
        Mode::Mutex => Resource::Mutex,
        Mode::Read => Resource::Read,
        Mode::Write => Resource::Write,
        Mode::Spin => Resource::Spin,
    }
}

impl From<Entry> for Hold {
    fn from(entry: Entry) -> Self {
        let (lock, position) = (entry.lock, entry.position);
        Self {
            resource: resource(entry.mode),
            lock,
            site: entry.site(),
            position,
            post: entry.post(),
            serial: 0,
        }
    }
}

fn life_of(thread: &Thread) -> Hold {
    // Sites are return addresses, which lie one past their instruction.
    let site = Some(thread.birth.routine.load(Relaxed))
        .filter(|&routine| routine != 0)
        .map_or(0, |routine| routine + 1);
    Hold {
        resource: Resource::Thread,
        lock: thread.id(),
        site,
        post: thread.birth.post.get(),
        ..Hold::default()
    }
}

/// The thread's entry for a lock, leaving out what a condition wait has released and what a signal
/// handler has taken since the thread blocked.
fn listed(thread: &Thread, lock: usize) -> Option<Entry> {
    let newest = thread.held.find(lock)?;
    let Some(wait) = thread.is_live().then(|| thread.wait.inspect(|wait| wait)).flatten() else {
        return Some(newest);
    };
    let entry = thread.held.find_below(lock, wait.held)?;
    match wait.target {
        Target::Condition { mutex, .. } if mutex.address() == lock => {
            thread.held.find_below(lock, entry.position)
        }
        _ => Some(entry),
    }
}

/// Of a lock that is held several times, only the first acquisition can yield, so that one counts.
/// An earlier entry for a lock of any other kind is stale.
fn first_listed(thread: &Thread, lock: Lock) -> Option<Entry> {
    let newest = listed(thread, lock.address())?;
    let can_nest = newest.mode == Mode::Read || lock.as_mutex().is_some_and(|mutex| mutex.checks_owner());
    let is_same = |entry: &Entry| (entry.lock, entry.mode) == (newest.lock, newest.mode);
    if can_nest { thread.held.entries().find(is_same) } else { Some(newest) }
}

fn listers(lock: Lock, mode: Mode) -> Vec<(&'static Thread, Hold)> {
    // What a forked child's records say about a shared lock is about the parent.
    let counts = |thread: &&Thread| {
        thread.state() != State::Unused && (thread.state() != State::Lost || !lock.is_marked_shared())
    };
    let holds =
        |thread| Some((thread, first_listed(thread, lock).filter(|entry| entry.mode == mode)?.into()));
    registry::all().filter(counts).filter_map(holds).collect()
}

fn holders(waiter: &Thread, lock: Lock) -> Vec<(&'static Thread, Hold)> {
    match lock.holding() {
        Holding::Exclusive(Some(tid)) => registry::owner(tid, |thread| first_listed(thread, lock))
            .filter(|(owner, _)| {
                !lock.is_marked_shared() || owner.tid() == tid && owner.state() != State::Lost
            })
            .map(|(owner, entry)| (owner, entry.into()))
            .into_iter()
            .collect(),
        Holding::Unnamed => {
            let mut listers = listers(lock, if lock.mode == Mode::Read { Mode::Write } else { lock.mode });
            // What a thread that is gone still lists may have been made anew since.
            if listers.iter().any(|(thread, _)| thread.is_live()) {
                listers.retain(|(thread, _)| thread.is_live());
            }
            Some(listers).filter(|listers| listers.len() == 1).unwrap_or_default()
        }
        Holding::Readers { count, .. } if lock.mode == Mode::Write => {
            Some(listers(lock, Mode::Read)).filter(|listers| listers.len() <= count).unwrap_or_default()
        }
        // A reader that libc counts and no list has could be the waiter, which has then just got in.
        Holding::Readers { count, closed: true } if read_locks_listed(lock) == count => {
            let queued = |wait: Wait| matches!(wait.target, Target::Lock(l) if l.address() == lock.address() && l.mode == Mode::Write);
            let writers = registry::live()
                .filter(|thread| thread.id() != waiter.id() && thread.wait.inspect(queued) == Some(true));
            writers
                .map(|writer| {
                    (writer, Hold { resource: Resource::Queue, lock: lock.address(), ..Hold::default() })
                })
                .collect()
        }
        _ => Vec::new(),
    }
}

fn read_locks_listed(lock: Lock) -> usize {
    let entries = |(thread, _): (&Thread, Hold)| {
        thread.held.entries().filter(|entry| entry.lock == lock.address()).count()
    };
    listers(lock, Mode::Read).into_iter().map(entries).sum()
}

/// The edges of a wait that is pinned. Their holders may have exited or been lost.
pub fn edges_of(inside: &Inside, waiter: &'static Thread, wait: Wait) -> Vec<Edge> {
    let holders = match wait.target {
        Target::Lock(lock) | Target::TimedLock(lock) => holders(waiter, lock),
        // A recursive mutex that is held twice stays with the waiter.
        Target::Condition { mutex, .. } => {
            holders(waiter, mutex).into_iter().filter(|(holder, _)| holder.id() != waiter.id()).collect()
        }
        Target::Join(handle) => {
            let joined = registry::live().find(|thread| thread.handle.load(Relaxed) == handle);
            joined.map(|thread| (thread, life_of(thread))).into_iter().collect()
        }
        Target::Future { holder, lock } => {
            Vec::from_iter(listed(holder, lock).map(|entry| (holder, entry.into())))
        }
        Target::Yield(known) => {
            let claims = known
                .with_gate(inside, |gate, pattern| gate.obstacles(pattern, waiter.id()))
                .unwrap_or_default();
            let holder = |(claim, serial): (crate::immunity::pattern::Claim, u64)| {
                // SAFETY: claims are made with ids.
                let thread = unsafe { Thread::from_id(claim.thread) };
                let claimed =
                    thread.held.entries().rfind(|entry| entry.lock == claim.lock && entry.post().is_some());
                let hold = match claimed.or_else(|| thread.held.find(claim.lock)) {
                    Some(entry) => entry.into(),
                    None if claim.lock == thread.id() => life_of(thread),
                    None if claim.lock == 0 => Hold { resource: Resource::Fork, ..Hold::default() },
                    None => Hold { resource: Resource::Queue, lock: claim.lock, ..Hold::default() },
                };
                (thread, Hold { serial, ..hold })
            };
            claims.into_iter().map(holder).collect()
        }
    };
    holders.into_iter().map(|(holder, hold)| Edge { waiter, wait, holder, hold }).collect()
}

/// Empty unless the thread is live and waits. Waits that can give up count only `with_yields`.
pub fn edges(inside: &Inside, thread: &'static Thread, with_yields: bool) -> Vec<Edge> {
    let counted =
        |wait: Wait| (with_yields || !wait.target.can_give_up()).then(|| edges_of(inside, thread, wait));
    thread.is_live().then(|| thread.wait.inspect(counted)).flatten().flatten().unwrap_or_default()
}

/// [`edges`] in the form that [`graph::shortest_path`] takes.
pub fn successors(inside: &Inside, id: usize, with_yields: bool) -> Vec<(usize, Edge)> {
    // SAFETY: the graph's nodes are ids.
    edges(inside, unsafe { Thread::from_id(id) }, with_yields)
        .into_iter()
        .map(|edge| (edge.holder.id(), edge))
        .collect()
}

/// The second pass. The first read the threads at different times. If each is still in the same wait
/// before and after its edge is read again, they were all blocked at once, with lists that stood still.
pub fn still_stands(inside: &Inside, cycle: &[Edge]) -> bool {
    let same = |a: &Edge, b: &Edge| {
        (a.wait.serial, a.holder.id(), a.hold.site) == (b.wait.serial, b.holder.id(), b.hold.site)
    };
    cycle.iter().all(|edge| edges(inside, edge.waiter, true).iter().any(|again| same(edge, again)))
        && cycle.iter().all(|edge| edge.waiter.wait.serial() == Some(edge.wait.serial))
}

/// A shortest cycle of waits through a thread.
pub fn cycle(inside: &Inside, thread: &Thread) -> Option<Vec<Edge>> {
    graph::shortest_path(thread.id(), thread.id(), |id| successors(inside, id, false))
        .filter(|cycle| still_stands(inside, cycle))
}
