//! Operations on files and descriptors whose versions in std or libc would call malloc, or could block for ever.

use super::thread::discard_pending;
use std::ffi::{CStr, OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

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

/// The working directory, or an empty path if it cannot be found. libc's `getcwd` may call malloc.
pub fn current_directory() -> PathBuf {
    let mut buffer = vec![0u8; libc::PATH_MAX as usize];
    // SAFETY: the kernel writes within the buffer.
    unsafe { libc::syscall(libc::SYS_getcwd, buffer.as_mut_ptr(), buffer.len()) };
    OsStr::from_bytes(CStr::from_bytes_until_nul(&buffer).unwrap_or_default().to_bytes()).into()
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
