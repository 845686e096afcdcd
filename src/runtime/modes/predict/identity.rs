//! Tells a lock from an earlier one at its address.
//!
//! Many locks are never destroyed by a call. But every way of making one clears it, so a number is kept in
//! bytes of the lock that libc does not use. A lock without such bytes goes by its address alone.

use super::tracked::MAX_TRACKED;
use crate::sys::hash::mix;
use crate::sys::lock::Lock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// Locks that were taken before the first thread was created, and still held then. Such an entry may be
/// stale, so its memory must not be written until somebody locks it again.
///
/// | Value | Meaning |
/// |---|---|
/// | 0 | This and all later slots are unused |
/// | 1 | The lock has been locked again, or was not held after all |
/// | any other | The lock's address |
static EARLY: [AtomicUsize; MAX_TRACKED] = [const { AtomicUsize::new(0) }; MAX_TRACKED];
const EARLY_NUMBER: u32 = u32::MAX;

/// `word` is the spare word of the lock at `address`. `None` if the lock has no number yet.
#[inline(always)]
pub fn known(address: usize, word: Option<&AtomicU32>) -> Option<u64> {
    let number = word.map(|word| word.load(Relaxed));
    (number != Some(0)).then(|| mix(number.unwrap_or(0).into(), address as u64))
}

pub fn of(lock: Lock) -> u64 {
    let number = lock.spare_word().map_or(0, |word| match word.load(Relaxed) {
        0 => number_anew(word, lock.address()),
        number => number,
    });
    mix(number.into(), lock.address() as u64)
}

#[cold]
fn number_anew(word: &AtomicU32, address: usize) -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    let early =
        EARLY.iter().take_while(|slot| slot.load(Relaxed) != 0).find(|slot| slot.load(Relaxed) == address);
    let number = if early.is_some() { EARLY_NUMBER } else { NEXT.fetch_add(1, Relaxed).max(1) };
    let number = word.compare_exchange(0, number, Relaxed, Relaxed).err().unwrap_or(number);
    early.inspect(|slot| slot.store(1, Relaxed));
    number
}

/// For the lock at `position` in the first thread's list, when that creates the second.
pub fn of_early(position: usize, lock: Lock, is_still_held: bool) -> u64 {
    if !is_still_held {
        EARLY[position].store(1, Relaxed);
        return mix(u64::MAX, lock.address() as u64);
    }
    EARLY[position].store(lock.address(), Relaxed);
    mix(if lock.mode.has_spare_word() { EARLY_NUMBER.into() } else { 0 }, lock.address() as u64)
}
