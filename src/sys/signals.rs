//! Whether a signal handler could still run, in a process whose threads are all blocked.

use super::procfs;
use std::mem::zeroed;

/// A set of signals. Bit 0 is signal 1, as in /proc.
#[derive(Clone, Copy, Default)]
pub struct Signals(pub u64);

/// A thread causes these itself, so none comes while all are blocked.
const SYNCHRONOUS: [i32; 10] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGABRT,
    libc::SIGSTKFLT,
    libc::SIGPIPE,
    libc::SIGXFSZ,
];
const FIRST_REAL_TIME: i32 = 32;
const LAST: i32 = 64;

impl Signals {
    pub fn has(self, signal: i32) -> bool {
        self.0 >> (signal - 1) & 1 != 0
    }

    /// Those that the calling thread blocks.
    pub fn blocked() -> Self {
        let mut mask = 0u64;
        // SAFETY: the kernel fills 8 bytes. Bionic's own set is too short for them on 32-bit processors.
        unsafe { libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_BLOCK, 0usize, &raw mut mask, 8usize) };
        Self(mask)
    }
}

fn is_caught(signal: i32) -> bool {
    // SAFETY: the structure is plain data, and the call only fills it.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction)
    }
}

fn is_timer_set(timer: i32) -> bool {
    // SAFETY: as above.
    let left = unsafe {
        let mut value: libc::itimerval = zeroed();
        libc::syscall(libc::SYS_getitimer, timer, &raw mut value);
        value.it_value
    };
    left.tv_sec != 0 || left.tv_usec != 0
}

fn has_children() -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: as above. With these flags no child is reaped.
    unsafe {
        let mut child: libc::siginfo_t = zeroed();
        libc::syscall(libc::SYS_waitid, libc::P_ALL, 0, &raw mut child, flags, 0usize) == 0
    }
}

fn is_timed(signal: i32) -> bool {
    let interval_timers = [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF];
    (0..).zip(interval_timers).any(|(timer, sent)| sent == signal && is_timer_set(timer))
        || procfs::has_timer_for(signal)
}

/// The signals that run a handler of the program's, where `blocked` are those that all its threads block.
fn handled(blocked: Signals) -> impl Iterator<Item = i32> {
    // libc keeps the first real-time signals for itself.
    let asynchronous = (1..FIRST_REAL_TIME).filter(|signal| !SYNCHRONOUS.contains(signal));
    asynchronous
        .chain(libc::SIGRTMIN()..=LAST)
        .filter(move |&signal| !blocked.has(signal) && is_caught(signal))
}

/// Whether a timer is going to run a handler.
pub fn is_handler_due(blocked: Signals) -> bool {
    handled(blocked).any(is_timed)
}

/// Whether a handler could run at any time. Other processes are assumed not to send the signals of
/// timers and children.
pub fn could_handler_run(blocked: Signals) -> bool {
    handled(blocked).any(|signal| match signal {
        libc::SIGALRM | libc::SIGVTALRM | libc::SIGPROF | libc::SIGCHLD => is_timed(signal) || has_children(),
        _ => true,
    })
}
