//! What a blocked thread waits for, published for other threads to read.
//!
//! Reading a wait never delays its thread; `immunity::wait_slot` has the protocol. The awaited lock and the
//! thread's stack may be freed as soon as the wait ends. So whoever reads those pins the wait first, and the
//! thread does not leave a pinned wait. Only threads that suspect a deadlock or that yield do so.

use super::thread::Thread;
use crate::immunity::wait_slot::{Slot, Words};
use crate::runtime::history::table::ActiveSignature;
use crate::sys::arch::{self, Registers};
use crate::sys::clib::{self, LockState};
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::lock::{Lock, LockInfo};
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// A pin lasts for microseconds, unless a signal handler has stopped its thread or jumped out of it.
const PIN_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Target {
    Lock(LockInfo),
    TimedLock(LockInfo),
    /// A condition waiter waits for its mutex, signalled or not: it cannot return without it.
    Condition {
        mutex: LockInfo,
        timed: bool,
    },
    /// The thread with this `pthread_t`.
    Join {
        handle: usize,
        timed: bool,
    },
    Yield(&'static ActiveSignature),
    /// A lock of the future lockset is not available.
    Future {
        holder: &'static Thread,
        lock: usize,
    },
}

impl Target {
    pub fn lock(self) -> Option<LockInfo> {
        match self {
            Self::Lock(lock) | Self::TimedLock(lock) | Self::Condition { mutex: lock, .. } => Some(lock),
            Self::Join { .. } | Self::Yield(_) | Self::Future { .. } => None,
        }
    }

    /// Whether the thread gets out of this by itself, so that it closes no deadlock.
    pub fn can_give_up(self) -> bool {
        matches!(
            self,
            Self::TimedLock(_) | Self::Join { timed: true, .. } | Self::Yield(_) | Self::Future { .. }
        )
    }

    /// The first word has the kind in bits 0 to 7, [`LockInfo::bits`] in 8 to 15, and `held` above them.
    #[inline(always)]
    fn encode(self, held: usize) -> Words {
        let (kind, object, argument) = match self {
            Self::Lock(lock) => (0, lock.address, 0),
            Self::TimedLock(lock) => (1, lock.address, 0),
            Self::Condition { mutex, timed } => (2, mutex.address, timed.into()),
            Self::Join { handle, timed } => (3, handle, timed.into()),
            Self::Yield(known) => (4, std::ptr::from_ref(known) as usize, 0),
            Self::Future { holder, lock } => (5, lock, holder.id()),
        };
        let facts = self.lock().map_or(0, LockInfo::bits);
        [kind | u64::from(facts) << 8 | (held as u64) << 16, object as u64, argument as u64]
    }

    /// # Safety
    /// The words came from [`Self::encode`].
    unsafe fn decode([first, object, argument]: Words) -> (Self, usize) {
        let (object, timed) = (object as usize, argument != 0);
        let lock = LockInfo::from_bits(object, (first >> 8) as u8);
        let target = match first as u8 {
            0 => Self::Lock(lock),
            1 => Self::TimedLock(lock),
            2 => Self::Condition { mutex: lock, timed },
            3 => Self::Join { handle: object, timed },
            // SAFETY: the caller's promise.
            4 => Self::Yield(unsafe { &*(object as *const ActiveSignature) }),
            // SAFETY: as above.
            _ => Self::Future { holder: unsafe { Thread::from_id(argument as usize) }, lock: object },
        };
        (target, (first >> 16) as usize)
    }
}

#[derive(Clone, Copy)]
pub struct Wait {
    pub target: Target,
    /// Differs for each wait of a thread.
    pub serial: u64,
    /// How many locks the thread holds. Entries above that are a signal handler's.
    pub held: usize,
}

#[derive(Default)]
pub struct WaitSlot {
    slot: Slot,
    pin: InternalMutex<()>,
    /// Written while no wait is published, and read under the pin.
    registers: Cell<Registers>,
}

impl WaitSlot {
    /// Publishes a wait while `body` runs. Only the slot's own thread calls this, perhaps from a signal
    /// handler that interrupted another wait. That one is published again afterwards, as a new wait.
    #[inline(always)]
    pub fn during<T>(&self, target: Target, held: usize, body: impl FnOnce() -> T) -> T {
        let interrupted = self.is_waiting();
        if interrupted {
            self.retract();
        }
        let (words, registers) = (self.slot.words(), self.registers.replace(arch::registers()));
        let finish = || {
            self.retract();
            self.registers.set(registers);
            if interrupted { self.slot.publish(words) } else { self.slot.set_words(words) }
        };
        let is_cancellation_point = matches!(target, Target::Condition { .. } | Target::Join { .. });
        let result = clib::with_cleanup(is_cancellation_point, &finish, || {
            self.slot.publish(target.encode(held));
            body()
        });
        finish();
        result
    }

    /// To be called between publishing something and reading what other threads have published.
    #[inline(always)]
    pub fn fence() {
        Slot::<AtomicU64>::fence();
    }

    /// Either this sees the pin, or the pinning thread sees that the wait has ended.
    #[inline]
    pub fn retract(&self) {
        self.slot.retract();
        Self::fence();
        if self.pin.is_locked() {
            self.pin.lock(PIN_PATIENCE);
        }
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.serial().is_some()
    }

    #[inline]
    pub fn serial(&self) -> Option<u64> {
        self.slot.serial()
    }

    pub fn is_still(&self, wait: Wait) -> bool {
        self.slot.is_still(wait.serial)
    }

    pub fn read(&self) -> Option<Wait> {
        let (serial, words) = self.slot.read()?;
        // SAFETY: only `during` publishes words.
        let (target, held) = unsafe { Target::decode(words) };
        Some(Wait { target, serial, held })
    }

    /// Runs `body` with the thread's registers, if it is still in `wait`. `body` must be brief.
    pub fn pinned<T>(&self, wait: Wait, body: impl FnOnce(Registers) -> T) -> Option<T> {
        let _pin = self.pin.lock(PIN_PATIENCE)?;
        Self::fence();
        self.is_still(wait).then(|| body(self.registers.get()))
    }

    /// What the awaited lock's memory says. `None` if the wait is for no lock, or has ended.
    pub fn holding(&self, wait: Wait) -> Option<LockState> {
        let lock = wait.target.lock()?;
        // SAFETY: a lock stays in place while a thread waits for it.
        self.pinned(wait, |_| unsafe { Lock::new(lock.address, lock.mode) }.state())
    }
}
