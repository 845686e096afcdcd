//! The library's thread records, copied out of a process. `format::records` has their layout.
//!
//! The process may be running or damaged, so every list is cut at a limit. The copy of a record is exact only if
//! its thread was blocked meanwhile.

use crate::format::records::{HeldWords, INLINE_ENTRIES, Layout};
use crate::immunity::wait_graph::{HeldLock, ThreadState, Wait};
use crate::inspect::memory::{Memory, WORD};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

const MAX_RECORDS: usize = 200_000;
/// For all records together.
const MAX_HELD_LOCKS: usize = 1_000_000;

pub struct Record {
    pub address: usize,
    pub state: ThreadState,
    /// In the process's own namespace.
    pub tid: i32,
    pub former_tid: i32,
    pub handle: usize,
    pub start_routine: usize,
    pub holds: Vec<HeldLock>,
    pub hold_count: usize,
    pub wait: Option<Wait>,
    /// The library makes that wait in timed slices, although the program set no limit.
    pub is_polled: bool,
    /// The library has reported that wait as a deadlock.
    pub is_reported: bool,
    /// The lock for which its tries keep failing.
    pub retried: Option<usize>,
}

pub struct Records {
    pub all: Vec<Record>,
    /// False if the library has not started, as in a program that `DIMMUNIX_EXCLUDE` names.
    pub is_active: bool,
    pub history: Option<PathBuf>,
    live: FxHashMap<i32, usize>,
    /// For each lock, the records that list it.
    listing: FxHashMap<usize, Vec<usize>>,
}

fn layout_at(memory: &Memory, address: usize) -> Option<Layout> {
    let mut words = memory.words(address, size_of::<Layout>() / WORD)?.into_iter();
    let mut next = || words.next().unwrap_or(0);
    Some(Layout {
        first_record: next(),
        fork_generation: next(),
        history_path: next(),
        next: next(),
        state: next(),
        generation: next(),
        tid: next(),
        former_tid: next(),
        handle: next(),
        start_routine: next(),
        held_size: next(),
        held_inline: next(),
        held_overflow: next(),
        wait: next(),
        polled: next(),
        reported: next(),
        retried: next(),
    })
}

struct Reader<'a> {
    memory: &'a Memory,
    layout: Layout,
    generation: u32,
    room_for_locks: usize,
}

impl Reader<'_> {
    fn held_lock(&self, record: usize, position: usize) -> Option<HeldLock> {
        let list = match position < INLINE_ENTRIES {
            true => record.wrapping_add(self.layout.held_inline),
            false => self.memory.word(record.wrapping_add(self.layout.held_overflow))?,
        };
        let entry = self.memory.words(list.wrapping_add(position * size_of::<HeldWords>()), 2)?;
        let words = Some(HeldWords([entry[0] as u64, entry[1] as u64])).filter(|words| words.lock() != 0)?;
        let (lock, has_slots) = (words.lock(), words.is_claimed());
        let site = if has_slots { self.memory.word(words.origin()).unwrap_or(0) } else { words.origin() };
        Some(HeldLock { position, lock, primitive: words.primitive(), mode: words.mode(), site, has_slots })
    }

    /// `None` for an unused one.
    fn record(&mut self, address: usize) -> Option<Record> {
        let (memory, layout) = (self.memory, self.layout);
        let word = |offset| memory.word(address.wrapping_add(offset));
        let int = |offset| memory.int(address.wrapping_add(offset));
        let state = match memory.bytes(address.wrapping_add(layout.state))? {
            [1] if int(layout.generation)? != self.generation => ThreadState::Lost,
            [1] => ThreadState::Live,
            [2] => ThreadState::Exited,
            _ => return None,
        };
        let hold_count = (word(layout.held_size)? / size_of::<HeldWords>()).min(self.room_for_locks);
        self.room_for_locks -= hold_count;
        let slot = memory.words(address.wrapping_add(layout.wait), 4)?;
        let serial = Some(slot[0]).filter(|&serial| serial != 0 && state == ThreadState::Live);
        Some(Record {
            address,
            state,
            tid: int(layout.tid)? as i32,
            former_tid: int(layout.former_tid)? as i32,
            handle: word(layout.handle)?,
            start_routine: word(layout.start_routine)?,
            holds: (0..hold_count).filter_map(|position| self.held_lock(address, position)).collect(),
            hold_count,
            wait: serial.map(|serial| Wait::decode(serial as u64, [1, 2, 3].map(|index| slot[index] as u64))),
            is_polled: serial == Some(word(layout.polled)?),
            is_reported: serial == Some(word(layout.reported)?),
            retried: word(layout.retried).filter(|&lock| lock != 0),
        })
    }
}

impl Records {
    /// `layout` is the address of the library's exported [`Layout`].
    pub fn read(memory: &Memory, layout: usize) -> Option<Self> {
        let layout = layout_at(memory, layout)?;
        let generation = memory.int(layout.fork_generation)?;
        let mut reader = Reader { memory, layout, generation, room_for_locks: MAX_HELD_LOCKS };
        let (mut seen, next) =
            (FxHashSet::default(), |&record: &usize| memory.word(record.wrapping_add(layout.next)));
        let addresses = std::iter::successors(memory.word(layout.first_record), next).take(MAX_RECORDS);
        let addresses = addresses.take_while(|&address| address != 0 && seen.insert(address));
        let all = Vec::from_iter(addresses.filter_map(|address| reader.record(address)));

        let (mut live, mut listing) = (FxHashMap::default(), FxHashMap::<_, Vec<_>>::default());
        for (index, record) in all.iter().enumerate() {
            live.extend((record.state == ThreadState::Live).then_some((record.tid, index)));
            for held in &record.holds {
                let holders = listing.entry(held.lock).or_default();
                holders.extend((holders.last() != Some(&index)).then_some(index));
            }
        }
        let path = memory.words(layout.history_path, 2)?;
        let mut bytes = vec![0; path[1].min(libc::PATH_MAX as usize)];
        let history = memory.read(path[0], &mut bytes).map(|()| PathBuf::from(OsString::from_vec(bytes)));
        Some(Self {
            all,
            is_active: path[0] != 0,
            history: history.filter(|path| path.is_absolute()),
            live,
            listing,
        })
    }

    /// The index in `all` of a live thread's record.
    pub fn index_of(&self, tid: i32) -> Option<usize> {
        self.live.get(&tid).copied()
    }

    /// The records that list a lock as held. A thread in a condition wait lists its mutex, and does not count.
    pub fn holders_of(&self, lock: usize) -> impl Iterator<Item = &Record> {
        let listing = self.listing.get(&lock).into_iter().flatten().map(|&index| &self.all[index]);
        listing.filter(move |record| record.released_lock() != Some(lock))
    }
}

impl Record {
    /// The mutex that it has given up for the time of a condition wait.
    pub fn released_lock(&self) -> Option<usize> {
        Some(self.wait?.target.released_lock()?.address)
    }
}
