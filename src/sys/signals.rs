//! Signal masks and handlers: which handler a thread is in, and whether one could still run in a blocked process.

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
        Self(0).change_mask(libc::SIG_BLOCK)
    }

    /// Those that have been sent to the calling thread or its process, and that it blocks.
    fn pending() -> Self {
        let mut pending = 0u64;
        // SAFETY: the kernel fills 8 bytes.
        unsafe { libc::syscall(libc::SYS_rt_sigpending, &raw mut pending, 8usize) };
        Self(pending)
    }

    /// Returns the earlier mask.
    fn change_mask(self, how: i32) -> Self {
        let mut mask = 0u64;
        // SAFETY: the kernel reads and fills 8 bytes. Bionic's own set is too short for them on 32-bit processors.
        unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &raw const self.0, &raw mut mask, 8usize) };
        Self(mask)
    }

    /// Blocks them in the calling thread. Returns those that it had not blocked before.
    pub fn block(self) -> Self {
        Self(self.0 & !self.change_mask(libc::SIG_BLOCK).0)
    }

    pub fn unblock(self) {
        if self.0 != 0 {
            self.change_mask(libc::SIG_UNBLOCK);
        }
    }

    /// Those that a program may block: no thread causes them itself, and libc does not need them.
    pub fn asynchronous() -> Self {
        let standard = (1..FIRST_REAL_TIME).filter(|signal| !SYNCHRONOUS.contains(signal));
        standard.chain(libc::SIGRTMIN()..=LAST).collect()
    }
}

impl FromIterator<i32> for Signals {
    fn from_iter<T: IntoIterator<Item = i32>>(signals: T) -> Self {
        Self(signals.into_iter().fold(0, |bits, signal| bits | 1 << (signal - 1)))
    }
}

/// The signal's action, if that is to run a handler.
fn caught(signal: i32) -> Option<libc::sigaction> {
    // SAFETY: the structure is plain data, and the call only fills it.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        let is_known = libc::sigaction(signal, std::ptr::null(), &mut action) == 0;
        (is_known && ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction)).then_some(action)
    }
}

/// The signals whose handler a thread may be running. `mask` is what it blocks, and `is_outermost` says whether a
/// handler is the function that the signal has called.
pub fn in_progress(mask: Signals, is_outermost: impl Fn(usize) -> bool) -> Signals {
    let by_function = |&signal: &i32| caught(signal).is_some_and(|action| is_outermost(action.sa_sigaction));
    // A handler may have ended in a tail call. Its signal is blocked, unless the program has asked otherwise.
    let guesses: [Signals; 3] = [
        handled(Signals(0)).filter(by_function).collect(),
        handled(Signals(!mask.0)).collect(),
        handled(Signals(0)).collect(),
    ];
    guesses.into_iter().find(|guess| guess.0 != 0).unwrap_or_default()
}

/// Whether every handler has asked for interrupted calls to be restarted.
pub fn do_all_handlers_restart() -> bool {
    handled(Signals(0)).filter_map(caught).all(|action| action.sa_flags & libc::SA_RESTART != 0)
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
        // The timer may have expired since the caller blocked its signal.
        || Signals::pending().has(signal)
}

/// The signals that run a handler of the program's, where `blocked` are those that all its threads block.
fn handled(blocked: Signals) -> impl Iterator<Item = i32> {
    let deliverable = Signals(Signals::asynchronous().0 & !blocked.0);
    (1..=LAST).filter(move |&signal| deliverable.has(signal) && caught(signal).is_some())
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
