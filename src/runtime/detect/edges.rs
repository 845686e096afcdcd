//! The edges of the wait-for graph, read from the threads' records.
//!
//! An edge is certain with two witnesses: the holder's list has the lock, and the lock's own memory agrees.
//! The lists alone give the edges that are possible. Neither takes a system call other than futex.

use crate::format::signature::Resource;
use crate::immunity::search;
use crate::runtime::history::table::ActiveSignature;
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};
use std::sync::atomic::Ordering::Relaxed;

/// What a thread has that another waits for.
#[derive(Clone, Copy, Default)]
pub struct Hold {
    pub resource: Resource,
    pub lock: usize,
    /// 0 if it is not known.
    pub site: usize,
    pub position: usize,
    pub post: Option<&'static crate::runtime::avoid::sites::MatchSet>,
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

/// Which edges count.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// Those that the lists show, and that lead to a thread that waits or is gone. No thread is delayed.
    Possible,
    /// Those with two witnesses.
    Certain,
    /// The same, and those of yields and of other waits that can give up.
    WithYields(&'a Guarded),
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
    let site = Some(thread.spawn.routine.load(Relaxed))
        .filter(|&routine| routine != 0)
        .map_or(0, |routine| routine + 1);
    Hold {
        resource: Resource::Thread,
        lock: thread.id(),
        site,
        post: thread.spawn.post.get(),
        ..Hold::default()
    }
}

/// The thread's entry for a lock, leaving out what a condition wait has released and what a signal
/// handler has taken since the thread blocked.
fn listed(thread: &Thread, lock: usize) -> Option<Entry> {
    let newest = thread.held.find(lock)?;
    let Some(wait) = thread.current_wait() else {
        return Some(newest);
    };
    let entry = thread.held.find_below(lock, wait.held)?;
    match wait.target {
        Target::Condition { mutex, .. } if mutex.address == lock => {
            thread.held.find_below(lock, entry.position)
        }
        _ => Some(entry),
    }
}

/// Of a lock that is held several times, only the first acquisition can yield, so that one counts.
/// An earlier entry for a lock of any other kind is stale.
fn first_listed(thread: &Thread, lock: LockInfo) -> Option<Entry> {
    let newest = listed(thread, lock.address)?;
    let can_nest = newest.mode == Mode::Read || lock.checks_owner;
    let is_same = |entry: &Entry| (entry.lock, entry.mode) == (newest.lock, newest.mode);
    if can_nest { thread.held.entries().find(is_same) } else { Some(newest) }
}

type Holders = Vec<(&'static Thread, Hold)>;

/// The threads that `counts` accepts, and that list the lock in one of `modes`.
fn listers(lock: LockInfo, modes: &[Mode], counts: fn(&Thread) -> bool) -> Holders {
    // What a forked child's records say about a shared lock is about the parent.
    let is_current = |state| state != State::Unused && (state != State::Lost || !lock.is_shared);
    let holds = |thread| {
        Some((thread, first_listed(thread, lock).filter(|entry| modes.contains(&entry.mode))?.into()))
    };
    registry::all().filter(|thread| is_current(thread.state()) && counts(thread)).filter_map(holds).collect()
}

/// The threads that wait to write, and so keep readers out of a lock that prefers writers.
fn queued_writers(waiter: &Thread, lock: LockInfo) -> Holders {
    let is_queued = |wait: Wait| matches!(wait.target, Target::Lock(l) if (l.address, l.mode) == (lock.address, Mode::Write));
    let writers = registry::live()
        .filter(|thread| thread.id() != waiter.id() && thread.wait.read().is_some_and(is_queued));
    writers
        .map(|writer| (writer, Hold { resource: Resource::Queue, lock: lock.address, ..Hold::default() }))
        .collect()
}

fn possible_holders(waiter: &Thread, lock: LockInfo) -> Holders {
    let modes = match lock.mode {
        Mode::Read => &[Mode::Write][..],
        Mode::Write => &[Mode::Read, Mode::Write],
        mode => &[mode],
    };
    let mut holders = listers(lock, modes, |thread| !thread.is_live() || thread.wait.is_waiting());
    if lock.mode == Mode::Read && lock.prefers_writers {
        holders.extend(queued_writers(waiter, lock));
    }
    holders
}

fn times_listed(thread: &Thread, lock: LockInfo) -> usize {
    thread.held.entries().filter(|entry| entry.lock == lock.address).count()
}

fn certain_holders(waiter: &Thread, lock: LockInfo, holding: LockState) -> Holders {
    let readers = || {
        let readers = listers(lock, &[Mode::Read], |_| true);
        (readers.iter().map(|(thread, _)| times_listed(thread, lock)).sum::<usize>(), readers)
    };
    match holding {
        LockState::Exclusive(Some(tid)) => registry::owner(tid, |thread| first_listed(thread, lock))
            .filter(|(owner, _)| !lock.is_shared || owner.tid() == tid && owner.state() != State::Lost)
            .map(|(owner, entry)| (owner, entry.into()))
            .into_iter()
            .collect(),
        LockState::Unnamed => {
            let mode = if lock.mode == Mode::Read { Mode::Write } else { lock.mode };
            let mut listers = listers(lock, &[mode], |_| true);
            // What a thread that is gone still lists may have been made anew since.
            if listers.iter().any(|(thread, _)| thread.is_live()) {
                listers.retain(|(thread, _)| thread.is_live());
            }
            Some(listers).filter(|listers| listers.len() == 1).unwrap_or_default()
        }
        // Entries beyond libc's count are stale, as after the lock was made anew. They could be anybody's, so a
        // thread is sure to hold the lock only if it has more entries than that.
        LockState::Readers { count, .. } if lock.mode == Mode::Write => {
            let (entries, mut readers) = readers();
            readers.retain(|(thread, _)| times_listed(thread, lock) > entries.saturating_sub(count));
            readers
        }
        // A reader that libc counts and no list has could be the waiter, which has then just got in.
        LockState::Readers { count, closed: true } if readers().0 == count => queued_writers(waiter, lock),
        _ => Vec::new(),
    }
}

/// The threads whose places in a signature make `waiter` yield.
fn obstacles(guarded: &Guarded, waiter: &Thread, known: &ActiveSignature) -> Holders {
    let claims =
        known.with_slots(guarded, |table, pattern| table.obstacles(pattern, waiter.id())).unwrap_or_default();
    let holder = |(claim, serial): (crate::immunity::pattern::Claim, u64)| {
        // SAFETY: claims are made with ids.
        let thread = unsafe { Thread::from_id(claim.thread) };
        let claimed = thread.held.entries().rfind(|entry| entry.lock == claim.lock && entry.post().is_some());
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

fn to_edges(waiter: &'static Thread, wait: Wait, holders: Holders) -> Vec<Edge> {
    // A recursive mutex that is held twice stays with its condition waiter.
    let counts = |(holder, _): &(&Thread, Hold)| {
        holder.id() != waiter.id() || !matches!(wait.target, Target::Condition { .. })
    };
    holders.into_iter().filter(counts).map(|(holder, hold)| Edge { waiter, wait, holder, hold }).collect()
}

/// The certain edges of a wait for a lock whose memory the caller has read.
pub fn edges_given(waiter: &'static Thread, wait: Wait, holding: LockState) -> Vec<Edge> {
    to_edges(
        waiter,
        wait,
        wait.target.lock().map(|lock| certain_holders(waiter, lock, holding)).unwrap_or_default(),
    )
}

/// The edges of a wait. Their holders may have exited or been lost.
pub fn edges_of(waiter: &'static Thread, wait: Wait, scope: Scope) -> Vec<Edge> {
    let holders = match (wait.target, scope) {
        (Target::Join { handle, .. }, _) => {
            let joined = registry::live().find(|thread| thread.handle.load(Relaxed) == handle);
            Vec::from_iter(joined.map(|thread| (thread, life_of(thread))))
        }
        (Target::Future { holder, lock }, _) => {
            Vec::from_iter(listed(holder, lock).map(|entry| (holder, entry.into())))
        }
        (Target::Yield(known), Scope::WithYields(guarded)) => obstacles(guarded, waiter, known),
        (Target::Yield(_), _) => Vec::new(),
        (
            Target::Lock(lock) | Target::TimedLock(lock) | Target::Condition { mutex: lock, .. },
            Scope::Possible,
        ) => possible_holders(waiter, lock),
        _ => {
            return waiter
                .wait
                .holding(wait)
                .map(|holding| edges_given(waiter, wait, holding))
                .unwrap_or_default();
        }
    };
    to_edges(waiter, wait, holders)
}

/// Empty unless the thread is live, and in a wait that counts.
pub fn edges(thread: &'static Thread, scope: Scope) -> Vec<Edge> {
    let counts = |wait: &Wait| matches!(scope, Scope::WithYields(_)) || !wait.target.can_give_up();
    thread.current_wait().filter(counts).map(|wait| edges_of(thread, wait, scope)).unwrap_or_default()
}

/// Edges in the form that [`search::shortest_path`] takes.
pub fn by_holder(edges: Vec<Edge>) -> Vec<(usize, Edge)> {
    edges.into_iter().map(|edge| (edge.holder.id(), edge)).collect()
}

pub fn successors(id: usize, scope: Scope) -> Vec<(usize, Edge)> {
    // SAFETY: the graph's nodes are ids.
    by_holder(edges(unsafe { Thread::from_id(id) }, scope))
}

/// The second pass. The first read the threads at different times. If each is still in the same wait
/// before and after its edge is read again, they were all blocked at once, with lists that stood still.
pub fn still_stands(cycle: &[Edge], scope: Scope) -> bool {
    let same = |a: &Edge, b: &Edge| {
        (a.wait.serial, a.holder.id(), a.hold.site) == (b.wait.serial, b.holder.id(), b.hold.site)
    };
    cycle.iter().all(|edge| edges(edge.waiter, scope).iter().any(|again| same(edge, again)))
        && cycle.iter().all(|edge| edge.waiter.wait.is_still(edge.wait))
}

/// A shortest cycle of waits through a thread, along the certain edges that `counts` accepts.
pub fn cycle(thread: &Thread, counts: fn(&Edge) -> bool) -> Option<Vec<Edge>> {
    let counted = |id| successors(id, Scope::Certain).into_iter().filter(|(_, edge)| counts(edge)).collect();
    search::shortest_path(thread.id(), thread.id(), counted)
        .filter(|cycle| still_stands(cycle, Scope::Certain))
}
