//! Mutexes.

use crate::sys::lock::{Call, Mode};

acquire_hook!(pthread_mutex_lock, Mode::Mutex, Call::Blocking);
acquire_hook!(pthread_mutex_trylock, Mode::Mutex, Call::Try);
timed_hooks!(pthread_mutex_timedlock, pthread_mutex_clocklock, dimmunix_mutex_clocklock, Mode::Mutex);
release_hook!(pthread_mutex_unlock, Mode::Mutex);

/// A glibc mutex names its owner, which shows by itself that it was initialized while it was held.
#[cfg(not(target_env = "gnu"))]
#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_mutex_init(mutex: usize, attributes: usize) -> std::ffi::c_int {
    crate::runtime::entry::lock::before_init(mutex);
    // SAFETY: the program's own arguments.
    crate::sys::real::MUTEX_INIT.optional().map_or(0, |init| unsafe { init(mutex, attributes) })
}
