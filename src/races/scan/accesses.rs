//! Handles each memory access of the trace.
//!
//! An access is checked against other threads at once. Races between events need the finished happens-before
//! graph, so for those it is only saved.

use super::state::Scan;
use crate::races::access::{Access, AccessKind};
use crate::races::events::EventAccess;
use crate::races::memory::ShadowAccess;
use crate::races::verdict::{Race, Verdict};
use std::ops::Range;

/// Beyond this many bytes, an access is checked only at addresses that were used before.
const MAX_ACCESS_SIZE: u64 = 64 << 10;
/// How many earlier accesses are kept for eight bytes.
const MAX_SHADOW_ACCESSES: usize = 12;

impl Scan {
    #[inline]
    pub(super) fn access(&mut self, thread: u32, pc: u64, range: Range<u64>, how: AccessKind) {
        let (site, event) = (self.site(thread, pc), self.collector.event(thread));
        let state = &mut self.threads[thread as usize];
        self.result.access_count += 1;
        if state.stack.contains(&range.start) {
            state.deepest = state.deepest.min(range.start);
        }
        if how != AccessKind::Read && state.locks != 0 && state.section == 0 {
            state.section = self.sections.len() as u32;
            self.sections.push(None);
        }
        let access = Access { site, thread, event, how, holds_lock: state.locks != 0 };
        let middle = if how == AccessKind::Free {
            range.start
        } else {
            range.end.min(range.start.saturating_add(MAX_ACCESS_SIZE))
        };
        let rest = if middle < range.end { self.memory.used(middle..range.end) } else { Vec::new() };
        for address in (range.start & !7..middle).step_by(8).chain(rest) {
            let (from, to) = (range.start.saturating_sub(address), (range.end - address).min(8));
            let (mask, cell) = ((0xffu16 << from & 0xff >> (8 - to)) as u8, self.memory.cell(address));
            if mask != 0 {
                self.check_against_threads(cell, address, mask, access);
                self.save_for_events(cell, address, mask, access);
            }
        }
    }

    #[inline]
    fn check_against_threads(&mut self, cell: usize, address: u64, mask: u8, access: Access) {
        let (mut recent, thread) =
            (std::mem::take(&mut self.memory.cells[cell].recent), access.thread as usize);
        let conflicts = |earlier: &&ShadowAccess| {
            earlier.access.thread != access.thread
                && earlier.mask & mask != 0
                && (earlier.access.how != AccessKind::Read || access.how != AccessKind::Read)
        };
        for earlier in recent.iter().filter(conflicts) {
            match self.locksets.common(earlier.locks, self.threads[thread].locks) {
                Some(lock) if earlier.access.how == AccessKind::Read || access.how == AccessKind::Read => {
                    self.order_after_section(access.thread, lock, earlier)
                }
                _ => {}
            }
        }
        let state = &self.threads[thread];
        let is_before = |earlier: &ShadowAccess| {
            earlier.access.thread == access.thread || earlier.time <= state.times.get(earlier.access.thread)
        };
        for earlier in recent.iter().filter(conflicts).filter(|earlier| {
            !is_before(earlier) && self.locksets.common(earlier.locks, state.locks).is_none()
        }) {
            let races = &mut self.result.races;
            let index = *self
                .known_races
                .entry((earlier.access.site, access.site, earlier.access.event.and(access.event)))
                .or_insert_with(|| {
                    let location =
                        self.memory.location(address + u64::from((earlier.mask & mask).trailing_zeros()));
                    races.push(Race {
                        location,
                        accesses: [earlier.access, access],
                        is_between_threads: true,
                        verdict: Verdict::Race,
                        count: 0,
                    });
                    races.len() - 1
                });
            races[index].count += 1;
        }
        // Whatever would race with one of these will race with the new one.
        recent.retain(|earlier| {
            !(earlier.mask & !mask == 0
                && (access.how != AccessKind::Read || earlier.access.how == AccessKind::Read)
                && is_before(earlier)
                && self.locksets.is_within(state.locks, earlier.locks))
        });
        if recent.len() == MAX_SHADOW_ACCESSES {
            recent.remove(
                recent.iter().position(|earlier| earlier.access.how == AccessKind::Read).unwrap_or(0),
            );
        }
        recent.reserve_exact(1);
        recent.push(ShadowAccess {
            access,
            mask,
            time: state.times.get(access.thread),
            locks: state.locks,
            section: state.section,
        });
        self.memory.cells[cell].recent = recent;
    }

    /// Keeps an event's first read and write of each byte.
    #[inline]
    fn save_for_events(&mut self, cell: usize, address: u64, mask: u8, access: Access) {
        let Some(event) =
            access.event.filter(|&event| self.collector.message(event).timing.looper().is_some())
        else {
            let location = self.memory.cells[cell].location.filter(|_| access.how == AccessKind::Read);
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
        let known = &mut masks[usize::from(access.how != AccessKind::Read)];
        if mask & !*known != 0 || access.how == AccessKind::Free {
            if access.how == AccessKind::Write {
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
