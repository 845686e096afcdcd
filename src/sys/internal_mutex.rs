//! The library's own mutex. It gives up rather than hang, survives `fork`, and passes on priority.
//!
//! A holder can be stopped for any time by a signal handler, as a garbage collector does it. A forked child
//! inherits mutexes whose holders did not come along. And a real-time thread must not be kept waiting because
//! the holder is less urgent than some third thread.

use super::{fork_generation, futex, os, time};
use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

/// | Bits of `word` | Meaning |
/// |---|---|
/// | 0 to 29 | the kernel id of the holder, or 0 |
/// | 30 and 31 | the kernel's own: the holder has died, and threads wait |
/// | 32 to 63 | the fork generation of the process that last took it |
///
/// The low half is a priority-inheriting futex. It comes first in memory on every supported processor.
#[derive(Default)]
#[repr(C)]
pub struct InternalMutex<T> {
    word: AtomicU64,
    value: UnsafeCell<T>,
}

const SPINS: u32 = 100;
/// The kernel hands the lock over in strict order, which costs a context switch each time. So a thread
/// first sleeps this long, to let a holder finish that was only interrupted.
const SLEEPS: [Duration; 2] = [Duration::from_micros(20), Duration::from_micros(100)];
const SLEEP_WITHOUT_INHERITANCE: Duration = Duration::from_millis(1);

// SAFETY: the value is reached only through a guard, and one guard exists at a time.
unsafe impl<T: Send> Sync for InternalMutex<T> {}

pub struct Guard<'a, T> {
    mutex: &'a InternalMutex<T>,
    /// The word while nobody waits.
    held: u64,
    /// The value was last used by a parent process.
    pub inherited: bool,
}

#[inline]
fn unlocked_word() -> u64 {
    u64::from(fork_generation::current()) << 32
}

impl<T> InternalMutex<T> {
    pub const fn new(value: T) -> Self {
        Self { word: AtomicU64::new(0), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        self.word.load(SeqCst) as u32 != 0
    }
}

impl<T: Default> InternalMutex<T> {
    /// Returns `None` if the mutex stays held for `timeout`, or if the caller holds it. If it was held during
    /// a fork, the child gets the default value in place of the old one.
    pub fn lock(&self, timeout: Duration) -> Option<Guard<'_, T>> {
        self.lock_as(os::thread_id(), timeout)
    }

    /// Like [`Self::lock`], for a caller that already knows its kernel id.
    #[inline]
    pub fn lock_as(&self, tid: i32, timeout: Duration) -> Option<Guard<'_, T>> {
        self.lock_if_free(tid).or_else(|| self.lock_slow(unlocked_word() | tid as u64, timeout))
    }

    /// `None` if it is held, or has not been used since a fork.
    #[inline(always)]
    pub fn lock_if_free(&self, tid: i32) -> Option<Guard<'_, T>> {
        let free = unlocked_word();
        let held = free | u64::from(tid as u32);
        self.word.compare_exchange(free, held, Acquire, Relaxed).ok()?;
        Some(Guard { mutex: self, held, inherited: false })
    }

    fn try_lock(&self, held: u64) -> Option<Guard<'_, T>> {
        let before = self.word.load(Relaxed);
        let (inherited, is_held) = (before >> 32 != held >> 32, before as u32 != 0);
        if is_held && !inherited || self.word.compare_exchange(before, held, Acquire, Relaxed).is_err() {
            return None;
        }
        if is_held {
            // SAFETY: the mutex is ours. The old value may be half updated, so it is not dropped.
            unsafe { self.value.get().write(T::default()) };
        }
        Some(Guard { mutex: self, held, inherited })
    }

    #[cold]
    fn lock_slow(&self, held: u64, timeout: Duration) -> Option<Guard<'_, T>> {
        for _ in 0..SPINS {
            if let Some(guard) = self.try_lock(held) {
                return Some(guard);
            }
            std::hint::spin_loop();
        }
        let (end, mut sleeps) = (time::now() + timeout, SLEEPS.into_iter());
        loop {
            let left = end.checked_sub(time::now())?;
            match sleeps.next() {
                Some(span) => futex::sleep(span.min(left)),
                None => match futex::lock_inheriting(self.word.as_ptr().cast(), left) {
                    0 => return Some(Guard { mutex: self, held, inherited: false }),
                    libc::EDEADLK => return None,
                    _ => futex::sleep(SLEEP_WITHOUT_INHERITANCE),
                },
            }
            if let Some(guard) = self.try_lock(held) {
                return Some(guard);
            }
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn hand_over(word: &AtomicU64) {
            if !futex::unlock_inheriting(word.as_ptr().cast()) {
                word.store(unlocked_word(), Release);
            }
        }
        if self.mutex.word.compare_exchange(self.held, unlocked_word(), Release, Relaxed).is_err() {
            hand_over(&self.mutex.word);
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        // SAFETY: the mutex is held.
        unsafe { &*self.mutex.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the mutex is held.
        unsafe { &mut *self.mutex.value.get() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn excludes_and_gives_up() {
        let mutex = InternalMutex::new(0u32);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..20_000).for_each(|_| *mutex.lock(Duration::from_secs(60)).unwrap() += 1));
            }
        });
        let guard = mutex.lock(Duration::ZERO).unwrap();
        assert_eq!(*guard, 80_000);
        assert!(mutex.lock(Duration::from_secs(60)).is_none(), "its own holder does not wait");
        std::thread::scope(|scope| {
            assert!(scope.spawn(|| mutex.lock(Duration::from_millis(5)).is_none()).join().unwrap());
            let waiter = scope.spawn(|| mutex.lock(Duration::from_secs(60)).map(|guard| *guard));
            std::thread::sleep(Duration::from_millis(20));
            drop(guard);
            assert_eq!(waiter.join().unwrap(), Some(80_000));
        });
        assert!(!mutex.is_locked());
    }

    #[test]
    fn one_held_in_another_generation_starts_afresh() {
        for (state, expected) in [(0, 7), (1234, 0)] {
            let mutex = InternalMutex { word: AtomicU64::new(99 << 32 | state), value: UnsafeCell::new(7) };
            let guard = mutex.lock(Duration::ZERO).unwrap();
            assert_eq!((*guard, guard.inherited), (expected, true));
        }
    }
}
