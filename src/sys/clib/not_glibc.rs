//! What musl and Bionic share: a normal mutex is one word that names no owner, and the loader cannot be
//! asked about an address without its lock.

use super::libc_of_target::{Mutex, RwLock};
use super::types::{LockState, Mapping, Mode, Probe};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Acquire;

pub fn find_mapping(_address: usize) -> Option<Option<Mapping>> {
    None
}

pub fn union_of_key_values() -> Option<usize> {
    None
}

pub fn spin_lock_state(word: &AtomicI32) -> LockState {
    if word.load(Acquire) == 0 { LockState::Free } else { LockState::Unnamed }
}

/// Takes a free normal mutex with the same write that libc would make. Each method returns false if libc
/// must do it.
#[derive(Clone, Copy, Default)]
pub struct InlineLocks(bool);

impl InlineLocks {
    pub fn widest_passing(passes: impl Fn(&Self, Probe) -> bool) -> Self {
        Self(passes(&Self(true), Probe { mode: Mode::Mutex, words: &[], times: 1 }))
    }

    pub fn for_this_thread(self) -> Self {
        self
    }

    pub fn with_threads_as_now(self) -> Self {
        self
    }

    pub fn suspended(self) -> Self {
        Self(false)
    }

    #[inline(always)]
    pub fn is_usual(&self, _: &Mutex) -> bool {
        true
    }

    #[inline(always)]
    pub fn lock_usual(&self, mutex: &Mutex, tid: i32) -> bool {
        self.lock(mutex, tid, false)
    }

    #[inline(always)]
    pub fn unlock_usual(&self, mutex: &Mutex) -> bool {
        self.unlock(mutex)
    }

    #[inline(always)]
    pub fn lock(&self, mutex: &Mutex, _tid: i32, _is_try: bool) -> bool {
        self.0 && mutex.lock_if_normal()
    }

    #[inline(always)]
    pub fn unlock(&self, mutex: &Mutex) -> bool {
        self.0 && mutex.unlock_if_normal()
    }

    pub fn read_lock(&self, _: &RwLock) -> bool {
        false
    }

    pub fn rwlock_unlock(&self, _: &RwLock) -> bool {
        false
    }

    pub fn write_lock(&self, _: &RwLock) -> bool {
        false
    }

    pub fn spin_lock(&self, _: &AtomicI32) -> bool {
        false
    }

    pub fn spin_unlock(&self, _: &AtomicI32) -> bool {
        false
    }
}
