//! Small wrappers around system calls.

use super::errno;
use super::{clib, time};
use std::ffi::{CStr, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Describes an error without `strerror`, which may load translations and allocate.
pub fn describe(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::ENOENT) => "no such file or directory".into(),
        Some(libc::ENOSPC) => "no space left on device".into(),
        Some(libc::EMFILE | libc::ENFILE) => "too many open files".into(),
        Some(libc::EIO) => "input/output error".into(),
        Some(code) => format!("{}, errno {code}", error.kind()),
        None => error.to_string(),
    }
}

/// The address of new zeroed memory.
pub fn map_memory(size: usize) -> Option<usize> {
    map_anonymous(size, libc::MAP_PRIVATE)
}

/// The same, but this process shares it with all that it forks.
pub fn map_shared_memory(size: usize) -> Option<usize> {
    map_anonymous(size, libc::MAP_SHARED)
}

/// # Safety
/// Nothing uses the memory again.
pub unsafe fn unmap(address: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::munmap(address as *mut _, size) };
}

pub fn could_map(size: usize) -> bool {
    // SAFETY: the memory is new.
    map_memory(size).map(|address| unsafe { unmap(address, size) }).is_some()
}

fn map_anonymous(size: usize, sharing: i32) -> Option<usize> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, sharing | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping at an address of the kernel's choice.
    let address = errno::preserve(|| unsafe { libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0) });
    (address != libc::MAP_FAILED).then_some(address as usize)
}

/// The calling thread's kernel id as libc knows it, which takes no system call.
pub fn thread_id() -> i32 {
    clib::cached_thread_id().unwrap_or_else(kernel_thread_id)
}

/// Differs from [`thread_id`] in a child that libc does not know of, as after `vfork` or a raw `clone`.
pub fn kernel_thread_id() -> i32 {
    // SAFETY: takes no argument.
    unsafe { libc::syscall(libc::SYS_gettid) as i32 }
}

/// The calling thread's `pthread_t`.
pub fn thread_handle() -> usize {
    // SAFETY: takes no argument.
    unsafe { libc::pthread_self() as usize }
}

/// Empty if it cannot be found. libc's `getcwd` may call malloc.
pub fn current_directory() -> PathBuf {
    let mut buffer = vec![0u8; libc::PATH_MAX as usize];
    // SAFETY: the kernel writes within the buffer.
    unsafe { libc::syscall(libc::SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) };
    OsStr::from_bytes(CStr::from_bytes_until_nul(&buffer).unwrap_or_default().to_bytes()).into()
}

/// The calling thread's name, padded with zeros.
pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name
}

pub fn user_id() -> u32 {
    // SAFETY: takes no argument.
    unsafe { libc::geteuid() }
}

/// Whether the process runs with more privilege than whoever started it.
pub fn is_secure_execution() -> bool {
    // SAFETY: reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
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

/// Takes the library out of `LD_PRELOAD`. That is done in place, since `setenv` allocates.
pub fn stop_preloading() {
    // SAFETY: the value is a terminated, writable string, and the new one is no longer.
    unsafe {
        let Some(value) = Some(libc::getenv(c"LD_PRELOAD".as_ptr())).filter(|value| !value.is_null()) else {
            return;
        };
        let paths = CStr::from_ptr(value).to_bytes().split(|byte| b" :".contains(byte));
        let others: Vec<_> =
            paths.filter(|path| !path.is_empty() && !path.ends_with(b"libdimmunix.so")).collect();
        let rest = [others.join(&b':'), vec![0]].concat();
        value.cast::<u8>().copy_from(rest.as_ptr(), rest.len());
    }
}

/// Puts `entry`, a name and a value, in the place of a variable that is set. `setenv` would allocate.
pub fn replace_variable(name: &str, entry: &[u8]) {
    unsafe extern "C" {
        static environ: *mut *const libc::c_char;
    }
    let is_it = |old: &[u8]| old.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="));
    // SAFETY: the array is writable and ends with a null, and the new string stays.
    unsafe {
        let slots = (0..).map(|index| environ.add(index)).take_while(|slot| !slot.read().is_null());
        for slot in slots.filter(|slot| is_it(CStr::from_ptr(slot.read()).to_bytes())) {
            slot.write([entry, b"\0"].concat().leak().as_ptr().cast());
        }
    }
}

pub fn signal_this_thread(signal: i32) {
    // SAFETY: only sends a signal.
    unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), thread_id(), signal) };
}

pub fn real_user_id() -> u32 {
    // SAFETY: takes no argument.
    unsafe { libc::getuid() }
}

/// The kernel marks the path of a file that was replaced or removed.
pub fn without_deleted_mark(path: PathBuf) -> PathBuf {
    match path.as_os_str().as_bytes().strip_suffix(b" (deleted)") {
        Some(plain) => OsStr::from_bytes(plain).into(),
        None => path,
    }
}

/// The names in a directory. `std::fs::read_dir` would call malloc.
pub fn list_directory(path: &Path) -> io::Result<Vec<OsString>> {
    const LENGTH_AT: usize = 16;
    const NAME_AT: usize = 19;
    let directory = File::open(path)?;
    let (mut names, mut buffer) = (Vec::new(), vec![0u8; 4096]);
    loop {
        // SAFETY: the kernel writes within the buffer.
        let filled = unsafe {
            libc::syscall(libc::SYS_getdents64, directory.as_raw_fd(), buffer.as_mut_ptr(), buffer.len())
        };
        let mut entries = match usize::try_from(filled) {
            Ok(0) => return Ok(names),
            Ok(filled) => &buffer[..filled],
            Err(_) => return Err(io::Error::last_os_error()),
        };
        while !entries.is_empty() {
            let length = u16::from_ne_bytes([entries[LENGTH_AT], entries[LENGTH_AT + 1]]).into();
            let name = CStr::from_bytes_until_nul(&entries[NAME_AT..length]).unwrap_or_default().to_bytes();
            if name != b"." && name != b".." {
                names.push(OsStr::from_bytes(name).into());
            }
            entries = &entries[length..];
        }
    }
}

/// Writes all of `bytes`, or gives up when the reader takes none for a second.
///
/// A failed write can raise SIGPIPE or SIGXFSZ, which would end the program. The caller has them
/// blocked (the command ignores SIGPIPE), and they are taken back here.
pub fn write_all(descriptor: RawFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        let mut ready = libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 };
        // SAFETY: one valid entry.
        if unsafe { libc::poll(&mut ready, 1, 1000) } == 0 {
            return Err(ErrorKind::TimedOut.into());
        }
        // SAFETY: reads within `bytes`. A pipe that is ready takes PIPE_BUF bytes without blocking.
        let written =
            unsafe { libc::write(descriptor, bytes.as_ptr().cast(), bytes.len().min(libc::PIPE_BUF)) };
        if let Ok(written) = usize::try_from(written) {
            bytes = &bytes[written..];
            continue;
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::EINTR | libc::EAGAIN) => continue,
            Some(libc::EPIPE) => discard_pending(libc::SIGPIPE),
            Some(libc::EFBIG) => discard_pending(libc::SIGXFSZ),
            _ => {}
        }
        return Err(error);
    }
    Ok(())
}

pub fn is_appending(descriptor: RawFd) -> bool {
    // SAFETY: only asks.
    let flags = unsafe { libc::fcntl(descriptor, libc::F_GETFL) };
    flags >= 0 && flags & libc::O_APPEND != 0
}

pub fn discard_pending(signal: i32) {
    let set = [1u64 << (signal - 1)];
    // SAFETY: the kernel only reads the set and the time.
    unsafe {
        let (none, size) = (time::to_timespec(Duration::ZERO), 8usize);
        libc::syscall(libc::SYS_rt_sigtimedwait, set.as_ptr(), 0usize, &raw const none, size);
    }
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
