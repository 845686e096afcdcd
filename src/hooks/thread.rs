//! Creating, naming, cancelling and joining threads.

use crate::runtime::entry::thread::{self as entry, JoinCall, Start};
use crate::sys::lock::Call;
use crate::sys::{clib, real};
use libc::{c_char, c_int, c_void, pthread_t};
use std::ffi::CStr;

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const c_void,
    routine: usize,
    argument: usize,
) -> c_int {
    entry::create(Start { routine, argument }, |start| {
        // SAFETY: the program's own arguments, or a routine that goes on to the program's.
        let create =
            |attributes| unsafe { real::CREATE.get()(thread, attributes, start.routine, start.argument) };
        // A thread that the library does not track is created exactly as the program asks.
        if start.routine == routine {
            return create(attributes);
        }
        // SAFETY: the program passes attributes or null, and libc is the library's own.
        unsafe { clib::with_stack_reserve(attributes, create) }
    })
}

extern "C-unwind" fn join(thread: pthread_t, result: *mut usize, site: usize) -> c_int {
    // SAFETY: the program's own arguments.
    entry::join(unsafe { JoinCall::new(thread, result, Call::Blocking) }, site)
}

export_with_site!(pthread_join, 2, join);

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int {
    // SAFETY: the program's own arguments. libc has read the name, if it succeeds.
    unsafe {
        let status = real::SET_NAME.resolved().map_or(0, |real| real(thread, name));
        if status == 0 {
            entry::after_naming(thread as usize, CStr::from_ptr(name).to_bytes());
        }
        status
    }
}

#[cfg(not(target_os = "android"))]
#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_cancel(thread: pthread_t) -> c_int {
    entry::cancel(thread as usize)
}

/// These can give up, so they close no deadlock. They do order two threads.
#[cfg(not(target_os = "android"))]
mod giving_up {
    use super::*;
    use crate::sys::lock::Deadline;

    #[unsafe(no_mangle)]
    extern "C-unwind" fn pthread_timedjoin_np(
        thread: pthread_t,
        result: *mut usize,
        time: *const libc::timespec,
    ) -> c_int {
        // SAFETY: the program's own arguments.
        unsafe {
            entry::join_briefly(
                JoinCall::new(thread, result, Call::Timed(&Deadline::new(None, time))),
                &|| real::TIMED_JOIN.get()(thread, result, time),
            )
        }
    }

    #[cfg(target_env = "gnu")]
    extern "C-unwind" fn clock_join(
        thread: pthread_t,
        result: *mut usize,
        clock: c_int,
        time: *const libc::timespec,
    ) -> c_int {
        // SAFETY: the program's own arguments.
        unsafe {
            let deadline = Deadline::new(Some(clock), time);
            entry::join_briefly(JoinCall::new(thread, result, Call::Timed(&deadline)), &|| {
                deadline.apply(
                    real::CLOCK_JOIN
                        .optional()
                        .map(|join| move |clock, time| join(thread, result, clock, time)),
                    None::<fn(_) -> _>,
                    libc::CLOCK_REALTIME,
                    |time| real::TIMED_JOIN.get()(thread, result, time),
                )
            })
        }
    }

    #[cfg(target_env = "gnu")]
    export_recent!(pthread_clockjoin_np, dimmunix_clockjoin, 4, clock_join, "2.31");

    #[unsafe(no_mangle)]
    extern "C-unwind" fn pthread_tryjoin_np(thread: pthread_t, result: *mut usize) -> c_int {
        // SAFETY: the program's own arguments.
        unsafe {
            entry::join_briefly(JoinCall::new(thread, result, Call::Try), &|| {
                real::TRY_JOIN.get()(thread, result)
            })
        }
    }
}
