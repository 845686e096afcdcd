//! Enforcing a recorded partial order.
//!
//! Each thread publishes the clock of its last event that is done. An event may happen once its one
//! predecessor in another thread is done, so threads that have nothing to do with each other never meet.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    NotYet,
    /// The trace has lost that event, or one that it needs.
    Never,
}

/// How far one thread has come.
#[repr(align(64))]
pub struct Progress {
    done: AtomicU64,
    /// The earliest clock that a sleeper waits for.
    wanted: AtomicU64,
    is_over: AtomicBool,
    /// Sleepers wait on this. It changes when they have to look again.
    pub bell: AtomicU32,
}

impl Default for Progress {
    fn default() -> Self {
        Self { done: 0.into(), wanted: u64::MAX.into(), is_over: false.into(), bell: 0.into() }
    }
}

impl Progress {
    #[inline]
    pub fn clock(&self) -> u64 {
        self.done.load(Acquire)
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    #[inline]
    pub fn ask(&self, clock: u64) -> Answer {
        match (self.is_over(), self.done.load(SeqCst) >= clock) {
            (_, true) => Answer::Done,
            (true, false) => Answer::Never,
            (false, false) => Answer::NotYet,
        }
    }

    /// Returns the value of the bell to sleep on, unless there is an answer by now.
    pub fn subscribe(&self, clock: u64) -> Option<u32> {
        let bell = self.bell.load(SeqCst);
        self.wanted.fetch_min(clock, SeqCst);
        (self.ask(clock) == Answer::NotYet).then_some(bell)
    }

    /// True if the sleepers must be woken.
    #[inline(always)]
    pub fn publish(&self, clock: u64) -> bool {
        self.done.store(clock, SeqCst);
        self.wanted.load(SeqCst) <= clock && self.ring()
    }

    /// No more events will be done. True the first time, when the sleepers must be woken.
    pub fn close(&self) -> bool {
        !self.is_over.swap(true, SeqCst) && self.ring()
    }

    #[cold]
    fn ring(&self) -> bool {
        self.wanted.store(u64::MAX, SeqCst);
        self.bell.fetch_add(1, SeqCst);
        true
    }

    pub fn is_awaited(&self) -> bool {
        self.wanted.load(Relaxed) != u64::MAX
    }
}

#[test]
fn sleepers_are_woken_for_their_own_event_or_at_the_end() {
    let progress = Progress::default();
    let bell = progress.subscribe(5).unwrap();
    assert!(progress.subscribe(9).is_some() && !progress.publish(4));
    assert!(progress.publish(6) && progress.bell.load(SeqCst) != bell);
    assert_eq!(
        (progress.ask(5), progress.ask(9), progress.subscribe(6)),
        (Answer::Done, Answer::NotYet, None)
    );
    assert!(progress.close() && !progress.close());
    assert_eq!((progress.ask(5), progress.ask(9)), (Answer::Done, Answer::Never));
}
