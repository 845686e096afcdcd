//! The data-flow state: which locks may still be held at one point of an effect, and how often.
//!
//! Where branches meet, each lock keeps its larger count. Every step is monotonic in the counts, so
//! that covers all paths without listing them.

use crate::format::effects::{Base, Lock};

/// A count that no unlock brings down again. Only an unbalanced loop or recursion gets there.
pub const UNBOUNDED: i8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pending {
    pub lock: Lock,
    pub count: i8,
    /// The lock is held, and not only through tries.
    pub has_waited: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockCounts {
    /// The locks minus the unlocks since the start, sorted and without zeros. Only a summary goes below 0.
    pub pending: Vec<Pending>,
    /// How many locks of its class the thread held before. An unlock by class may mean one of those.
    pub older: u8,
    /// The variable through which the lock was taken still stands for the same object.
    pub is_anchored: bool,
    /// A bit for each variable that was located where the walk began, and may stand for another object by now.
    pub reassigned: u64,
}

impl LockCounts {
    fn get(&self, lock: Lock) -> Pending {
        self.pending.iter().find(|it| it.lock == lock).copied().unwrap_or(Pending {
            lock,
            count: 0,
            has_waited: false,
        })
    }

    fn set(&mut self, lock: Lock, count: i8, has_waited: bool) {
        self.pending.retain(|it| it.lock != lock);
        if count != 0 {
            let entry = Pending { lock, count, has_waited: has_waited && count > 0 };
            self.pending.insert(self.pending.partition_point(|it| it.lock < lock), entry);
        }
    }

    /// `has_waited` says that the thread may have waited in one of these acquisitions.
    #[inline(never)]
    pub fn add(&mut self, lock: Lock, change: i8, has_waited: bool) {
        let before = self.get(lock);
        let count = if before.count == UNBOUNDED { UNBOUNDED } else { before.count + change };
        self.set(lock, count.clamp(-UNBOUNDED, UNBOUNDED), before.has_waited || has_waited);
    }

    pub fn rename(&mut self, rename: impl Fn(Lock) -> Lock) {
        if self.pending.iter().any(|it| rename(it.lock) != it.lock) {
            std::mem::take(&mut self.pending)
                .into_iter()
                .for_each(|it| self.add(rename(it.lock), it.count, it.has_waited));
        }
    }

    /// The name under which `lock` is merged with `other`. Two branches may hold locks of one class through
    /// different variables, and both are then named by the class.
    fn common_name(&self, lock: Lock, other: &Self) -> Lock {
        let is_renamed = |&Pending { lock: theirs, .. }: &Pending| {
            theirs.class == lock.class && (theirs.base == Base::Unknown || self.get(theirs).count == 0)
        };
        let differs =
            lock.class.is_some() && other.get(lock).count == 0 && other.pending.iter().any(is_renamed);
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
        for Pending { lock, .. } in [self.pending.clone(), other.pending.clone()].concat() {
            let (ours, theirs) = (self.get(lock), other.get(lock));
            self.set(lock, ours.count.max(theirs.count), ours.has_waited || theirs.has_waited);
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
