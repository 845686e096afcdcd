//! One interface to libc's lock types.

use super::clib::{self, Holding};
use super::{real, time};
use libc::{c_int, clockid_t, timespec};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// A lock type, and for a read-write lock the way it is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Mode {
    Mutex,
    Read,
    Write,
    Spin,
}

impl Mode {
    pub fn from_bits(bits: u64) -> Self {
        [Self::Mutex, Self::Read, Self::Write, Self::Spin][bits as usize % 4]
    }

    /// How many bytes a lock of this type has.
    pub fn size(self) -> usize {
        match self {
            Self::Mutex => size_of::<libc::pthread_mutex_t>(),
            Self::Read | Self::Write => size_of::<libc::pthread_rwlock_t>(),
            Self::Spin => size_of::<libc::pthread_spinlock_t>(),
        }
    }

    pub fn has_spare_word(self) -> bool {
        clib::SPARE_WORDS[self as usize].is_some()
    }

    pub fn by_size(size: usize) -> Option<Self> {
        [Self::Mutex, Self::Write, Self::Spin].into_iter().find(|mode| mode.size() == size)
    }
}

/// A time limit as the program gave it. libc judges whether it is valid.
#[derive(Clone, Copy)]
pub struct Deadline {
    /// `None` for the calls that take no clock.
    clock: Option<clockid_t>,
    time: *const timespec,
}

impl Deadline {
    /// # Safety
    /// `time` is null or stays readable while the result is in use.
    pub unsafe fn new(clock: Option<clockid_t>, time: *const timespec) -> Self {
        Self { clock, time }
    }

    pub fn remaining(self) -> Duration {
        // SAFETY: see `new`.
        let time = unsafe { self.time.as_ref() };
        time.map_or(Duration::MAX, |time| time::until(self.clock.unwrap_or(libc::CLOCK_REALTIME), time))
    }

    pub fn expiry(self) -> Option<time::Expiry> {
        self.expiry_on(self.clock.or(Some(libc::CLOCK_REALTIME)))
    }

    /// For a condition variable, which has a clock of its own.
    pub fn expiry_of_condition(self) -> Option<time::Expiry> {
        self.expiry_on(self.clock)
    }

    fn expiry_on(self, clock: Option<clockid_t>) -> Option<time::Expiry> {
        // SAFETY: see `new`.
        unsafe { self.time.as_ref() }.map(|time| time::Expiry::new(clock, time))
    }

    /// Makes the call that fits the clock, of those that libc has.
    pub fn apply(
        self,
        clocked: Option<impl FnOnce(clockid_t, *const timespec) -> c_int>,
        monotonic: Option<impl FnOnce(*const timespec) -> c_int>,
        timed: impl FnOnce(*const timespec) -> c_int,
    ) -> c_int {
        match (self.clock, clocked, monotonic) {
            (Some(clock), Some(clocked), _) => clocked(clock, self.time),
            (Some(libc::CLOCK_MONOTONIC), _, Some(monotonic)) => monotonic(self.time),
            (Some(libc::CLOCK_MONOTONIC), ..) => timed(&time::after(libc::CLOCK_REALTIME, self.remaining())),
            (Some(libc::CLOCK_REALTIME) | None, ..) => timed(self.time),
            _ => libc::EINVAL,
        }
    }
}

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
        // SAFETY: see `new`.
        unsafe { &*(self.address as *const T) }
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

    /// Takes the lock without calling libc, if it is free and of a kind that the shortcut covers.
    #[inline(always)]
    pub fn acquire_directly(self, shortcut: &clib::Shortcut, tid: i32) -> bool {
        match self.mode {
            Mode::Mutex => shortcut.lock(self.memory(), tid),
            Mode::Read => shortcut.read_lock(self.memory()),
            Mode::Write => shortcut.write_lock(self.memory()),
            Mode::Spin => shortcut.spin_lock(self.memory()),
        }
    }

    /// Releases the lock without calling libc, if nobody waits and the shortcut covers its kind.
    #[inline(always)]
    pub fn release_directly(self, shortcut: &clib::Shortcut) -> bool {
        match self.mode {
            Mode::Mutex => shortcut.unlock(self.memory()),
            Mode::Read | Mode::Write => shortcut.read_unlock(self.memory()),
            Mode::Spin => shortcut.spin_unlock(self.memory()),
        }
    }

    /// A try that the program did not ask for, and that leaves no trace if it fails with `EBUSY`.
    #[inline(always)]
    pub fn probe(self) -> c_int {
        match self.as_mutex() {
            Some(mutex) if mutex.is_robust() => self.probe_robust(),
            _ => self.try_acquire(),
        }
    }

    #[cold]
    fn probe_robust(self) -> c_int {
        if self.holding() != Holding::Free {
            return libc::EBUSY;
        }
        match self.acquire_within(Duration::ZERO) {
            libc::ETIMEDOUT => libc::EBUSY,
            status => status,
        }
    }

    pub fn acquire_by(self, deadline: Deadline) -> c_int {
        let (clocked, monotonic, timed) = match self.mode {
            Mode::Mutex => (&real::MUTEX_CLOCKLOCK, &real::MUTEX_MONOTONIC, &real::MUTEX_TIMEDLOCK),
            Mode::Read => (&real::READ_CLOCKLOCK, &real::READ_MONOTONIC, &real::READ_TIMEDLOCK),
            Mode::Write => (&real::WRITE_CLOCKLOCK, &real::WRITE_MONOTONIC, &real::WRITE_TIMEDLOCK),
            Mode::Spin => return self.spin_for(deadline.remaining()),
        };
        deadline.apply(
            // SAFETY: see `new` and `Deadline::new`.
            clocked.optional().map(|call| move |clock, time| unsafe { call(self.address, clock, time) }),
            // SAFETY: as above.
            monotonic.optional().map(|call| move |time| unsafe { call(self.address, time) }),
            // SAFETY: as above.
            |time| unsafe { timed.get()(self.address, time) },
        )
    }

    /// Waits as `acquire` does, but returns `ETIMEDOUT` after `span`.
    pub fn acquire_within(self, span: Duration) -> c_int {
        if self.mode == Mode::Spin {
            return self.spin_for(span);
        }
        let monotonic = !self.as_mutex().is_some_and(clib::Mutex::inherits_priority);
        let clock = monotonic.then_some(libc::CLOCK_MONOTONIC);
        self.acquire_by(Deadline { clock, time: &time::after(clock.unwrap_or(libc::CLOCK_REALTIME), span) })
    }

    fn spin_for(self, span: Duration) -> c_int {
        let mut end = None;
        loop {
            for _ in 0..1000 {
                if self.holding() == Holding::Free && self.try_acquire() == 0 {
                    return 0;
                }
                std::hint::spin_loop();
            }
            if clib::TRAITS.spin_locks_sleep {
                super::futex::sleep(Duration::from_micros(50));
            }
            let now = time::now();
            if now >= *end.get_or_insert(now.saturating_add(span)) {
                return libc::ETIMEDOUT;
            }
        }
    }

    pub fn holding(self) -> Holding {
        match (self.as_mutex(), self.as_rwlock()) {
            (Some(mutex), _) => mutex.holding(),
            (_, Some(rwlock)) => rwlock.holding(),
            _ => clib::spin_lock_holding(self.memory()),
        }
    }

    /// Whether the lock was made for use by several processes. A spin lock does not record it.
    pub fn is_marked_shared(self) -> bool {
        self.as_mutex().is_some_and(clib::Mutex::is_shared)
            || self.as_rwlock().is_some_and(clib::RwLock::is_shared)
    }

    /// Whether waiting for this lock keeps readers out.
    pub fn wait_blocks_readers(self) -> bool {
        self.mode == Mode::Write && self.prefers_writers()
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
        Some(unsafe { &*((self.address + offset) as *const AtomicU32) })
    }

    /// [`Self::spare_word`] and eight more such bytes, which a private mutex may have.
    #[inline(always)]
    pub fn spare_words(&self) -> Option<(&AtomicU32, &AtomicU64)> {
        let (mutex, offsets) = (self.as_mutex()?, clib::SPARE_WORDS[0].zip(clib::SPARE_LONG_WORD)?);
        let has_them = !mutex.is_robust() && !mutex.is_shared() && self.address.is_multiple_of(8);
        // SAFETY: the words lie in the lock, and are aligned.
        has_them.then(|| unsafe {
            (&*((self.address + offsets.0) as *const _), &*((self.address + offsets.1) as *const _))
        })
    }

    pub fn prefers_writers(self) -> bool {
        self.as_rwlock().is_some_and(clib::RwLock::prefers_writers)
    }
}

/// Whether a lock call's result means that the caller now holds the lock.
#[inline(always)]
pub fn is_acquired(status: c_int) -> bool {
    status == 0 || status == libc::EOWNERDEAD
}
