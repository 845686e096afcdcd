//! Starting a program with the signal state that the command itself was given.

use nix::sys::signal::SigSet;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static PIPE_WAS_IGNORED: AtomicBool = AtomicBool::new(false);
static CHILD_WAS_IGNORED: AtomicBool = AtomicBool::new(false);

ctor::declarative::ctor! {
    /// Rust ignores SIGPIPE before `main`. With SIGCHLD ignored the program's status would be lost.
    #[ctor(unsafe)]
    fn note_ignored_signals() {
        for (signal, ignored) in [(libc::SIGPIPE, &PIPE_WAS_IGNORED), (libc::SIGCHLD, &CHILD_WAS_IGNORED)] {
            // SAFETY: installs no handler.
            ignored.store(unsafe { libc::signal(signal, libc::SIG_DFL) } == libc::SIG_IGN, Relaxed);
        }
    }
}

/// The program gets `mask`, and is killed if the command is: that signal cannot be passed on.
pub fn prepare(command: &mut Command, mask: SigSet) {
    let in_child = move || {
        for (signal, ignored) in [(libc::SIGPIPE, &PIPE_WAS_IGNORED), (libc::SIGCHLD, &CHILD_WAS_IGNORED)] {
            if ignored.load(Relaxed) {
                // SAFETY: installs no handler.
                unsafe { libc::signal(signal, libc::SIG_IGN) };
            }
        }
        // SAFETY: sets an attribute of this process.
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
        Ok(mask.thread_set_mask()?)
    };
    // SAFETY: the closure makes only async-signal-safe calls.
    unsafe { command.pre_exec(in_child) };
}

pub fn send_signal(process: u32, signal: u32) {
    // SAFETY: only sends a signal.
    unsafe { libc::kill(process as libc::pid_t, signal as libc::c_int) };
}
