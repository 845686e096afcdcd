//! Lets a thread sleep until another releases a lock, without asking for that lock.

use crate::sys::futex;
use crate::sys::hash::mix;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// A word for all locks with one hash.
///
/// | Bits | Meaning |
/// |---|---|
/// | 0 | threads wait |
/// | 1 and up | how often they have been woken |
static WORDS: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; _];

#[inline]
fn word_of(lock: usize) -> &'static AtomicU32 {
    &WORDS[mix(0, lock as u64) as usize % WORDS.len()]
}

/// To be called after the lock's hold is withdrawn.
#[inline]
pub fn announce(lock: usize) {
    let word = word_of(lock);
    if word.load(SeqCst) & 1 != 0
        && word.fetch_update(SeqCst, SeqCst, |state| (state & 1 != 0).then(|| state.wrapping_add(1))).is_ok()
    {
        futex::wake_all(word);
    }
}

/// A thread subscribes before it checks that the lock is still held. So it misses no release after that check.
pub struct Subscription {
    word: &'static AtomicU32,
    state: u32,
}

impl Subscription {
    pub fn to(lock: usize) -> Self {
        Self { word: word_of(lock), state: word_of(lock).fetch_or(1, SeqCst) | 1 }
    }

    /// True if the lock may have been released since the subscription.
    pub fn wait(&self, at_most: Duration) -> bool {
        if !at_most.is_zero() {
            futex::wait(self.word, self.state, at_most);
        }
        self.word.load(SeqCst) != self.state
    }
}
