//! The options that the subcommands which run a program have in common.

use super::inputs::Inputs;
use super::launch::Launch;
use clap::{Args, ValueHint};
use std::ffi::OsString;
use std::path::PathBuf;

#[derive(Args)]
pub struct ProgramOptions {
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

impl ProgramOptions {
    /// Returns a plain protected run, to which a subcommand adds its own settings.
    pub fn launch(&self) -> Launch<'_> {
        Launch { command: &self.command, history: self.history.as_deref(), ..Launch::default() }
    }

    /// Returns the files that the run reads.
    pub fn inputs(&self) -> Inputs {
        Inputs::of_run(&self.command, self.history.as_deref())
    }
}
