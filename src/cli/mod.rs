//! The `dimmunix` command: parses the command line, runs a subcommand, and turns its result into an exit status.
//!
//! Each subcommand has a module with its options and its work. Those that run a program describe it with a
//! `launch::Launch`, and hand that to `supervisor`.

mod android;
mod arguments;
mod carry;
mod cc;
mod confirm;
mod effects;
mod embedded;
mod handler;
mod help;
mod history;
mod history_file;
mod inputs;
mod inspect;
mod install;
mod launch;
mod learning;
mod merge;
mod message;
mod output;
mod paths;
mod predict;
mod program;
mod program_options;
mod races;
mod record;
mod replay;
mod run;
mod status;
mod supervisor;
mod trace;
mod trace_file;
mod watching;

use crate::format::settings::OWN_FAILURE;
use anyhow::Result;
use arguments::{Arguments, Command};
use clap::Parser;
use effects::EffectsCommand;
use message::say;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

pub fn main() -> ExitCode {
    let status = match Arguments::parse().subcommand {
        Command::Run(options) => program_status(run::run(&options)),
        Command::Effects(EffectsCommand::Learn(options)) => program_status(effects::learn(&options)),
        Command::Predict(options) => program_status(predict::predict(&options)),
        Command::Confirm(options) => program_status(confirm::confirm(&options)),
        Command::Record(options) => program_status(record::record(&options)),
        Command::Replay(options) => program_status(replay::replay(&options)),
        Command::Cc { command } => program_status(cc::compile(&command)),
        Command::Effects(EffectsCommand::Infer(options)) => tool_status(effects::infer(&options)),
        Command::Effects(EffectsCommand::Check { file, binary }) => {
            tool_status(effects::check(&file, binary.as_deref()))
        }
        Command::Inspect(options) => {
            inspect::inspect(&options).unwrap_or_else(|error| tool_status(Err(error)))
        }
        Command::Library => tool_status(print_library_path()),
        Command::Install { prefix } => tool_status(install::install(prefix)),
        Command::Races(options) => races::run(&options).unwrap_or_else(|error| tool_status(Err(error))),
        Command::Trace(subcommand) => tool_status(trace::run(&subcommand)),
        Command::Android(subcommand) => tool_status(android::run(&subcommand)),
        Command::History(options) => tool_status(history::run(&options)),
    };
    status.into()
}

fn print_library_path() -> Result<()> {
    Ok(io::stdout().write_all(&[embedded::LIBRARY.path()?.as_os_str().as_bytes(), b"\n"].concat())?)
}

/// The exit status of a subcommand that runs a program. Its own errors must not look like the program's.
fn program_status(result: Result<u8>) -> u8 {
    result.unwrap_or_else(|error| {
        say(format_args!("error: {error:#}"));
        OWN_FAILURE
    })
}

/// The exit status of any other subcommand. A reader that stops early, such as `head`, is not an error.
fn tool_status(result: Result<()>) -> u8 {
    let Err(error) = result else { return 0 };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return 0;
    }
    say(format_args!("error: {error:#}"));
    1
}
