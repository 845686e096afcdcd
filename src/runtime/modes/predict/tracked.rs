//! A held lock, with all that the lock-order graph wants to know about it.

use super::stacks::Stack;
use crate::predict::graph::LockUse;
use crate::sys::hash::mix;
use crate::sys::lock::Mode;

/// A request under more locks than this is left out.
pub const MAX_TRACKED: usize = 32;
/// How many of the locks taken under a held one are remembered.
const MAX_SINCE: usize = 4;

#[derive(Clone, Copy)]
pub struct TrackedLock {
    pub address: usize,
    pub usage: LockUse,
    pub mode: Mode,
    pub site: usize,
    /// Its outer stack, and the stack pointer from which that counts.
    pub stack: Option<(&'static Stack, usize)>,
    /// The first `since_count` are locks that the thread has taken since.
    pub since: [LockUse; MAX_SINCE],
    pub since_count: u8,
    /// Stands for all of the above.
    pub hash: u64,
}

impl TrackedLock {
    /// `lock` is its identity.
    #[inline]
    pub fn new(
        address: usize,
        lock: u64,
        mode: Mode,
        site: usize,
        stack: Option<(&'static Stack, usize)>,
    ) -> Self {
        let usage = LockUse { lock, is_shared: mode == Mode::Read };
        let hash = lock ^ stack.map_or(mix(0, site as u64), |(stack, _)| stack.key);
        Self {
            address,
            usage,
            mode,
            site,
            stack,
            since: [LockUse::default(); MAX_SINCE],
            since_count: 0,
            hash,
        }
    }

    /// Adds it to the hash of a request that is made while it is held. Both are well mixed already.
    #[inline(always)]
    pub fn extend_key(&self, key: u64) -> u64 {
        key.rotate_left(23).wrapping_add(self.hash)
    }

    #[inline(always)]
    pub fn taken_since(&self) -> &[LockUse] {
        &self.since[..self.since_count.into()]
    }

    #[inline(always)]
    pub fn add_since(&mut self, taken: LockUse) {
        let count = usize::from(self.since_count);
        if count != 0 {
            std::hint::cold_path();
            if count >= MAX_SINCE || self.taken_since().contains(&taken) {
                return;
            }
        }
        self.since[count] = taken;
        self.since_count += 1;
        self.hash = self.hash.wrapping_add(taken.lock.rotate_left(taken.is_shared.into()));
    }
}
