//! The layouts of `bits/struct_mutex.h` and `bits/struct_rwlock.h`. Static initializers and
//! process-shared locks compile them into programs, so glibc cannot move them.

use crate::sys::clib::types::LockState;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicI32, AtomicU32};

/// The start of a `pthread_mutex_t`.
///
/// | `word` | Meaning, for the kinds that are neither robust nor priority-aware |
/// |---|---|
/// | 0 | free |
/// | 1 | held |
/// | 2 | held, and threads may be waiting |
#[repr(C)]
pub struct Mutex {
    pub(super) word: AtomicI32,
    pub(super) count: AtomicU32,
    pub(super) owner: AtomicI32,
    pub(super) users: AtomicU32,
    kind: AtomicI32,
}

const TYPE_MASK: i32 = 3;
const ROBUST: i32 = 16;
const INHERITS_PRIORITY: i32 = 32;
const PROTECTS_PRIORITY: i32 = 64;
const SHARED: i32 = 128;
/// Set by `pthread_mutexattr_settype(PTHREAD_MUTEX_NORMAL)`. It changes nothing else.
pub(super) const NO_ELISION: i32 = 512;
const OWNER_MASK: i32 = (1 << 30) - 1;
const CEILING_MASK: i32 = !0 << 19;

impl Mutex {
    #[inline(always)]
    pub(super) fn kind(&self) -> i32 {
        self.kind.load(Relaxed)
    }

    pub fn state(&self) -> LockState {
        let word = self.word.load(Acquire) & !(if self.has_ceiling() { CEILING_MASK } else { 0 });
        match word {
            0 => LockState::Free,
            // Here the word itself names the owner. It names nobody once the owner has died.
            _ if self.kind() & (ROBUST | INHERITS_PRIORITY) != 0 => match word & OWNER_MASK {
                0 => LockState::Free,
                tid => LockState::Exclusive(Some(tid)),
            },
            _ => LockState::Exclusive(Some(self.owner.load(Relaxed)).filter(|&tid| tid > 0)),
        }
    }

    #[inline(always)]
    pub fn is_robust(&self) -> bool {
        self.kind() & ROBUST != 0
    }

    pub fn has_ceiling(&self) -> bool {
        self.kind() & PROTECTS_PRIORITY != 0
    }

    pub fn notices_relock(&self) -> bool {
        matches!(self.kind() & TYPE_MASK, libc::PTHREAD_MUTEX_RECURSIVE | libc::PTHREAD_MUTEX_ERRORCHECK)
    }

    pub fn is_shared(&self) -> bool {
        self.kind() & SHARED != 0
    }

    /// Whether libc refuses an unlock by any thread but the owner.
    pub fn checks_owner(&self) -> bool {
        self.kind() & (ROBUST | INHERITS_PRIORITY) != 0 || self.notices_relock()
    }
}

/// A `pthread_rwlock_t`.
///
/// | Bits of `readers` | Meaning |
/// |---|---|
/// | 0 | it is the writers' turn |
/// | 1 | a writer holds the lock, or is first in line |
/// | 3 and up | how many readers hold the lock or, in the writers' turn, wait for it |
#[repr(C)]
pub struct RwLock {
    pub(super) readers: AtomicU32,
    /// How many writers wait behind the first, if the lock prefers writers.
    pub(super) queued_writers: AtomicU32,
    _turn_futex: AtomicU32,
    /// What other writers sleep on. The writer that is present sets it to 1.
    pub(super) writers_futex: AtomicU32,
    _unused: [AtomicU32; 2],
    pub(super) writer: AtomicI32,
    shared: AtomicI32,
    _padding: [AtomicU32; 4],
    kind: AtomicU32,
}

pub(super) const WRITERS_TURN: u32 = 1;
pub(super) const WRITER_PRESENT: u32 = 2;
const PREFER_WRITER_NONRECURSIVE: u32 = 2;

impl RwLock {
    pub fn state(&self) -> LockState {
        let state = self.readers.load(Acquire);
        let (count, writer) = (state as usize >> 3, state & WRITER_PRESENT != 0);
        match state & WRITERS_TURN != 0 {
            true if writer => LockState::Exclusive(Some(self.writer.load(Relaxed)).filter(|&tid| tid != 0)),
            false if count > 0 => LockState::Readers { count, closed: writer && self.prefers_writers() },
            _ => LockState::Free,
        }
    }

    /// Whether a waiting writer keeps new readers out.
    pub fn prefers_writers(&self) -> bool {
        self.kind.load(Relaxed) == PREFER_WRITER_NONRECURSIVE
    }

    pub fn is_shared(&self) -> bool {
        self.shared.load(Relaxed) != 0
    }
}

pub(super) const SPIN_FREE: i32 = if cfg!(target_arch = "x86_64") { 1 } else { 0 };

pub fn spin_lock_state(word: &AtomicI32) -> LockState {
    if word.load(Acquire) == SPIN_FREE { LockState::Free } else { LockState::Unnamed }
}

const _: () = assert!(size_of::<RwLock>() <= size_of::<libc::pthread_rwlock_t>());
