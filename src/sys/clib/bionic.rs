//! Bionic, from API 27. The layouts are those of its `pthread_mutex.cpp` and `pthread_rwlock.cpp`.

use super::types::{LockState, Traits};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU16};

pub const SPARE_WORDS: [Option<usize>; 4] =
    [if cfg!(target_pointer_width = "64") { Some(36) } else { None }, Some(36), Some(36), None];
pub const SPARE_LONG_WORD: Option<usize> = None;
pub const TRAITS: Traits = Traits { names_owners: false, locks_through_hooks: true, spin_locks_sleep: true };

/// | Bits of `state` | Meaning |
/// |---|---|
/// | 0 and 1 | 0 free, 1 held, 2 held with waiters |
/// | 2 to 12 | the count of a recursive mutex |
/// | 13 | shared between processes |
/// | 14 and 15 | normal, recursive, error-checking, or priority-inheriting with its state elsewhere |
#[repr(C)]
pub struct Mutex {
    state: AtomicU16,
    /// On 32-bit processors the mutex ends with this: its owner, unless it is normal.
    short_owner: AtomicU16,
    /// The same on 64-bit ones. With priority inheritance, its second byte says whether it is shared.
    #[cfg(target_pointer_width = "64")]
    owner: AtomicI32,
    #[cfg(target_pointer_width = "64")]
    inheriting_owner: AtomicI32,
}

const HELD: u16 = 3;
const SHARED: u16 = 1 << 13;
const TYPE: u16 = 3 << 14;

impl Mutex {
    #[cfg(target_pointer_width = "64")]
    fn owner(&self) -> i32 {
        self.owner.load(Relaxed)
    }

    #[cfg(target_pointer_width = "32")]
    fn owner(&self) -> i32 {
        self.short_owner.load(Relaxed).into()
    }

    pub fn state(&self) -> LockState {
        match self.state.load(Acquire) {
            #[cfg(target_pointer_width = "64")]
            TYPE => match self.inheriting_owner.load(Acquire) & ((1 << 30) - 1) {
                0 => LockState::Free,
                tid => LockState::Exclusive(Some(tid)),
            },
            // Its state is in a table of libc's, so only the threads' lists can tell.
            #[cfg(target_pointer_width = "32")]
            TYPE => LockState::Unnamed,
            state if state & HELD == 0 => LockState::Free,
            state if state & TYPE == 0 => LockState::Unnamed,
            _ => LockState::Exclusive(Some(self.owner()).filter(|&tid| tid != 0)),
        }
    }

    #[inline(always)]
    pub fn is_robust(&self) -> bool {
        false
    }

    /// Bionic has no priority ceilings.
    pub fn has_ceiling(&self) -> bool {
        false
    }

    /// The type of a priority-inheriting mutex is kept elsewhere, so that counts as normal.
    pub fn notices_relock(&self) -> bool {
        self.checks_owner() && !self.inherits_priority()
    }

    fn inherits_priority(&self) -> bool {
        self.state.load(Relaxed) == TYPE
    }

    pub fn is_shared(&self) -> bool {
        self.state.load(Relaxed) & SHARED != 0
            || cfg!(target_pointer_width = "64") && self.inherits_priority() && self.owner() & 0xff00 != 0
    }

    pub fn checks_owner(&self) -> bool {
        self.state.load(Relaxed) & TYPE != 0
    }

    #[inline(always)]
    pub(super) fn lock_if_normal(&self) -> bool {
        self.state.load(Relaxed) == 0 && self.state.compare_exchange(0, 1, Acquire, Relaxed).is_ok()
    }

    #[inline(always)]
    pub(super) fn unlock_if_normal(&self) -> bool {
        self.state.load(Relaxed) == 1 && self.state.compare_exchange(1, 0, Release, Relaxed).is_ok()
    }
}

/// | Bits of `state` | Meaning |
/// |---|---|
/// | 0 and 1 | readers wait, and writers wait |
/// | 2 to 30 | how many readers hold it |
/// | 31 | a writer holds it |
#[repr(C)]
pub struct RwLock {
    state: AtomicI32,
    writer: AtomicI32,
    shared: AtomicU8,
    prefers_writers: AtomicU8,
}

impl RwLock {
    pub fn state(&self) -> LockState {
        match self.state.load(Acquire) {
            ..0 => LockState::Exclusive(Some(self.writer.load(Relaxed)).filter(|&tid| tid != 0)),
            0..4 => LockState::Free,
            state => LockState::Readers {
                count: state as usize >> 2,
                closed: state & 2 != 0 && self.prefers_writers(),
            },
        }
    }

    pub fn prefers_writers(&self) -> bool {
        self.prefers_writers.load(Relaxed) != 0
    }

    pub fn is_shared(&self) -> bool {
        self.shared.load(Relaxed) != 0
    }
}

/// Bionic has no cancellation.
#[inline(always)]
pub fn with_cleanup<T, F: Fn()>(_is_cancellation_point: bool, _abandoned: &F, body: impl FnOnce() -> T) -> T {
    body()
}

pub fn test_cancellation() {}

pub const CANCEL_DISABLE: i32 = 1;

pub fn set_cancel_state(state: i32) -> i32 {
    state
}

#[inline(always)]
pub fn without_cancellation<T>(body: impl FnOnce() -> T) -> T {
    body()
}

pub fn is_system_library(file_name: &[u8]) -> bool {
    ["libc.so", "linker", "linker64"].iter().any(|name| file_name == name.as_bytes())
}
