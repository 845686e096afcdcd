//! The futex system call: sleeping, waking, and a few questions that the kernel answers through it.
//!
//! No function here is a cancellation point or changes `errno`. Every sandbox allows futex calls, so the
//! library prefers them to other system calls.

use super::errno;
use super::time;
use std::ptr::null;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

/// Returns the error number, or 0.
fn futex(address: usize, operation: i32, value: u32, timeout: *const libc::timespec) -> i32 {
    futex_comparing(address, operation, value, timeout, 0)
}

fn futex_comparing(
    address: usize,
    operation: i32,
    value: u32,
    timeout: *const libc::timespec,
    expected: u32,
) -> i32 {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    errno::preserve(|| {
        // SAFETY: the kernel checks the address, and writes only to the word of a priority-inheriting lock.
        let result =
            unsafe { libc::syscall(libc::SYS_futex, address, operation, value, timeout, address, expected) };
        if result < 0 { std::io::Error::last_os_error().raw_os_error().unwrap_or(0) } else { 0 }
    })
}

/// Whether the four bytes at an aligned `address` can be read. This asks through a futex call
/// because every sandbox allows those.
pub fn is_readable(address: usize) -> bool {
    futex(address, libc::FUTEX_CMP_REQUEUE, 0, null()) != libc::EFAULT
}

/// Whether the four bytes at an aligned `address` can be read and equal `expected`.
pub fn has_value(address: usize, expected: u32) -> bool {
    futex_comparing(address, libc::FUTEX_CMP_REQUEUE, 0, null(), expected) == 0
}

/// Whether any process has a thread with this kernel id. The kernel looks for the owner of a
/// priority-inheriting lock, so this too needs only a futex call.
pub fn task_exists(tid: i32) -> bool {
    let word = AtomicU32::new(tid as u32);
    futex(word.as_ptr() as usize, libc::FUTEX_TRYLOCK_PI, 0, null()) != libc::ESRCH
}

/// Waits for a lock whose word names its holder, which runs at the caller's priority meanwhile if that is
/// higher than its own. Returns the error number, or 0 with the lock.
pub fn lock_inheriting(word: *mut u32, at_most: Duration) -> i32 {
    futex(word as usize, libc::FUTEX_LOCK_PI, 0, &time::after(libc::CLOCK_REALTIME, at_most))
}

/// Hands such a lock to its most urgent waiter. False if the kernel refuses.
pub fn unlock_inheriting(word: *mut u32) -> bool {
    futex(word as usize, libc::FUTEX_UNLOCK_PI, 0, null()) == 0
}

/// Sleeps if `word` equals `expected`. It may return early, so the caller must check its condition again.
pub fn wait(word: &AtomicU32, expected: u32, at_most: Duration) {
    futex(word.as_ptr() as usize, libc::FUTEX_WAIT, expected, &time::to_timespec(at_most));
}

pub fn wake(word: &AtomicU32) {
    futex(word.as_ptr() as usize, libc::FUTEX_WAKE, 1, null());
}

pub fn wake_all(word: &AtomicU32) {
    futex(word.as_ptr() as usize, libc::FUTEX_WAKE, i32::MAX as u32, null());
}

/// Spins until `is_ready` holds. Returns false if the time ran out first.
pub fn spin_until(at_most: Duration, is_ready: impl Fn() -> bool) -> bool {
    let end = time::now() + at_most;
    while !is_ready() {
        if time::now() >= end {
            return false;
        }
        std::hint::spin_loop();
    }
    true
}

pub fn sleep(span: Duration) {
    Parker::default().park(span);
}

/// Lets one thread sleep until another wakes it.
///
/// | Value | Meaning |
/// |---|---|
/// | `AWAKE` | the owner runs, and no wake-up is pending |
/// | `WOKEN` | a wake-up is pending, so the next `park` returns at once |
/// | `ASLEEP` | the owner sleeps in the kernel, or is about to |
///
/// No wake-up is lost. If `unpark` comes first, the owner fails to store `ASLEEP` and does not sleep. If it
/// comes second, it sees `ASLEEP` and wakes the owner, and the kernel does not let the owner fall asleep on a
/// word that has changed.
#[derive(Default)]
pub struct Parker(AtomicU32);

const AWAKE: u32 = 0;
const WOKEN: u32 = 1;
const ASLEEP: u32 = 2;

impl Parker {
    /// Sleeps until a wake-up or the time limit. It may return early.
    pub fn park(&self, at_most: Duration) {
        if self.0.compare_exchange(AWAKE, ASLEEP, Relaxed, Relaxed).is_ok() {
            wait(&self.0, ASLEEP, at_most);
        }
        self.0.swap(AWAKE, Acquire);
    }

    /// Waits for a wake-up without sleeping. True if one came.
    pub fn spin(&self, at_most: Duration) -> bool {
        spin_until(at_most, || self.0.load(Relaxed) == WOKEN) && self.0.swap(AWAKE, Acquire) == WOKEN
    }

    pub fn unpark(&self) {
        if self.0.swap(WOKEN, Release) == ASLEEP {
            wake(&self.0);
        }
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
