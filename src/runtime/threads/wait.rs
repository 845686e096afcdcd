//! What a blocked thread waits for, published for other threads to read.
//!
//! Reading a wait never delays its thread; `immunity::wait_slot` has the protocol. But the awaited lock and the
//! thread's stack may be freed as soon as the wait ends. So whoever reads those *pins* the wait first, and the
//! thread does not leave a pinned wait. Only threads that suspect a deadlock or that yield pin a wait.
//!
//! The reader takes the pin, makes a fence and checks that the wait lasts. The waiter retracts its wait, makes a
//! fence and checks the pin. So either the reader sees that the wait has ended, or the waiter sees the pin.

use crate::immunity::wait_graph::{Property, Target, Wait};
use crate::immunity::wait_slot::Slot;
use crate::sys::arch::{self, Registers};
use crate::sys::clib::{self, LockState};
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::lock::Lock;
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// A pin lasts for microseconds, unless a signal handler has stopped its thread or jumped out of it.
const PIN_TIMEOUT: Duration = Duration::from_secs(1);

/// `slot` comes first, for readers in other processes.
#[derive(Default)]
#[repr(C)]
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
        let is_cancellation_point = target.is(Property::Cancellable);
        let result = clib::with_cleanup(is_cancellation_point, &finish, || {
            self.slot.publish(target.encode(held));
            body()
        });
        finish();
        result
    }

    /// Publishes a wait until [`Self::retract`], for a call that an exception may leave. The thread is not in a wait
    /// yet, and the calling function does not return before that.
    #[inline(always)]
    pub fn begin(&self, target: Target, held: usize) {
        self.registers.set(arch::registers());
        self.slot.publish(target.encode(held));
    }

    /// To be called between publishing something and reading what other threads have published.
    #[inline(always)]
    pub fn fence() {
        Slot::<AtomicU64>::fence();
    }

    /// Ends the wait, as soon as nobody has it pinned.
    #[inline]
    pub fn retract(&self) {
        self.slot.retract();
        Self::fence();
        if self.pin.is_locked() {
            self.pin.lock(PIN_TIMEOUT);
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
        self.slot.read().map(|(serial, words)| Wait::decode(serial, words))
    }

    /// Runs `body` with the thread's registers, if it is still in `wait`. `body` must be brief.
    pub fn pinned<T>(&self, wait: Wait, body: impl FnOnce(Registers) -> T) -> Option<T> {
        let _pin = self.pin.lock(PIN_TIMEOUT)?;
        Self::fence();
        self.is_still(wait).then(|| body(self.registers.get()))
    }

    /// What the awaited lock's memory says. `None` if the wait is for no lock, or has ended.
    pub fn awaited_lock(&self, wait: Wait) -> Option<LockState> {
        let lock = wait.target.lock()?;
        // SAFETY: a lock stays in place while a thread waits for it.
        self.pinned(wait, |_| unsafe { Lock::new(lock.address, lock.mode) }.state())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::immunity::wait_graph::kinds::delay::Delay;
    use crate::immunity::wait_graph::kinds::join::Join;

    #[test]
    fn a_handlers_wait_hides_the_interrupted_one_for_its_time() {
        let slot = WaitSlot::default();
        slot.during(Join::of(5, false), 2, || {
            let before = slot.read().unwrap();
            assert_eq!((before.target, before.held), (Join::of(5, false), 2));
            slot.during(Delay::target(), 3, || assert_eq!(slot.read().unwrap().target, Delay::target()));
            let after = slot.read().unwrap();
            assert_eq!((after.target, after.held), (before.target, 2));
            assert!(slot.is_still(after) && slot.pinned(before, |_| ()).is_none());
        });
        assert!(slot.read().is_none());
    }
}
