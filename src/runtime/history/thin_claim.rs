//! The claim of a thread that is alone in a signature, kept in one word as a thin lock is.
//!
//! The word points to a record of the thread's that describes the claim. So entering and leaving are one
//! compare-and-swap each, and a thread that is preempted at any point holds no mutex that others would queue for.
//! Whoever needs the slot table *inflates* the word first, which moves the claim into the table. Its thread then finds
//! that the word has changed, and leaves through the table.
//!
//! | Bits 0 to 47 of the word | Meaning |
//! |---|---|
//! | 0 | nobody has a slot or waits for one |
//! | `INFLATED` | the slot table says who does |
//! | a record's address | only that claim has a slot, and the table is empty |
//!
//! The other bits are the fork generation, so that a parent's claims keep nobody out in its child.

use crate::immunity::claim::Claim;
use crate::runtime::threads::extensions::Extension;
use crate::sys::fork_generation;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

const INFLATED: u64 = 1;
const GENERATION_SHIFT: u32 = 48;

#[inline(always)]
fn vacant() -> u64 {
    u64::from(fork_generation::current()) << GENERATION_SHIFT
}

/// Only its thread fills it, and only while `lock` is 0. Whoever takes it out of the word sets that to 0 again.
#[derive(Default)]
pub struct ClaimRecord {
    lock: AtomicUsize,
    thread: AtomicUsize,
    slots: AtomicU64,
}

impl ClaimRecord {
    #[inline(always)]
    fn address(&'static self) -> u64 {
        std::ptr::from_ref(self) as u64
    }
}

/// A thread's records.
#[derive(Default)]
#[repr(align(64))]
pub struct ClaimRecords([ClaimRecord; 4]);

impl Extension for ClaimRecords {}

impl ClaimRecords {
    /// The one for a lock that has this many others below it in the thread's list.
    #[inline(always)]
    pub fn at(&self, depth: usize) -> &ClaimRecord {
        &self.0[depth % self.0.len()]
    }
}

#[derive(Default)]
#[repr(C)]
pub struct ThinClaim {
    word: AtomicU64,
    /// How many claims it has had. Only the thread of the last one writes it.
    entries: AtomicU64,
}

impl ThinClaim {
    /// False if the table has to decide. No signal handler may use `record` meanwhile.
    #[inline(always)]
    pub fn enter(&self, record: &'static ClaimRecord, thread: usize, lock: usize, slots: u64) -> bool {
        if record.lock.load(Acquire) != 0 {
            return false;
        }
        record.lock.store(lock, Relaxed);
        record.thread.store(thread, Relaxed);
        record.slots.store(slots, Relaxed);
        let vacant = vacant();
        if self.word.compare_exchange(vacant, vacant | record.address(), AcqRel, Relaxed).is_err() {
            std::hint::cold_path();
            record.lock.store(0, Relaxed);
            return false;
        }
        self.entries.store(self.entries.load(Relaxed) + 1, Relaxed);
        true
    }

    /// False if the claim of `lock` is not here, but in the table.
    #[inline(always)]
    pub fn leave(&self, record: &'static ClaimRecord, lock: usize) -> bool {
        let vacant = vacant();
        let has_left = record.lock.load(Relaxed) == lock
            && self.word.compare_exchange(vacant | record.address(), vacant, Release, Relaxed).is_ok();
        has_left.then(|| record.lock.store(0, Relaxed)).is_some()
    }

    /// For the holder of the table's mutex. Returns the claim that the table must take over.
    #[inline]
    pub fn inflate(&self) -> Option<Claim> {
        if self.word.load(Relaxed) == INFLATED {
            return None;
        }
        let word = self.word.swap(INFLATED, AcqRel);
        let address = word & ((1 << GENERATION_SHIFT) - 1);
        // SAFETY: it is null or the address of a static record.
        let record = unsafe { (address as *const ClaimRecord).as_ref() }?;
        let (thread, slots) = (record.thread.load(Relaxed), record.slots.load(Relaxed));
        let claim = Claim { thread, lock: record.lock.load(Relaxed), slots, wants: None };
        record.lock.store(0, Release);
        (word - address == vacant()).then_some(claim)
    }

    /// For the holder of the mutex of an empty table.
    #[inline]
    pub fn deflate(&self) {
        self.word.store(vacant(), Release);
    }

    pub fn entries(&self) -> u64 {
        self.entries.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Mutex;

    fn record() -> &'static ClaimRecord {
        Box::leak(Box::default())
    }

    #[test]
    fn inflating_moves_the_claim_and_frees_its_record() {
        let (thin, first, second) = (ThinClaim::default(), record(), record());
        assert!(thin.enter(first, 1, 100, 1) && !thin.enter(second, 2, 200, 1));
        assert!(!thin.leave(second, 200) && !thin.leave(first, 101) && thin.leave(first, 100));
        assert!(thin.enter(first, 1, 100, 2) && !ThinClaim::default().enter(first, 1, 101, 1));
        assert_eq!(thin.inflate(), Some(Claim { thread: 1, lock: 100, slots: 2, wants: None }));
        assert!(thin.inflate().is_none() && !thin.leave(first, 100) && !thin.enter(second, 2, 200, 1));
        thin.deflate();
        assert!(thin.enter(first, 1, 100, 1) && thin.entries() == 3);
    }

    #[test]
    fn no_claim_is_lost_or_misread_while_others_inflate() {
        let (thin, table) = (ThinClaim::default(), Mutex::new(Vec::new()));
        let with_table = |change: &dyn Fn(&mut Vec<Claim>)| {
            let mut table = table.lock().unwrap();
            table.extend(thin.inflate());
            change(&mut table);
            table.is_empty().then(|| thin.deflate());
        };
        let run = |thread: usize, record| {
            for lock in 1..50_000 {
                let claim = Claim { thread, lock, slots: lock as u64, wants: None };
                if !thin.enter(record, thread, lock, claim.slots) {
                    with_table(&|table| table.push(claim));
                }
                if !thin.leave(record, lock) {
                    with_table(&|table| _ = table.remove(table.iter().position(|it| *it == claim).unwrap()));
                }
            }
        };
        std::thread::scope(|scope| (1..=3).for_each(|thread| _ = scope.spawn(move || run(thread, record()))));
        assert!(table.lock().unwrap().is_empty() && thin.inflate().is_none() && thin.entries() > 0);
    }
}
