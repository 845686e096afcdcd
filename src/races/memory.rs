//! Shadow memory: the recent accesses to each eight bytes of the program's memory, and where that memory came
//! from.
//!
//! Memory that is allocated again starts with no accesses, so its earlier use causes no false race.

use super::access::Access;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

const CELLS_PER_PAGE: u64 = 128;
const PAGE: u64 = 8 * CELLS_PER_PAGE;
/// Logical locations have addresses from here on.
const LOGICAL: u64 = 1 << 60;

#[derive(Clone, Debug, Default)]
pub enum Origin {
    /// A global, or memory that nobody was seen to allocate.
    #[default]
    Unknown,
    Heap {
        start: u64,
        size: u64,
        site: u32,
    },
    Stack {
        thread: u32,
    },
    Logical(Rc<str>),
}

#[derive(Clone, Debug, Default)]
pub struct Location {
    pub address: u64,
    pub origin: Origin,
    /// Something other than an event of a loop has read it.
    pub is_read_elsewhere: bool,
}

/// An access that a later one of another thread could race with.
#[derive(Clone, Copy)]
pub struct ShadowAccess {
    pub access: Access,
    /// A bit for each byte.
    pub mask: u8,
    pub time: u32,
    pub locks: u32,
    /// For a write under a lock, the index of its critical section.
    pub section: u32,
}

#[derive(Default)]
pub struct ShadowCell {
    pub recent: Vec<ShadowAccess>,
    /// Its index among the locations that events have used.
    pub location: Option<u32>,
    /// The last event that used it, with the masks of the bytes that this event has read and written.
    pub in_event: Option<(u32, [u8; 2])>,
}

#[derive(Default)]
pub struct ShadowMemory {
    /// One more than each cell's index, or 0.
    pages: FxHashMap<u64, Box<[u32; CELLS_PER_PAGE as usize]>>,
    pub cells: Vec<ShadowCell>,
    unused: Vec<u32>,
    /// The end and origin of each allocation, by its start. A freed block stays until its memory is allocated
    /// again.
    blocks: BTreeMap<u64, (u64, Origin)>,
    names: FxHashMap<Vec<u8>, u64>,
}

impl ShadowMemory {
    #[inline]
    pub fn cell(&mut self, address: u64) -> usize {
        let page = self.pages.entry(address / PAGE).or_insert_with(|| Box::new([0; _]));
        let slot = &mut page[(address / 8 % CELLS_PER_PAGE) as usize];
        if *slot == 0 {
            *slot = self.unused.pop().unwrap_or_else(|| {
                self.cells.push(ShadowCell::default());
                self.cells.len() as u32
            });
        }
        *slot as usize - 1
    }

    /// The addresses in a range that have a cell.
    pub fn used(&self, range: Range<u64>) -> Vec<u64> {
        let span = range.start / PAGE..range.end.div_ceil(PAGE);
        let pages: Vec<u64> = if span.end.saturating_sub(span.start) > self.pages.len() as u64 {
            self.pages.keys().copied().filter(|page| span.contains(page)).collect()
        } else {
            span.collect()
        };
        let mut addresses = Vec::new();
        for (number, page) in pages.into_iter().filter_map(|number| Some((number, self.pages.get(&number)?)))
        {
            let part =
                (range.start & !7).max(number * PAGE)..range.end.min((number * PAGE).saturating_add(PAGE));
            addresses
                .extend(part.step_by(8).filter(|address| page[(address / 8 % CELLS_PER_PAGE) as usize] != 0));
        }
        addresses
    }

    pub fn clear(&mut self, range: Range<u64>) {
        for address in self.used(range) {
            let slot = self
                .pages
                .get_mut(&(address / PAGE))
                .map_or(0, |page| std::mem::take(&mut page[(address / 8 % CELLS_PER_PAGE) as usize]));
            let cell = &mut self.cells[slot as usize - 1];
            cell.recent.clear();
            (cell.location, cell.in_event) = (None, None);
            self.unused.push(slot);
        }
    }

    pub fn allocate(&mut self, range: Range<u64>, origin: Origin) {
        let is_in_the_way =
            |(&start, (end, _)): (&u64, &(u64, Origin))| (*end > range.start).then_some(start);
        while let Some(start) = self.blocks.range(..range.end).next_back().and_then(is_in_the_way) {
            self.blocks.remove(&start);
        }
        self.blocks.insert(range.start, (range.end, origin));
        self.clear(range);
    }

    pub fn block_end(&self, start: u64) -> Option<u64> {
        self.blocks.get(&start).map(|(end, _)| *end)
    }

    pub fn location(&self, address: u64) -> Location {
        let block = self.blocks.range(..=address).next_back().filter(|(_, (end, _))| address < *end);
        Location {
            address,
            origin: block.map(|(_, (_, origin))| origin.clone()).unwrap_or_default(),
            is_read_elsewhere: false,
        }
    }

    /// The made-up address of a location that the program has named through dimmunix.h.
    pub fn logical(&mut self, name: Vec<u8>) -> u64 {
        let next = LOGICAL + 8 * self.names.len() as u64;
        *self.names.entry(name).or_insert_with_key(|name| {
            self.blocks.insert(next, (next + 8, Origin::Logical(String::from_utf8_lossy(name).into())));
            next
        })
    }
}
