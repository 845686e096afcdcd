//! The two mutexes of glibc's loader. It takes them without going through a hook. Other libcs have none here.
//!
//! The first is held during `dlopen` and `dlclose`, with their constructors, and briefly by `dlsym` and by the first
//! use of a `thread_local` that has a destructor. The second is held during `dl_iterate_phdr`, with its callback.
//! They are neighbours in `_rtld_global`, and the only two recursive mutexes there that are.

use super::lock::{Lock, Mode};
use super::{futex, real};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

const SIZE: usize = size_of::<libc::pthread_mutex_t>();
const SEARCHED: usize = 4096;
const PAGE: usize = 4096;
const NONE: usize = 1;

/// 0 before the search, then the address of the first one, or [`NONE`].
static FIRST: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// The word is readable.
unsafe fn word(address: usize) -> i32 {
    // SAFETY: the caller's promise.
    unsafe { &*(address as *const AtomicI32) }.load(Relaxed)
}

#[cold]
fn search() -> usize {
    let start = real::LOADER_GLOBALS.address();
    let is_whole = |start: usize| start != 0 && futex::is_readable((start + SEARCHED) & !(PAGE - 1));
    // SAFETY: the range is readable. The fifth word of a mutex is its kind, and the words after it are unused here.
    let is_recursive = |mutex: usize| unsafe {
        word(mutex + 16) == libc::PTHREAD_MUTEX_RECURSIVE
            && (0..SIZE).step_by(4).skip(5).all(|at| word(mutex + at) == 0)
    };
    let end = if is_whole(start) { start + SEARCHED } else { start.next_multiple_of(PAGE) };
    let found = (start..end.saturating_sub(2 * SIZE))
        .step_by(8)
        .find(|&at| is_recursive(at) && is_recursive(at + SIZE));
    FIRST.store(found.unwrap_or(NONE), Relaxed);
    found.unwrap_or(NONE)
}

/// The lock of `dlopen`, and that of `dl_iterate_phdr`.
#[inline]
pub fn both() -> Option<[Lock; 2]> {
    let first = match FIRST.load(Relaxed) {
        _ if cfg!(not(target_env = "gnu")) => NONE,
        0 => search(),
        first => first,
    };
    // SAFETY: they are mutexes, and stay.
    (first != NONE).then(|| [first, first + SIZE].map(|address| unsafe { Lock::new(address, Mode::Mutex) }))
}

/// Whether the thread with this kernel id holds one of them.
#[inline]
pub fn is_held_by(tid: i32) -> bool {
    // SAFETY: the third word of a mutex is its owner.
    both().is_some_and(|locks| locks.iter().any(|lock| unsafe { word(lock.address() + 8) } == tid))
}

/// Whether a thread may be asleep waiting for it.
pub fn is_contended(lock: Lock) -> bool {
    // SAFETY: it is one of the two.
    unsafe { word(lock.address()) == 2 }
}

#[cfg(all(test, target_env = "gnu"))]
mod tests {
    use super::*;
    use crate::sys::clib::LockState;
    use crate::sys::{exports, os};

    #[test]
    fn a_callback_runs_under_the_second() {
        real::resolve();
        assert!(!is_held_by(os::thread_id()));
        let mut seen = None;
        exports::each_module(&mut |_| {
            seen = Some((both().map(|[_, second]| second.state()), is_held_by(os::thread_id())));
            std::ops::ControlFlow::Break(())
        });
        assert_eq!(seen, Some((Some(LockState::Exclusive(Some(os::thread_id()))), true)));
    }
}
