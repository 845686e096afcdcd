//! Runs a program to its end: forwards signals to it, receives its reports, has it watched, enforces the time
//! limit, and restarts it.
//!
//! All of this happens on one thread, which polls a socket and a signalfd. Reports that are waiting when the program
//! exits are still handled. A deadlock in any descendant gives status 86, whatever the program's own status is.

use super::handler::{self, IncidentHandler};
use super::launch::{Launch, action, build_command};
use super::message::say;
use super::paths::option_or_variable;
use super::program;
use super::status::report_failed_start;
use super::watching::Watching;
use crate::format::incident::Verdict;
use crate::format::settings::{DEADLOCK_STATUS, HISTORY, LAUNCHER};
use crate::format::text::printable;
use crate::inspect::Watcher;
use crate::sys::launch;
use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::os::unix::process::ExitStatusExt;
use std::process::Child;
use std::time::{Duration, Instant};

const MAX_RESTARTS: u32 = 10;

/// These signals concern the command itself: its own faults, and job control, which must stop it with the program.
const NOT_FORWARDED: [Signal; 9] = [
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGILL,
    Signal::SIGFPE,
    Signal::SIGPIPE,
    Signal::SIGTSTP,
    Signal::SIGTTIN,
    Signal::SIGTTOU,
    Signal::SIGCONT,
];
const TERMINATION_SIGNALS: [i32; 4] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];

/// How the last run of a program ended.
#[derive(Default)]
pub struct Outcome {
    pub status: u8,
    pub has_started: bool,
    pub deadlocked: bool,
    /// Whether the history gained something that may prevent the deadlock in another run.
    learned: bool,
    /// Whether the command received one of [`TERMINATION_SIGNALS`]. No further run may then start.
    pub was_interrupted: bool,
    pub timed_out: bool,
}

/// Runs the program, and gives its incidents to `handler`.
///
/// Signals stay blocked after this returns, so a signal that comes between two runs is forwarded to the second.
pub fn supervise(options: &Launch, handler: &mut dyn IncidentHandler) -> Result<Outcome> {
    static ORIGINAL_MASK: std::sync::OnceLock<SigSet> = std::sync::OnceLock::new();
    let action = action(options);
    let mut command = build_command(options, action)?;
    let name = printable(&options.command[0].to_string_lossy());
    if let Some(preload_obstacle) = program::preload_obstacle(&options.command[0]) {
        say(format_args!("warning: {name} runs unprotected: {preload_obstacle}"));
    }

    let socket_name = format!("dimmunix-{:016x}", RandomState::new().hash_one(std::process::id()));
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket_name)?)
        .context("cannot listen for reports")?;
    listener.set_nonblocking(true)?;
    command.env(LAUNCHER, &socket_name);

    let mut forwarded = SigSet::all();
    NOT_FORWARDED.into_iter().for_each(|signal| forwarded.remove(signal));
    let mask = forwarded.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    launch::prepare(&mut command, *ORIGINAL_MASK.get_or_init(|| mask));
    let signals = SignalFd::with_flags(&forwarded, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;

    let watching = |child: &Child| {
        let watcher = Watcher::new(child.id() as i32, format!("{LAUNCHER}={socket_name}"));
        Watching::new(watcher, action, option_or_variable(options.history, HISTORY))
    };
    let (mut restarts, first_start) = (0, Instant::now());
    loop {
        let mut outcome = match command.spawn() {
            Ok(child) => {
                let start = if options.is_watched { first_start } else { Instant::now() };
                let (watching, limit) = (options.is_watched.then(|| watching(&child)), options.time_limit);
                wait_for_exit(
                    child,
                    limit.map(|limit| (start, limit)),
                    watching,
                    &listener,
                    &signals,
                    handler,
                )?
            }
            Err(error) => {
                let status = report_failed_start(&options.command[0], &error);
                return Ok(Outcome { status, ..Outcome::default() });
            }
        };
        if outcome.deadlocked {
            outcome.status = DEADLOCK_STATUS;
        }
        if !outcome.deadlocked || !options.restart || outcome.was_interrupted || outcome.timed_out {
            return Ok(outcome);
        }
        if !outcome.learned || restarts == MAX_RESTARTS {
            let reason =
                if outcome.learned { "the limit is reached" } else { "nothing was learned that would help" };
            say(format_args!("not restarting: {reason}"));
            return Ok(outcome);
        }
        restarts += 1;
        say(format_args!("restarting {name} ({restarts} of at most {MAX_RESTARTS})"));
    }
}

/// Passes signals on and prints reports until the program ends. `limit` has the time from which it counts.
fn wait_for_exit(
    mut child: Child,
    limit: Option<(Instant, Duration)>,
    mut watching: Option<Watching>,
    listener: &UnixListener,
    signals: &SignalFd,
    handler: &mut dyn IncidentHandler,
) -> Result<Outcome> {
    let (mut outcome, mut deadline, mut next_signal) = (
        Outcome { has_started: true, ..Outcome::default() },
        limit.map(|(start, limit)| start + limit),
        libc::SIGTERM,
    );
    loop {
        let ended = child.try_wait()?;
        while let Ok((connection, _)) = listener.accept() {
            let verdict = handler::receive(connection, handler);
            outcome.deadlocked |=
                verdict.is_some_and(|verdict| ![Verdict::Suspected, Verdict::Question].contains(&verdict));
            outcome.learned |= verdict == Some(Verdict::Learned);
        }
        if let Some(status) = ended {
            let findings = watching.map(|watching| watching.findings).unwrap_or_default();
            outcome.deadlocked |= findings.deadlocked;
            outcome.learned |= findings.learned;
            outcome.status =
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or_default() as u8;
            return Ok(outcome);
        }
        let mut sources =
            [listener.as_fd(), signals.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            if let (Some(watching), Some((_, limit)), false) = (&mut watching, limit, outcome.timed_out) {
                watching.time_out(limit);
            }
            outcome.timed_out = true;
            launch::send_signal(child.id(), std::mem::replace(&mut next_signal, libc::SIGKILL) as u32);
            deadline = Some(Instant::now() + Duration::from_secs(3));
        }
        watching.iter_mut().for_each(Watching::look);
        let wake = deadline.into_iter().chain(watching.as_ref().and_then(Watching::due)).min();
        // The timeout has whole milliseconds, and must not end early.
        let left = wake.map(|wake| wake.saturating_duration_since(Instant::now()) + Duration::from_millis(1));
        let _ = poll(
            &mut sources,
            left.map_or(PollTimeout::NONE, |left| left.try_into().unwrap_or(PollTimeout::MAX)),
        );
        while let Some(signal) = signals.read_signal()? {
            let number = signal.ssi_signo as i32;
            outcome.was_interrupted |= TERMINATION_SIGNALS.contains(&number);
            // The terminal signals the whole process group, so the program has such a signal already. A signal that
            // the program itself sent is not sent back.
            let from_terminal = signal.ssi_code == libc::SI_KERNEL
                && [libc::SIGINT, libc::SIGQUIT, libc::SIGWINCH].contains(&number);
            if number != libc::SIGCHLD && !from_terminal && signal.ssi_pid != child.id() {
                launch::send_signal(child.id(), signal.ssi_signo);
            }
        }
    }
}
