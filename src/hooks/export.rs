//! The macros that export the hooks which several files have alike.

use crate::runtime::entry;
use crate::sys::lock::{Call, Deadline, Lock, Mode};
use std::ffi::c_int;

/// Exports a function that older libcs lack, and that programs therefore look for or define themselves.
///
/// With glibc it has only the given versions, and none of them is the default. So just the callers that were
/// linked against glibc's own function reach it. `dlsym`, weak references and calls of another library's function
/// of that name pass it over. `$ours` is a second name, which the assembler needs.
#[cfg(not(all(target_env = "musl", target_arch = "x86_64")))]
macro_rules! export_recent {
    ($name:ident, $ours:ident, $count:tt, $body:path, $since:literal) => {
        #[cfg(not(target_env = "gnu"))]
        export_with_site!($name, $count, $body);
        #[cfg(target_env = "gnu")]
        export_with_site!($ours, $count, $body);
        #[cfg(target_env = "gnu")]
        std::arch::global_asm!(
            concat!(".symver ", stringify!($ours), ", ", stringify!($name), "@GLIBC_", $since),
            // glibc 2.34 moved libpthread into libc, and gave every function a new version.
            concat!(".symver ", stringify!($ours), ", ", stringify!($name), "@GLIBC_2.34"),
        );
    };
}

/// Exports a lock's blocking or try call.
macro_rules! acquire_hook {
    ($name:ident, $mode:expr, $call:expr) => {
        const _: () = {
            use std::ffi::c_int;
            use $crate::runtime::entry::{fast_path, lock::acquire_rest};
            use $crate::sys::lock::Lock;

            #[inline(always)]
            fn lock(address: usize) -> Lock {
                // SAFETY: the program passes a lock of this type.
                unsafe { Lock::new(address, $mode) }
            }

            #[inline(never)]
            extern "C-unwind" fn rest(address: usize, site: usize) -> c_int {
                acquire_rest(lock(address), site, $call)
            }

            #[inline(never)]
            extern "C-unwind" fn unusual(
                address: usize,
                site: usize,
                position: fast_path::InlinePosition,
                me: fast_path::Caller,
            ) -> c_int {
                let rest = || rest(address, site);
                fast_path::acquire_unusual(me, lock(address), site, position, !$call.is_blocking(), rest)
            }

            // The name of the section puts it right behind the export; see layout.ld.
            #[unsafe(link_section = concat!(".text.", stringify!($name), ".body"))]
            extern "C-unwind" fn body(address: usize, site: usize) -> c_int {
                let unusual = |me, position| unusual(address, site, position, me);
                fast_path::acquire(lock(address), site, unusual, || rest(address, site))
            }

            export_with_site!($name, 1, body);
        };
    };
}

/// Exports a lock's timed call, and the call that also takes a clock.
macro_rules! timed_hooks {
    ($timed:ident, $clocked:ident, $ours:ident, $mode:expr) => {
        mod $timed {
            use super::*;
            use std::ffi::c_int;

            extern "C-unwind" fn timed(address: usize, time: *const libc::timespec, site: usize) -> c_int {
                $crate::hooks::export::acquire_timed(address, $mode, None, time, site)
            }

            #[cfg(not(target_env = "musl"))]
            extern "C-unwind" fn clocked(
                address: usize,
                clock: c_int,
                time: *const libc::timespec,
                site: usize,
            ) -> c_int {
                $crate::hooks::export::acquire_timed(address, $mode, Some(clock), time, site)
            }

            export_with_site!($timed, 2, timed);
            #[cfg(not(target_env = "musl"))]
            export_recent!($clocked, $ours, 3, clocked, "2.30");
        }
    };
}

macro_rules! release_hook {
    ($name:ident, $mode:expr) => {
        #[unsafe(no_mangle)]
        extern "C-unwind" fn $name(address: usize) -> std::ffi::c_int {
            use std::ffi::c_int;
            use $crate::runtime::entry::{fast_path, lock::release_rest};
            use $crate::sys::lock::Lock;

            #[inline(always)]
            fn lock(address: usize) -> Lock {
                // SAFETY: the program passes a lock of this type.
                unsafe { Lock::new(address, $mode) }
            }

            #[inline(never)]
            extern "C-unwind" fn rest(address: usize) -> c_int {
                release_rest(lock(address))
            }

            #[inline(never)]
            extern "C-unwind" fn unusual(address: usize, me: fast_path::Caller) -> c_int {
                fast_path::release_unusual(me, lock(address))
            }

            fast_path::release(lock(address), |me| unusual(address, me), || rest(address))
        }
    };
}

/// The body of a timed lock call. `clock` is `None` for the calls that take none.
pub fn acquire_timed(
    address: usize,
    mode: Mode,
    clock: Option<c_int>,
    time: *const libc::timespec,
    site: usize,
) -> c_int {
    // SAFETY: the program passes a lock of this type, and a time that lasts for the call.
    let (lock, deadline) = unsafe { (Lock::new(address, mode), Deadline::new(clock, time)) };
    entry::lock::acquire_rest(lock, site, Call::Timed(&deadline))
}
