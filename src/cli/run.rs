//! `dimmunix run`: runs a program under the library, and prints its reports with source lines.

use super::carry::run::Rebuilds;
use super::effects::EffectsFile;
use super::handler::Printer;
use super::launch::Launch;
use super::paths::option_or_variable;
use super::program_options::ProgramOptions;
use super::supervisor::supervise;
use crate::format::settings::{Action, EFFECTS};
use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use std::path::PathBuf;

#[derive(Args)]
pub struct RunOptions {
    #[command(flatten)]
    program: ProgramOptions,
    /// An effects file, to avoid even the first hang [default: DIMMUNIX_EFFECTS]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub effects: Option<PathBuf>,
    /// What follows the report of a deadlock [default: DIMMUNIX_ON_DEADLOCK, else exit]
    #[arg(long, value_name = "ACTION", value_parser = action(), ignore_case = true)]
    pub on_deadlock: Option<Action>,
    /// Run the program again after a newly learned deadlock, at most 10 times
    #[arg(long)]
    pub restart: bool,
}

fn action() -> impl TypedValueParser<Value = Action> {
    PossibleValuesParser::new(Action::KEYWORDS).map(|word| Action::parse(&word).unwrap_or_default())
}

pub fn run(options: &RunOptions) -> Result<u8> {
    let mut launch =
        Launch { on_deadlock: options.on_deadlock, restart: options.restart, ..options.program.launch() };
    let _rebuilds = Rebuilds::before(&mut launch);
    if let Some(path) = option_or_variable(options.effects.as_deref(), EFFECTS) {
        EffectsFile::read(&path)?.check_command(launch.command)?;
        launch.variables.push((EFFECTS, std::path::absolute(path)?.into()));
    }
    Ok(supervise(&launch, &mut Printer)?.status)
}
