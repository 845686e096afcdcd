//! `dimmunix run`. The library sends each report over a socket, and gets source lines added here.

use super::arguments::{RunOptions, refuse};
use super::embedded::LIBRARY;
use super::output::{self, Inputs};
use super::{effects, program, say};
use crate::format::file_kind::FileKind;
use crate::format::incident::{Incident, TEXT_MAGIC, Verdict};
use crate::format::settings::{
    Action, DEADLOCK_STATUS, EFFECTS, HISTORY, LAUNCHER, ON_DEADLOCK, OWN_FAILURE,
};
use crate::format::text::{printable, printable_path};
use crate::report::{self, Symbols};
use crate::sys::{launch, os};
use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

const MOST_RESTARTS: u32 = 10;
const LARGEST_REPORT: u64 = 64 << 20;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Faults are our own, and job control has to stop this process together with the program.
const NOT_PASSED_ON: [Signal; 9] = [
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
const ASK_TO_END: [i32; 4] = [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM];

#[derive(Default)]
pub struct Outcome {
    pub status: u8,
    pub has_started: bool,
    pub deadlocked: bool,
    learned: bool,
    pub asked_to_end: bool,
    pub timed_out: bool,
}

/// A program to run under the library.
#[derive(Default)]
pub struct Launch<'a> {
    pub command: &'a [OsString],
    pub history: Option<&'a Path>,
    pub on_deadlock: Option<Action>,
    pub restart: bool,
    pub variables: Vec<(&'static str, OsString)>,
    /// After this the program is asked to end, and soon after killed.
    pub time_limit: Option<Duration>,
    /// In place of the command's own standard input.
    pub input: Option<&'a std::fs::File>,
}

/// Takes what the library sends.
pub trait Listener {
    /// The result answers a question.
    fn hear(&mut self, incident: &Incident) -> bool;
}

pub struct Printer;

impl Listener for Printer {
    fn hear(&mut self, incident: &Incident) -> bool {
        (incident.verdict != Verdict::Question).then(|| print(incident, &Symbols::default()));
        false
    }
}

pub fn print(incident: &Incident, symbols: &Symbols) {
    let _ = writeln!(anstream::stderr(), "{}", report::incident(incident, symbols));
}

pub fn run(options: &RunOptions) -> Result<u8> {
    let RunOptions { history, on_deadlock, restart, command, .. } = options;
    let mut launch = Launch {
        command,
        history: history.as_deref(),
        on_deadlock: *on_deadlock,
        restart: *restart,
        ..Launch::default()
    };
    if let Some(path) = options.effects.clone().or_else(|| path_from_environment(EFFECTS)) {
        effects::File::read(&path)?.check_command(command)?;
        launch.variables.push((EFFECTS, std::path::absolute(path)?.into()));
    }
    supervise(&launch, &mut Printer)
}

pub fn path_from_environment(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub fn status_of_failed_start(error: &std::io::Error) -> u8 {
    if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
}

pub fn could_not_start(status: u8) -> bool {
    [CANNOT_RUN, NOT_FOUND].contains(&status)
}

/// The exit status of a command that runs a program.
pub fn status(outcome: Result<u8>) -> u8 {
    outcome.unwrap_or_else(|error| {
        say(format_args!("error: {error:#}"));
        OWN_FAILURE
    })
}

fn action(options: &Launch) -> Action {
    if options.restart && options.on_deadlock == Some(Action::Wait) {
        refuse("--restart needs the program to end, so it cannot be used with --on-deadlock wait");
    }
    let inherited = || {
        let value = std::env::var_os(ON_DEADLOCK).filter(|value| !value.is_empty())?;
        let action = Action::parse(value.to_string_lossy().trim());
        if action.is_none() {
            let value = printable(&value.to_string_lossy());
            say(format_args!("warning: {ON_DEADLOCK}={value} is not wait, exit or abort; using the default"));
        }
        action.filter(|&action| action != Action::Wait || !options.restart)
    };
    options.on_deadlock.or_else(inherited).unwrap_or(Action::Exit)
}

/// The library adds to a file of which it can read nothing. That must not be one that the program needs.
fn check_history(history: &Path, command: &[OsString]) -> Result<()> {
    let is_other = |(kind, has_text)| has_text && kind != Some(FileKind::History);
    match Inputs::of_command(command).role_of(history) {
        Some(role) if output::examine(history).is_ok_and(is_other) => {
            bail!("cannot use {} as the history: it is {role}; name another file", printable_path(history))
        }
        _ => Ok(()),
    }
}

fn command(options: &Launch) -> Result<Command> {
    let mut command = Command::new(&options.command[0]);
    command
        .args(&options.command[1..])
        .env(ON_DEADLOCK, action(options).keyword())
        .envs(options.variables.clone());

    if let Some(input) = options.input {
        command.stdin(input.try_clone()?);
    }

    // Two copies of the library would each take the other for libc.
    let inherited = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    let mut preload = LIBRARY.path()?.into_os_string().into_encoded_bytes();
    for other in inherited.as_encoded_bytes().split(|byte| b" :".contains(byte)) {
        if !other.is_empty() && other.rsplit(|&byte| byte == b'/').next() != Some(LIBRARY.name.as_bytes()) {
            preload.extend([b":", other].concat());
        }
    }
    command.env("LD_PRELOAD", OsString::from_vec(preload));

    // The program's children may start in other directories.
    if let Some(history) = options.history.map(PathBuf::from).or_else(|| path_from_environment(HISTORY)) {
        check_history(&history, options.command)?;
        command.env(
            HISTORY,
            std::path::absolute(&history)
                .with_context(|| format!("cannot use {}", printable_path(&history)))?,
        );
    }
    Ok(command)
}

pub fn supervise(options: &Launch, hearer: &mut dyn Listener) -> Result<u8> {
    supervise_fully(options, hearer).map(|outcome| outcome.status)
}

/// Signals stay blocked afterwards, so one that comes between two runs is passed to the second.
pub fn supervise_fully(options: &Launch, hearer: &mut dyn Listener) -> Result<Outcome> {
    static FIRST_MASK: std::sync::OnceLock<SigSet> = std::sync::OnceLock::new();
    let mut command = command(options)?;
    let name = printable(&options.command[0].to_string_lossy());
    if let Some(obstacle) = program::obstacle(&options.command[0]) {
        say(format_args!("warning: {name} runs unprotected: {obstacle}"));
    }

    let socket_name = format!("dimmunix-{:016x}", RandomState::new().hash_one(std::process::id()));
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&socket_name)?)
        .context("cannot listen for reports")?;
    listener.set_nonblocking(true)?;
    command.env(LAUNCHER, socket_name);

    let mut passed_on = SigSet::all();
    NOT_PASSED_ON.into_iter().for_each(|signal| passed_on.remove(signal));
    let mask = passed_on.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    launch::prepare(&mut command, *FIRST_MASK.get_or_init(|| mask));
    let signals = SignalFd::with_flags(&passed_on, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;

    let mut restarts = 0;
    loop {
        let mut outcome = match command.spawn() {
            Ok(child) => attend(child, options.time_limit, &listener, &signals, hearer)?,
            Err(error) => {
                say(format_args!("error: cannot run {name}: {}", os::describe(&error)));
                return Ok(Outcome { status: status_of_failed_start(&error), ..Outcome::default() });
            }
        };
        if outcome.deadlocked {
            outcome.status = DEADLOCK_STATUS;
        }
        if !outcome.deadlocked || !options.restart || outcome.asked_to_end {
            return Ok(outcome);
        }
        if !outcome.learned || restarts == MOST_RESTARTS {
            let reason =
                if outcome.learned { "the limit is reached" } else { "nothing was learned that would help" };
            say(format_args!("not restarting: {reason}"));
            return Ok(outcome);
        }
        restarts += 1;
        say(format_args!("restarting {name} ({restarts} of at most {MOST_RESTARTS})"));
    }
}

/// Passes signals on and prints reports until the program ends.
fn attend(
    mut child: Child,
    limit: Option<Duration>,
    listener: &UnixListener,
    signals: &SignalFd,
    hearer: &mut dyn Listener,
) -> Result<Outcome> {
    let (mut outcome, mut deadline, mut next_signal) = (
        Outcome { has_started: true, ..Outcome::default() },
        limit.map(|limit| Instant::now() + limit),
        libc::SIGTERM,
    );
    loop {
        let ended = child.try_wait()?;
        while let Ok((connection, _)) = listener.accept() {
            let verdict = take_report(connection, hearer);
            outcome.deadlocked |=
                verdict.is_some_and(|verdict| ![Verdict::Suspected, Verdict::Question].contains(&verdict));
            outcome.learned |= verdict == Some(Verdict::Learned);
        }
        if let Some(status) = ended {
            outcome.status =
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or_default() as u8;
            return Ok(outcome);
        }
        let mut sources =
            [listener.as_fd(), signals.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if left == Some(Duration::ZERO) {
            outcome.timed_out = true;
            launch::send_signal(child.id(), std::mem::replace(&mut next_signal, libc::SIGKILL) as u32);
            deadline = Some(Instant::now() + Duration::from_secs(3));
        }
        let _ = poll(
            &mut sources,
            left.map_or(PollTimeout::NONE, |left| left.try_into().unwrap_or(PollTimeout::MAX)),
        );
        while let Some(signal) = signals.read_signal()? {
            let number = signal.ssi_signo as i32;
            outcome.asked_to_end |= ASK_TO_END.contains(&number);
            // The terminal's keys signal the program itself, and the program's own signals are not for it.
            let from_terminal = signal.ssi_code == libc::SI_KERNEL
                && [libc::SIGINT, libc::SIGQUIT, libc::SIGWINCH].contains(&number);
            if number != libc::SIGCHLD && !from_terminal && signal.ssi_pid != child.id() {
                launch::send_signal(child.id(), signal.ssi_signo);
            }
        }
    }
}

/// Without the acknowledgement, the library prints its own report.
fn take_report(mut connection: UnixStream, hearer: &mut dyn Listener) -> Option<Verdict> {
    let mut message = String::new();
    connection
        .set_read_timeout(Some(Duration::from_secs(5)))
        .ok()
        .filter(|()| os::peer_is_trusted(&connection))?;
    (&connection).take(LARGEST_REPORT).read_to_string(&mut message).ok()?;
    if let Some(text) = message.strip_prefix(TEXT_MAGIC) {
        let lines = text.lines().map(|line| printable(&report::demangle_words(line)) + "\n");
        let _ = std::io::stderr().write_all(lines.collect::<String>().as_bytes());
        let _ = connection.write_all(&[0]);
        return None;
    }
    let incident = Incident::decode(&message)?;
    let _ = connection.write_all(&[hearer.hear(&incident).into()]);
    Some(incident.verdict)
}
