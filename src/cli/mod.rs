//! The `dimmunix` command.

mod android;
mod arguments;
mod cc;
mod effects;
mod embedded;
mod history;
mod install;
mod json;
mod merge;
mod output;
mod predict;
mod program;
mod races;
mod record;
mod run;
mod trace;

use arguments::{Arguments, EffectsJob, Job};
use clap::Parser;
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

/// Writes a line to standard error, which may be closed.
fn say(message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "dimmunix: {message}");
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().job {
        Job::Run(options) => return run::status(run::run(&options)).into(),
        Job::Effects(EffectsJob::Learn(options)) => return run::status(effects::learn(&options)).into(),
        Job::Effects(EffectsJob::Infer(options)) => effects::infer(&options),
        Job::Effects(EffectsJob::Check { file, binary }) => effects::check(&file, binary.as_deref()),
        Job::Library => embedded::LIBRARY.path().and_then(|path| {
            Ok(std::io::stdout().write_all(&[path.as_os_str().as_bytes(), b"\n"].concat())?)
        }),
        Job::Install { prefix } => install::install(prefix),
        Job::Predict(options) => return run::status(predict::predict(&options)).into(),
        Job::Confirm(options) => return run::status(predict::confirm(&options)).into(),
        Job::Record(options) => return run::status(record::record(&options)).into(),
        Job::Replay(options) => return run::status(record::replay(&options)).into(),
        Job::Cc { command } => return run::status(cc::compile(&command)).into(),
        Job::Races(options) => match races::run(&options) {
            Ok(status) => return status.into(),
            Err(error) => Err(error),
        },
        Job::Trace(job) => trace::run(&job),
        Job::Android(job) => android::run(&job),
        Job::History(options) => history::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            say(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
