//! Thread cancellation, which glibc and musl have.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

pub const CANCEL_DISABLE: c_int = 1;

/// Runs `body`. If the thread is cancelled inside it, or a signal handler jumps out of it, runs
/// `abandoned` instead of returning. A destructor would miss the jump.
///
/// musl does not unlink a handler at such a jump, so there only a cancellation point gets one.
#[inline(always)]
pub fn with_cleanup<T, F: Fn()>(is_cancellation_point: bool, abandoned: &F, body: impl FnOnce() -> T) -> T {
    unsafe extern "C" {
        fn _pthread_cleanup_push(buffer: *mut c_void, run: extern "C" fn(*const c_void), with: *const c_void);
        fn _pthread_cleanup_pop(buffer: *mut c_void, execute: c_int);
    }
    extern "C" fn run<F: Fn()>(closure: *const c_void) {
        // SAFETY: this is `abandoned`, whose frame has not been left yet.
        unsafe { (*closure.cast::<F>())() }
    }
    if cfg!(target_env = "musl") && !is_cancellation_point {
        return body();
    }
    let mut buffer = MaybeUninit::<[usize; 4]>::uninit();
    // SAFETY: the buffer is large enough for either libc, and outlives the pop.
    unsafe { _pthread_cleanup_push(buffer.as_mut_ptr().cast(), run::<F>, (&raw const *abandoned).cast()) };
    let result = body();
    // SAFETY: pops the buffer pushed above.
    unsafe { _pthread_cleanup_pop(buffer.as_mut_ptr().cast(), 0) };
    result
}

pub fn test_cancellation() {
    unsafe extern "C-unwind" {
        fn pthread_testcancel();
    }
    // SAFETY: the caller is a cancellation point itself.
    unsafe { pthread_testcancel() }
}

/// Sets the calling thread's cancellation state, and returns the one that it had.
pub fn set_cancel_state(state: c_int) -> c_int {
    unsafe extern "C-unwind" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    let mut old = 0;
    // SAFETY: changes only this thread's state.
    unsafe { pthread_setcancelstate(state, &mut old) };
    old
}

/// Runs `body` with cancellation off: file operations are cancellation points, and a lock call is not.
pub fn without_cancellation<T>(body: impl FnOnce() -> T) -> T {
    let old = set_cancel_state(CANCEL_DISABLE);
    let result = body();
    set_cancel_state(old);
    result
}
