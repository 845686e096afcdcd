//! The locks that a thread holds, oldest first.
//!
//! Only the thread itself adds and removes entries, with plain stores. Others read the list while the
//! thread is blocked, and strike out an entry when they unlock for it. A signal handler may lock and
//! unlock between any two instructions here. An entry can be stale, say for a mutex that was
//! initialized again while held, so readers check entries against the lock's own memory.

use crate::format::records::{
    HeldWords, INLINE_ENTRIES as INLINE, IS_CLAIMED, MARKED, MODE_SHIFT, PRIMITIVE_SHIFT, Primitive,
};
use crate::sys::lock::{Lock, Mode};
use crate::sys::{errno, os};
use std::cell::Cell;
use std::mem::offset_of;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize, compiler_fence};

/// Past this many, the oldest half is forgotten. Only locks that are never released get there.
const MAX_ENTRIES: usize = 1 << 18;
/// How far from the top an entry is removed by shifting, which keeps the order.
const NEAR: usize = 16;
/// How many entries a search looks at if it must take constant time.
const RECENT: usize = 64;

/// An entry, as [`HeldWords`] describes it.
#[derive(Default)]
#[repr(C)]
struct Slot {
    lock: AtomicU64,
    origin: AtomicU64,
}

impl Slot {
    #[inline(always)]
    fn set(&self, lock: u64, origin: u64) {
        self.lock.store(lock, Relaxed);
        self.origin.store(origin, Relaxed);
    }

    #[inline(always)]
    fn copy_from(&self, other: &Self) {
        self.set(other.lock.load(Relaxed), other.origin.load(Relaxed));
    }

    #[inline(always)]
    fn address(&self) -> usize {
        (self.lock.load(Relaxed) & !MARKED) as usize
    }
}

const SLOT: usize = size_of::<Slot>();
const _: () = assert!(SLOT == size_of::<HeldWords>());

/// One of the inline slots, as its distance in bytes from the first.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct InlinePosition(usize);

impl InlinePosition {
    #[inline(always)]
    fn new(offset: usize) -> Option<Self> {
        (offset < INLINE * SLOT).then_some(Self(offset))
    }

    /// How many entries lie below it.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 / SLOT
    }
}

/// Refers to the signatures in which an acquisition has claimed slots. The history layer makes these, and knows
/// what they point to. This layer knows only that the first word there is the site.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MatchRef(usize);

impl MatchRef {
    /// # Safety
    /// `address` is that of a `MatchSet`, which is never freed.
    #[inline(always)]
    pub unsafe fn new(address: usize) -> Self {
        Self(address)
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0
    }

    fn site(self) -> usize {
        // SAFETY: see the type.
        unsafe { *(self.0 as *const usize) }
    }
}

/// Where a lock was taken.
#[derive(Clone, Copy)]
pub enum Origin {
    Site(usize),
    Claimed(MatchRef),
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub position: usize,
    pub lock: usize,
    pub primitive: Primitive,
    pub mode: Mode,
    pub origin: Origin,
}

impl Entry {
    pub fn site(&self) -> usize {
        match self.origin {
            Origin::Site(site) => site,
            Origin::Claimed(matches) => matches.site(),
        }
    }

    pub fn matches(&self) -> Option<MatchRef> {
        match self.origin {
            Origin::Site(_) => None,
            Origin::Claimed(matches) => Some(matches),
        }
    }
}

#[repr(C)]
pub struct HeldList {
    /// The size of the entries in bytes, which saves the fast path a multiplication.
    size: AtomicUsize,
    inline: [Slot; INLINE],
    /// The address of `MAX_ENTRIES` further slots, mapped on demand and never freed.
    overflow: AtomicUsize,
    /// Where the last deep entry was found. Programs release long runs of locks in order.
    cursor: Cell<usize>,
}

impl Default for HeldList {
    fn default() -> Self {
        Self {
            size: 0.into(),
            inline: std::array::from_fn(|_| Slot::default()),
            overflow: 0.into(),
            cursor: 0.into(),
        }
    }
}

/// What a list needs to know of a lock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listed {
    pub address: usize,
    pub primitive: Primitive,
    pub mode: Mode,
}

impl From<Lock> for Listed {
    #[inline(always)]
    fn from(lock: Lock) -> Self {
        Self { address: lock.address(), primitive: Primitive::Libc, mode: lock.mode }
    }
}

#[inline(always)]
fn encode(lock: Listed, origin: Origin) -> (u64, u64) {
    let kind = (lock.mode as u64) << MODE_SHIFT | (lock.primitive as u64) << PRIMITIVE_SHIFT;
    match origin {
        Origin::Site(site) => (lock.address as u64, site as u64 | kind),
        Origin::Claimed(matches) => (lock.address as u64 | MARKED, matches.0 as u64 | IS_CLAIMED | kind),
    }
}

impl HeldList {
    /// Where the size, the inline entries and the address of the others are, for another process.
    pub const OFFSETS: [usize; 3] =
        [offset_of!(Self, size), offset_of!(Self, inline), offset_of!(Self, overflow)];

    #[inline(always)]
    pub fn count(&self) -> usize {
        self.size.load(Relaxed) / SLOT
    }

    #[inline(always)]
    fn set_count(&self, count: usize) {
        self.size.store(count * SLOT, Relaxed);
    }

    #[inline(always)]
    fn at(&self, position: InlinePosition) -> &Slot {
        // SAFETY: the offset is within the array, and comes from `size`, which is a multiple of a slot's.
        unsafe { &*self.inline.as_ptr().byte_add(position.0) }
    }

    /// The position for [`Self::push_at`], if the fast path can use it.
    #[inline(always)]
    pub fn next_inline_position(&self) -> Option<InlinePosition> {
        InlinePosition::new(self.size.load(Relaxed))
    }

    /// The position of the newest entry, if the fast path can use it.
    #[inline(always)]
    fn top(&self) -> Option<InlinePosition> {
        InlinePosition::new(self.size.load(Relaxed).wrapping_sub(SLOT))
    }

    #[inline(always)]
    pub fn push_at(&self, position: InlinePosition, lock: Lock, origin: Origin) {
        self.fill(position.0, self.at(position), lock.into(), origin);
    }

    #[inline(always)]
    fn fill(&self, offset: usize, slot: &Slot, lock: Listed, origin: Origin) {
        // The size goes first, or a signal handler would use the same slot.
        self.size.store(offset + SLOT, Relaxed);
        compiler_fence(SeqCst);
        let (lock, origin) = encode(lock, origin);
        slot.set(lock, origin);
    }

    /// False if there is no memory for it.
    #[inline]
    pub fn push(&self, lock: impl Into<Listed>, origin: Origin) -> bool {
        match self.next_inline_position() {
            Some(position) => self.fill(position.0, self.at(position), lock.into(), origin),
            None => return self.push_deep(lock.into(), origin),
        }
        true
    }

    #[cold]
    fn push_deep(&self, lock: Listed, origin: Origin) -> bool {
        let count = self.count();
        if count.is_power_of_two() {
            self.compact(if count == MAX_ENTRIES { MAX_ENTRIES / 2 } else { 0 });
        }
        let position = self.count();
        if position >= INLINE && self.overflow.load(Relaxed) == 0 {
            self.overflow.store(
                errno::preserve(|| os::map_memory(MAX_ENTRIES * size_of::<Slot>())).unwrap_or(0),
                Release,
            );
        }
        self.slot(position).map(|slot| self.fill(position * SLOT, slot, lock, origin)).is_some()
    }

    /// Drops struck entries, and the unmarked ones among the `oldest`.
    fn compact(&self, oldest: usize) {
        let mut kept = 0;
        for (position, slot) in
            (0..self.count()).filter_map(|position| Some((position, self.slot(position)?)))
        {
            let lock = slot.lock.load(Relaxed);
            if lock != 0 && (position >= oldest || lock & MARKED != 0) {
                self.slot(kept).inspect(|target| target.copy_from(slot));
                kept += 1;
            }
        }
        self.set_count(kept);
    }

    /// The position of the top entry, if it is this lock and has no mark.
    #[inline(always)]
    pub fn top_if(&self, address: usize) -> Option<InlinePosition> {
        self.top().filter(|&top| self.at(top).lock.load(Relaxed) == address as u64)
    }

    /// Removes that entry.
    #[inline(always)]
    pub fn pop(&self, address: usize) -> bool {
        self.top_if(address).map(|top| self.truncate(top)).is_some()
    }

    /// After [`Self::pop`] has failed: the same for the entry below the top one, as when locks are taken hand over
    /// hand. A mark on the top entry also covers those below.
    #[inline(always)]
    pub fn pop_second(&self, address: usize) -> bool {
        std::hint::cold_path();
        let Some(top) = self.top().filter(|&top| self.at(top).lock.load(Relaxed) & MARKED == 0) else {
            return false;
        };
        let Some(second) = InlinePosition::new(top.0.wrapping_sub(SLOT)).map(|second| self.at(second)) else {
            return false;
        };
        let found = second.lock.load(Relaxed) == address as u64;
        if found {
            second.copy_from(self.at(top));
            compiler_fence(SeqCst);
            self.truncate(top);
        }
        found
    }

    /// Removes the top entry if it is this lock, and has a mark but no claim.
    #[inline(always)]
    pub fn pop_marked(&self, address: usize) -> bool {
        let Some(top) = self.top() else { return false };
        let slot = self.at(top);
        let found =
            slot.lock.load(Relaxed) == address as u64 | MARKED && slot.origin.load(Relaxed) & IS_CLAIMED == 0;
        if found {
            self.truncate(top);
        }
        found
    }

    /// The position and the set of the top entry, if it is this lock and has claimed slots.
    #[inline(always)]
    pub fn claimed_top(&self, address: usize) -> Option<(InlinePosition, MatchRef)> {
        let top = self.top()?;
        let words = HeldWords([self.at(top).lock.load(Relaxed), self.at(top).origin.load(Relaxed)]);
        (words.lock() == address && words.is_claimed()).then(|| (top, MatchRef(words.origin())))
    }

    /// Removes the entries from `position` on.
    #[inline(always)]
    pub fn truncate(&self, position: InlinePosition) {
        self.size.store(position.0, Relaxed);
    }

    /// Marks the entry that [`Self::push_at`] has just made.
    #[inline(always)]
    pub fn mark_at(&self, position: InlinePosition, lock: Lock) {
        self.at(position).lock.store(lock.address() as u64 | MARKED, Relaxed);
    }

    #[inline]
    fn slot(&self, position: usize) -> Option<&Slot> {
        self.inline.get(position).or_else(|| {
            let overflow = self.overflow.load(Acquire) as *const Slot;
            // SAFETY: the mapping has `MAX_ENTRIES` slots, and zeros are a valid slot.
            (!overflow.is_null() && position < MAX_ENTRIES).then(|| unsafe { &*overflow.add(position) })
        })
    }

    #[inline]
    fn entry(&self, position: usize) -> Option<Entry> {
        let slot = self.slot(position)?;
        let words = HeldWords([slot.lock.load(Relaxed), slot.origin.load(Relaxed)]);
        let (lock, primitive, mode) = (words.lock(), words.primitive(), words.mode());
        let origin = if words.is_claimed() {
            Origin::Claimed(MatchRef(words.origin()))
        } else {
            Origin::Site(words.origin())
        };
        (lock != 0).then_some(Entry { position, lock, primitive, mode, origin })
    }

    /// The site of an entry that was at `position` until just now. Removing an entry does not erase it.
    pub fn former_site(&self, position: usize, address: usize) -> Option<usize> {
        self.entry(position).filter(|entry| entry.lock == address).map(|entry| entry.site())
    }

    pub fn is_marked(&self, entry: &Entry) -> bool {
        self.slot(entry.position).is_some_and(|slot| slot.lock.load(Relaxed) == entry.lock as u64 | MARKED)
    }

    #[inline(always)]
    pub fn address_at(&self, position: usize) -> usize {
        self.inline[position % INLINE].address()
    }

    /// The entries whose locks can be read as a `Lock`.
    pub fn libc_entries(&self) -> impl DoubleEndedIterator<Item = Entry> {
        self.entries().filter(|entry| entry.primitive == Primitive::Libc)
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry> {
        (0..self.count()).filter_map(|position| self.entry(position))
    }

    #[inline]
    fn search(&self, address: usize, mut positions: impl Iterator<Item = usize>) -> Option<Entry> {
        self.entry(
            positions.find(|&position| self.slot(position).is_some_and(|slot| slot.address() == address))?,
        )
    }

    /// The newest entry for a lock among the first `count`.
    #[inline]
    pub fn find_below(&self, address: usize, count: usize) -> Option<Entry> {
        self.search(address, (0..count).rev())
    }

    #[inline]
    pub fn find(&self, address: usize) -> Option<Entry> {
        self.find_below(address, self.count())
    }

    /// As `find`, but only among the newest entries, so that it takes constant time.
    #[inline]
    pub fn find_recent(&self, address: usize) -> Option<Entry> {
        self.search(address, (0..self.count()).rev().take(RECENT))
    }

    /// The same, but the oldest entry.
    #[inline]
    pub fn find_first_recent(&self, address: usize) -> Option<Entry> {
        self.search(address, self.count().saturating_sub(RECENT)..self.count())
    }

    /// Removes the newest entry for a lock, or of a deep list any entry for it.
    #[inline]
    pub fn remove(&self, address: usize) -> Option<Entry> {
        let (count, cursor) = (self.count(), self.cursor.get());
        let near = count.saturating_sub(NEAR);
        let entry = match self.search(address, (near..count).rev()) {
            Some(entry) => {
                (entry.position + 1..count).for_each(|position| self.move_entry(position, position - 1));
                entry
            }
            None => {
                let hinted = if count > INLINE { cursor..near.min(cursor + NEAR) } else { 0..0 };
                let entry = self.search(address, hinted.chain((0..near).rev()))?;
                self.cursor.set(entry.position);
                self.move_entry(count - 1, entry.position);
                entry
            }
        };
        compiler_fence(SeqCst);
        self.set_count(count - 1);
        Some(entry)
    }

    fn move_entry(&self, from: usize, to: usize) {
        if let (Some(from), Some(to)) = (self.slot(from), self.slot(to)) {
            to.copy_from(from);
        }
    }

    /// Strikes out an entry from another thread. False if it has moved or gone.
    pub fn strike_out(&self, entry: &Entry) -> bool {
        self.replace(entry, 0)
    }

    /// Marks an entry from another thread. False if it has moved or gone.
    pub fn mark(&self, entry: &Entry) -> bool {
        self.replace(entry, entry.lock as u64 | MARKED)
    }

    fn replace(&self, entry: &Entry, word: u64) -> bool {
        let change = |old: u64| (old & !MARKED == entry.lock as u64).then_some(word);
        self.slot(entry.position).is_some_and(|slot| slot.lock.fetch_update(SeqCst, SeqCst, change).is_ok())
    }

    /// Marks the entry of a lock that the thread has just taken.
    #[inline]
    pub fn mark_own(&self, address: usize) {
        if let Some(slot) = self.find_recent(address).and_then(|entry| self.slot(entry.position)) {
            slot.lock.store(address as u64 | MARKED, Relaxed);
        }
    }

    pub fn clear(&self) {
        self.set_count(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn push(list: &HeldList, address: usize, origin: Origin) {
        // SAFETY: the list does not read the lock.
        assert!(list.push(unsafe { Lock::new(address, Mode::Write) }, origin));
    }

    fn sorted(list: &HeldList) -> Vec<(usize, usize)> {
        let mut entries: Vec<_> = list.entries().map(|entry| (entry.lock, entry.site())).collect();
        entries.sort_unstable();
        entries
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(100))]
        #[test]
        fn agrees_with_a_vector(steps in prop::collection::vec((0..6u8, any::<prop::sample::Index>()), 0..600)) {
            let (list, mut model) = (HeldList::default(), Vec::new());
            for (number, (action, index)) in (1..).zip(steps) {
                if action < 4 || model.is_empty() {
                    model.push((number * 8, number));
                    push(&list, number * 8, Origin::Site(number));
                    continue;
                }
                let (lock, site) = model.remove(index.index(model.len()));
                match action {
                    4 => prop_assert!(list.pop(lock) || list.pop_second(lock) || list.remove(lock).is_some_and(|entry| entry.site() == site)),
                    _ => prop_assert!(list.strike_out(&list.find(lock).unwrap())),
                }
                prop_assert!(list.find(lock).is_none());
            }
            prop_assert_eq!(sorted(&list), model);
        }
    }

    #[test]
    fn a_marked_entry_is_not_released_by_the_fast_path() {
        static SITE: usize = 77;
        let (list, matches) = (HeldList::default(), MatchRef(&raw const SITE as usize));
        push(&list, 8, Origin::Site(1));
        assert!(list.mark(&list.find(8).unwrap()) && !list.pop(8) && list.pop_marked(8));
        push(&list, 16, Origin::Claimed(matches));
        assert!(!list.pop(16) && !list.pop_marked(16));
        let entry = list.remove(16).unwrap();
        assert_eq!((entry.matches(), entry.site(), entry.mode), (Some(matches), 77, Mode::Write));
    }

    #[test]
    fn locks_that_are_never_released_are_forgotten_but_marked_ones_stay() {
        let list = HeldList::default();
        push(&list, 8, Origin::Site(1));
        list.mark_own(8);
        (2..MAX_ENTRIES + 10).for_each(|number| push(&list, number * 8, Origin::Site(1)));
        assert!(list.count() < MAX_ENTRIES && list.find(8).is_some() && list.find(16).is_none());
    }
}
