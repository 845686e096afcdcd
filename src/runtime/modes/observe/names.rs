//! Names a lock by its place in a module, or by the first call path that took it.
//!
//! The memory of a heap or stack lock is soon used for a lock of another kind, often with no call that would show it.
//! But every way of making a lock clears it, so its name is kept in bytes of the lock that libc does not use.

use super::output;
use crate::format::observation::LockName;
use crate::format::signature::OUTER_DEPTH;
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::stacks::modules;
use crate::sys::arena;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;
use crate::sys::lock::Lock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SLOTS: usize = 1 << 16;
const GLOBAL: u32 = 2;

/// Which addresses are globals, and the names of the locks that have no spare bytes. Such a lock is named again if it
/// loses its slot, and the two names meet at a site that takes both.
///
/// | Bits | Meaning |
/// |---|---|
/// | 0 to 31 | 0 if the slot is unused, [`GLOBAL`], or a path's hash, which is odd |
/// | 32 to 63 | those bits of the address's hash |
// SAFETY: zeros are unused slots.
static BY_ADDRESS: LazyTable<[AtomicU64; SLOTS]> = unsafe { LazyTable::zeroed() };

#[derive(Clone, Copy)]
pub enum Name {
    Global(usize),
    FirstTakenAt(u32),
}

impl Name {
    /// The calling thread is about to take `lock`, and has this stack.
    pub fn of(lock: Lock, backtrace: &Backtrace) -> Self {
        let word = lock.spare_word().filter(|_| !lock.is_marked_shared());
        if let Some(name @ 1..) = word.map(|word| word.load(Relaxed)) {
            return Self::FirstTakenAt(name);
        }
        let frames = backtrace.live_frames().iter().take(OUTER_DEPTH);
        let here = frames.fold(0, |hash, frame| mix(hash, frame.key)) as u32 | 1;
        let hash = mix(0, lock.address() as u64);
        let slot = &BY_ADDRESS.get().unwrap_or_else(|| arena::give_up())[hash as usize % SLOTS];
        let mut entry = slot.load(Relaxed);
        if entry == 0 || entry >> 32 != hash >> 32 {
            let mut is_global = false;
            output::rarely(&mut || is_global = modules::with_variable_at(lock.address()).is_some());
            entry = hash >> 32 << 32 | u64::from(if is_global { GLOBAL } else { here });
            slot.store(entry, Relaxed);
        }
        match (entry as u32, word) {
            (GLOBAL, _) => Self::Global(lock.address()),
            (_, Some(word)) => {
                Self::FirstTakenAt(word.compare_exchange(0, here, Relaxed, Relaxed).err().unwrap_or(here))
            }
            (name, None) => Self::FirstTakenAt(name),
        }
    }

    /// It is never 0.
    pub fn key(self) -> u64 {
        match self {
            Self::Global(address) => (address as u64) << 1,
            Self::FirstTakenAt(hash) => u64::from(hash) << 1 | 1,
        }
    }

    /// The caller is on the alternate stack.
    pub fn to_observed(self) -> LockName {
        match self {
            // Its module may have been unloaded.
            Self::Global(address) => match modules::with_variable_at(address) {
                Some(mapped) => LockName::Global(mapped.frame(address, None)),
                None => LockName::FirstTakenAt(address as u32),
            },
            Self::FirstTakenAt(hash) => LockName::FirstTakenAt(hash),
        }
    }
}
