//! The state of the scan. The other files of this folder each add the methods for one kind of input.

use super::objects::{SyncObjects, ThreadSync};
use super::sites::Sites;
use crate::races::events::EventAccess;
use crate::races::memory::{Location, ShadowMemory};
use crate::races::messages::OperationCollector;
use crate::races::operations::{Node, OperationLog};
use crate::races::threads::{LocksetEntry, Locksets, ThreadClock};
use crate::races::verdict::Race;
use rustc_hash::FxHashMap;
use std::ops::Range;

#[derive(Default)]
pub struct ThreadScan {
    pub times: ThreadClock,
    pub holds: Vec<LocksetEntry>,
    pub locks: u32,
    /// The index of its current critical section if it has written there, or else 0.
    pub section: u32,
    pub contexts: Vec<u32>,
    /// For each event that it is in: how many contexts lie outside it, and the stack pointer.
    pub events: Vec<(usize, u64)>,
    pub stack: Range<u64>,
    /// The lowest address of its stack that has been used since that part was last cleared.
    pub deepest: u64,
    /// How many scopes it is in whose accesses are declared to commute.
    pub commutes: u32,
    pub name: Vec<u8>,
    /// The current event's writes, by address.
    pub writes: FxHashMap<u64, usize>,
    pub sync: ThreadSync,
}

pub struct Scanned {
    pub log: OperationLog,
    pub locations: Vec<Location>,
    pub accesses: Vec<EventAccess>,
    pub races: Vec<Race>,
    pub creators: Vec<Option<(u32, Option<u32>)>>,
    pub access_count: u64,
}

pub struct Scan {
    pub threads: Vec<ThreadScan>,
    pub sites: Sites,
    pub memory: ShadowMemory,
    pub locksets: Locksets,
    pub objects: SyncObjects,
    pub collector: OperationCollector,
    /// The operation that ended each critical section that wrote.
    pub sections: Vec<Option<Node>>,
    /// The index of each race between threads, by its sites and the later one's event.
    pub known_races: FxHashMap<(u32, u32, Option<u32>), usize>,
    pub result: Scanned,
}

impl Scan {
    /// `count` is the number of threads in the trace.
    pub fn new(count: usize) -> Self {
        let (log, locations, accesses, races) = Default::default();
        let mut scan = Self {
            threads: (0..count).map(|_| ThreadScan::default()).collect(),
            sites: Sites::new(),
            memory: ShadowMemory::default(),
            locksets: Locksets::default(),
            objects: Default::default(),
            collector: OperationCollector::new(count),
            sections: vec![None],
            known_races: FxHashMap::default(),
            result: Scanned { log, locations, accesses, races, creators: vec![None; count], access_count: 0 },
        };
        scan.threads.iter_mut().take(1).for_each(|first| first.times.tick(0));
        scan
    }

    #[inline]
    pub fn site(&mut self, thread: u32, pc: u64) -> u32 {
        let state = &self.threads[thread as usize];
        let outside = state.events.last().map_or(0, |(depth, _)| *depth);
        self.sites.child(state.contexts[outside..].last().copied().unwrap_or(0), pc)
    }
}
