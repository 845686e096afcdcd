//! A handle to one of the program's locks. It calls libc's functions on the lock, and reads the lock's memory.
//!
//! Nothing here goes through a hook or records anything.

use super::deadline::Deadline;
use super::info::LockInfo;
use crate::sys::clib::{self, LockState, Mode};
use crate::sys::{futex, real, time};
use libc::c_int;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// A lock of the program, and the mode in which it is wanted or held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    address: usize,
    pub mode: Mode,
}

impl Lock {
    /// # Safety
    /// `address` holds a lock of that type for as long as the result is in use.
    #[inline(always)]
    pub unsafe fn new(address: usize, mode: Mode) -> Self {
        Self { address, mode }
    }

    /// 32-bit Bionic answers a null mutex with an error, and old apps rely on it.
    #[inline(always)]
    pub fn is_null(self) -> bool {
        cfg!(target_arch = "arm") && self.address == 0
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.address
    }

    /// `T` is the layout for the mode.
    #[inline(always)]
    fn memory<T>(&self) -> &T {
        // SAFETY: see `new`. The hint spares each `Option` of the result a test.
        unsafe {
            std::hint::assert_unchecked(self.address != 0);
            &*(self.address as *const T)
        }
    }

    #[inline(always)]
    pub fn as_mutex(&self) -> Option<&clib::Mutex> {
        (self.mode == Mode::Mutex).then(|| self.memory())
    }

    fn as_rwlock(&self) -> Option<&clib::RwLock> {
        matches!(self.mode, Mode::Read | Mode::Write).then(|| self.memory())
    }

    #[inline(always)]
    fn call(self, by_mode: [&real::Symbol<real::Plain>; 4]) -> c_int {
        // SAFETY: see `new`.
        unsafe { by_mode[self.mode as usize].get()(self.address) }
    }

    #[inline(always)]
    pub fn acquire(self) -> c_int {
        self.call([&real::MUTEX_LOCK, &real::READ_LOCK, &real::WRITE_LOCK, &real::SPIN_LOCK])
    }

    #[inline(always)]
    pub fn try_acquire(self) -> c_int {
        self.call([&real::MUTEX_TRYLOCK, &real::READ_TRYLOCK, &real::WRITE_TRYLOCK, &real::SPIN_TRYLOCK])
    }

    #[inline(always)]
    pub fn release(self) -> c_int {
        self.call([&real::MUTEX_UNLOCK, &real::RWLOCK_UNLOCK, &real::RWLOCK_UNLOCK, &real::SPIN_UNLOCK])
    }

    /// Takes the lock without calling libc, if it is free and `inline_locks` covers its kind.
    #[inline(always)]
    pub fn acquire_inline(self, inline_locks: &clib::InlineLocks, tid: i32, is_try: bool) -> bool {
        match self.mode {
            Mode::Mutex => inline_locks.lock(self.memory(), tid, is_try),
            Mode::Read => inline_locks.read_lock(self.memory()),
            Mode::Write => inline_locks.write_lock(self.memory()),
            Mode::Spin => inline_locks.spin_lock(self.memory()),
        }
    }

    /// Releases the lock without calling libc, if nobody waits and `inline_locks` covers its kind.
    #[inline(always)]
    pub fn release_inline(self, inline_locks: &clib::InlineLocks) -> bool {
        match self.mode {
            Mode::Mutex => inline_locks.unlock(self.memory()),
            Mode::Read | Mode::Write => inline_locks.rwlock_unlock(self.memory()),
            Mode::Spin => inline_locks.spin_unlock(self.memory()),
        }
    }

    pub fn acquire_by(self, deadline: Deadline) -> c_int {
        let (clocked, monotonic, timed) = match self.mode {
            Mode::Mutex => (&real::MUTEX_CLOCKLOCK, &real::MUTEX_MONOTONIC, &real::MUTEX_TIMEDLOCK),
            Mode::Read => (&real::READ_CLOCKLOCK, &real::READ_MONOTONIC, &real::READ_TIMEDLOCK),
            Mode::Write => (&real::WRITE_CLOCKLOCK, &real::WRITE_MONOTONIC, &real::WRITE_TIMEDLOCK),
            Mode::Spin => return self.poll_for(deadline.remaining()),
        };
        deadline.apply(
            // SAFETY: see `new` and `Deadline::new`.
            clocked.optional().map(|call| move |clock, time| unsafe { call(self.address, clock, time) }),
            // SAFETY: as above.
            monotonic.optional().map(|call| move |time| unsafe { call(self.address, time) }),
            libc::CLOCK_REALTIME,
            // SAFETY: as above.
            |time| unsafe { timed.get()(self.address, time) },
        )
    }

    /// Waits as `acquire` does, but returns `ETIMEDOUT` after `span`. That costs the thread its place among
    /// the waiters, so it is only for one that suspects a deadlock or has yielded.
    pub fn acquire_within(self, span: Duration) -> c_int {
        // glibc leaves a priority ceiling in force after a timeout.
        if self.mode == Mode::Spin || self.as_mutex().is_some_and(clib::Mutex::has_ceiling) {
            return self.poll_for(span);
        }
        // gcc 12's ThreadSanitizer does not know the calls that take a clock.
        let end = time::after(libc::CLOCK_REALTIME, span);
        // SAFETY: `end` outlives the call.
        self.acquire_by(unsafe { Deadline::new(None, &end) })
    }

    fn poll_for(self, span: Duration) -> c_int {
        let sleeps = self.mode != Mode::Spin || clib::TRAITS.spin_locks_sleep;
        let end = time::now().saturating_add(span);
        loop {
            if self.is_free_within(1000)
                && let status = self.try_acquire()
                && status != libc::EBUSY
            {
                return status;
            }
            if time::now() >= end {
                return libc::ETIMEDOUT;
            }
            if sleeps {
                futex::sleep(Duration::from_micros(50));
            }
        }
    }

    /// Reads the lock until it is free, at most `spins` times.
    pub fn is_free_within(self, spins: u32) -> bool {
        (0..spins).any(|_| {
            std::hint::spin_loop();
            self.state() == LockState::Free
        })
    }

    /// Whether a blocking call would wait if it were made now. It is wrong for the holder of a recursive mutex.
    pub fn looks_unavailable(self) -> bool {
        match self.state() {
            LockState::Free => false,
            LockState::Readers { closed, .. } => closed || self.mode == Mode::Write,
            LockState::Exclusive(_) | LockState::Unnamed => true,
        }
    }

    /// Whether libc answers at once when the thread that it names as the owner asks for the lock again.
    pub fn notices_relock(self) -> bool {
        self.as_mutex().is_none_or(clib::Mutex::notices_relock)
    }

    #[inline]
    pub fn info(self) -> LockInfo {
        let mutex = self.as_mutex();
        LockInfo {
            address: self.address,
            mode: self.mode,
            is_shared: self.is_marked_shared(),
            is_robust: mutex.is_some_and(clib::Mutex::is_robust),
            checks_owner: mutex.is_some_and(clib::Mutex::checks_owner),
            prefers_writers: self.prefers_writers(),
        }
    }

    pub fn state(self) -> LockState {
        match (self.as_mutex(), self.as_rwlock()) {
            (Some(mutex), _) => mutex.state(),
            (_, Some(rwlock)) => rwlock.state(),
            _ => clib::spin_lock_state(self.memory()),
        }
    }

    /// Whether the lock was made for use by several processes. A spin lock does not record it.
    pub fn is_marked_shared(self) -> bool {
        self.as_mutex().is_some_and(clib::Mutex::is_shared)
            || self.as_rwlock().is_some_and(clib::RwLock::is_shared)
    }

    /// Four bytes of the lock that libc clears when it makes one, and otherwise leaves alone.
    #[inline(always)]
    pub fn spare_word(&self) -> Option<&AtomicU32> {
        // glibc links a robust mutex through its usual spare bytes, and has others that only it leaves unused.
        let is_linked = cfg!(target_env = "gnu") && self.as_mutex().is_some_and(clib::Mutex::is_robust);
        let offset = if is_linked {
            std::hint::cold_path();
            20
        } else {
            clib::SPARE_WORDS[self.mode as usize]?
        };
        // SAFETY: the word lies in the lock; see `new`.
        Some(unsafe { &*std::ptr::from_ref(self.memory::<u8>()).add(offset).cast() })
    }

    /// [`Self::spare_word`] and eight more such bytes, which a private mutex may have.
    #[inline(always)]
    pub fn spare_words(&self) -> Option<(&AtomicU32, &AtomicU64)> {
        let (mutex, offsets) = (self.as_mutex()?, clib::SPARE_WORDS[0].zip(clib::SPARE_LONG_WORD)?);
        let has_them = !mutex.is_robust() && !mutex.is_shared() && self.address.is_multiple_of(8);
        let start = std::ptr::from_ref(mutex).cast::<u8>();
        // SAFETY: the words lie in the lock, and are aligned.
        has_them.then(|| unsafe { (&*start.add(offsets.0).cast(), &*start.add(offsets.1).cast()) })
    }

    pub fn prefers_writers(self) -> bool {
        self.as_rwlock().is_some_and(clib::RwLock::prefers_writers)
    }
}

/// A [`Lock`] that is known to be a mutex. Code that takes it needs no test of the mode, even behind a call.
#[derive(Clone, Copy)]
pub struct MutexLock(usize);

impl MutexLock {
    #[inline(always)]
    pub fn of(lock: Lock) -> Option<Self> {
        (lock.mode == Mode::Mutex).then_some(Self(lock.address))
    }

    #[inline(always)]
    pub fn lock(self) -> Lock {
        Lock { address: self.0, mode: Mode::Mutex }
    }

    /// [`Lock::spare_word`] of a mutex that `InlineLocks::is_usual`.
    #[inline(always)]
    pub fn usual_spare_word(&self) -> Option<&AtomicU32> {
        // SAFETY: the word lies in the lock.
        Some(unsafe { self.word(clib::SPARE_WORDS[0]?) })
    }

    /// [`Lock::spare_words`] of such a mutex. Where libc leaves the second word, it is neither robust nor shared.
    #[inline(always)]
    pub fn usual_spare_words(&self) -> Option<(&AtomicU32, &AtomicU64)> {
        let offset = clib::SPARE_LONG_WORD.filter(|_| self.0.is_multiple_of(8))?;
        // SAFETY: the word lies in the lock, and is aligned.
        Some((self.usual_spare_word()?, unsafe { self.word(offset) }))
    }

    /// # Safety
    /// The mutex has an aligned atomic `T` at `offset`.
    #[inline(always)]
    unsafe fn word<T>(&self, offset: usize) -> &T {
        // SAFETY: the caller's promise.
        unsafe { ((self.0 + offset) as *const T).as_ref().unwrap_unchecked() }
    }
}
