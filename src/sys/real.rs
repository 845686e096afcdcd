//! The functions that our hooks stand in front of.
//!
//! All are looked up at start-up, because `dlsym` takes the loader lock, which a hook must not wait
//! for. A symbol that this libc is too old for is not looked up at all: a failing `dlsym` allocates.

use super::clib;
use libc::{c_int, clockid_t, pthread_t, timespec};
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

pub struct Symbol<F> {
    address: AtomicPtr<c_void>,
    signature: PhantomData<F>,
}

/// Stands in until the look-up. Before glibc 2.34 `dlsym` calls `calloc`, which may lock. No other
/// thread exists by then, since creating one goes through a hook, so these locks can be skipped.
extern "C-unwind" fn skip() -> c_int {
    0
}

impl<F: Copy> Symbol<F> {
    pub fn address(&self) -> usize {
        self.address.load(Relaxed) as usize
    }

    /// A function that every supported libc has.
    #[inline(always)]
    pub fn get(&self) -> F {
        // SAFETY: the table below pairs each name with its type, and such an entry is never null.
        unsafe { std::mem::transmute_copy(&self.address.load(Relaxed)) }
    }

    pub fn optional(&self) -> Option<F> {
        (self.address() != 0).then(|| self.get())
    }
}

macro_rules! symbols {
    ($($id:ident: $type:ty = $name:literal $(@ $version:literal)? $(, since $since:literal)?;)*) => {
        $(pub static $id: Symbol<$type> = Symbol {
            address: AtomicPtr::new(if 0 $(+ $since)? == 0 { skip as *mut c_void } else { std::ptr::null_mut() }),
            signature: PhantomData,
        };)*

        /// Looks everything up, and only then publishes it, so that a lock and its unlock agree.
        pub fn resolve() {
            let libc = clib::minor_version();
            let found = [$((&$id.address, find(libc >= 1 $(+ $since - 1)?, $name, &[$($version)?])),)*];
            for (slot, address) in found.into_iter().filter(|(_, address)| !address.is_null()) {
                slot.store(address, Relaxed);
            }
        }
    };
}

/// The functions that `clib::Shortcut` stands in for.
pub fn shortcut_symbols() -> [usize; 9] {
    [
        &MUTEX_LOCK,
        &MUTEX_TRYLOCK,
        &MUTEX_UNLOCK,
        &READ_LOCK,
        &READ_TRYLOCK,
        &RWLOCK_UNLOCK,
        &SPIN_LOCK,
        &SPIN_TRYLOCK,
        &SPIN_UNLOCK,
    ]
    .map(Symbol::address)
}

fn find(exists: bool, name: &CStr, version: &[&CStr]) -> *mut c_void {
    if exists { clib::next_symbol(name, version.first().copied()) } else { std::ptr::null_mut() }
}

// Objects are passed by address. Cancellation unwinds through these calls.
pub type Plain = unsafe extern "C-unwind" fn(usize) -> c_int;
pub type Timed = unsafe extern "C-unwind" fn(usize, *const timespec) -> c_int;
pub type Clocked = unsafe extern "C-unwind" fn(usize, clockid_t, *const timespec) -> c_int;
type Wait = unsafe extern "C-unwind" fn(usize, usize) -> c_int;
type TimedWait = unsafe extern "C-unwind" fn(usize, usize, *const timespec) -> c_int;
type ClockedWait = unsafe extern "C-unwind" fn(usize, usize, clockid_t, *const timespec) -> c_int;
type Create = unsafe extern "C-unwind" fn(*mut pthread_t, *const c_void, usize, usize) -> c_int;
type C11Create = unsafe extern "C-unwind" fn(*mut pthread_t, usize, usize) -> c_int;
type Join = unsafe extern "C-unwind" fn(pthread_t, *mut usize) -> c_int;
type TimedJoin = unsafe extern "C-unwind" fn(pthread_t, *mut usize, *const timespec) -> c_int;

symbols! {
    MUTEX_LOCK: Plain = c"pthread_mutex_lock";
    MUTEX_TRYLOCK: Plain = c"pthread_mutex_trylock";
    MUTEX_TIMEDLOCK: Timed = c"pthread_mutex_timedlock";
    MUTEX_CLOCKLOCK: Clocked = c"pthread_mutex_clocklock", since 30;
    MUTEX_UNLOCK: Plain = c"pthread_mutex_unlock";
    READ_LOCK: Plain = c"pthread_rwlock_rdlock";
    READ_TRYLOCK: Plain = c"pthread_rwlock_tryrdlock";
    READ_TIMEDLOCK: Timed = c"pthread_rwlock_timedrdlock";
    READ_CLOCKLOCK: Clocked = c"pthread_rwlock_clockrdlock", since 30;
    WRITE_LOCK: Plain = c"pthread_rwlock_wrlock";
    WRITE_TRYLOCK: Plain = c"pthread_rwlock_trywrlock";
    WRITE_TIMEDLOCK: Timed = c"pthread_rwlock_timedwrlock";
    WRITE_CLOCKLOCK: Clocked = c"pthread_rwlock_clockwrlock", since 30;
    RWLOCK_UNLOCK: Plain = c"pthread_rwlock_unlock";
    SPIN_LOCK: Plain = c"pthread_spin_lock";
    SPIN_TRYLOCK: Plain = c"pthread_spin_trylock";
    SPIN_UNLOCK: Plain = c"pthread_spin_unlock";
    // Before glibc 2.36 a plain `dlsym` returns the old generation of these two.
    COND_WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.3.2";
    COND_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.3.2";
    OLD_COND_WAIT: Wait = c"pthread_cond_wait" @ c"GLIBC_2.2.5";
    OLD_COND_TIMEDWAIT: TimedWait = c"pthread_cond_timedwait" @ c"GLIBC_2.2.5";
    COND_CLOCKWAIT: ClockedWait = c"pthread_cond_clockwait", since 30;
    CREATE: Create = c"pthread_create";
    C11_CREATE: C11Create = c"thrd_create";
    JOIN: Join = c"pthread_join";
    TIMED_JOIN: TimedJoin = c"pthread_timedjoin_np";
    DLCLOSE: Plain = c"dlclose";
    // Asking for the version passes over libraries that fake the time.
    CLOCK_GETTIME: unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int = c"clock_gettime" @ c"GLIBC_2.17", since 17;
    FIND_OBJECT: unsafe extern "C" fn(usize, *mut usize) -> c_int = c"_dl_find_object", since 35;
    SINGLE_THREADED: usize = c"__libc_single_threaded", since 32;
    // What libc tells debuggers about its record of a thread's id.
    TID_FIELD: usize = c"_thread_db_pthread_tid", since 34;
}
