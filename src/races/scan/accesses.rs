//! Handles each memory access of the trace.
//!
//! An access is checked against other threads at once. Races between events need the finished happens-before
//! graph, so for those it is only saved.

use super::state::Scan;
use crate::races::access::{Access, How};
use crate::races::events::EventAccess;
use crate::races::memory::Trail;
use crate::races::verdict::{Race, Verdict};
use std::ops::Range;

/// Beyond this many bytes, an access is checked only at addresses that were used before.
const MAX_ACCESS_SIZE: u64 = 64 << 10;
/// How many earlier accesses are kept for eight bytes.
const MAX_SHADOW_ACCESSES: usize = 12;

impl Scan {
    #[inline]
    pub(super) fn access(&mut self, thread: u32, pc: u64, range: Range<u64>, how: How) {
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
            range.end.min(range.start.saturating_add(MAX_ACCESS_SIZE))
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
        if trails.len() == MAX_SHADOW_ACCESSES {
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
