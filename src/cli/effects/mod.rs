//! `dimmunix effects`: makes and checks the files that future-lockset avoidance needs.

mod advice;
mod check;
mod cycles;
mod file;
mod infer;
mod learn;
mod sites;

pub use check::check;
pub use file::EffectsFile;
pub use infer::infer;
pub use learn::learn;

use super::help;
use clap::{Subcommand, ValueHint};
use infer::InferOptions;
use learn::LearnOptions;
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum EffectsCommand {
    /// Infer effects from C or C++ source. Needs clang, or the one that CLANG names
    Infer(InferOptions),
    /// Learn effects from a run. They cover only the paths that ran, and further runs add to the file
    #[command(after_help = help::STATUSES)]
    Learn(LearnOptions),
    /// Validate a file, and show each site's future lockset and the deadlocks that the program could have
    Check {
        /// The effects file
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// The program in which to look for its symbols [default: the one that it names]
        #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::FilePath)]
        binary: Option<PathBuf>,
    },
}
