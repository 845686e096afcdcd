//! `dimmunix run`: runs a program under the library, and prints its reports with source lines.

use super::effects::EffectsFile;
use super::handler::Printer;
use super::launch::Launch;
use super::paths::option_or_variable;
use super::supervisor::supervise;
use crate::format::settings::{Action, EFFECTS};
use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use std::ffi::OsString;
use std::path::PathBuf;

#[derive(Args)]
pub struct RunOptions {
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// An effects file, to avoid even the first hang [default: DIMMUNIX_EFFECTS]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub effects: Option<PathBuf>,
    /// What follows the report of a deadlock [default: DIMMUNIX_ON_DEADLOCK, else exit]
    #[arg(long, value_name = "ACTION", value_parser = action(), ignore_case = true)]
    pub on_deadlock: Option<Action>,
    /// Run the program again after a newly learned deadlock, at most 10 times
    #[arg(long)]
    pub restart: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

fn action() -> impl TypedValueParser<Value = Action> {
    PossibleValuesParser::new(Action::KEYWORDS).map(|word| Action::parse(&word).unwrap_or_default())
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
    if let Some(path) = option_or_variable(options.effects.as_deref(), EFFECTS) {
        EffectsFile::read(&path)?.check_command(command)?;
        launch.variables.push((EFFECTS, std::path::absolute(path)?.into()));
    }
    Ok(supervise(&launch, &mut Printer)?.status)
}
