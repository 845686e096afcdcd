//! What the memory of a `sem_t` says, and waits for one that look to the program like `sem_wait`.

use super::{errno, real, signals, time};
use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Whether it was made for use by several processes.
///
/// # Safety
/// `semaphore` holds one, here and below.
pub unsafe fn is_shared(semaphore: usize) -> bool {
    // SAFETY: the caller's promise.
    let word = |index| unsafe { &*(semaphore as *const AtomicI32).add(index) }.load(Relaxed);
    // glibc and musl keep a flag for the futex call in the third word, with opposite meanings.
    if cfg!(target_os = "android") { word(0) & 1 != 0 } else { (word(2) != 0) == cfg!(target_env = "gnu") }
}

/// Waits for at most `span`. `None` if that time has passed, and otherwise what `sem_wait` would have returned.
pub unsafe fn wait_within(semaphore: usize, span: Duration) -> Option<c_int> {
    let (wait, before) = (real::SEM_TIMEDWAIT.optional()?, errno::get());
    // SAFETY: the caller's promise.
    let status = unsafe { wait(semaphore, &time::after(libc::CLOCK_REALTIME, span)) };
    // The kernel restarts a wait for a handler that asks for that only if the wait has no time limit.
    let goes_on = status != 0
        && (errno::get() == libc::ETIMEDOUT
            || errno::get() == libc::EINTR && errno::preserve(signals::do_all_handlers_restart));
    goes_on.then(|| errno::set(before)).is_none().then_some(status)
}
