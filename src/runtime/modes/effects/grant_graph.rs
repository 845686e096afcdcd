//! The nodes of the graph in `lockset::grant`: every lock that a thread holds, each with its plan if it has one.

use super::bias;
use super::holds::PlannedHolds;
use crate::lockset::grant::{GrantNode, Objects};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::Mode;
use std::sync::atomic::Ordering::Relaxed;

/// Newest first, since an entry only ever moves down.
pub fn of(thread: &'static Thread) -> impl Iterator<Item = (Entry, GrantNode<'static>)> {
    let planned = thread.mode.get::<PlannedHolds>();
    let released = planned.map_or(0, |planned| planned.released_by_wait.load(Relaxed));
    thread.held.libc_entries().rev().filter(move |entry| entry.lock != released).map(move |entry| {
        // A bias ends after its holds have been published, so this is read first.
        let plain = GrantNode {
            thread: thread.id(),
            lock: entry.lock,
            admits_readers: entry.mode == Mode::Read,
            plan: bias::assumed_plan(thread, &entry),
            objects: Objects::default(),
        };
        // The thread may have got its first plan since the start.
        let published = thread.mode.get().and_then(|it: &PlannedHolds| it.node(thread, entry.lock));
        (entry, published.unwrap_or(plain))
    })
}

pub fn all() -> impl Iterator<Item = (&'static Thread, Entry, GrantNode<'static>)> {
    registry::live().flat_map(|thread| of(thread).map(move |(entry, hold)| (thread, entry, hold)))
}
