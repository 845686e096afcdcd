//! `dimmunix replay`: runs a program in the order of a trace.
//!
//! The library notes its progress in a temporary file. So the command can fail a replay that never began or that
//! ended early, even if the program's own exit status is 0.

use super::handler::Printer;
use super::launch::Launch;
use super::supervisor::supervise;
use super::trace_file;
use crate::format::settings::{
    Action, DEADLOCK_STATUS, ON_DEADLOCK, OWN_FAILURE, RECORD, REPLAY, REPLAY_FORCE, REPLAY_MARKS,
    REPLAY_PATIENCE, REPLAY_STOP,
};
use crate::format::text::{printable, printable_path};
use crate::format::trace::Ending;
use crate::report::events;
use anyhow::{Context, Result, bail};
use clap::{Args, ValueHint};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

#[derive(Args)]
pub struct ReplayOptions {
    /// The trace
    #[arg(value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// Stop for a debugger before this event, such as T0.1@57
    #[arg(long, value_name = "EVENT")]
    stop_at: Option<String>,
    /// Replay a trace of another binary
    #[arg(long)]
    force: bool,
    /// How long no event may come before that is a divergence [default: 10, and twice the recorded time]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    patience: Option<u64>,
    /// The program and its arguments, or a debugger that starts it
    #[arg(required = true, last = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

pub fn replay(options: &ReplayOptions) -> Result<u8> {
    let trace = trace_file::read_complete(&options.trace)?;
    if let Some(name) = options.stop_at.as_ref().filter(|name| trace.find_event(name).is_none()) {
        bail!("the trace has no event {}; `dimmunix trace show` names them", printable(name));
    }
    let progress = tempfile::NamedTempFile::new().context("cannot make a temporary file")?;
    let mut variables = vec![
        (REPLAY, std::path::absolute(&options.trace)?.into()),
        (REPLAY_MARKS, progress.path().into()),
        (RECORD, OsString::new()),
    ];
    variables.extend(options.stop_at.as_ref().map(|name| (REPLAY_STOP, name.into())));
    variables.extend(options.force.then(|| (REPLAY_FORCE, "1".into())));
    variables.extend(options.patience.map(|seconds| (REPLAY_PATIENCE, seconds.to_string().into())));
    let is_debugger =
        Path::new(&options.command[0]).file_name().is_some_and(|name| name == "gdb" || name == "lldb");
    let on_deadlock = Some(if is_debugger { Action::Abort } else { Action::Exit })
        .filter(|_| std::env::var_os(ON_DEADLOCK).is_none());
    let outcome = supervise(
        &Launch { command: &options.command, variables, on_deadlock, ..Launch::default() },
        &mut Printer,
    )?;

    let progress = std::fs::read_to_string(progress.path()).unwrap_or_default();
    let skips_checks = outcome.was_interrupted || is_debugger || !outcome.has_started;
    match outcome.status {
        _ if progress.contains("failed") => Ok(OWN_FAILURE),
        status if skips_checks || status == DEADLOCK_STATUS => Ok(status),
        _ if !progress.contains("begun") => bail!(
            "nothing was replayed: the trace is of {}, which did not run with the library",
            printable_path(&trace.program.path)
        ),
        // A thread that crashes does not wait for the others, in the recording or here.
        status
            if trace.ending == Ending::Deadlock
                || trace.ending == Ending::Exit && !progress.contains("finished") =>
        {
            bail!(
                "the replay diverged: expected the recorded {}, but the program ended before that, with status {status}",
                events::ending(&trace)
            )
        }
        status => Ok(status),
    }
}
