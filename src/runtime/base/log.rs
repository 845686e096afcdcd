//! Where the library's messages go: to standard error, the system's log, a file, or the `dimmunix` command.
//!
//! No descriptor is kept open, since the program may close or reuse it. Nothing here takes a lock of libc's.
//! Callers have signals blocked.

use super::settings::{self, Sink};
use crate::format::incident::{Incident, TEXT_MAGIC};
use crate::format::text;
use crate::sys::{input, os, time, trust};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::net::Shutdown;
#[cfg(target_os = "android")]
use std::os::android::net::SocketAddrExt;
use std::os::fd::AsRawFd;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const SYSTEM_LOG: &str = if cfg!(target_os = "android") { "/dev/socket/logdw" } else { "/dev/log" };

pub fn warn(message: &str) {
    write(&format!("dimmunix: warning: {message}\n"));
}

pub fn write(lines: &str) {
    let failure = match settings::get().map(|settings| &settings.log) {
        Some(Sink::File(path)) => to_file(path, lines).err().map(|error| (path.as_path(), error)),
        Some(Sink::System) => match to_system(lines) {
            // It is the default there, and a bare Bionic has no logd.
            Err(_) if cfg!(target_os = "android") => return to_stderr(lines),
            result => result.err().map(|error| (Path::new(SYSTEM_LOG), error)),
        },
        Some(Sink::Stderr) | None => return to_stderr(lines),
    };
    if let Some((path, error)) = failure {
        let (path, error) = (text::printable_path(path), os::describe(&error));
        to_stderr(&format!("dimmunix: warning: cannot write to DIMMUNIX_LOG ({path}): {error}\n{lines}"));
    }
}

/// The file that descriptor 2 was at start-up, or 0 if it was closed.
static STANDARD_ERROR: AtomicU64 = AtomicU64::new(0);

/// To be called once, at start-up.
pub fn note_standard_error() {
    STANDARD_ERROR.store(input::identity(libc::STDERR_FILENO).unwrap_or(0), Relaxed);
}

/// A program that closes descriptor 2 gets that number for the next file that it opens, which may be its data.
/// A terminal and a file that is open for appending are taken to be its log.
fn is_stderr_a_log() -> bool {
    settings::get().is_none()
        || input::identity(libc::STDERR_FILENO) == Some(STANDARD_ERROR.load(Relaxed))
        || input::descriptor(libc::STDERR_FILENO).is_terminal()
        || os::is_appending(libc::STDERR_FILENO)
}

fn to_stderr(lines: &str) {
    if !os::is_secure_execution() {
        let _ = if is_stderr_a_log() {
            os::write_all(libc::STDERR_FILENO, lines.as_bytes())
        } else {
            to_system(lines)
        };
    }
}

pub fn to_file(path: &Path, lines: &str) -> io::Result<()> {
    if trust::foreign_link(path).is_some() {
        return Err(io::Error::other("it leads through another user's link"));
    }
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)?;
    os::write_all(file.as_raw_fd(), lines.as_bytes())
}

/// One datagram for logd: the main buffer, thread, time, priority, tag and text.
fn logcat_message(line: &str) -> Vec<u8> {
    const ERROR: u8 = 6;
    const LONGEST: usize = 4000;
    let (now, thread) = (time::since_epoch(), (os::thread_id() as u16).to_le_bytes());
    let time = [now.as_secs() as u32, now.subsec_nanos()].map(u32::to_le_bytes);
    [
        &[0],
        &thread[..],
        time.as_flattened(),
        &[ERROR],
        b"dimmunix\0",
        &line.as_bytes()[..line.len().min(LONGEST)],
        &[0],
    ]
    .concat()
}

/// libc's `syslog` and Android's liblog allocate and lock.
fn to_system(lines: &str) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(Duration::from_secs(1)))?;
    lines.lines().try_for_each(|line| {
        let (priority, line) =
            (libc::LOG_USER | libc::LOG_ERR, line.strip_prefix("dimmunix: ").unwrap_or(line));
        let message = match cfg!(target_os = "android") {
            true => logcat_message(line),
            false => format!("<{priority}>dimmunix[{}]: {line}", std::process::id()).into(),
        };
        socket.send_to(&message, SYSTEM_LOG).map(drop)
    })
}

/// Sends a report to `dimmunix run`, which adds source lines. False if the library has to write it too, or instead.
pub fn send_to_command(incident: &Incident) -> bool {
    ask_command(incident).is_some()
        && settings::get().is_some_and(|settings| matches!(settings.log, Sink::Stderr))
}

/// Writes lines that name symbols. If there is a command, it prints them, because it can demangle.
pub fn write_with_symbols(lines: &str) {
    let settings = settings::get().filter(|settings| matches!(settings.log, Sink::Stderr));
    let launcher = settings.and_then(|settings| settings.launcher.as_ref());
    if launcher.is_none_or(|name| send(name.as_encoded_bytes(), &format!("{TEXT_MAGIC}{lines}")).is_err()) {
        write(lines);
    }
}

/// Sends a report and returns the command's answer, if there is a command.
pub fn ask_command(incident: &Incident) -> Option<bool> {
    send(settings::get()?.launcher.as_ref()?.as_encoded_bytes(), &incident.encode()).ok()
}

fn send(name: &[u8], message: &str) -> io::Result<bool> {
    let mut socket = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
    // Anybody can take the name once the command has ended.
    if !os::peer_is_trusted(&socket) {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    os::write_all(socket.as_raw_fd(), message.as_bytes())?;
    socket.shutdown(Shutdown::Write)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let mut answer = [0];
    socket.read_exact(&mut answer).map(|()| answer == [1])
}
