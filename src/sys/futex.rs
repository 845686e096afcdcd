//! Sleeping and waking through the kernel. None of this is a cancellation point.

use super::time;
use std::ptr::null;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

/// Returns the error number, or 0.
fn futex(address: usize, operation: i32, value: u32, timeout: *const libc::timespec) -> i32 {
    super::os::keeping_errno(|| {
        // SAFETY: the kernel checks the address, and these operations write nothing.
        let result = unsafe {
            libc::syscall(
                libc::SYS_futex,
                address,
                operation | libc::FUTEX_PRIVATE_FLAG,
                value,
                timeout,
                address,
                0,
            )
        };
        if result < 0 { std::io::Error::last_os_error().raw_os_error().unwrap_or(0) } else { 0 }
    })
}

/// Whether the four bytes at an aligned `address` can be read. This asks through a futex call
/// because every sandbox allows those.
pub fn is_readable(address: usize) -> bool {
    futex(address, libc::FUTEX_CMP_REQUEUE, 0, null()) != libc::EFAULT
}

/// Sleeps if `word` is `expected`. May return early.
pub fn wait(word: &AtomicU32, expected: u32, at_most: Duration) {
    futex(word.as_ptr() as usize, libc::FUTEX_WAIT, expected, &time::to_timespec(at_most));
}

pub fn wake(word: &AtomicU32) {
    futex(word.as_ptr() as usize, libc::FUTEX_WAKE, 1, null());
}

pub fn sleep(span: Duration) {
    Parker::default().park(span);
}

/// Lets one thread sleep until another wakes it. A wake-up that comes early is kept.
#[derive(Default)]
pub struct Parker(AtomicU32);

impl Parker {
    /// May return early.
    pub fn park(&self, at_most: Duration) {
        wait(&self.0, 0, at_most);
        self.0.swap(0, Acquire);
    }

    pub fn unpark(&self) {
        self.0.store(1, Release);
        wake(&self.0);
    }
}

/// A lock for sections of a few instructions.
pub type SpinLock<T> = spin::mutex::SpinMutex<T, Nap>;

/// Sleeps where a spin lock would spin. Only sleeping lets a holder of lower real-time priority run.
pub struct Nap;

impl spin::RelaxStrategy for Nap {
    fn relax() {
        sleep(Duration::from_micros(5));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_readable_memory_from_the_rest() {
        let words = [0u32, 7];
        assert!(is_readable(&raw const words[0] as usize));
        assert!(is_readable(&raw const words[1] as usize));
        // SAFETY: maps one new page.
        let page =
            unsafe { libc::mmap(0 as _, 4096, libc::PROT_NONE, libc::MAP_PRIVATE | libc::MAP_ANON, -1, 0) };
        assert!(!is_readable(page as usize));
        assert!(!is_readable(8));
    }
}
