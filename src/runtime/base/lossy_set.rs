//! A set of hashes with a fixed size and no lock. It may forget a member, but invents none.
//!
//! Each slot is one word: 0 if it is free, and otherwise a hash with its lowest bit set.

use crate::sys::lazy_table::LazyTable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub struct LossySet<const SLOTS: usize>([AtomicU64; SLOTS]);

impl<const SLOTS: usize> LossySet<SLOTS> {
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; SLOTS])
    }

    /// Two, so that two members which collide can both stay.
    #[inline]
    fn slots(&self, hash: u64) -> [&AtomicU64; 2] {
        [&self.0[hash as usize % SLOTS], &self.0[(hash >> 32) as usize % SLOTS]]
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        self.slots(hash).iter().any(|slot| slot.load(Relaxed) == hash | 1)
    }

    /// True if it was not a member.
    pub fn insert(&self, hash: u64) -> bool {
        let [first, second] = self.slots(hash);
        let slot = if first.load(Relaxed) == 0 { first } else { second };
        !self.contains(hash) && slot.swap(hash | 1, Relaxed) != hash | 1
    }
}

/// One that is mapped when it gets its first member.
pub struct LargeLossySet(LazyTable<LossySet<4096>>);

impl LargeLossySet {
    pub const fn new() -> Self {
        // SAFETY: zeros are free slots.
        Self(unsafe { LazyTable::zeroed() })
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        self.0.if_mapped().is_some_and(|set| set.contains(hash))
    }

    pub fn insert(&self, hash: u64) {
        self.0.get().map(|set| set.insert(hash));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::hash::mix;

    #[test]
    fn a_full_set_forgets_old_members_and_invents_none() {
        let set = LossySet::<16>::new();
        for hash in (1..1000).map(|number| mix(0, number)) {
            assert!(!set.contains(hash) && set.insert(hash));
            assert!(set.contains(hash) && !set.insert(hash));
        }
        assert_eq!((1..1000).filter(|&number| set.contains(mix(0, number))).count(), 16);
    }

    #[test]
    fn two_members_that_collide_both_stay() {
        let (set, hashes) = (LossySet::<16>::new(), [1 << 32 | 4, 2 << 32 | 4]);
        assert!(hashes.iter().all(|&hash| set.insert(hash)) && hashes.iter().all(|&hash| set.contains(hash)));
    }
}
