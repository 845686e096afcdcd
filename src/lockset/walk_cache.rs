//! A cache of long walks through a function, which many call paths share.
//!
//! It never waits: a thread that finds it locked computes the walk again. So it is safe in a hook and after a
//! fork.

use super::flow::{Detail, FlowResult, Place};
use super::state::LockCounts;
use crate::format::effects::Lock;
use spin::mutex::SpinMutex;
use std::collections::BTreeMap;

/// A walk with fewer steps is cheaper to repeat than to keep.
const MIN_CACHED_STEPS: usize = 16;
const MAX_CACHED_WALKS: usize = 10_000;

/// The result of following an effect from one place to its function's return.
#[derive(Clone, Default)]
pub struct Walk {
    pub state: Option<LockCounts>,
    pub found: FlowResult,
    pub steps: usize,
}

/// Where a walk starts, the acquired lock that it is about, and what is held there.
type WalkStart = (Place, Detail, Lock, LockCounts);

#[derive(Default)]
pub struct WalkCache(SpinMutex<BTreeMap<WalkStart, Walk>>);

impl WalkCache {
    pub fn get_or_compute(&self, start: WalkStart, compute: impl FnOnce(&WalkStart) -> Walk) -> Walk {
        if let Some(cached) = self.0.try_lock().and_then(|walks| walks.get(&start).cloned()) {
            return cached;
        }
        let walk = compute(&start);
        if walk.steps >= MIN_CACHED_STEPS
            && let Some(mut walks) = self.0.try_lock().filter(|walks| walks.len() < MAX_CACHED_WALKS)
        {
            walks.insert(start, walk.clone());
        }
        walk
    }
}
