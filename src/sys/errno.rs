//! Reads and writes the calling thread's `errno`, so that a hook can leave it as libc's own call would.

#[cfg(target_os = "android")]
use libc::__errno as location;
#[cfg(not(target_os = "android"))]
use libc::__errno_location as location;
use std::ffi::c_int;

pub fn set(error: c_int) {
    // SAFETY: the location is the calling thread's, and stays valid.
    unsafe { *location() = error };
}

/// Runs `body`, and undoes what it does to `errno`.
#[inline]
pub fn preserve<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the location is the calling thread's, and stays valid.
    let (errno, saved) = unsafe { (location(), *location()) };
    let result = body();
    // SAFETY: as above.
    unsafe { *errno = saved };
    result
}

pub fn get() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap_or(0)
}
