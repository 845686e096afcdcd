//! glibc 2.28 and later, on 64-bit processors.

mod locks;
mod shortcut;

pub use locks::{Mutex, RwLock, spin_lock_holding};
pub use shortcut::Shortcut;

use super::Mapping;
use crate::sys::real;
use libc::c_int;
use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;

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
