//! glibc 2.28 and later, on 64-bit processors.
//!
//! The layouts below are those of `bits/struct_mutex.h` and `bits/struct_rwlock.h`. Static
//! initializers and process-shared locks compile them into programs, so glibc cannot move them.

use super::{Holding, Mapping};
use crate::sys::real;
use libc::c_int;
use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU32};

/// Gives the exported function `$ours` the name and version `$versioned`.
#[cfg(dimmunix_preload)]
macro_rules! symbol_version {
    ($ours:ident, $versioned:literal) => {
        std::arch::global_asm!(concat!(".symver ", stringify!($ours), ", ", $versioned));
    };
}

/// The minor version of the running glibc 2.x.
pub fn minor_version() -> u32 {
    // SAFETY: returns a static string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
    version.to_str().ok().and_then(|v| v.split('.').nth(1)?.parse().ok()).unwrap_or(0)
}

/// The next definition of `name` after ours, or null.
pub fn next_symbol(name: &CStr, version: Option<&CStr>) -> *mut c_void {
    // SAFETY: both strings are terminated.
    unsafe {
        match version {
            Some(version) => libc::dlvsym(libc::RTLD_NEXT, name.as_ptr(), version.as_ptr()),
            None => libc::dlsym(libc::RTLD_NEXT, name.as_ptr()),
        }
    }
}

pub fn errno() -> *mut c_int {
    // SAFETY: always returns this thread's errno.
    unsafe { libc::__errno_location() }
}

/// False while the loader runs code before libc's own start-up.
pub fn environment_is_ready() -> bool {
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    // SAFETY: only the pointer is read.
    unsafe { !(&raw const environ).read_volatile().is_null() }
}

/// The start of a `pthread_mutex_t`.
///
/// | `word` | Meaning, for the kinds that are neither robust nor priority-aware |
/// |---|---|
/// | 0 | free |
/// | 1 | held |
/// | 2 | held, and threads may be waiting |
#[repr(C)]
pub struct Mutex {
    word: AtomicI32,
    count: AtomicU32,
    owner: AtomicI32,
    users: AtomicU32,
    kind: AtomicI32,
}

const TYPE_MASK: i32 = 3;
const ROBUST: i32 = 16;
const INHERITS_PRIORITY: i32 = 32;
const PROTECTS_PRIORITY: i32 = 64;
const SHARED: i32 = 128;
/// Set by `pthread_mutexattr_settype(PTHREAD_MUTEX_NORMAL)`. It changes nothing else.
const NO_ELISION: i32 = 512;
const CEILING_MASK: i32 = !0 << 19;

impl Mutex {
    fn kind(&self) -> i32 {
        self.kind.load(Relaxed)
    }

    pub fn holding(&self) -> Holding {
        let ceiling = if self.kind() & PROTECTS_PRIORITY != 0 { CEILING_MASK } else { 0 };
        if self.word.load(Acquire) & !ceiling == 0 {
            return Holding::Free;
        }
        // An inconsistent robust mutex has a marker near `i32::MAX` here.
        Holding::Exclusive(Some(self.owner.load(Relaxed)).filter(|tid| (1..1 << 30).contains(tid)))
    }

    /// A trylock on an unrecoverable robust mutex reports that but leaves it locked (seen in 2.36),
    /// so a robust mutex must never get a trylock that the program did not ask for.
    #[inline(always)]
    pub fn is_robust(&self) -> bool {
        self.kind() & ROBUST != 0
    }

    /// Waiting on the monotonic clock for such a mutex needs Linux 5.14 and glibc 2.35.
    pub fn inherits_priority(&self) -> bool {
        self.kind() & INHERITS_PRIORITY != 0
    }

    pub fn is_shared(&self) -> bool {
        self.kind() & SHARED != 0
    }

    /// Whether libc refuses an unlock by any thread but the owner.
    pub fn checks_owner(&self) -> bool {
        let kind = self.kind();
        kind & (ROBUST | INHERITS_PRIORITY) != 0
            || matches!(kind & TYPE_MASK, libc::PTHREAD_MUTEX_RECURSIVE | libc::PTHREAD_MUTEX_ERRORCHECK)
    }
}

/// Takes and releases a free default mutex with the same writes that glibc would make.
///
/// A forwarded call alone costs about 1.2 times a native pair where atomics are cheap, which leaves
/// nothing for tracking. Every other kind of mutex, and every contended one, goes to libc.
#[derive(Clone, Copy)]
pub struct Shortcut {
    /// The kind that the shortcut applies to, with `NO_ELISION` set. Without that bit it fits nothing.
    kind: i32,
    /// `__libc_single_threaded`. While it is set, glibc uses no atomic operation, and nor do we.
    single_threaded: &'static AtomicU8,
}

impl Default for Shortcut {
    fn default() -> Self {
        Self::OFF
    }
}

impl Shortcut {
    pub const OFF: Self = {
        static NEVER: AtomicU8 = AtomicU8::new(0);
        Self { kind: 0, single_threaded: &NEVER }
    };

    /// The shortcut, if this libc leaves a mutex byte for byte as the shortcut does.
    pub fn verified(tid: i32) -> Self {
        let flag = real::SINGLE_THREADED.address() as *const AtomicU8;
        // SAFETY: the symbol is a byte that lives as long as libc.
        let single_threaded = unsafe { flag.as_ref() }.unwrap_or(Self::OFF.single_threaded);
        let shortcut = Self { kind: NO_ELISION, single_threaded };
        let (mut ours, mut theirs) = ([0u64; 8], [0u64; 8]);
        // SAFETY: zeroed memory of this size is a default mutex, and no other thread sees these.
        let same = unsafe {
            shortcut.lock(&*ours.as_mut_ptr().cast(), tid)
                && real::MUTEX_LOCK.get()(theirs.as_mut_ptr() as usize) == 0
                && ours == theirs
                && shortcut.unlock(&*ours.as_mut_ptr().cast())
                && real::MUTEX_UNLOCK.get()(theirs.as_mut_ptr() as usize) == 0
                && ours == theirs
        };
        if same { shortcut } else { Self::OFF }
    }

    #[inline(always)]
    pub fn covers(&self, mutex: &Mutex) -> bool {
        mutex.kind() | NO_ELISION == self.kind
    }

    /// Takes a mutex that the shortcut covers. False if it is held.
    #[inline(always)]
    pub fn lock(&self, mutex: &Mutex, tid: i32) -> bool {
        if self.single_threaded.load(Relaxed) != 0 && mutex.word.load(Relaxed) == 0 {
            mutex.word.store(1, Relaxed);
        } else if mutex.word.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            return false;
        }
        mutex.owner.store(tid, Relaxed);
        mutex.users.store(mutex.users.load(Relaxed).wrapping_add(1), Relaxed);
        true
    }

    /// Releases a mutex that the shortcut covers. False if libc must do it, to wake a waiter.
    #[inline(always)]
    pub fn unlock(&self, mutex: &Mutex) -> bool {
        let users = mutex.users.load(Relaxed);
        mutex.owner.store(0, Relaxed);
        mutex.users.store(users.wrapping_sub(1), Relaxed);
        if self.single_threaded.load(Relaxed) != 0 {
            mutex.word.store(0, Release);
        } else if mutex.word.compare_exchange(1, 0, Release, Relaxed).is_err() {
            mutex.users.store(users, Relaxed);
            return false;
        }
        true
    }
}

/// A `pthread_rwlock_t`.
///
/// | Bits of `readers` | Meaning |
/// |---|---|
/// | 0 | it is the writers' turn |
/// | 1 | a writer holds the lock, or is first in line |
/// | 3 and up | how many readers hold the lock or, in the writers' turn, wait for it |
#[repr(C)]
pub struct RwLock {
    readers: AtomicU32,
    _queues: [AtomicU32; 5],
    writer: AtomicI32,
    shared: AtomicI32,
    _padding: [AtomicU32; 4],
    kind: AtomicU32,
}

const WRITERS_TURN: u32 = 1;
const WRITER_PRESENT: u32 = 2;
const PREFER_WRITER_NONRECURSIVE: u32 = 2;

impl RwLock {
    pub fn holding(&self) -> Holding {
        let state = self.readers.load(Acquire);
        let (count, writer) = (state as usize >> 3, state & WRITER_PRESENT != 0);
        match state & WRITERS_TURN != 0 {
            true if writer => Holding::Exclusive(Some(self.writer.load(Relaxed)).filter(|&tid| tid != 0)),
            false if count > 0 => Holding::Readers { count, closed: writer && self.prefers_writers() },
            _ => Holding::Free,
        }
    }

    /// Whether a waiting writer keeps new readers out.
    pub fn prefers_writers(&self) -> bool {
        self.kind.load(Relaxed) == PREFER_WRITER_NONRECURSIVE
    }

    pub fn is_shared(&self) -> bool {
        self.shared.load(Relaxed) != 0
    }
}

pub fn spin_lock_holding(word: &AtomicI32) -> Holding {
    let free = if cfg!(target_arch = "x86_64") { 1 } else { 0 };
    if word.load(Acquire) == free { Holding::Free } else { Holding::Exclusive(None) }
}

/// Runs `body`. If the thread is cancelled inside it, or a signal handler jumps out of it, runs
/// `abandoned` instead of returning. A destructor would miss the jump.
#[inline(always)]
pub fn with_cleanup<T, F: Fn()>(abandoned: &F, body: impl FnOnce() -> T) -> T {
    unsafe extern "C" {
        fn _pthread_cleanup_push(buffer: *mut c_void, run: extern "C" fn(*const c_void), with: *const c_void);
        fn _pthread_cleanup_pop(buffer: *mut c_void, execute: c_int);
    }
    extern "C" fn run<F: Fn()>(closure: *const c_void) {
        // SAFETY: this is `abandoned`, whose frame has not been left yet.
        unsafe { (*closure.cast::<F>())() }
    }
    let mut buffer = MaybeUninit::<[usize; 4]>::uninit();
    // SAFETY: the buffer has the size of `struct _pthread_cleanup_buffer` and outlives the pop.
    unsafe { _pthread_cleanup_push(buffer.as_mut_ptr().cast(), run::<F>, (&raw const *abandoned).cast()) };
    let result = body();
    // SAFETY: pops the buffer pushed above.
    unsafe { _pthread_cleanup_pop(buffer.as_mut_ptr().cast(), 0) };
    result
}

/// Runs `body` with cancellation off: file operations are cancellation points, and a lock call is not.
pub fn without_cancellation<T>(body: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    const DISABLE: c_int = 1;
    let mut old = 0;
    // SAFETY: changes only this thread's state.
    unsafe { pthread_setcancelstate(DISABLE, &mut old) };
    let result = body();
    // SAFETY: restores it.
    unsafe { pthread_setcancelstate(old, &mut old) };
    result
}

/// Asks the loader for the module at `address`, without a lock. The outer `None` means that this
/// libc cannot say.
pub fn find_mapping(address: usize) -> Option<Option<Mapping>> {
    #[repr(C)]
    struct LinkMap {
        _bias: usize,
        name: *const c_char,
    }
    let find = real::FIND_OBJECT.optional()?;
    // `struct dl_find_object`: flags, start, end, link map, and room for more.
    let mut found = [0usize; 16];
    // SAFETY: the result buffer is large enough, and the link map lives as long as the module.
    Some(unsafe {
        (find(address, found.as_mut_ptr()) == 0).then(|| {
            let name = CStr::from_ptr((*(found[3] as *const LinkMap)).name);
            Mapping { start: found[1], path: OsStr::from_bytes(name.to_bytes()).into() }
        })
    })
}

/// The C11 result for a pthread result.
#[inline]
pub fn c11_status(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => 1,
        libc::ENOMEM => 3,
        libc::ETIMEDOUT => 4,
        _ => 2,
    }
}

/// How many times libc calls a thread's key destructors at most.
pub const DESTRUCTOR_ROUNDS: u32 = 4;

/// Whether a file name is that of libc or the loader, whose frames start every thread.
pub fn is_system_library(file_name: &[u8]) -> bool {
    ["libc.so", "libc-2.", "libpthread", "ld-linux"].iter().any(|name| file_name.starts_with(name.as_bytes()))
}

const _: () = assert!(size_of::<RwLock>() <= size_of::<libc::pthread_rwlock_t>());
