//! Takes and releases a free lock with the same writes that glibc would make.
//!
//! A forwarded call alone costs about 1.2 times a native pair where atomics are cheap, which leaves
//! nothing for tracking. This covers private mutexes that are neither robust nor priority-aware, read locks,
//! spin locks, and a write lock that a writer had last. Every other kind, and every lock that somebody waits for,
//! goes to libc.
//!
//! Threads that lock through libc see no difference, because each change of a lock word here is one that glibc
//! makes too, with the same ordering. When a compare-and-swap fails, libc is called to do the whole operation.

use super::locks::{Mutex, NO_ELISION, RwLock, SPIN_FREE, WRITER_PRESENT, WRITERS_TURN};
use crate::sys::clib::types::{Mode, Probe};
use crate::sys::{arch, libc_identity, os, real};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU8};

const ERROR_CHECKING: i32 = NO_ELISION | libc::PTHREAD_MUTEX_ERRORCHECK;
const ADAPTIVE: i32 = NO_ELISION | libc::PTHREAD_MUTEX_ADAPTIVE_NP;
const ONE_READER: u32 = 8;
/// The bits of `RwLock::readers` that tell of a writer, and the one that tells of too many readers.
const NOT_JUST_READERS: u32 = 7 | 1 << 31;

/// Which kinds of lock are taken inline. Each thread has a copy. The default covers no kind.
///
/// | `plain` | `recursive` | Taken inline |
/// |---|---|---|
/// | 0 | 0 | nothing |
/// | set | 0 | default mutexes, read locks and spin locks |
/// | set | set | also recursive, error-checking and adaptive mutexes, and write locks |
#[derive(Clone, Copy)]
pub struct InlineLocks {
    /// The values of a mutex's `kind` to compare with. Each has `NO_ELISION` set, so 0 equals no kind.
    plain: i32,
    recursive: i32,
    /// `plain` once the process is known to have several threads, and 0 before. It saves asking libc each time. It stays 0
    /// on a processor without `arch::quick_compare_and_swap`.
    atomic: i32,
    /// `__libc_single_threaded`. While it is set, glibc 2.34 and later lock and unlock a default mutex
    /// with no atomic operation, and so do we. A try is always atomic.
    single_threaded: &'static AtomicU8,
    /// The address of libc's record of the thread's id, or in the process's copy its offset from the
    /// `pthread_t`. Unlocking a recursive mutex or a write lock compares with it, and it changes in a fork
    /// before any handler runs.
    libc_tid: usize,
}

impl Default for InlineLocks {
    fn default() -> Self {
        static NEVER: AtomicU8 = AtomicU8::new(0);
        Self { plain: 0, recursive: 0, atomic: 0, single_threaded: &NEVER, libc_tid: 0 }
    }
}

impl InlineLocks {
    /// Makes the process's copy. It covers as many kinds of lock as pass their probes.
    pub fn widest_passing(passes: impl Fn(&Self, Probe) -> bool) -> Self {
        let agrees =
            |candidate: &Self, mode, words: &[i32], times| passes(candidate, Probe { mode, words, times });
        let off = Self::default();
        // SAFETY: the first is a byte, and the second describes a field as bits, count and offset.
        let (flag, field) = unsafe {
            (
                (real::SINGLE_THREADED.address() as *const AtomicU8).as_ref(),
                (real::TID_FIELD.address() as *const [u32; 3]).as_ref(),
            )
        };
        let flag = flag.filter(|_| libc_identity::minor_version() >= 34);
        let plain = Self { plain: NO_ELISION, single_threaded: flag.unwrap_or(off.single_threaded), ..off };
        let others = [(Mode::Mutex, 0, 1), (Mode::Read, 0, 2), (Mode::Spin, SPIN_FREE, 1)];
        if !others.into_iter().all(|(mode, start, times)| agrees(&plain, mode, &[start], times)) {
            return off;
        }
        let Some(&[32, 1, offset]) = field else { return plain };
        let kind = libc::PTHREAD_MUTEX_RECURSIVE;
        let full = Self { recursive: NO_ELISION | kind, libc_tid: offset as usize, ..plain };
        let mine = full.for_this_thread();
        let kinds = [(kind, 2), (libc::PTHREAD_MUTEX_ERRORCHECK, 1), (libc::PTHREAD_MUTEX_ADAPTIVE_NP, 1)];
        let is_right =
            kinds.into_iter().all(|(kind, times)| agrees(&mine, Mode::Mutex, &[0, 0, 0, 0, kind], times))
                && agrees(&mine, Mode::Write, &[WRITERS_TURN as i32, 0, 1], 1);
        if is_right { full } else { plain }
    }

    /// Turns the process's copy into the calling thread's.
    pub fn for_this_thread(self) -> Self {
        Self { libc_tid: os::thread_handle() + self.libc_tid, ..self }.with_threads_as_now()
    }

    /// To be called when the process may have got its second thread. Without that, locking is only slower.
    pub fn with_threads_as_now(self) -> Self {
        let is_atomic = !self.is_single_threaded() && arch::has_quick_compare_and_swap();
        Self { atomic: if is_atomic { self.plain } else { 0 }, ..self }
    }

    /// A copy that covers nothing.
    pub fn suspended(self) -> Self {
        Self { plain: 0, recursive: 0, atomic: 0, ..self }
    }

    #[inline(always)]
    fn libc_tid(&self) -> i32 {
        // SAFETY: this is the calling thread's copy, and covers recursive mutexes.
        unsafe { (*(self.libc_tid as *const AtomicI32)).load(Relaxed) }
    }

    /// Whether it is a default mutex in a process with threads. Those have the two shortest methods.
    #[inline(always)]
    pub fn is_usual(&self, mutex: &Mutex) -> bool {
        mutex.kind() | NO_ELISION == self.atomic
    }

    /// Like the methods below, returns false if libc must do it.
    #[inline(always)]
    pub fn lock_usual(&self, mutex: &Mutex, tid: i32) -> bool {
        // SAFETY: otherwise no mutex is usual.
        unsafe { arch::quick_compare_and_swap::<true>(&mutex.word, 0, 1) }
            .then(|| set_owner(mutex, tid))
            .is_some()
    }

    #[inline(always)]
    pub fn unlock_usual(&self, mutex: &Mutex) -> bool {
        // SAFETY: as above.
        release_with(mutex, || unsafe { arch::quick_compare_and_swap::<false>(&mutex.word, 1, 0) })
    }

    #[inline(always)]
    pub fn lock(&self, mutex: &Mutex, tid: i32, is_try: bool) -> bool {
        let kind = mutex.kind() | NO_ELISION;
        if kind == self.plain {
            return acquire_mutex(mutex, tid, !is_try && self.is_single_threaded());
        }
        std::hint::cold_path();
        if kind != self.recursive {
            std::hint::cold_path();
            return self.covers_other(kind) && acquire_mutex(mutex, self.libc_tid(), false);
        }
        let tid = self.libc_tid();
        if mutex.owner.load(Relaxed) == tid {
            let count = mutex.count.load(Relaxed).checked_add(1);
            return count.map(|count| mutex.count.store(count, Relaxed)).is_some();
        }
        acquire_mutex(mutex, tid, !is_try && self.is_single_threaded())
            .then(|| mutex.count.store(1, Relaxed))
            .is_some()
    }

    #[inline(always)]
    pub fn unlock(&self, mutex: &Mutex) -> bool {
        let kind = mutex.kind() | NO_ELISION;
        if kind == self.plain {
            return release_mutex(mutex, || self.is_single_threaded());
        }
        std::hint::cold_path();
        let owner = mutex.owner.load(Relaxed);
        if kind == self.recursive && owner == self.libc_tid() {
            let count = mutex.count.load(Relaxed).wrapping_sub(1);
            mutex.count.store(count, Relaxed);
            if count != 0 || release_mutex(mutex, || self.is_single_threaded()) {
                return true;
            }
            mutex.count.store(1, Relaxed);
        } else if !self.covers_other(kind) || owner != self.libc_tid() {
            return false;
        } else if release_mutex(mutex, || false) {
            return true;
        }
        mutex.owner.store(owner, Relaxed);
        false
    }

    #[inline(always)]
    fn covers_other(&self, kind: i32) -> bool {
        self.recursive != 0 && matches!(kind, ERROR_CHECKING | ADAPTIVE)
    }

    #[inline(always)]
    fn is_single_threaded(&self) -> bool {
        let is_single_threaded = self.single_threaded.load(Relaxed) != 0;
        if !is_single_threaded {
            // With threads, a default mutex does not come here.
            std::hint::cold_path();
        }
        is_single_threaded
    }

    #[inline(always)]
    pub fn read_lock(&self, rwlock: &RwLock) -> bool {
        let state = rwlock.readers.load(Relaxed);
        self.plain != 0
            && state & NOT_JUST_READERS == 0
            && rwlock.readers.compare_exchange(state, state + ONE_READER, Acquire, Relaxed).is_ok()
    }

    #[inline(always)]
    pub fn rwlock_unlock(&self, rwlock: &RwLock) -> bool {
        let state = rwlock.readers.load(Relaxed);
        if state == WRITERS_TURN | WRITER_PRESENT {
            return self.write_unlock(rwlock);
        }
        state & NOT_JUST_READERS == 0
            && state != 0
            && self.plain != 0
            && rwlock.readers.compare_exchange(state, state - ONE_READER, Release, Relaxed).is_ok()
    }

    #[inline(always)]
    pub fn write_lock(&self, rwlock: &RwLock) -> bool {
        let held = WRITERS_TURN | WRITER_PRESENT;
        let is_taken = self.recursive != 0
            && rwlock.readers.load(Relaxed) == WRITERS_TURN
            && rwlock.readers.compare_exchange(WRITERS_TURN, held, Acquire, Relaxed).is_ok();
        if is_taken {
            rwlock.writers_futex.store(1, Relaxed);
            rwlock.writer.store(self.libc_tid(), Relaxed);
        }
        is_taken
    }

    /// Other writers do not go to sleep while `writers_futex` is 0. So if a reader arrives halfway, everything can be
    /// put back for libc.
    #[inline(always)]
    fn write_unlock(&self, rwlock: &RwLock) -> bool {
        let writer = rwlock.writer.load(Relaxed);
        if self.recursive == 0 || writer != self.libc_tid() || rwlock.queued_writers.load(Relaxed) != 0 {
            return false;
        }
        rwlock.writer.store(0, Relaxed);
        if rwlock.writers_futex.compare_exchange(1, 0, Relaxed, Relaxed).is_ok() {
            let held = WRITERS_TURN | WRITER_PRESENT;
            if rwlock.readers.compare_exchange(held, WRITERS_TURN, Release, Relaxed).is_ok() {
                return true;
            }
            rwlock.writers_futex.store(1, Relaxed);
        }
        std::hint::cold_path();
        rwlock.writer.store(writer, Relaxed);
        false
    }

    #[inline(always)]
    pub fn spin_lock(&self, word: &AtomicI32) -> bool {
        self.plain != 0 && word.compare_exchange(SPIN_FREE, 1 - SPIN_FREE, Acquire, Relaxed).is_ok()
    }

    #[inline(always)]
    pub fn spin_unlock(&self, word: &AtomicI32) -> bool {
        (self.plain != 0).then(|| word.store(SPIN_FREE, Release)).is_some()
    }
}

#[inline(always)]
fn acquire_mutex(mutex: &Mutex, tid: i32, is_single_threaded: bool) -> bool {
    if is_single_threaded && mutex.word.load(Relaxed) == 0 {
        mutex.word.store(1, Relaxed);
    } else if mutex.word.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
        std::hint::cold_path();
        return false;
    }
    set_owner(mutex, tid);
    true
}

#[inline(always)]
fn set_owner(mutex: &Mutex, tid: i32) {
    mutex.owner.store(tid, Relaxed);
    mutex.users.store(mutex.users.load(Relaxed).wrapping_add(1), Relaxed);
}

#[inline(always)]
fn release_mutex(mutex: &Mutex, is_single_threaded: impl FnOnce() -> bool) -> bool {
    release_with(
        mutex,
        #[inline(always)]
        || {
            if is_single_threaded() {
                mutex.word.store(0, Release);
                return true;
            }
            mutex.word.compare_exchange(1, 0, Release, Relaxed).is_ok()
        },
    )
}

/// `free` changes the mutex's word, unless somebody waits.
#[inline(always)]
fn release_with(mutex: &Mutex, free: impl FnOnce() -> bool) -> bool {
    mutex.owner.store(0, Relaxed);
    mutex.users.store(mutex.users.load(Relaxed).wrapping_sub(1), Relaxed);
    if !free() {
        std::hint::cold_path();
        mutex.users.store(mutex.users.load(Relaxed).wrapping_add(1), Relaxed);
        return false;
    }
    true
}
