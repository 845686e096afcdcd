//! Records and replays a program's standard input.
//!
//! libc's own reads pass through no hook. So standard input is replaced by a file, or by a pipe that a relay
//! process fills. Callers must have signals blocked.

use super::hash::mix;
use super::{futex, mapped};
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::Duration;

/// The capacity of the pipe. The relay writes a piece only when the pipe is empty, so no read gets parts of
/// two pieces.
pub const PIECE: usize = 4096;

/// What standard input is connected to.
pub enum Source {
    File { offset: u64, end: u64 },
    Stream,
    Other,
}

pub fn descriptor(number: RawFd) -> ManuallyDrop<File> {
    // SAFETY: it is never closed through this, and calls on one that is not open only fail.
    ManuallyDrop::new(unsafe { File::from_raw_fd(number) })
}

/// A hash of the device and inode behind a descriptor.
pub fn identity(number: RawFd) -> Option<u64> {
    descriptor(number).metadata().ok().map(|file| mix(file.dev(), file.ino()))
}

pub fn source() -> Source {
    const NULL_DEVICE: u64 = 0x103;
    let Ok(file) = descriptor(0).metadata() else { return Source::Other };
    match file.file_type() {
        kind if kind.is_file() => match io::Seek::stream_position(&mut &*descriptor(0)) {
            Ok(offset) => Source::File { offset, end: file.len() },
            Err(_) => Source::Other,
        },
        kind if kind.is_char_device() && file.rdev() == NULL_DEVICE => Source::File { offset: 0, end: 0 },
        // A server may answer on the socket that it reads from.
        kind if kind.is_socket() && identity(0) != identity(1) => Source::Stream,
        kind if kind.is_fifo() || descriptor(0).is_terminal() => Source::Stream,
        _ => Source::Other,
    }
}

fn checked(result: libc::c_long) -> io::Result<RawFd> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as RawFd) }
}

fn copy_descriptor(from: RawFd, to: RawFd) -> io::Result<()> {
    // SAFETY: only changes the table of descriptors.
    checked(unsafe { libc::syscall(libc::SYS_dup3, from, to, 0) }).map(drop)
}

/// Makes standard input a file with this content.
pub fn replace_with_file(pieces: &[&[u8]]) -> io::Result<()> {
    // SAFETY: the name is terminated, and the new descriptor is ours.
    let file =
        unsafe { File::from_raw_fd(checked(libc::syscall(libc::SYS_memfd_create, c"input".as_ptr(), 0))?) };
    pieces.iter().try_fold(0, |at, piece| mapped::write_at(&file, piece, at).map(|()| at + piece.len()))?;
    if file.as_raw_fd() == 0 {
        std::mem::forget(file);
        return Ok(());
    }
    copy_descriptor(file.as_raw_fd(), 0)
}

/// Makes standard input a pipe, and runs `body` in a process that is no child of this one. There the old
/// input and the pipe are the only descriptors. No fork handler runs.
pub fn replace_with_pipe(body: &dyn Fn()) -> io::Result<()> {
    const CLOSE_RANGE: libc::c_long = 436;
    let mut ends = [0; 2];
    // SAFETY: plain system calls. The new processes leave by `_exit`, and call neither malloc nor stdio.
    unsafe {
        let fork = || libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0);
        // Keeps the pipe's ends off the standard descriptors, should any of those be closed.
        let fillers = [(); 3].map(|()| File::open("/"));
        checked(libc::syscall(libc::SYS_pipe2, ends.as_mut_ptr(), 0))?;
        drop(fillers);
        let _ends = ends.map(|end| File::from_raw_fd(end));
        libc::fcntl(ends[1], libc::F_SETPIPE_SZ, PIECE as libc::c_int);
        let middle = checked(fork())?;
        if middle == 0 {
            let relay = fork();
            if relay == 0 && copy_descriptor(ends[1], 1).is_ok() {
                if libc::syscall(CLOSE_RANGE, 2, u32::MAX, 0) != 0 {
                    (2..4096).for_each(|number| _ = libc::close(number));
                }
                libc::prctl(libc::PR_SET_NAME, c"dimmunix-input".as_ptr());
                super::fault::catch(body);
            }
            libc::_exit((relay < 0).into());
        }
        let mut status = 0;
        libc::syscall(libc::SYS_wait4, middle, &raw mut status, 0, 0);
        if status != 0 {
            return Err(io::Error::other("no process can be started"));
        }
        copy_descriptor(ends[0], 0)
    }
}

/// In the relay process: waits for events on the old input or the pipe. Returns false once nobody reads the
/// pipe.
fn wait(on_input: i16, on_pipe: i16) -> bool {
    let input = if on_input == 0 { -1 } else { 0 };
    let mut both =
        [(input, on_input), (1, on_pipe)].map(|(fd, events)| libc::pollfd { fd, events, revents: 0 });
    // SAFETY: two valid entries.
    while unsafe { libc::poll(both.as_mut_ptr(), 2, -1) } < 0 {}
    both[1].revents & !libc::POLLOUT == 0
}

/// In the relay process: copies the old input to the pipe. `on_piece` sees each piece first, and an empty
/// piece at the end.
pub fn relay(on_piece: &dyn Fn(&[u8])) {
    let mut piece = [0; PIECE];
    while wait(0, libc::POLLOUT) && wait(libc::POLLIN, 0) {
        match descriptor(0).read(&mut piece) {
            // A job in the background cannot read its terminal.
            Err(error) if [Some(libc::EAGAIN), Some(libc::EIO)].contains(&error.raw_os_error()) => {
                futex::sleep(Duration::from_millis(100));
            }
            Ok(0) | Err(_) => return on_piece(&[]),
            Ok(length) => {
                on_piece(&piece[..length]);
                let _ = descriptor(1).write_all(&piece[..length]);
            }
        }
    }
}

/// In the relay process: writes recorded pieces to the pipe. An empty piece ends the input. Without one the
/// pipe stays open.
pub fn feed(pieces: &[&[u8]]) {
    for piece in pieces {
        if piece.is_empty() || !wait(0, libc::POLLOUT) || descriptor(1).write_all(piece).is_err() {
            return;
        }
    }
    wait(0, 0);
}
