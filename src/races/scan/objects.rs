//! The vector clocks of the program's synchronization objects, which carry order from a release to an
//! acquire.

use crate::races::operations::Node;
use crate::races::threads::Times;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;

/// What threads have released into an object.
#[derive(Clone, Default)]
pub struct Gift {
    pub times: Times,
    /// The latest of each thread, or for a semaphore all that have not been taken.
    pub nodes: VecDeque<(u32, Node)>,
}

#[derive(Default)]
pub struct Lock {
    pub times: Times,
    pub guards_condition: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    Object(u32),
    Enqueued(u32),
    Ended(u32),
    Looper(u64),
    Registered(u64),
    Invoked(u64),
}

#[derive(Default)]
pub struct Objects {
    pub gifts: FxHashMap<Key, Gift>,
    pub atomics: BTreeMap<u64, Gift>,
    pub locks: FxHashMap<u64, Lock>,
    /// The round that each barrier is filling.
    pub rounds: FxHashMap<u32, Rc<RefCell<Gift>>>,
}

impl Objects {
    pub fn forget(&mut self, range: Range<u64>) {
        self.atomics.extract_if(range, |_, _| true).for_each(drop);
    }
}

/// A thread's own part.
#[derive(Default)]
pub struct Waits {
    pub round: Rc<RefCell<Gift>>,
    /// The lock that it released last, and whether its next release belongs to a condition wait.
    pub last_lock: Option<u64>,
    pub is_waiting: bool,
    /// What its relaxed loads have seen, and what its last releasing fence has let go.
    pub unfenced: Gift,
    pub fenced: Gift,
}

impl Gift {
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
