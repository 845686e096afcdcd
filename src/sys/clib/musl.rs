//! musl 1.2, on 64-bit processors. The layouts are those of its `pthread_impl.h`.

use super::types::{LockState, Traits};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

pub const SPARE_WORDS: [Option<usize>; 4] = [Some(12), Some(12), Some(12), None];
pub const SPARE_LONG_WORD: Option<usize> = None;
pub const TRAITS: Traits =
    Traits { names_owners: false, locks_through_hooks: false, spin_locks_sleep: false };

/// | Bits of `word` | Meaning |
/// |---|---|
/// | 0 to 29 | `EBUSY` in a normal mutex that is held, and in other kinds the owner's id |
/// | 30 | its owner died |
/// | 31 | threads wait |
#[repr(C)]
pub struct Mutex {
    kind: AtomicI32,
    word: AtomicI32,
    waiters: AtomicI32,
}

const RECURSIVE_OR_CHECKING: i32 = 3;
const ROBUST: i32 = 4;
const NOT_NORMAL: i32 = 15;
const SHARED: i32 = 128;
const OWNER: i32 = (1 << 30) - 1;

impl Mutex {
    #[inline(always)]
    fn has(&self, bits: i32) -> bool {
        self.kind.load(Relaxed) & bits != 0
    }

    pub fn state(&self) -> LockState {
        match self.word.load(Acquire) {
            0 => LockState::Free,
            word if word & OWNER == 0 && self.is_robust() => LockState::Free,
            // musl marks the mutexes of a thread that ends, and then they name nobody.
            word if self.checks_owner() && (1..OWNER).contains(&(word & OWNER)) => {
                LockState::Exclusive(Some(word & OWNER))
            }
            _ => LockState::Unnamed,
        }
    }

    #[inline(always)]
    pub fn is_robust(&self) -> bool {
        self.has(ROBUST)
    }

    /// musl has no priority ceilings.
    pub fn has_ceiling(&self) -> bool {
        false
    }

    pub fn notices_relock(&self) -> bool {
        self.has(RECURSIVE_OR_CHECKING)
    }

    pub fn is_shared(&self) -> bool {
        self.has(SHARED)
    }

    #[inline(always)]
    pub fn checks_owner(&self) -> bool {
        self.has(NOT_NORMAL)
    }

    #[inline(always)]
    pub(super) fn lock_if_normal(&self) -> bool {
        !self.checks_owner() && self.word.compare_exchange(0, libc::EBUSY, SeqCst, Relaxed).is_ok()
    }

    #[inline(always)]
    pub(super) fn unlock_if_normal(&self) -> bool {
        !self.checks_owner()
            && self.waiters.load(Relaxed) == 0
            && self.word.compare_exchange(libc::EBUSY, 0, SeqCst, Relaxed).is_ok()
    }
}

#[repr(C)]
pub struct RwLock {
    /// The number of readers, or `i32::MAX` for a writer. The top bit says that threads wait.
    word: AtomicI32,
    _waiters: AtomicI32,
    shared: AtomicI32,
}

impl RwLock {
    pub fn state(&self) -> LockState {
        match self.word.load(Acquire) & i32::MAX {
            0 => LockState::Free,
            i32::MAX => LockState::Unnamed,
            count => LockState::Readers { count: count as usize, closed: false },
        }
    }

    pub fn prefers_writers(&self) -> bool {
        false
    }

    pub fn is_shared(&self) -> bool {
        self.shared.load(Relaxed) != 0
    }
}

/// libc is the loader too.
pub fn is_system_library(file_name: &[u8]) -> bool {
    ["libc.so", "libc.musl", "ld-musl"].iter().any(|name| file_name.starts_with(name.as_bytes()))
}
