//! The command line and environment of a program that is to run under the library.
//!
//! The program keeps the user's environment and `LD_PRELOAD`, and gets exactly one copy of the library.

use super::embedded::LIBRARY;
use super::inputs::Inputs;
use super::message::{say, usage_error};
use super::output;
use super::paths::option_or_variable;
use crate::format::file_kind::FileKind;
use crate::format::settings::{Action, HISTORY, ON_DEADLOCK};
use crate::format::text::{printable, printable_path};
use anyhow::{Context, Result, bail};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

/// A program to run under the library.
#[derive(Default)]
pub struct Launch<'a> {
    pub command: &'a [OsString],
    pub history: Option<&'a Path>,
    pub on_deadlock: Option<Action>,
    pub restart: bool,
    pub variables: Vec<(&'static str, OsString)>,
    /// After this time the program gets SIGTERM, and 3 seconds later SIGKILL.
    pub time_limit: Option<Duration>,
    /// Whether the command watches the program and its descendants from outside. The time limit then covers all
    /// restarts together, and ends the whole tree with a report.
    pub is_watched: bool,
    /// The program's standard input, if it is not to inherit the command's.
    pub input: Option<&'a std::fs::File>,
}

/// Chooses what follows a deadlock: the option, or else the variable, or else `exit`.
pub fn action(options: &Launch) -> Action {
    if options.restart && options.on_deadlock == Some(Action::Wait) {
        usage_error("--restart needs the program to end, so it cannot be used with --on-deadlock wait");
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

/// Fails if the history is one of the program's own files. The library would take that for a damaged history, and
/// add to it.
fn check_history(history: &Path, command: &[OsString]) -> Result<()> {
    let is_other = |(kind, has_text)| has_text && kind != Some(FileKind::History);
    match Inputs::of_command(command).role_of(history) {
        Some(role) if output::classify(history).is_ok_and(is_other) => {
            bail!("cannot use {} as the history: it is {role}; name another file", printable_path(history))
        }
        _ => Ok(()),
    }
}

pub fn build_command(options: &Launch, action: Action) -> Result<Command> {
    let mut command = Command::new(&options.command[0]);
    command.args(&options.command[1..]).env(ON_DEADLOCK, action.keyword()).envs(options.variables.clone());

    if let Some(input) = options.input {
        command.stdin(input.try_clone()?);
    }

    // An inherited copy of the library is dropped, because one copy would forward its calls to the other.
    let inherited = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    let mut preload = LIBRARY.path()?.into_os_string().into_encoded_bytes();
    for other in inherited.as_encoded_bytes().split(|byte| b" :".contains(byte)) {
        if !other.is_empty() && other.rsplit(|&byte| byte == b'/').next() != Some(LIBRARY.name.as_bytes()) {
            preload.extend([b":", other].concat());
        }
    }
    command.env("LD_PRELOAD", OsString::from_vec(preload));

    // The program's children may start in other directories.
    if let Some(history) = option_or_variable(options.history, HISTORY) {
        check_history(&history, options.command)?;
        command.env(
            HISTORY,
            std::path::absolute(&history)
                .with_context(|| format!("cannot use {}", printable_path(&history)))?,
        );
    }
    Ok(command)
}
