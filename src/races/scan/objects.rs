//! The vector clocks of the program's synchronization objects, which carry order from a release to an
//! acquire.

use crate::races::operations::Node;
use crate::races::threads::ThreadClock;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;

/// All that happens before the releases into one object.
#[derive(Clone, Default)]
pub struct SyncClock {
    pub times: ThreadClock,
    /// For the order of events: each thread's latest release, or for a semaphore every post that has not been
    /// consumed.
    pub nodes: VecDeque<(u32, Node)>,
}

#[derive(Default)]
pub struct LockClock {
    pub times: ThreadClock,
    pub guards_condition: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum SyncKey {
    Object(u32),
    Enqueued(u32),
    Ended(u32),
    Looper(u64),
    Registered(u64),
    Invoked(u64),
}

#[derive(Default)]
pub struct SyncObjects {
    pub clocks: FxHashMap<SyncKey, SyncClock>,
    pub atomics: BTreeMap<u64, SyncClock>,
    pub locks: FxHashMap<u64, LockClock>,
    /// The round that each barrier is filling.
    pub rounds: FxHashMap<u32, Rc<RefCell<SyncClock>>>,
}

impl SyncObjects {
    pub fn forget(&mut self, range: Range<u64>) {
        self.atomics.extract_if(range, |_, _| true).for_each(drop);
    }
}

/// A thread's synchronization that is still in progress.
#[derive(Default)]
pub struct ThreadSync {
    pub round: Rc<RefCell<SyncClock>>,
    /// The lock that it released last, and whether its next release belongs to a condition wait.
    pub last_lock: Option<u64>,
    pub is_waiting: bool,
    /// What its relaxed loads have seen, for its next acquiring fence.
    pub unfenced: SyncClock,
    /// What its last releasing fence has released, for its relaxed stores.
    pub fenced: SyncClock,
}

impl SyncClock {
    pub fn add(&mut self, other: &Self) {
        self.times.join(&other.times);
        for &(thread, node) in &other.nodes {
            match self.nodes.iter_mut().find(|(known, _)| *known == thread) {
                Some((_, known)) => *known = node.max(*known),
                None => self.nodes.push_back((thread, node)),
            }
        }
    }
}
