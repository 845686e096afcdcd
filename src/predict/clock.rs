//! The happens-before order that comes from creating and joining threads.
//!
//! A plain vector clock would grow with every thread that ever ran. This one has a count only for
//! creators, and keeps the threads that have been joined as ranges of ids.

use std::ops::Range;

/// Past these, older threads count as finished. That can hide a prediction, but makes no false one.
const MAX_CREATORS: usize = 256;
const MAX_RANGES: usize = 256;

/// Identifies a segment of a thread: the part between two of its calls that create or join a thread.
#[derive(Clone, Debug, Default)]
pub struct SegmentClock {
    pub thread: u64,
    tick: u64,
    /// For other threads, the last segment that came before this one.
    seen: Vec<(u64, u64)>,
    finished: Vec<Range<u64>>,
}

impl SegmentClock {
    pub fn new(thread: u64) -> Self {
        Self { thread, ..Self::default() }
    }

    /// Changes whenever the clock does.
    pub fn stamp(&self) -> (u64, u64) {
        (self.thread, self.tick)
    }

    /// Notes that this thread creates `thread`, and returns the clock of the new thread.
    pub fn create(&mut self, thread: u64) -> Self {
        let mut child = Self { thread, tick: 0, ..self.clone() };
        child.seen.push(self.stamp());
        child.normalize();
        self.tick += 1;
        child
    }

    /// Notes that this thread has joined the thread whose final clock is `last`.
    pub fn join(&mut self, last: &Self) {
        self.seen.extend(last.seen.iter().filter(|(thread, _)| *thread != self.thread));
        self.finished.extend(last.finished.iter().cloned().chain(Some(last.thread..last.thread + 1)));
        self.tick += 1;
        self.normalize();
    }

    /// Sorts both lists, merges their duplicates, and keeps them within their limits.
    fn normalize(&mut self) {
        self.seen.sort_unstable_by_key(|&(thread, tick)| (thread, std::cmp::Reverse(tick)));
        self.seen.dedup_by_key(|(thread, _)| *thread);
        let oldest = self.seen.drain(..self.seen.len().saturating_sub(MAX_CREATORS));
        self.finished.extend(oldest.map(|(thread, _)| thread..thread + 1));
        self.finished.sort_unstable_by_key(|range| range.start);
        let mut excess = self.finished.len().saturating_sub(2 * MAX_RANGES);
        self.finished.dedup_by(|next, kept| {
            let merges = next.start <= kept.end || excess > 0;
            excess = excess.saturating_sub(1);
            kept.end = if merges { kept.end.max(next.end) } else { kept.end };
            merges
        });
        self.seen.retain(|(thread, _)| !self.finished.iter().any(|range| range.contains(thread)));
    }

    /// Whether everything in this segment happens before everything in `later`, or they are one thread's.
    pub fn precedes(&self, later: &Self) -> bool {
        self.thread == later.thread
            || later.seen.iter().any(|&(thread, tick)| thread == self.thread && tick >= self.tick)
            || later.finished.iter().any(|range| range.contains(&self.thread))
    }

    pub fn is_concurrent_with(&self, other: &Self) -> bool {
        !self.precedes(other) && !other.precedes(self)
    }
}
