//! Vector clocks and locksets, for races between threads.
//!
//! The order in which two threads take a lock is chance, so by itself it gives no happens-before edge. It
//! gives one if the two critical sections share data that one writes and the other reads, or if the lock
//! guards a condition variable. That is how queues, reference counts and hand-offs work.

use rustc_hash::FxHashMap;

/// A vector clock with an entry for each thread.
#[derive(Clone, Default)]
pub struct ThreadClock(Vec<u32>);

impl ThreadClock {
    #[inline]
    pub fn get(&self, thread: u32) -> u32 {
        self.0.get(thread as usize).copied().unwrap_or(0)
    }

    pub fn tick(&mut self, thread: u32) {
        self.0.resize(self.0.len().max(thread as usize + 1), 0);
        self.0[thread as usize] = self.0[thread as usize].saturating_add(1);
    }

    pub fn join(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(own, theirs)| *own = (*own).max(*theirs));
    }
}

/// A lock, and whether it is held for reading.
pub type LocksetEntry = (u64, bool);

/// Interns the sets of locks that threads hold. The empty set has the number 0.
pub struct Locksets {
    sets: Vec<Vec<LocksetEntry>>,
    numbers: FxHashMap<Vec<LocksetEntry>, u32>,
}

impl Default for Locksets {
    fn default() -> Self {
        Self { sets: vec![Vec::new()], numbers: [(Vec::new(), 0)].into_iter().collect() }
    }
}

impl Locksets {
    /// Only a thread's latest locks count.
    const MAX_ENTRIES: usize = 64;

    pub fn number(&mut self, holds: &[LocksetEntry]) -> u32 {
        let holds = &holds[holds.len().saturating_sub(Self::MAX_ENTRIES)..];
        self.numbers.get(holds).copied().unwrap_or_else(|| {
            self.sets.push(holds.into());
            self.numbers.insert(holds.into(), self.sets.len() as u32 - 1);
            self.sets.len() as u32 - 1
        })
    }

    /// A lock that is in both sets and excludes one holder from the other.
    #[inline]
    pub fn common(&self, a: u32, b: u32) -> Option<u64> {
        let (a, b) = (&self.sets[a as usize], &self.sets[b as usize]);
        a.iter()
            .rev()
            .find(|(lock, is_shared)| b.iter().any(|(other, also)| other == lock && !(*is_shared && *also)))
            .map(|(lock, _)| *lock)
    }

    /// Whether set `a` is a subset of set `b`.
    #[inline]
    pub fn is_within(&self, a: u32, b: u32) -> bool {
        a == b || self.sets[a as usize].iter().all(|hold| self.sets[b as usize].contains(hold))
    }
}
