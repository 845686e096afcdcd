//! The acquisitions whose lock was released by another thread.
//!
//! A program that does this uses the lock as a semaphore, so a wait for it proves no deadlock.

use crate::runtime::base::lossy_set::LossySet;
use crate::sys::hash::mix;

static HANDED_OFF: LossySet<1024> = LossySet::new();

fn hash(lock: usize, site: usize) -> u64 {
    mix(mix(0, lock as u64), site as u64)
}

pub fn insert(lock: usize, site: usize) {
    HANDED_OFF.insert(hash(lock, site));
}

pub fn contains(lock: usize, site: usize) -> bool {
    HANDED_OFF.contains(hash(lock, site))
}
