//! The data-flow state: which locks may still be held at one point of an effect, and how often.
//!
//! Where branches meet, each lock keeps its larger count. Every step is monotonic in the counts, so
//! that covers all paths without listing them.

use crate::format::effects::{Base, Lock};

/// A count that no unlock brings down again. Only an unbalanced loop or recursion gets there.
pub const UNBOUNDED: i8 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockCounts {
    /// The locks minus the unlocks since the start, sorted and without zeros. Only a summary goes below 0.
    pub pending: Vec<(Lock, i8)>,
    /// Those of them that only tries have taken, in order.
    pub tried: Vec<Lock>,
    /// How many locks of its class the thread held before. An unlock by class may mean one of those.
    pub older: u8,
    /// The variable through which the lock was taken still stands for the same object.
    pub is_anchored: bool,
    /// A bit for each variable that was located where the walk began, and may stand for another object by now.
    pub reassigned: u64,
}

impl LockCounts {
    fn count(&self, lock: Lock) -> i8 {
        self.pending.iter().find(|(other, _)| *other == lock).map_or(0, |(_, count)| *count)
    }

    fn set(&mut self, lock: Lock, count: i8) {
        self.pending.retain(|(other, _)| *other != lock);
        if count != 0 {
            self.pending.insert(self.pending.partition_point(|(other, _)| *other < lock), (lock, count));
        }
    }

    /// Whether the thread may have waited for `lock`, and still holds it.
    pub fn has_waited_for(&self, lock: Lock) -> bool {
        self.count(lock) > 0 && !self.tried.contains(&lock)
    }

    fn set_tried(&mut self, lock: Lock, is_tried: bool) {
        self.tried.retain(|other| *other != lock);
        if is_tried && self.count(lock) > 0 {
            self.tried.insert(self.tried.partition_point(|other| *other < lock), lock);
        }
    }

    /// Counts acquisitions, or releases if `count` is negative. `is_tried` says that none of them could wait.
    pub fn change(&mut self, lock: Lock, count: i8, is_tried: bool) {
        let is_tried = (is_tried || count < 0) && !self.has_waited_for(lock);
        match self.count(lock) {
            UNBOUNDED => {}
            before => self.set(lock, (before + count).clamp(-UNBOUNDED, UNBOUNDED)),
        }
        self.set_tried(lock, is_tried);
    }

    pub fn rename(&mut self, rename: impl Fn(Lock) -> Lock) {
        if self.pending.iter().any(|&(lock, _)| rename(lock) != lock) {
            let tried = std::mem::take(&mut self.tried);
            for (lock, count) in std::mem::take(&mut self.pending) {
                self.change(rename(lock), count, tried.contains(&lock));
            }
        }
    }

    /// The name under which `lock` is merged with `other`. Two branches may hold locks of one class through
    /// different variables, and both are then named by the class.
    fn common_name(&self, lock: Lock, other: &Self) -> Lock {
        let is_renamed = |&(theirs, _): &(Lock, i8)| {
            theirs.class == lock.class && (theirs.base == Base::Unknown || self.count(theirs) == 0)
        };
        let differs = lock.class.is_some() && other.count(lock) == 0 && other.pending.iter().any(is_renamed);
        if differs { lock.without_base() } else { lock }
    }

    /// Merges the state of another path into this one. Returns whether this one changed.
    fn join(&mut self, mut other: Self) -> bool {
        if *self == other {
            return false;
        }
        let (before, theirs) = (self.clone(), other.clone());
        self.rename(|lock| before.common_name(lock, &theirs));
        other.rename(|lock| theirs.common_name(lock, &before));
        for (lock, _) in [self.pending.clone(), other.pending.clone()].concat() {
            let has_waited = self.has_waited_for(lock) || other.has_waited_for(lock);
            self.set(lock, self.count(lock).max(other.count(lock)));
            self.set_tried(lock, !has_waited);
        }
        self.older = self.older.max(other.older);
        self.is_anchored &= other.is_anchored;
        self.reassigned |= other.reassigned;
        *self != before
    }
}

/// Merges `other` into `state`, and returns whether that changed it. `None` stands for a point that no path
/// reaches.
pub fn join(state: &mut Option<LockCounts>, other: Option<LockCounts>) -> bool {
    match (state, other) {
        (Some(state), Some(other)) => state.join(other),
        (state, other @ Some(_)) => std::mem::replace(state, other).is_none(),
        (_, None) => false,
    }
}
