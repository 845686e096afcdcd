//! The subcommands of the command line. `--help`, the man pages and the completions are all generated from this, so
//! a doc comment on a variant or an option is text that users read.

use super::android::AndroidCommand;
use super::confirm::ConfirmOptions;
use super::effects::EffectsCommand;
use super::help;
use super::history::HistoryOptions;
use super::inspect::InspectOptions;
use super::predict::PredictOptions;
use super::races::RacesOptions;
use super::record::RecordOptions;
use super::replay::ReplayOptions;
use super::run::RunOptions;
use super::trace::TraceCommand;
use clap::{Parser, Subcommand, ValueHint};
use std::ffi::OsString;
use std::path::PathBuf;

/// Deadlock immunity: a program hangs at most once per deadlock bug
#[derive(Parser)]
#[command(name = "dimmunix", version, before_help = help::EXAMPLES, after_long_help = help::VARIABLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub subcommand: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a program protected, and report a deadlock with source lines
    #[command(before_help = help::RUN_EXAMPLES, after_help = help::STATUSES)]
    Run(RunOptions),
    /// Explain what the threads of a process or a core file wait for. Exits 86 if some are stuck for good
    #[command(before_help = help::INSPECT_EXAMPLES, after_help = help::INSPECT_STATUSES)]
    Inspect(InspectOptions),
    /// Print the path of libdimmunix.so, for LD_PRELOAD
    Library,
    /// Install the command, library, header, man pages and completions
    Install {
        /// Where to install [default: /usr/local for root, else ~/.local]
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        prefix: Option<PathBuf>,
    },
    /// Look at and manage the signatures that have been learned
    #[command(before_help = help::HISTORY_EXAMPLES)]
    History(HistoryOptions),
    /// Make and check effects files, with which a program does not hang even once
    #[command(subcommand, before_help = help::EFFECTS_EXAMPLES)]
    Effects(EffectsCommand),
    /// Report the deadlocks that another schedule would hit, and save their signatures
    #[command(before_help = help::PREDICT_EXAMPLES, after_help = help::STATUSES)]
    Predict(PredictOptions),
    /// Steer a program into a predicted deadlock, to prove it
    #[command(before_help = help::PREDICT_EXAMPLES, after_help = help::STATUSES)]
    Confirm(ConfirmOptions),
    /// Record the order of a program's synchronization
    #[command(before_help = help::REPLAY_EXAMPLES, after_help = help::STATUSES)]
    Record(RecordOptions),
    /// Run a program in a recorded order. Exits 125 if it diverges
    #[command(before_help = help::REPLAY_EXAMPLES, after_help = help::STATUSES)]
    Replay(ReplayOptions),
    /// List a trace's events, or export them for Perfetto
    #[command(subcommand, before_help = help::REPLAY_EXAMPLES)]
    Trace(TraceCommand),
    /// Compile or link so that recordings include memory accesses
    #[command(before_help = help::RACES_EXAMPLES)]
    Cc {
        /// gcc, clang or their C++ forms, and the arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "COMPILER", value_hint = ValueHint::CommandWithArguments)]
        command: Vec<OsString>,
    },
    /// Report the races in a recording, between threads and between events. Exits 86 if there is one
    #[command(before_help = help::RACES_EXAMPLES)]
    Races(RacesOptions),
    /// Protect an Android app, and fetch what it has learned
    #[command(subcommand, before_help = help::ANDROID_EXAMPLES)]
    Android(AndroidCommand),
}
