//! Enforces the partial order of a recorded trace.
//!
//! Each thread publishes the clock of its last finished event. An event may happen once its one predecessor
//! in another thread has finished, so unrelated threads never wait for each other. This module only decides
//! who must wait and who must be woken. The caller does the sleeping and waking.
//!
//! No wake-up is lost. A waiter writes `wanted` and then reads `done`, while the owner writes `done` and then
//! reads `wanted`. All four accesses are sequentially consistent, so at least one of the two sees the other's
//! write. The owner may also erase a waiter's `wanted` when it wakes others. It changes the futex word after
//! that, and the waiter read that word before it wrote `wanted`, so its sleep ends at once.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// Whether an event of another thread has finished.
#[derive(Debug, PartialEq)]
pub enum EventStatus {
    Done,
    NotYet,
    /// The trace has lost that event, or one that it needs.
    Never,
}

/// How far one thread has come in its replay.
///
/// | Field | Value | Meaning |
/// |---|---|---|
/// | `done` | a clock | the thread's events up to this clock have finished |
/// | `wanted` | `u64::MAX` | nobody has subscribed since the last wake-up |
/// | `wanted` | a clock | the earliest clock that a waiter needs |
/// | `is_over` | true | `done` will not grow again |
#[repr(align(64))]
pub struct ThreadProgress {
    done: AtomicU64,
    wanted: AtomicU64,
    is_over: AtomicBool,
    /// The futex word that waiters sleep on. It counts wake-ups.
    pub futex_word: AtomicU32,
}

impl Default for ThreadProgress {
    fn default() -> Self {
        Self { done: 0.into(), wanted: u64::MAX.into(), is_over: false.into(), futex_word: 0.into() }
    }
}

impl ThreadProgress {
    #[inline]
    pub fn clock(&self) -> u64 {
        self.done.load(Acquire)
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    #[inline]
    pub fn ask(&self, clock: u64) -> EventStatus {
        match (self.is_over(), self.done.load(SeqCst) >= clock) {
            (_, true) => EventStatus::Done,
            (true, false) => EventStatus::Never,
            (false, false) => EventStatus::NotYet,
        }
    }

    /// Asks to be woken at `clock`. Returns the value of the futex word to sleep on, or `None` if there is an
    /// answer by now.
    pub fn subscribe(&self, clock: u64) -> Option<u32> {
        let futex_word = self.futex_word.load(SeqCst);
        self.wanted.fetch_min(clock, SeqCst);
        (self.ask(clock) == EventStatus::NotYet).then_some(futex_word)
    }

    /// Notes that the events up to `clock` have finished. Returns whether the caller must wake the waiters.
    #[inline(always)]
    pub fn publish(&self, clock: u64) -> bool {
        self.done.store(clock, SeqCst);
        self.wanted.load(SeqCst) <= clock && self.prepare_wake()
    }

    /// Notes that no more events will finish. Returns true the first time, and the caller must then wake the
    /// waiters.
    pub fn close(&self) -> bool {
        !self.is_over.swap(true, SeqCst) && self.prepare_wake()
    }

    #[cold]
    fn prepare_wake(&self) -> bool {
        self.wanted.store(u64::MAX, SeqCst);
        self.futex_word.fetch_add(1, SeqCst);
        true
    }

    pub fn is_awaited(&self) -> bool {
        self.wanted.load(Relaxed) != u64::MAX
    }
}

#[test]
fn sleepers_are_woken_for_their_own_event_or_at_the_end() {
    let progress = ThreadProgress::default();
    let futex_word = progress.subscribe(5).unwrap();
    assert!(progress.subscribe(9).is_some() && !progress.publish(4));
    assert!(progress.publish(6) && progress.futex_word.load(SeqCst) != futex_word);
    assert_eq!(
        (progress.ask(5), progress.ask(9), progress.subscribe(6)),
        (EventStatus::Done, EventStatus::NotYet, None)
    );
    assert!(progress.close() && !progress.close());
    assert_eq!((progress.ask(5), progress.ask(9)), (EventStatus::Done, EventStatus::Never));
}
