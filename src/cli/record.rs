//! `dimmunix record`: runs a program with recording on, once or until a run fails.
//!
//! An existing trace is replaced only by a real recording. If the program does not start, the old trace stays.

use super::handler::Printer;
use super::launch::Launch;
use super::message::say;
use super::output::{Content, Output};
use super::program_options::ProgramOptions;
use super::status::could_not_start;
use super::supervisor::{Outcome, supervise};
use super::{paths, trace_file};
use crate::format::settings::{OWN_FAILURE, RECORD, RECORD_DELAYS, RECORD_INPUT, REPLAY};
use crate::format::text::{printable_path, shell_word};
use crate::format::trace::{HEADER_SIZE, Input};
use crate::sys::input;
use anyhow::{Context, Result, ensure};
use clap::{Args, ValueHint};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tempfile::TempPath;

#[derive(Args)]
pub struct RecordOptions {
    /// The trace to write
    #[arg(short, long, value_name = "TRACE", value_hint = ValueHint::FilePath)]
    output: PathBuf,
    #[command(flatten)]
    program: ProgramOptions,
    /// Leave standard input out of the trace, so that a terminal stays a terminal
    #[arg(long)]
    no_input: bool,
    /// Repeat the program with random delays, and keep the first run that deadlocks or fails
    #[arg(long)]
    until_failure: bool,
    /// The seed for random delays. Each further run takes the next [default: 1 with --until-failure]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many runs to try
    #[arg(long, value_name = "N", default_value_t = 1000, requires = "until_failure", value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// End a run after this long, which counts as a failure
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    timeout: Option<u64>,
}

/// A second name for the trace that a recording is about to replace.
///
/// The library puts the new trace in place as soon as the first process starts, so that it is there however the
/// program or this command ends. That process may be a wrapper which then cannot find the program.
struct OldTrace {
    backup: TempPath,
    identity: (u64, u64),
}

impl OldTrace {
    /// `None` if there is no trace to keep.
    fn keep(output: &Output) -> std::io::Result<Option<Self>> {
        let Some(old) = output.path.metadata().ok().filter(Metadata::is_file) else { return Ok(None) };
        if old.len() == 0 {
            // The library would fill an empty file in place and keep its mode, but a trace must be private.
            let _ = output.temporary(0o600).map(|private| private.persist(&output.path));
            return Ok(None);
        }
        // The name is fixed, so that a command that is killed again and again leaves just one behind.
        let name = output.path.file_name().unwrap_or_default().as_bytes();
        let name = [b".", &name[..name.len().min(200)], b".dimmunix-old"].concat();
        let backup = TempPath::try_from_path(output.path.with_file_name(OsStr::from_bytes(&name)))?;
        let _ = fs::remove_file(&backup);
        fs::hard_link(&output.path, &backup).or_else(|_| fs::copy(&output.path, &backup).map(drop))?;
        Ok(Some(Self { backup, identity: paths::identity(&old) }))
    }

    fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|file| paths::identity(&file) == self.identity)
    }
}

/// Whether the file has a recording of the program, and not just of a wrapper that failed to start it.
fn has_recording(path: &Path, outcome: &Outcome) -> bool {
    // `env` and `timeout` use the same status for their own failures as this command does.
    let is_failed_start = could_not_start(outcome.status) || outcome.status == OWN_FAILURE;
    // Reading a long trace takes time, so it is read only if the status suggests a failed start.
    path.metadata().is_ok_and(|file| file.len() > HEADER_SIZE as u64)
        && (!is_failed_start || trace_file::read(path).is_ok_and(|trace| trace.threads.len() > 1))
}

fn record_once(
    options: &RecordOptions,
    path: &Path,
    seed: Option<u64>,
    input: Option<&File>,
) -> Result<Outcome> {
    let mut variables = vec![(RECORD, path.into()), (REPLAY, OsString::new())];
    variables.extend(seed.map(|seed| (RECORD_DELAYS, seed.to_string().into())));
    variables.extend(options.no_input.then(|| (RECORD_INPUT, "0".into())));
    let time_limit = options.timeout.map(Duration::from_secs);
    supervise(&Launch { variables, time_limit, input, ..options.program.launch() }, &mut Printer)
}

/// Returns a file with what the first run read from a pipe, so that later runs get the same input.
fn recorded_stream(path: &Path) -> Result<Option<File>> {
    let Some(trace) = trace_file::read(path).ok().filter(|trace| trace.program.input == Input::Stream) else {
        return Ok(None);
    };
    let mut file = tempfile::tempfile()?;
    trace.input.iter().try_for_each(|piece| file.write_all(piece))?;
    Ok(Some(file))
}

/// Records into a temporary file with one seed after another, and keeps the trace of the first run that fails.
fn until_failure(options: &RecordOptions, output: &Output) -> Result<u8> {
    ensure!(
        !output.path.metadata().is_ok_and(|file| !file.is_file()),
        "{} is not a regular file",
        printable_path(&options.output)
    );
    let scratch = output.temporary(0o600).with_context(|| output.error_context())?.into_temp_path();
    let (start, mut stream) = (input::descriptor(0).stream_position().ok(), None::<File>);
    for run in 1..=options.runs {
        let seed = options.seed.unwrap_or(1).wrapping_add(run - 1);
        start.map(|start| input::descriptor(0).seek(SeekFrom::Start(start)));
        stream.as_mut().map(Seek::rewind).transpose()?;
        // Each run starts without a trace, so that it cannot pass for an earlier one.
        let _ = fs::remove_file(&scratch);
        let outcome = record_once(options, &scratch, Some(seed), stream.as_ref())?;
        if outcome.was_interrupted || !outcome.has_started {
            return Ok(outcome.status);
        }
        if outcome.status != 0 || outcome.timed_out {
            if !has_recording(&scratch, &outcome) {
                say("warning: nothing was recorded");
                return Ok(outcome.status);
            }
            scratch.persist(&output.path).with_context(|| output.error_context())?;
            let what = if outcome.deadlocked {
                "deadlocked".into()
            } else if outcome.timed_out {
                "ran out of time".into()
            } else {
                format!("failed with status {}", outcome.status)
            };
            let command: Vec<_> =
                options.program.command.iter().map(|word| shell_word(word.as_ref())).collect();
            say(format_args!(
                "run {run}, with seed {seed}, {what}; to see it again: dimmunix replay {} -- {}",
                shell_word(&options.output),
                command.join(" ")
            ));
            return Ok(outcome.status);
        }
        if run == 1 {
            stream = recorded_stream(&scratch)?;
        }
    }
    say(format_args!("none of {} runs failed, so no trace is kept", options.runs));
    Ok(0)
}

pub fn record(options: &RecordOptions) -> Result<u8> {
    let inputs = options.program.inputs();
    let output = Output::new(&options.output, Content::Trace, &inputs)?;
    if options.until_failure {
        return until_failure(options, &output);
    }
    let old = OldTrace::keep(&output).with_context(|| output.error_context())?;
    let outcome = record_once(options, &output.path, options.seed, None)?;
    let name = printable_path(&options.output);
    match old {
        Some(old) if old.is_at(&output.path) || !has_recording(&output.path, &outcome) => {
            if !old.is_at(&output.path) {
                let backup = old.backup.keep()?;
                fs::rename(&backup, &output.path).with_context(|| {
                    format!("cannot put the earlier trace back; it is {}", printable_path(&backup))
                })?;
            }
            outcome.has_started.then(|| {
                say(format_args!("warning: nothing was recorded, so {name} is still the earlier trace"))
            });
        }
        // If the output is a device, the library has warned already.
        None if outcome.has_started
            && output.path.metadata().map_or(true, |file| file.is_file() && file.len() == 0) =>
        {
            say("warning: nothing was recorded");
        }
        _ => {}
    }
    Ok(outcome.status)
}
