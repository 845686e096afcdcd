//! Read-write locks.

use crate::sys::lock::{Call, Mode};

acquire_hook!(pthread_rwlock_rdlock, Mode::Read, Call::Blocking);
acquire_hook!(pthread_rwlock_tryrdlock, Mode::Read, Call::Try);
timed_hooks!(pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock, dimmunix_clockrdlock, Mode::Read);

acquire_hook!(pthread_rwlock_wrlock, Mode::Write, Call::Blocking);
acquire_hook!(pthread_rwlock_trywrlock, Mode::Write, Call::Try);
timed_hooks!(pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock, dimmunix_clockwrlock, Mode::Write);

// Releasing is the same for both modes.
release_hook!(pthread_rwlock_unlock, Mode::Write);

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_rwlock_init(rwlock: usize, attributes: usize) -> std::ffi::c_int {
    crate::runtime::entry::lock::before_init(rwlock);
    // SAFETY: the program's own arguments.
    crate::sys::real::RWLOCK_INIT.resolved().map_or(0, |init| unsafe { init(rwlock, attributes) })
}
