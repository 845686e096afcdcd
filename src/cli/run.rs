//! `dimmunix run`: runs a program under the library, and prints its reports with source lines. It also
//! watches the program from outside, for the hangs that the library cannot see.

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
use std::time::Duration;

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
    /// After this time, explain what every thread is doing, and end the program and its children
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,
}

const TIMEOUT_STATUS: u8 = 124;
const MAX_SECONDS: f64 = 1e8;

fn seconds(word: &str) -> Result<Duration, String> {
    let seconds = word.parse().ok().filter(|&seconds| seconds > 0.0 && seconds <= MAX_SECONDS);
    seconds.map(Duration::from_secs_f64).ok_or(format!("write a number above 0 and up to {MAX_SECONDS}"))
}

fn action() -> impl TypedValueParser<Value = Action> {
    PossibleValuesParser::new(Action::KEYWORDS).map(|word| Action::parse(&word).unwrap_or_default())
}

pub fn run(options: &RunOptions) -> Result<u8> {
    let mut launch = Launch {
        on_deadlock: options.on_deadlock,
        restart: options.restart,
        time_limit: options.timeout,
        is_watched: true,
        ..options.program.launch()
    };
    let _rebuilds = Rebuilds::before(&mut launch);
    if let Some(path) = option_or_variable(options.effects.as_deref(), EFFECTS) {
        EffectsFile::read_briefly(&path)?.check_command(launch.command)?;
        launch.variables.push((EFFECTS, std::path::absolute(path)?.into()));
    }
    let outcome = supervise(&launch, &mut Printer)?;
    Ok(if outcome.timed_out && !outcome.deadlocked { TIMEOUT_STATUS } else { outcome.status })
}
