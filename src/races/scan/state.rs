//! The state of the scan. The other files of this folder each add the methods for one kind of input.

use super::objects::{Objects, Waits};
use super::sites::Sites;
use crate::races::events::EventAccess;
use crate::races::memory::{Location, Memory};
use crate::races::messages::Collector;
use crate::races::operations::{Node, Program};
use crate::races::threads::{Hold, Locksets, Times};
use crate::races::verdict::Race;
use rustc_hash::FxHashMap;
use std::ops::Range;

#[derive(Default)]
pub struct Thread {
    pub times: Times,
    pub holds: Vec<Hold>,
    pub locks: u32,
    /// The section in which it has written, or 0.
    pub section: u32,
    pub contexts: Vec<u32>,
    /// For each event that it is in: how many contexts lie outside it, and the stack pointer.
    pub events: Vec<(usize, u64)>,
    pub stack: Range<u64>,
    /// The lowest address of its stack that has been used since that part was last cleared.
    pub deepest: u64,
    pub commutes: u32,
    pub name: Vec<u8>,
    /// The current event's writes, by address.
    pub writes: FxHashMap<u64, usize>,
    pub waits: Waits,
}

pub struct Scanned {
    pub program: Program,
    pub locations: Vec<Location>,
    pub accesses: Vec<EventAccess>,
    pub races: Vec<Race>,
    pub creators: Vec<Option<(u32, Option<u32>)>>,
    pub access_count: u64,
}

pub struct Scan {
    pub threads: Vec<Thread>,
    pub sites: Sites,
    pub memory: Memory,
    pub locksets: Locksets,
    pub objects: Objects,
    pub collector: Collector,
    /// Where each section that wrote has ended.
    pub sections: Vec<Option<Node>>,
    /// The index of each race between threads, by its sites and the later one's event.
    pub known_races: FxHashMap<(u32, u32, Option<u32>), usize>,
    pub result: Scanned,
}

impl Scan {
    /// `count` is the number of threads in the trace.
    pub fn new(count: usize) -> Self {
        let (program, locations, accesses, races) = Default::default();
        let mut scan = Self {
            threads: (0..count).map(|_| Thread::default()).collect(),
            sites: Sites::new(),
            memory: Memory::default(),
            locksets: Locksets::default(),
            objects: Default::default(),
            collector: Collector::new(count),
            sections: vec![None],
            known_races: FxHashMap::default(),
            result: Scanned {
                program,
                locations,
                accesses,
                races,
                creators: vec![None; count],
                access_count: 0,
            },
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
