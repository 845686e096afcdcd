//! The next definitions of the functions that the library hooks, which are usually libc's, and a few other
//! symbols of libc.
//!
//! All are looked up at start-up, because `dlsym` takes the loader lock, which a hook must not wait
//! for. A symbol that this libc is too old for is not looked up at all: a failing `dlsym` allocates.

use super::{errno, libc_identity};
use libc::{c_char, c_int, clockid_t, pthread_t, timespec, uid_t};
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

/// The address of a function of type `F`.
///
/// | `address` | Meaning |
/// |---|---|
/// | null | an optional symbol that libc lacks, or that is not looked up yet |
/// | `placeholder` | a required symbol that is not looked up yet |
/// | any other | the definition |
pub struct Symbol<F> {
    address: AtomicPtr<c_void>,
    signature: PhantomData<F>,
}

/// Stands in until the look-up. Before glibc 2.34 `dlsym` calls `calloc`, which may lock. No other
/// thread exists by then, since creating one goes through a hook, so these locks can be skipped.
extern "C-unwind" fn placeholder() -> c_int {
    0
}

impl<F: Copy> Symbol<F> {
    pub fn address(&self) -> usize {
        self.address.load(Relaxed) as usize
    }

    /// # Safety
    /// `function` has this symbol's type and meaning.
    #[cfg(not(target_os = "android"))]
    pub unsafe fn replace(&self, function: *mut c_void) {
        self.address.store(function, Relaxed);
    }

    /// A function that every supported libc has.
    #[inline(always)]
    pub fn get(&self) -> F {
        // SAFETY: the table below pairs each name with its type, and such an entry is never null.
        unsafe { std::mem::transmute_copy(&self.address.load(Relaxed)) }
    }

    /// For a hook that does not start the library. `None` only inside the look-up itself.
    #[inline(always)]
    pub fn resolved(&self) -> Option<F> {
        self.optional().or_else(|| {
            resolve_early();
            self.optional()
        })
    }

    #[inline(always)]
    pub fn optional(&self) -> Option<F> {
        (self.address() != 0).then(|| self.get())
    }
}

#[cold]
fn resolve_early() {
    static BEGUN: AtomicBool = AtomicBool::new(false);
    if !BEGUN.swap(true, Relaxed) {
        errno::preserve(resolve);
    }
}

const GLIBC: bool = cfg!(target_env = "gnu");
const BIONIC: bool = cfg!(target_os = "android");
const OLD_BIONIC: bool = BIONIC && cfg!(target_pointer_width = "32");
/// Before glibc 2.36 a plain `dlsym` returns the old generation of condition variables.
const TWO_GENERATIONS: bool = GLIBC && cfg!(target_arch = "x86_64");

/// Whether libc is glibc 2.`minor` or later.
fn glibc_at_least(minor: u32) -> bool {
    libc_identity::minor_version() >= minor
}

/// An entry with `if` is optional. One with `@` has that version, where the first condition holds.
macro_rules! symbols {
    ($($id:ident: $type:ty = $name:literal $(@ ($versioned:expr, $version:literal))? $(, if $may_exist:expr)?;)*) => {
        $(pub static $id: Symbol<$type> = Symbol {
            address: AtomicPtr::new(if stringify!($($may_exist)?).is_empty() { placeholder as *mut c_void } else { std::ptr::null_mut() }),
            signature: PhantomData,
        };)*

        /// Looks everything up, and only then publishes it, so that a lock and its unlock agree.
        pub fn resolve() {
            let shortcut = shortcut();
            let found = [$((&$id.address, find(&shortcut, &[$($may_exist)?], $name, &[$(($versioned, $version))?])),)*];
            for (slot, address) in found.into_iter().filter(|(_, address)| !address.is_null()) {
                slot.store(address, Relaxed);
            }
        }
    };
}

/// The functions that `clib::InlineLocks` stands in for.
pub fn inlined_symbols() -> [usize; 11] {
    [
        &MUTEX_LOCK,
        &MUTEX_TRYLOCK,
        &MUTEX_UNLOCK,
        &READ_LOCK,
        &READ_TRYLOCK,
        &WRITE_LOCK,
        &WRITE_TRYLOCK,
        &RWLOCK_UNLOCK,
        &SPIN_LOCK,
        &SPIN_TRYLOCK,
        &SPIN_UNLOCK,
    ]
    .map(Symbol::address)
}

/// The C11 functions, and the pthread functions that their hooks call instead.
pub fn c11_symbols() -> impl Iterator<Item = usize> {
    let c11 = [&C11_LOCK, &C11_TRYLOCK, &C11_TIMEDLOCK, &C11_UNLOCK, &C11_WAIT, &C11_TIMEDWAIT, &C11_SIGNAL];
    let more = [&C11_BROADCAST, &C11_ONCE, &C11_CREATE, &C11_JOIN];
    let pthread =
        [MUTEX_TIMEDLOCK.address(), COND_WAIT.address(), COND_TIMEDWAIT.address(), COND_SIGNAL.address()];
    let others = [COND_BROADCAST.address(), ONCE.address(), JOIN.address()];
    c11.into_iter().chain(more).map(Symbol::address).chain(pthread).chain(others)
}

/// A look-up by name and version that is faster than `dlsym`, but may have no answer.
fn shortcut() -> impl Fn(&CStr, Option<&CStr>) -> Option<usize> {
    #[cfg(target_env = "gnu")]
    {
        let exports = super::libc_exports::LibcExports::find();
        move |name, version| exports.as_ref()?.next_function(name, version)
    }
    #[cfg(not(target_env = "gnu"))]
    |_, _| None
}

fn find(
    shortcut: &impl Fn(&CStr, Option<&CStr>) -> Option<usize>,
    may_exist: &[bool],
    name: &CStr,
    version: &[(bool, &CStr)],
) -> *mut c_void {
    if may_exist == [false] {
        return std::ptr::null_mut();
    }
    let version = version.first().filter(|version| version.0).map(|version| version.1);
    shortcut(name, version).map_or_else(|| libc_identity::next_symbol(name, version), |address| address as _)
}

// Objects are passed by address. Cancellation unwinds through these calls.
pub type Plain = unsafe extern "C-unwind" fn(usize) -> c_int;
pub type Timed = unsafe extern "C-unwind" fn(usize, *const timespec) -> c_int;
pub type Clocked = unsafe extern "C-unwind" fn(usize, clockid_t, *const timespec) -> c_int;
type Wait = unsafe extern "C-unwind" fn(usize, usize) -> c_int;
type TimedWait = unsafe extern "C-unwind" fn(usize, usize, *const timespec) -> c_int;
type ClockedWait = unsafe extern "C-unwind" fn(usize, usize, clockid_t, *const timespec) -> c_int;
type Create = unsafe extern "C-unwind" fn(*mut pthread_t, *const c_void, usize, usize) -> c_int;
/// None of libc's C11 functions has more than three arguments.
type C11 = unsafe extern "C-unwind" fn(usize, usize, usize) -> c_int;
type Join = unsafe extern "C-unwind" fn(pthread_t, *mut usize) -> c_int;
#[cfg(panic = "unwind")]
type Once = unsafe extern "C-unwind" fn(*mut c_int, usize) -> c_int;
/// An exception of the routine must find no handler of ours, which would abort.
#[cfg(panic = "abort")]
type Once = unsafe extern "C" fn(*mut c_int, usize) -> c_int;
type TimedJoin = unsafe extern "C-unwind" fn(pthread_t, *mut usize, *const timespec) -> c_int;
type ClockJoin = unsafe extern "C-unwind" fn(pthread_t, *mut usize, c_int, *const timespec) -> c_int;

symbols! {
    MUTEX_LOCK: Plain = c"pthread_mutex_lock";
    MUTEX_TRYLOCK: Plain = c"pthread_mutex_trylock";
    MUTEX_TIMEDLOCK: Timed = c"pthread_mutex_timedlock";
    MUTEX_CLOCKLOCK: Clocked = c"pthread_mutex_clocklock", if glibc_at_least(30) || BIONIC;
    MUTEX_UNLOCK: Plain = c"pthread_mutex_unlock";
    READ_LOCK: Plain = c"pthread_rwlock_rdlock";
    READ_TRYLOCK: Plain = c"pthread_rwlock_tryrdlock";
    READ_TIMEDLOCK: Timed = c"pthread_rwlock_timedrdlock";
    READ_CLOCKLOCK: Clocked = c"pthread_rwlock_clockrdlock", if glibc_at_least(30) || BIONIC;
    WRITE_LOCK: Plain = c"pthread_rwlock_wrlock";
    WRITE_TRYLOCK: Plain = c"pthread_rwlock_trywrlock";
    WRITE_TIMEDLOCK: Timed = c"pthread_rwlock_timedwrlock";
    WRITE_CLOCKLOCK: Clocked = c"pthread_rwlock_clockwrlock", if glibc_at_least(30) || BIONIC;
    RWLOCK_UNLOCK: Plain = c"pthread_rwlock_unlock";
    SPIN_LOCK: Plain = c"pthread_spin_lock";
    SPIN_TRYLOCK: Plain = c"pthread_spin_trylock";
    SPIN_UNLOCK: Plain = c"pthread_spin_unlock";
    COND_WAIT: Wait = c"pthread_cond_wait" @ (TWO_GENERATIONS, c"GLIBC_2.3.2");
    COND_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ (TWO_GENERATIONS, c"GLIBC_2.3.2");
    OLD_COND_WAIT: Wait = c"pthread_cond_wait" @ (true, c"GLIBC_2.2.5"), if TWO_GENERATIONS;
    OLD_COND_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ (true, c"GLIBC_2.2.5"), if TWO_GENERATIONS;
    COND_CLOCKWAIT: ClockedWait = c"pthread_cond_clockwait", if glibc_at_least(30) || BIONIC;
    // Android has these from API 28, and the calls with a clock from API 30.
    MUTEX_MONOTONIC: Timed = c"pthread_mutex_timedlock_monotonic_np", if BIONIC;
    READ_MONOTONIC: Timed = c"pthread_rwlock_timedrdlock_monotonic_np", if BIONIC;
    WRITE_MONOTONIC: Timed = c"pthread_rwlock_timedwrlock_monotonic_np", if BIONIC;
    COND_MONOTONIC: TimedWait = c"pthread_cond_timedwait_monotonic_np", if BIONIC;
    COND_RELATIVE: TimedWait = c"pthread_cond_timedwait_relative_np", if OLD_BIONIC;
    MUTEX_INIT: Wait = c"pthread_mutex_init", if !GLIBC;
    RWLOCK_INIT: Wait = c"pthread_rwlock_init", if true;
    CREATE: Create = c"pthread_create";
    C11_LOCK: C11 = c"mtx_lock", if !BIONIC;
    C11_TRYLOCK: C11 = c"mtx_trylock", if !BIONIC;
    C11_TIMEDLOCK: C11 = c"mtx_timedlock", if !BIONIC;
    C11_UNLOCK: C11 = c"mtx_unlock", if !BIONIC;
    C11_WAIT: C11 = c"cnd_wait", if !BIONIC;
    C11_TIMEDWAIT: C11 = c"cnd_timedwait", if !BIONIC;
    C11_SIGNAL: C11 = c"cnd_signal", if !BIONIC;
    C11_BROADCAST: C11 = c"cnd_broadcast", if !BIONIC;
    C11_ONCE: C11 = c"call_once", if !BIONIC;
    C11_CREATE: C11 = c"thrd_create", if !BIONIC;
    C11_JOIN: C11 = c"thrd_join", if !BIONIC;
    JOIN: Join = c"pthread_join";
    TIMED_JOIN: TimedJoin = c"pthread_timedjoin_np", if !BIONIC;
    CLOCK_JOIN: ClockJoin = c"pthread_clockjoin_np", if glibc_at_least(31);
    TRY_JOIN: Join = c"pthread_tryjoin_np", if !BIONIC;
    CANCEL: unsafe extern "C-unwind" fn(pthread_t) -> c_int = c"pthread_cancel", if !BIONIC;
    CPU_CLOCK: unsafe extern "C" fn(pthread_t, *mut clockid_t) -> c_int = c"pthread_getcpuclockid", if !BIONIC;
    SET_NAME: unsafe extern "C-unwind" fn(pthread_t, *const c_char) -> c_int = c"pthread_setname_np", if true;
    SET_USER: unsafe extern "C" fn(uid_t) -> c_int = c"setuid", if !BIONIC;
    SET_EFFECTIVE_USER: unsafe extern "C" fn(uid_t) -> c_int = c"seteuid", if !BIONIC;
    SET_TWO_USERS: unsafe extern "C" fn(uid_t, uid_t) -> c_int = c"setreuid", if !BIONIC;
    SET_THREE_USERS: unsafe extern "C" fn(uid_t, uid_t, uid_t) -> c_int = c"setresuid", if !BIONIC;
    DLOPEN: unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void = c"dlopen", if GLIBC;
    DLCLOSE: Plain = c"dlclose";
    COND_SIGNAL: Plain = c"pthread_cond_signal" @ (TWO_GENERATIONS, c"GLIBC_2.3.2"), if true;
    COND_BROADCAST: Plain = c"pthread_cond_broadcast" @ (TWO_GENERATIONS, c"GLIBC_2.3.2"), if true;
    OLD_COND_SIGNAL: Plain = c"pthread_cond_signal" @ (true, c"GLIBC_2.2.5"), if TWO_GENERATIONS;
    OLD_COND_BROADCAST: Plain = c"pthread_cond_broadcast" @ (true, c"GLIBC_2.2.5"), if TWO_GENERATIONS;
    SEM_POST: Plain = c"sem_post", if true;
    SEM_WAIT: Plain = c"sem_wait", if true;
    SEM_TRYWAIT: Plain = c"sem_trywait", if true;
    SEM_TIMEDWAIT: Timed = c"sem_timedwait", if true;
    SEM_CLOCKWAIT: Clocked = c"sem_clockwait", if glibc_at_least(30);
    BARRIER_WAIT: Plain = c"pthread_barrier_wait", if true;
    ONCE: Once = c"pthread_once", if true;
    // Asking for the version passes over libraries that fake the time.
    CLOCK_GETTIME: unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int = c"clock_gettime" @ (true, c"GLIBC_2.17"), if glibc_at_least(17);
    FIND_OBJECT: unsafe extern "C" fn(usize, *mut usize) -> c_int = c"_dl_find_object", if glibc_at_least(35);
    LOADER_GLOBALS: usize = c"_rtld_global", if glibc_at_least(17);
    SINGLE_THREADED: usize = c"__libc_single_threaded", if glibc_at_least(32);
    // What libc tells debuggers about its records of a thread's values for keys, and of its id.
    KEY_VALUES_FIELD: usize = c"_thread_db_pthread_specific", if glibc_at_least(34);
    TID_FIELD: usize = c"_thread_db_pthread_tid", if glibc_at_least(34);
}
