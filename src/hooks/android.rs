//! The timed calls that only Bionic has.

use super::condition::clock_wait;
use crate::sys::lock::Mode;
use libc::{CLOCK_MONOTONIC, c_int, timespec};

macro_rules! monotonic_hook {
    ($name:ident, $mode:expr) => {
        const _: () = {
            extern "C-unwind" fn body(address: usize, time: *const timespec, site: usize) -> c_int {
                crate::hooks::export::acquire_timed(address, $mode, Some(CLOCK_MONOTONIC), time, site)
            }

            export_with_site!($name, 2, body);
        };
    };
}

monotonic_hook!(pthread_mutex_timedlock_monotonic_np, Mode::Mutex);
monotonic_hook!(pthread_rwlock_timedrdlock_monotonic_np, Mode::Read);
monotonic_hook!(pthread_rwlock_timedwrlock_monotonic_np, Mode::Write);

extern "C-unwind" fn monotonic_wait(
    condition: usize,
    mutex: usize,
    time: *const timespec,
    site: usize,
) -> c_int {
    clock_wait(condition, mutex, CLOCK_MONOTONIC, time, site)
}

export_with_site!(pthread_cond_timedwait_monotonic_np, 3, monotonic_wait);

/// These were dropped from the 64-bit ABIs.
#[cfg(target_pointer_width = "32")]
mod old {
    use super::*;
    use crate::hooks::condition::waiting;
    use crate::sys::lock::Deadline;
    use crate::sys::{real, time};
    use std::time::Duration;

    extern "C-unwind" fn relative_wait(
        condition: usize,
        mutex: usize,
        span: *const timespec,
        site: usize,
    ) -> c_int {
        // SAFETY: the program's own arguments. The call has a limit, but no moment to compare a clock with.
        unsafe {
            waiting(condition, mutex, site, Some(Deadline::new(None, std::ptr::null())), || {
                real::COND_RELATIVE.get()(condition, mutex, span)
            })
        }
    }

    extern "C-unwind" fn wait_for(condition: usize, mutex: usize, milliseconds: u32, site: usize) -> c_int {
        relative_wait(condition, mutex, &time::to_timespec(Duration::from_millis(milliseconds.into())), site)
    }

    extern "C-unwind" fn lock_for(mutex: usize, milliseconds: u32, site: usize) -> c_int {
        let deadline = time::after(CLOCK_MONOTONIC, Duration::from_millis(milliseconds.into()));
        match crate::hooks::export::acquire_timed(mutex, Mode::Mutex, Some(CLOCK_MONOTONIC), &deadline, site)
        {
            libc::ETIMEDOUT => libc::EBUSY,
            status => status,
        }
    }

    export_with_site!(pthread_cond_timedwait_monotonic, 3, monotonic_wait);
    export_with_site!(pthread_cond_timedwait_relative_np, 3, relative_wait);
    export_with_site!(pthread_cond_timeout_np, 3, wait_for);
    export_with_site!(pthread_mutex_lock_timeout_np, 2, lock_for);
}
