//! The fixed facts about a lock, as plain data that never refers to the lock's memory.

use crate::sys::clib::Mode;

/// The facts about a lock that never change. Unlike a [`Lock`], it can be kept after the lock is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockInfo {
    pub address: usize,
    pub mode: Mode,
    /// It was made for use by several processes. A spin lock does not record that.
    pub is_shared: bool,
    /// The kernel passes it on when its owner dies.
    pub is_robust: bool,
    /// libc lets no thread but the owner release it.
    pub checks_owner: bool,
    pub prefers_writers: bool,
}

impl LockInfo {
    /// Packs every field but the address.
    ///
    /// | Bits | Field |
    /// |---|---|
    /// | 0 and 1 | `mode` |
    /// | 2 | `prefers_writers` |
    /// | 3 | `checks_owner` |
    /// | 4 | `is_robust` |
    /// | 5 | `is_shared` |
    #[inline]
    pub fn bits(self) -> u8 {
        let bit = |fact: bool, at: u8| u8::from(fact) << at;
        let kind = bit(self.is_shared, 5) | bit(self.is_robust, 4) | bit(self.checks_owner, 3);
        kind | bit(self.prefers_writers, 2) | self.mode as u8
    }

    #[inline]
    pub fn from_bits(address: usize, bits: u8) -> Self {
        let bit = |at: u8| bits >> at & 1 != 0;
        let (is_shared, is_robust, checks_owner, prefers_writers) = (bit(5), bit(4), bit(3), bit(2));
        Self {
            address,
            mode: Mode::from_bits(bits.into()),
            is_shared,
            is_robust,
            checks_owner,
            prefers_writers,
        }
    }

    /// Whether waiting for this lock keeps readers out.
    pub fn wait_blocks_readers(self) -> bool {
        self.mode == Mode::Write && self.prefers_writers
    }
}
