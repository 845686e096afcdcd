use crate::runtime::ops::acquire::Call;
use crate::sys::lock::Mode;

acquire_hook!(pthread_mutex_lock, Mode::Mutex, Call::Blocking);
acquire_hook!(pthread_mutex_trylock, Mode::Mutex, Call::Try);
timed_hooks!(pthread_mutex_timedlock, pthread_mutex_clocklock, dimmunix_mutex_clocklock, Mode::Mutex);
release_hook!(pthread_mutex_unlock, Mode::Mutex);

#[cfg(not(target_env = "gnu"))]
#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_mutex_init(mutex: usize, attributes: usize) -> std::ffi::c_int {
    crate::runtime::ops::release::forget(mutex);
    // SAFETY: the program's own arguments.
    crate::sys::real::MUTEX_INIT.optional().map_or(0, |init| unsafe { init(mutex, attributes) })
}
