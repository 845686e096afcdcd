//! The locks that a path has taken, less those that it has released.
//!
//! This only decides which paths stay apart. A wrong match of an unlock costs precision, and never drops a statement.

use crate::infer::ir::Local;
use crate::infer::targets::{SetId, TargetSets};

const MAX_COUNT: i8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HeldLock {
    pub targets: SetId,
    /// The parameter that points to it.
    pub parameter: Option<Local>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Held {
    /// In order, and without zeros.
    pub counts: Vec<(HeldLock, i8)>,
    /// For each of them that a condition has chosen, all the alternatives and this one.
    pub chosen: Vec<(SetId, SetId)>,
    /// Too many different paths have met, and nothing is counted any more.
    pub is_lost: bool,
}

impl Held {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty() && !self.is_lost
    }

    pub fn has_any(&self) -> bool {
        self.is_lost || self.counts.iter().any(|&(_, count)| count > 0)
    }

    /// The locks that it has released without taking them. The empty set stands for any.
    pub fn released(&self) -> impl Iterator<Item = SetId> {
        self.counts
            .iter()
            .filter(|it| it.1 < 0)
            .map(|it| it.0.targets)
            .chain(self.is_lost.then(SetId::default))
    }

    pub fn sum(&self) -> i32 {
        self.counts.iter().map(|&(_, count)| i32::from(count)).sum()
    }

    /// `change` is 1 or -1.
    pub fn add(&mut self, lock: HeldLock, change: i8, sets: &TargetSets) {
        if self.is_lost {
            return;
        }
        let opposite = |fits: &dyn Fn(SetId) -> bool| {
            self.counts.iter().position(|it| it.1 * change < 0 && fits(it.0.targets))
        };
        let found = (self.counts.iter().position(|it| it.0 == lock))
            .or_else(|| opposite(&|other| other == lock.targets))
            .or_else(|| opposite(&|other| sets.overlap(other, lock.targets)))
            .or_else(|| opposite(&|other| !sets.is_known(other) || !sets.is_known(lock.targets)));
        match found {
            Some(index) => {
                self.counts[index].1 = (self.counts[index].1 + change).clamp(-MAX_COUNT, MAX_COUNT)
            }
            None => self.counts.push((lock, change)),
        }
        self.counts.retain(|&(_, count)| count != 0);
        self.counts.sort_unstable();
    }
}
