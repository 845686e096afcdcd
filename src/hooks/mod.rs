//! The exported symbols. Each passes its call to the runtime, and has libc's own safety contract.
//!
//! They are `C-unwind`, because cancellation unwinds through them.

/// Exports a lock's blocking or try call. `$status` turns a pthread result into the symbol's.
macro_rules! acquire_hook {
    ($name:ident, $mode:expr, $call:expr $(, $status:path)?) => {
        const _: () = {
            use $crate::runtime::acquire::{acquire, acquire_rest};

            #[inline(never)]
            extern "C-unwind" fn rest(address: usize, site: usize) -> std::ffi::c_int {
                // SAFETY: the program passes a lock of this type.
                $($status)?(acquire_rest(unsafe { $crate::sys::lock::Lock::new(address, $mode) }, site, $call))
            }

            extern "C-unwind" fn body(address: usize, site: usize) -> std::ffi::c_int {
                // SAFETY: as above.
                acquire(unsafe { $crate::sys::lock::Lock::new(address, $mode) }, site, || rest(address, site))
            }

            export_with_site!($name, 1, body);
        };
    };
}

/// Exports a lock's timed call, and the call that also takes a clock.
macro_rules! timed_hooks {
    ($timed:ident, $clocked:ident, $mode:expr) => {
        const _: () = {
            use std::ffi::c_int;

            extern "C-unwind" fn timed(address: usize, time: *const libc::timespec, site: usize) -> c_int {
                $crate::hooks::acquire_by(address, $mode, None, time, site)
            }

            #[cfg(not(target_env = "musl"))]
            extern "C-unwind" fn clocked(
                address: usize,
                clock: c_int,
                time: *const libc::timespec,
                site: usize,
            ) -> c_int {
                $crate::hooks::acquire_by(address, $mode, Some(clock), time, site)
            }

            export_with_site!($timed, 2, timed);
            #[cfg(not(target_env = "musl"))]
            export_with_site!($clocked, 3, clocked);
        };
    };
}

macro_rules! release_hook {
    ($name:ident, $mode:expr $(, $status:path)?) => {
        #[unsafe(no_mangle)]
        extern "C-unwind" fn $name(address: usize) -> std::ffi::c_int {
            use $crate::runtime::release::{release, release_rest};

            #[inline(never)]
            extern "C-unwind" fn rest(address: usize) -> std::ffi::c_int {
                // SAFETY: the program passes a lock of this type.
                release_rest(unsafe { $crate::sys::lock::Lock::new(address, $mode) })
            }

            // SAFETY: as above.
            $($status)?(release(unsafe { $crate::sys::lock::Lock::new(address, $mode) }, || rest(address)))
        }
    };
}

#[cfg(target_os = "android")]
mod android;
mod c11;
mod condition;
mod loader;
mod mutex;
mod rwlock;
mod spin;
mod thread;
mod traced;

use crate::runtime::acquire::{Call, acquire_rest};
use crate::sys::lock::{Deadline, Lock, Mode};
use std::ffi::c_int;

fn acquire_by(
    address: usize,
    mode: Mode,
    clock: Option<c_int>,
    time: *const libc::timespec,
    site: usize,
) -> c_int {
    // SAFETY: the program passes a lock of this type, and a time that lasts for the call.
    let (lock, deadline) = unsafe { (Lock::new(address, mode), Deadline::new(clock, time)) };
    acquire_rest(lock, site, Call::Timed(&deadline))
}
