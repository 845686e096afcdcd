//! What code calls when it knows that it is built for ThreadSanitizer, and the guards of C++'s local statics.

use crate::atomics::{acquire, release};
use crate::note::{Note, Tag};
use crate::{state, system};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Release};

macro_rules! annotations {
    ([$($name:ident)*] $arguments:tt $body:block) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name $arguments $body
    )*};
}

annotations!([__tsan_acquire __tsan_mutex_post_lock] (address: usize) { acquire(address) });
annotations!([__tsan_release] (address: usize) { release(address) });
annotations!([AnnotateHappensAfter] (_file: usize, _line: i32, address: usize) { acquire(address) });
annotations!([AnnotateHappensBefore] (_file: usize, _line: i32, address: usize) { release(address) });
annotations!([
    __tsan_mutex_create __tsan_mutex_destroy __tsan_mutex_pre_lock __tsan_mutex_post_unlock __tsan_mutex_pre_signal
    __tsan_mutex_post_signal __tsan_mutex_pre_divert __tsan_mutex_post_divert __tsan_ignore_thread_begin
    __tsan_ignore_thread_end
] () {});

#[unsafe(no_mangle)]
extern "C" fn __tsan_mutex_pre_unlock(address: usize) -> i32 {
    release(address);
    0
}

/// The first byte is 1 once the static is initialized. The second is 1 once a thread has begun that, and is
/// reset if it fails.
type StaticInitGuard = [AtomicU8; 2];

/// Whichever event comes first initializes it, so those accesses commute.
#[unsafe(no_mangle)]
extern "C" fn __cxa_guard_acquire(guard: &StaticInitGuard) -> i32 {
    while guard[0].load(Acquire) == 0 && guard[1].swap(1, Acquire) != 0 {
        system::sched_yield();
    }
    acquire(guard.as_ptr() as usize);
    let is_first = guard[0].load(Acquire) == 0;
    if is_first {
        state::log_synchronization(Note::new(Tag::Commutative, 0, 0, 1));
    }
    is_first.into()
}

fn leave(guard: &StaticInitGuard, byte: usize, value: u8) {
    state::log_synchronization(Note::new(Tag::Commutative, 0, 0, 0));
    release(guard.as_ptr() as usize);
    guard[byte].store(value, Release);
}

#[unsafe(no_mangle)]
extern "C" fn __cxa_guard_release(guard: &StaticInitGuard) {
    leave(guard, 0, 1);
}

#[unsafe(no_mangle)]
extern "C" fn __cxa_guard_abort(guard: &StaticInitGuard) {
    leave(guard, 1, 0);
}
