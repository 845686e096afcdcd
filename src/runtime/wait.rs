//! What a blocked thread waits for, published for other threads to read.
//!
//! A reader pins the wait. The thread does not leave a pinned wait, so the lock that it waits for and
//! its own stack stay in place while they are read.

use super::known::Known;
use super::thread::Thread;
use crate::sys::arch::{self, Registers};
use crate::sys::lock::Lock;
use crate::sys::{clib, futex};
use std::cell::{Cell, UnsafeCell};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Target {
    Lock(Lock),
    TimedLock(Lock),
    /// A condition waiter waits for its mutex, signalled or not: it cannot return without it.
    Condition {
        mutex: Lock,
        timed: bool,
    },
    Join(usize),
    Yield(&'static Known),
    /// A lock of the future lockset is not available.
    Future {
        holder: &'static Thread,
        lock: usize,
    },
}

impl Target {
    pub fn lock(self) -> Option<Lock> {
        match self {
            Self::Lock(lock) | Self::TimedLock(lock) | Self::Condition { mutex: lock, .. } => Some(lock),
            Self::Join(_) | Self::Yield(_) | Self::Future { .. } => None,
        }
    }

    /// Whether the thread gets out of this by itself, so that it closes no deadlock.
    pub fn can_give_up(self) -> bool {
        matches!(self, Self::TimedLock(_) | Self::Yield(_) | Self::Future { .. })
    }
}

#[derive(Clone, Copy)]
pub struct Wait {
    pub target: Target,
    /// Differs for each wait of a thread.
    pub serial: u64,
    /// How many locks the thread holds. Entries above that are a signal handler's.
    pub held: usize,
    pub registers: Registers,
}

pub struct WaitSlot {
    published: AtomicBool,
    pins: AtomicU32,
    serials: Cell<u64>,
    wait: UnsafeCell<MaybeUninit<Wait>>,
}

impl Default for WaitSlot {
    fn default() -> Self {
        Self {
            published: false.into(),
            pins: 0.into(),
            serials: 0.into(),
            wait: MaybeUninit::uninit().into(),
        }
    }
}

impl WaitSlot {
    /// Publishes a wait while `body` runs. Only the slot's own thread calls this, perhaps from a signal
    /// handler that interrupted another wait.
    #[inline(always)]
    pub fn during<T>(&self, target: Target, held: usize, body: impl FnOnce() -> T) -> T {
        let interrupted = self.published.load(Relaxed);
        if interrupted {
            self.retract();
        }
        self.serials.set(self.serials.get() + 1);
        let wait = Wait { target, serial: self.serials.get(), held, registers: arch::registers() };
        // SAFETY: no reader looks at an unpublished wait.
        let earlier = unsafe { self.wait.get().replace(MaybeUninit::new(wait)) };
        let finish = || {
            self.retract();
            // SAFETY: as above.
            unsafe { self.wait.get().write(earlier) };
            self.published.store(interrupted, Release);
        };
        let result =
            clib::with_cleanup(matches!(target, Target::Condition { .. } | Target::Join(_)), &finish, || {
                self.published.store(true, Release);
                body()
            });
        finish();
        result
    }

    #[inline]
    fn retract(&self) {
        self.published.store(false, SeqCst);
        while self.pins.load(SeqCst) != 0 && !(cfg!(panic = "abort") && super::guard::is_off()) {
            futex::sleep(Duration::from_micros(20));
        }
    }

    /// Runs `body` if the thread is waiting. The caller is in a shelter, so the pin is brief.
    pub fn inspect<T>(&self, body: impl FnOnce(Wait) -> T) -> Option<T> {
        struct Pin<'a>(&'a AtomicU32);
        impl Drop for Pin<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Release);
            }
        }
        self.pins.fetch_add(1, SeqCst);
        let _pin = Pin(&self.pins);
        // SAFETY: a published wait is initialized, and is not written while it is pinned.
        self.published.load(SeqCst).then(|| body(unsafe { (*self.wait.get()).assume_init() }))
    }

    pub fn serial(&self) -> Option<u64> {
        self.inspect(|wait| wait.serial)
    }

    /// In a forked child, pins of the parent's other threads would stay forever.
    pub fn drop_pins(&self) {
        self.pins.store(0, Relaxed);
    }

    pub fn reset(&self) {
        self.retract();
    }
}
