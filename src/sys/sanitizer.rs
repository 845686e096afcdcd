//! Keeps the library's own memory out of ThreadSanitizer's sight.
//!
//! The sanitizer intercepts `memcpy`, `read` and the like for every caller, and sees none of the atomic operations
//! that order the library's accesses. It would report those as races of the program. So the library's imports of
//! such functions are pointed straight at libc. The program's own calls still go through every interceptor.

use super::module::LoadedModule;
use super::{alt_stack, imports, libc_identity, real};
use std::ffi::CStr;

/// The functions that the library imports, that touch its memory or a descriptor, and that are intercepted.
const INTERCEPTED: &[&CStr] = &[
    c"memcpy",
    c"memmove",
    c"memset",
    c"memcmp",
    c"bcmp",
    c"strlen",
    c"mmap",
    c"mmap64",
    c"munmap",
    c"open64",
    c"close",
    c"read",
    c"write",
    c"pread64",
    c"pwrite64",
    c"poll",
    c"readlink",
    c"stat64",
    c"lstat64",
    c"fstat64",
    c"__xstat64",
    c"__lxstat64",
    c"__fxstat64",
    c"unlink",
    c"socket",
    c"connect",
    c"sendto",
    c"recv",
    c"getsockopt",
    c"getcwd",
    c"clock_gettime",
    c"prctl",
    c"pthread_sigmask",
    c"sigfillset",
    c"sem_getvalue",
    c"__xpg_strerror_r",
];

/// This takes the loader's lock, if the sanitizer is there.
pub fn bypass_interceptors() {
    if !libc_identity::has_thread_sanitizer() {
        return;
    }
    let Some(open) = real::DLOPEN.optional() else { return };
    // Before glibc 2.34 some of the functions are in libpthread. A look-up there also searches libc.
    let name = if libc_identity::minor_version() < 34 { c"libpthread.so.0" } else { c"libc.so.6" };
    // SAFETY: the name is terminated, and nothing is loaded.
    let libc = unsafe { open(name.as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD) };
    alt_stack::run(|| {
        let ours = LoadedModule::containing(bypass_interceptors as *const () as usize)
            .filter(|_| !libc.is_null())?;
        // SAFETY: the handle is open, and the name is terminated.
        let in_libc =
            |name: &CStr| Some(unsafe { libc::dlsym(libc, name.as_ptr()) }).filter(|at| !at.is_null());
        for name in INTERCEPTED {
            for import in imports::find_in_any(&ours, name) {
                in_libc(name).inspect(|&function| import.redirect(function as usize));
            }
        }
        // SAFETY: it is the same function, without the interceptor.
        in_libc(c"pthread_getcpuclockid").inspect(|&function| unsafe { real::CPU_CLOCK.replace(function) });
        Some(())
    });
}
