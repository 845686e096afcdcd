//! The library's own mutex. It gives up rather than hang, and it survives `fork`.
//!
//! A holder can be stopped for any time by a signal handler, as a garbage collector does it. And a
//! forked child inherits latches whose holders did not come along.

use super::{futex, time};
use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

static FORKS: AtomicU32 = AtomicU32::new(0);

/// How many forks lie between the program's start and this process.
#[inline]
pub fn generation() -> u32 {
    FORKS.load(Relaxed)
}

pub fn after_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// | Bits of `word` | Meaning |
/// |---|---|
/// | 0 | held |
/// | 1 | threads may be waiting |
/// | 2 and up | the generation of the process that last took it |
#[derive(Default)]
#[repr(C)]
pub struct Latch<T> {
    word: AtomicU32,
    value: UnsafeCell<T>,
}

const HELD: u32 = 1;
const WAITERS: u32 = 2;
/// Releasing is a plain store, which is half the cost but can miss a waiter that has just come.
const FIRST_SLEEP: Duration = Duration::from_millis(4);

// SAFETY: the value is reached only through a guard, and one guard exists at a time.
unsafe impl<T: Send> Sync for Latch<T> {}

pub struct Guard<'a, T> {
    latch: &'a Latch<T>,
    /// The value was last used by a parent process.
    pub inherited: bool,
}

impl<T> Latch<T> {
    pub const fn new(value: T) -> Self {
        Self { word: AtomicU32::new(0), value: UnsafeCell::new(value) }
    }
}

impl<T: Default> Latch<T> {
    /// `None` if it stays held for `patience`. A value that was in use during a fork starts afresh.
    #[inline]
    pub fn lock(&self, patience: Duration) -> Option<Guard<'_, T>> {
        let free = generation() << 2;
        match self.word.compare_exchange(free, free | HELD, Acquire, Relaxed) {
            Ok(_) => Some(Guard { latch: self, inherited: false }),
            Err(_) => self.lock_slow(free, patience),
        }
    }

    #[cold]
    fn lock_slow(&self, free: u32, patience: Duration) -> Option<Guard<'_, T>> {
        for _ in 0..100 {
            if self.word.load(Relaxed) == free
                && self.word.compare_exchange(free, free | HELD, Acquire, Relaxed).is_ok()
            {
                return Some(Guard { latch: self, inherited: false });
            }
            std::hint::spin_loop();
        }
        let (end, mut sleep) = (time::now() + patience, FIRST_SLEEP);
        loop {
            let before = self.word.swap(free | HELD | WAITERS, Acquire);
            let inherited = before & !(HELD | WAITERS) != free;
            if inherited && before & HELD != 0 {
                // SAFETY: the latch is ours. The old value may be half updated, so it is not dropped.
                unsafe { self.value.get().write(T::default()) };
            }
            if inherited || before == free {
                return Some(Guard { latch: self, inherited });
            }
            futex::wait(&self.word, free | HELD | WAITERS, end.checked_sub(time::now())?.min(sleep));
            sleep = sleep.saturating_mul(4);
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let before = self.latch.word.load(Relaxed);
        self.latch.word.store(generation() << 2, Release);
        if before & WAITERS != 0 {
            futex::wake(&self.latch.word);
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: the latch is held.
        unsafe { &*self.latch.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the latch is held.
        unsafe { &mut *self.latch.value.get() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn excludes_and_gives_up() {
        let latch = Latch::new(0u32);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..20_000).for_each(|_| *latch.lock(Duration::from_secs(60)).unwrap() += 1));
            }
        });
        let guard = latch.lock(Duration::ZERO).unwrap();
        assert_eq!(*guard, 80_000);
        assert!(latch.lock(Duration::from_millis(5)).is_none());
    }

    #[test]
    fn one_held_in_another_generation_starts_afresh() {
        for (state, expected) in [(0, 7), (HELD, 0)] {
            let latch = Latch { word: AtomicU32::new(99 << 2 | state), value: UnsafeCell::new(7) };
            let guard = latch.lock(Duration::ZERO).unwrap();
            assert_eq!((*guard, guard.inherited), (expected, true));
        }
    }
}
