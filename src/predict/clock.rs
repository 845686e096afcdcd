//! The order that creating and joining threads gives.
//!
//! A plain vector clock would grow with every thread that ever ran. This one has a count only for
//! creators, and keeps the threads that have been joined as ranges of ids.

use std::ops::Range;

/// Past these, older threads count as finished. That can hide a prediction, but makes no false one.
const MOST_CREATORS: usize = 256;
const MOST_RANGES: usize = 256;

/// One stretch of a thread, between its creations and joins.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    pub thread: u64,
    tick: u64,
    /// For other threads, the last stretch that came before this one.
    seen: Vec<(u64, u64)>,
    finished: Vec<Range<u64>>,
}

impl Clock {
    pub fn new(thread: u64) -> Self {
        Self { thread, ..Self::default() }
    }

    /// Changes whenever the clock does.
    pub fn stamp(&self) -> (u64, u64) {
        (self.thread, self.tick)
    }

    /// Returns the clock of the new thread.
    pub fn create(&mut self, thread: u64) -> Self {
        let mut child = Self { thread, tick: 0, ..self.clone() };
        child.seen.push(self.stamp());
        child.tidy();
        self.tick += 1;
        child
    }

    pub fn join(&mut self, last: &Self) {
        self.seen.extend(last.seen.iter().filter(|(thread, _)| *thread != self.thread));
        self.finished.extend(last.finished.iter().cloned().chain(Some(last.thread..last.thread + 1)));
        self.tick += 1;
        self.tidy();
    }

    fn tidy(&mut self) {
        self.seen.sort_unstable_by_key(|&(thread, tick)| (thread, std::cmp::Reverse(tick)));
        self.seen.dedup_by_key(|(thread, _)| *thread);
        let oldest = self.seen.drain(..self.seen.len().saturating_sub(MOST_CREATORS));
        self.finished.extend(oldest.map(|(thread, _)| thread..thread + 1));
        self.finished.sort_unstable_by_key(|range| range.start);
        let mut excess = self.finished.len().saturating_sub(2 * MOST_RANGES);
        self.finished.dedup_by(|next, kept| {
            let merges = next.start <= kept.end || excess > 0;
            excess = excess.saturating_sub(1);
            kept.end = if merges { kept.end.max(next.end) } else { kept.end };
            merges
        });
        self.seen.retain(|(thread, _)| !self.finished.iter().any(|range| range.contains(thread)));
    }

    /// Whether everything in this stretch happens before everything in `later`, or they are one thread's.
    pub fn precedes(&self, later: &Self) -> bool {
        self.thread == later.thread
            || later.seen.iter().any(|&(thread, tick)| thread == self.thread && tick >= self.tick)
            || later.finished.iter().any(|range| range.contains(&self.thread))
    }

    pub fn is_concurrent_with(&self, other: &Self) -> bool {
        !self.precedes(other) && !other.precedes(self)
    }
}
