//! Four thread-local words, which all start as zero.
//!
//! | Word | Value |
//! |---|---|
//! | `RECORD` | belongs to the runtime, which finds the thread's record through it |
//! | `FLAGS` | the bits of `flags::Flag` |
//! | `ESCAPE` | the address of the innermost `fault::catch`'s saved registers, or 0 |
//! | `DESCRIPTOR` | one more than the descriptor that `fault::raise` closes, or 0 |
//!
//! Rust's own thread-locals go through `__tls_get_addr`, which is slower and can allocate. On Android
//! they are emulated, which allocates and locks.

pub const RECORD: usize = 0;
pub const FLAGS: usize = 1;
pub const ESCAPE: usize = 2;
pub const DESCRIPTOR: usize = 3;
/// While the thread is in `pthread_once`: the address of what that is to run.
pub const PENDING_ONCE: usize = 4;

pub use words::{get, set};

#[cfg(not(target_os = "android"))]
mod words {
    pub use crate::sys::arch::{tls_get as get, tls_set as set};

    // Initial-exec storage, at a fixed distance from the thread pointer.
    std::arch::global_asm!(
        ".pushsection .tbss,\"awT\",@nobits",
        ".balign 8",
        ".globl dimmunix_tls",
        ".hidden dimmunix_tls",
        ".type dimmunix_tls,@object",
        ".size dimmunix_tls,40",
        "dimmunix_tls: .zero 40",
        ".popsection",
    );
}

/// Bionic's keys need no lock or allocation. One without a destructor keeps its value to the thread's end.
#[cfg(target_os = "android")]
mod words {
    use std::sync::atomic::AtomicI32;
    use std::sync::atomic::Ordering::Relaxed;

    /// 0 is no key on Bionic, and reads as null.
    static KEYS: [AtomicI32; 5] = [const { AtomicI32::new(0) }; _];

    #[inline(always)]
    pub fn get<const WORD: usize>() -> usize {
        // SAFETY: Bionic checks the key.
        unsafe { libc::pthread_getspecific(KEYS[WORD].load(Relaxed)) as usize }
    }

    #[inline]
    pub fn set<const WORD: usize>(value: usize) {
        let mut key = 0;
        // SAFETY: as above, and `key` is writable.
        unsafe {
            if KEYS[WORD].load(Relaxed) == 0 && libc::pthread_key_create(&mut key, None) == 0 {
                let _ = KEYS[WORD].compare_exchange(0, key, Relaxed, Relaxed);
            }
            libc::pthread_setspecific(KEYS[WORD].load(Relaxed), value as *const libc::c_void);
        }
    }
}
