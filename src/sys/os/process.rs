//! The process as a whole: its user, its executable, and its handlers for exit and fork.

use super::files::without_deleted_mark;
use std::ffi::{CStr, OsStr};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

pub fn user_id() -> u32 {
    // SAFETY: takes no argument.
    unsafe { libc::geteuid() }
}

pub fn real_user_id() -> u32 {
    // SAFETY: takes no argument.
    unsafe { libc::getuid() }
}

/// Whether the process runs with more privilege than whoever started it.
pub fn is_secure_execution() -> bool {
    // SAFETY: reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// Whether the other end of a socket runs as this user or as root.
pub fn peer_is_trusted(socket: &UnixStream) -> bool {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: 0 };
    let mut size = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut size,
        )
    };
    peer.uid == user_id() || peer.uid == 0
}

/// Whether the caller runs near the top of the stack that the kernel gave the process, and that may grow large.
pub fn has_room_on_first_stack() -> bool {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: reads the auxiliary vector. The kernel puts the random bytes on that stack.
    let top = unsafe { libc::getauxval(libc::AT_RANDOM) } as usize;
    top.wrapping_sub(&raw const limit as usize) < 32 << 10
        // SAFETY: `limit` is writable.
        && unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) } == 0
        && limit.rlim_cur >= 512 << 10
}

/// An address inside the executable.
pub fn entry_point() -> usize {
    // SAFETY: reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_ENTRY) as usize }
}

pub fn executable() -> PathBuf {
    std::fs::read_link("/proc/self/exe").map(without_deleted_mark).unwrap_or_else(|_| started_as())
}

/// The path that was given to `exec`. It may be that of a link or a script.
pub fn started_as() -> PathBuf {
    // SAFETY: the kernel's entry is a terminated string on the first stack, or missing.
    let name = unsafe {
        (libc::getauxval(libc::AT_EXECFN) as *const libc::c_char).as_ref().map(|p| CStr::from_ptr(p))
    };
    OsStr::from_bytes(name.unwrap_or_default().to_bytes()).into()
}

type Handler = extern "C" fn();

/// `atexit` and `pthread_atfork` come with the NDK's start files, which a build may not have.
pub fn at_exit(handler: Handler) {
    unsafe extern "C" {
        fn __cxa_atexit(handler: Handler, argument: usize, module: usize) -> i32;
    }
    // SAFETY: the library is never unloaded.
    unsafe { __cxa_atexit(handler, 0, 0) };
}

pub fn at_fork(prepare: Handler, in_parent: Handler, in_child: Handler) {
    unsafe extern "C" {
        #[cfg_attr(target_env = "musl", link_name = "pthread_atfork")]
        fn __register_atfork(prepare: Handler, in_parent: Handler, in_child: Handler, module: usize) -> i32;
    }
    // SAFETY: as above. musl's function ignores the last argument.
    unsafe { __register_atfork(prepare, in_parent, in_child, 0) };
}

/// Ends the process without running its exit handlers, which could need the deadlocked locks.
pub fn exit_now(status: i32) -> ! {
    // SAFETY: does not return.
    unsafe { libc::_exit(status) }
}
