//! C11 threads. They are pthread objects underneath, but libc does not call the pthread symbols.

use super::condition;
use crate::runtime::acquire::Call;
use crate::sys::clib::c11_status;
use crate::sys::lock::Mode;
use libc::{c_int, timespec};

acquire_hook!(mtx_lock, Mode::Mutex, Call::Blocking, c11_status);
acquire_hook!(mtx_trylock, Mode::Mutex, Call::Try, c11_status);
release_hook!(mtx_unlock, Mode::Mutex, c11_status);

extern "C-unwind" fn timed_lock(mutex: usize, time: *const timespec, site: usize) -> c_int {
    c11_status(super::acquire_by(mutex, Mode::Mutex, None, time, site))
}

extern "C-unwind" fn wait(condition: usize, mutex: usize, site: usize) -> c_int {
    c11_status(condition::wait(condition, mutex, site))
}

extern "C-unwind" fn timed_wait(condition: usize, mutex: usize, time: *const timespec, site: usize) -> c_int {
    c11_status(condition::timed_wait(condition, mutex, time, site))
}

export_with_site!(mtx_timedlock, 2, timed_lock);
export_with_site!(cnd_wait, 2, wait);
export_with_site!(cnd_timedwait, 3, timed_wait);

/// Bionic's own two do call the pthread symbols.
#[cfg(not(target_os = "android"))]
mod threads {
    use super::*;
    use crate::runtime::lifecycle::{self, Start};
    use crate::sys::real;
    use libc::pthread_t;

    extern "C-unwind" fn join(thread: pthread_t, result: *mut c_int, site: usize) -> c_int {
        let mut value = 0;
        // SAFETY: the program's own arguments, and `value` is writable.
        unsafe {
            let status = lifecycle::join(thread, &mut value, site);
            if status == 0 && !result.is_null() {
                *result = value as c_int;
            }
            c11_status(status)
        }
    }

    #[unsafe(no_mangle)]
    extern "C-unwind" fn thrd_create(thread: *mut pthread_t, routine: usize, argument: usize) -> c_int {
        // SAFETY: the program's own arguments, or a routine that goes on to the program's.
        lifecycle::create(Start { routine, argument }, |start| unsafe {
            real::C11_CREATE.get()(thread, start.routine, start.argument)
        })
    }

    export_with_site!(thrd_join, 2, join);
}
