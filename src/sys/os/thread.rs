//! The calling thread's ids and name, and the signals that are aimed at it.

use crate::sys::time;
use std::time::Duration;

/// The calling thread's kernel id as libc knows it, which takes no system call.
pub fn thread_id() -> i32 {
    cached_thread_id().unwrap_or_else(kernel_thread_id)
}

/// The calling thread's kernel id from libc's own record. `None` before the real functions are looked up.
fn cached_thread_id() -> Option<i32> {
    #[cfg(target_os = "android")]
    // SAFETY: takes no argument.
    return Some(unsafe { libc::gettid() });
    #[cfg(not(target_os = "android"))]
    {
        // The id of a thread's processor clock is the complement of its own, above three bits for the kind.
        let (get_clock, mut clock) = (crate::sys::real::CPU_CLOCK.optional()?, 0);
        // SAFETY: the thread is alive, and `clock` is writable.
        (unsafe { get_clock(libc::pthread_self(), &mut clock) } == 0).then_some(!(clock >> 3))
    }
}

/// Differs from [`thread_id`] in a child that libc does not know of, as after `vfork` or a raw `clone`.
pub fn kernel_thread_id() -> i32 {
    // SAFETY: takes no argument.
    unsafe { libc::syscall(libc::SYS_gettid) as i32 }
}

/// The calling thread's `pthread_t`.
pub fn thread_handle() -> usize {
    // SAFETY: takes no argument.
    unsafe { libc::pthread_self() as usize }
}

/// The calling thread's name, padded with zeros.
pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name
}

pub fn signal_this_thread(signal: i32) {
    // SAFETY: only sends a signal.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread_id(), signal) };
}

pub fn discard_pending(signal: i32) {
    let set = [1u64 << (signal - 1)];
    // SAFETY: the kernel only reads the set and the time.
    unsafe {
        let (none, size) = (time::to_timespec(Duration::ZERO), 8usize);
        libc::syscall(libc::SYS_rt_sigtimedwait, set.as_ptr(), 0usize, &raw const none, size);
    }
}
