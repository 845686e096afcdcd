//! The one pass through the trace: calling contexts, memory accesses, and races between threads.

mod synchronization;

use super::events::EventAccess;
use super::memory::{Location, Memory, Origin, Trail};
use super::merge::{self, Item};
use super::messages::Collector;
use super::operations::{Node, Program};
use super::threads::{Hold, Locksets, Times};
use super::{Access, How, Progress, Race, Verdict};
use crate::format::trace::Trace;
use crate::format::trace::note::{Note, Tag};
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Of a longer access, the rest counts only where something else has been.
const LONGEST_ACCESS: u64 = 64 << 10;
/// How many earlier accesses are kept for eight bytes.
const MOST_TRAILS: usize = 12;
const DEEPEST_CONTEXT: usize = 1024;

/// A tree of calling contexts. The root is 0.
pub struct Sites {
    nodes: Vec<(u32, u64)>,
    numbers: FxHashMap<(u32, u64), u32>,
}

impl Sites {
    #[inline]
    fn child(&mut self, parent: u32, pc: u64) -> u32 {
        *self.numbers.entry((parent, pc)).or_insert_with(|| {
            self.nodes.push((parent, pc));
            self.nodes.len() as u32 - 1
        })
    }

    /// Return addresses, innermost first. Inside an event they end at its dispatcher.
    pub fn stack(&self, site: u32) -> impl Iterator<Item = u64> {
        let sites = std::iter::successors(Some(site), |&site| Some(self.nodes[site as usize].0));
        sites.take_while(|&site| site != 0).map(|site| self.nodes[site as usize].1).filter(|&pc| pc != 0)
    }
}

#[derive(Default)]
struct Thread {
    times: Times,
    holds: Vec<Hold>,
    locks: u32,
    /// The section in which it has written, or 0.
    section: u32,
    contexts: Vec<u32>,
    /// For each event that it is in: how many contexts lie outside it, and the stack pointer.
    events: Vec<(usize, u64)>,
    stack: Range<u64>,
    /// The lowest address of its stack that has been used since that part was last cleared.
    deepest: u64,
    commutes: u32,
    name: Vec<u8>,
    /// The current event's writes, by address.
    writes: FxHashMap<u64, usize>,
    waits: synchronization::Waits,
}

pub struct Scanned {
    pub program: Program,
    pub locations: Vec<Location>,
    pub accesses: Vec<EventAccess>,
    pub races: Vec<Race>,
    pub creators: Vec<Option<(u32, Option<u32>)>>,
    pub access_count: u64,
}

struct Scan {
    threads: Vec<Thread>,
    sites: Sites,
    memory: Memory,
    locksets: Locksets,
    objects: synchronization::Objects,
    collector: Collector,
    /// Where each section that wrote has ended.
    sections: Vec<Option<Node>>,
    /// The index of each race between threads, by its sites and the later one's event.
    known_races: FxHashMap<(u32, u32, Option<u32>), usize>,
    result: Scanned,
}

pub fn scan(trace: &Trace, progress: Progress) -> (Scanned, Sites) {
    let count = trace.lanes.len();
    let (program, locations, accesses, races) = Default::default();
    let mut scan = Scan {
        threads: (0..count).map(|_| Thread::default()).collect(),
        sites: Sites { nodes: vec![(0, 0)], numbers: FxHashMap::default() },
        memory: Memory::default(),
        locksets: Locksets::default(),
        objects: Default::default(),
        collector: Collector::new(count),
        sections: vec![None],
        known_races: FxHashMap::default(),
        result: Scanned { program, locations, accesses, races, creators: vec![None; count], access_count: 0 },
    };
    scan.threads.iter_mut().take(1).for_each(|first| first.times.tick(0));
    merge::for_each(trace, progress, |thread, item| match item {
        Item::Event(event) => scan.on_event(thread, &event),
        Item::Note(note) => scan.on_note(thread, &note),
    });
    (Scanned { program: scan.collector.finish(), ..scan.result }, scan.sites)
}

impl Scan {
    #[inline]
    fn site(&mut self, thread: u32, pc: u64) -> u32 {
        let state = &self.threads[thread as usize];
        let outside = state.events.last().map_or(0, |(depth, _)| *depth);
        self.sites.child(state.contexts[outside..].last().copied().unwrap_or(0), pc)
    }

    #[inline]
    fn on_note(&mut self, thread: u32, note: &Note) {
        let (state, range) =
            (&mut self.threads[thread as usize], note.address..note.address.saturating_add(note.a));
        match note.tag {
            Tag::Read => self.access(thread, note.pc, range, How::Read),
            Tag::Write => self.access(thread, note.pc, range, How::Write),
            Tag::Push if state.contexts.len() < DEEPEST_CONTEXT => {
                let context = self.site(thread, note.pc);
                self.threads[thread as usize].contexts.push(context);
            }
            Tag::Pop => {
                let depth = state.contexts.len().saturating_sub(note.a as usize);
                state.contexts.truncate(depth);
                state
                    .events
                    .iter_mut()
                    .rev()
                    .take_while(|(outside, _)| *outside > depth)
                    .for_each(|(outside, _)| *outside = depth);
            }
            Tag::Value => {
                let access = state.writes.get(&note.address).map(|&index| &mut self.result.accesses[index]);
                access
                    .into_iter()
                    .filter(|access| u64::from(access.mask.count_ones()) == note.a)
                    .for_each(|access| access.value = Some(note.b));
            }
            Tag::Name => state.name.extend(note.a.to_le_bytes().into_iter().filter(|&byte| byte != 0)),
            Tag::Logical => {
                let address = self.memory.logical(std::mem::take(&mut state.name));
                self.access(
                    thread,
                    note.pc,
                    address..address + 1,
                    if note.a == 0 { How::Read } else { How::Write },
                );
            }
            Tag::Commutative => {
                state.commutes = if note.a == 0 {
                    state.commutes.saturating_sub(1)
                } else {
                    state.commutes.saturating_add(1)
                }
            }
            Tag::Stack => {
                (state.stack, state.deepest) = (range.clone(), range.end);
                self.memory.hand_out(range, Origin::Stack { thread });
            }
            Tag::Allocate => {
                let origin =
                    Origin::Heap { start: note.address, size: note.a, site: self.site(thread, note.pc) };
                self.objects.forget(range.clone());
                self.memory.hand_out(range, origin);
            }
            Tag::Free => {
                _ = self
                    .memory
                    .block_end(note.address)
                    .map(|end| self.access(thread, note.pc, note.address..end, How::Free))
            }
            Tag::Begin => {
                state.events.push((state.contexts.len(), note.a));
                self.clear_stack(thread, note.a);
                self.on_operation(thread, note);
            }
            Tag::End => {
                state.events.pop().inspect(|&(_, pointer)| self.clear_stack(thread, pointer));
                self.on_operation(thread, note);
            }
            Tag::Push | Tag::Clock => {}
            _ => self.on_operation(thread, note),
        }
    }

    /// Each event has new locals in the old places, below its dispatcher's frame.
    fn clear_stack(&mut self, thread: u32, pointer: u64) {
        let state = &mut self.threads[thread as usize];
        state.writes.clear();
        if state.stack.contains(&pointer) && state.deepest < pointer {
            self.memory.clear(std::mem::replace(&mut state.deepest, pointer)..pointer);
        }
    }

    #[inline]
    fn access(&mut self, thread: u32, pc: u64, range: Range<u64>, how: How) {
        let (site, event) = (self.site(thread, pc), self.collector.event(thread));
        let state = &mut self.threads[thread as usize];
        self.result.access_count += 1;
        if state.stack.contains(&range.start) {
            state.deepest = state.deepest.min(range.start);
        }
        if how != How::Read && state.locks != 0 && state.section == 0 {
            state.section = self.sections.len() as u32;
            self.sections.push(None);
        }
        let access = Access { site, thread, event, how, holds_lock: state.locks != 0 };
        let middle = if how == How::Free {
            range.start
        } else {
            range.end.min(range.start.saturating_add(LONGEST_ACCESS))
        };
        let rest = if middle < range.end { self.memory.used(middle..range.end) } else { Vec::new() };
        for address in (range.start & !7..middle).step_by(8).chain(rest) {
            let (from, to) = (range.start.saturating_sub(address), (range.end - address).min(8));
            let (mask, cell) = ((0xffu16 << from & 0xff >> (8 - to)) as u8, self.memory.cell(address));
            if mask != 0 {
                self.against_threads(cell, address, mask, access);
                self.for_events(cell, address, mask, access);
            }
        }
    }

    #[inline]
    fn against_threads(&mut self, cell: usize, address: u64, mask: u8, access: Access) {
        let (mut trails, thread) =
            (std::mem::take(&mut self.memory.cells[cell].trails), access.thread as usize);
        let conflicts = |trail: &&Trail| {
            trail.access.thread != access.thread
                && trail.mask & mask != 0
                && (trail.access.how != How::Read || access.how != How::Read)
        };
        for trail in trails.iter().filter(conflicts) {
            match self.locksets.common(trail.locks, self.threads[thread].locks) {
                Some(lock) if trail.access.how == How::Read || access.how == How::Read => {
                    self.flow_through(access.thread, lock, trail)
                }
                _ => {}
            }
        }
        let state = &self.threads[thread];
        let is_before = |trail: &Trail| {
            trail.access.thread == access.thread || trail.time <= state.times.get(trail.access.thread)
        };
        for trail in trails
            .iter()
            .filter(conflicts)
            .filter(|trail| !is_before(trail) && self.locksets.common(trail.locks, state.locks).is_none())
        {
            let races = &mut self.result.races;
            let index = *self
                .known_races
                .entry((trail.access.site, access.site, trail.access.event.and(access.event)))
                .or_insert_with(|| {
                    let location =
                        self.memory.location(address + u64::from((trail.mask & mask).trailing_zeros()));
                    races.push(Race {
                        location,
                        accesses: [trail.access, access],
                        is_between_threads: true,
                        verdict: Verdict::Race,
                        count: 0,
                    });
                    races.len() - 1
                });
            races[index].count += 1;
        }
        // Whatever would race with one of these will race with the new one.
        trails.retain(|trail| {
            !(trail.mask & !mask == 0
                && (access.how != How::Read || trail.access.how == How::Read)
                && is_before(trail)
                && self.locksets.is_within(state.locks, trail.locks))
        });
        if trails.len() == MOST_TRAILS {
            trails.remove(trails.iter().position(|trail| trail.access.how == How::Read).unwrap_or(0));
        }
        trails.reserve_exact(1);
        trails.push(Trail {
            access,
            mask,
            time: state.times.get(access.thread),
            locks: state.locks,
            section: state.section,
        });
        self.memory.cells[cell].trails = trails;
    }

    /// Keeps an event's first read and write of each byte.
    #[inline]
    fn for_events(&mut self, cell: usize, address: u64, mask: u8, access: Access) {
        let Some(event) =
            access.event.filter(|&event| self.collector.message(event).timing.looper().is_some())
        else {
            let location = self.memory.cells[cell].location.filter(|_| access.how == How::Read);
            return location
                .into_iter()
                .for_each(|location| self.result.locations[location as usize].is_read_elsewhere = true);
        };
        let location = self.memory.cells[cell].location.unwrap_or_else(|| {
            let mut location = self.memory.location(address + u64::from(mask.trailing_zeros()));
            location.address = address;
            self.result.locations.push(location);
            self.result.locations.len() as u32 - 1
        });
        let (cell, state) = (&mut self.memory.cells[cell], &mut self.threads[access.thread as usize]);
        let mut masks = cell.in_event.filter(|(last, _)| *last == event).map_or([0; 2], |(_, masks)| masks);
        let known = &mut masks[usize::from(access.how != How::Read)];
        if mask & !*known != 0 || access.how == How::Free {
            if access.how == How::Write {
                state.writes.insert(address + u64::from(mask.trailing_zeros()), self.result.accesses.len());
            }
            self.result.accesses.push(EventAccess {
                location,
                event,
                site: access.site,
                how: access.how,
                mask,
                commutes: state.commutes != 0,
                value: None,
            });
        }
        // What a scope that commutes has done must not hide what the event does outside it.
        *known |= if state.commutes == 0 { mask } else { 0 };
        (cell.location, cell.in_event) = (Some(location), Some((event, masks)));
    }
}
