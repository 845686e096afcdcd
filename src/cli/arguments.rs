//! The command line. The man pages and completions are made from this.

use crate::format::settings::Action;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint};
use std::ffi::OsString;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  dimmunix run -- ./server                   Run protected
  LD_PRELOAD=$(dimmunix library) ./server    The same without the command
  dimmunix history list                      See what has been learned";

const RUN_EXAMPLES: &str = "\
Examples:
  dimmunix run -- ./server --port 8080
  dimmunix run --restart --history team.history -- make check";

const HISTORY_EXAMPLES: &str = "\
Examples:
  dimmunix history list
  dimmunix history show 3f2a
  dimmunix history merge --history team.history laptop.history";

const EFFECTS_EXAMPLES: &str = "\
Examples:
  dimmunix effects infer --binary server -o server.effects src/*.c -- -Iinclude
  dimmunix effects learn -o server.effects -- ./server --self-test
  dimmunix effects check server.effects
  dimmunix run --effects server.effects -- ./server";

const ANDROID_EXAMPLES: &str = "\
Examples:
  android/build.sh && dimmunix android patch app-debug.apk -o protected.apk
  dimmunix android pull com.example.app -o app.history
  dimmunix history show --history app.history --symbols app/build";

const PREDICT_EXAMPLES: &str = "\
Examples:
  dimmunix predict --history team.history --sarif deadlocks.sarif -- make check
  dimmunix confirm --history team.history -- ./server-test";

const REPLAY_EXAMPLES: &str = "\
Examples:
  dimmunix record --until-failure -o flaky.trace -- ./server-test
  dimmunix replay flaky.trace -- ./server-test
  dimmunix trace show --thread T0.1 flaky.trace
  dimmunix replay --stop-at T0.1@57 flaky.trace -- gdb ./server-test
  dimmunix trace export flaky.trace -o flaky.json";

const RACES_EXAMPLES: &str = "\
Examples:
  make CC=\"dimmunix cc gcc\"
  dimmunix record -o app.trace -- ./app
  dimmunix races app.trace --html races.html";

const STATUSES: &str = "\
Exit status:
  86   a deadlock happened, or was predicted
  125  dimmunix itself failed
  126  the program cannot run
  127  the program was not found
Otherwise it is the program's own, or 128 + N after signal N.";

const VARIABLES: &str = "\
The library reads these variables:
  DIMMUNIX_HISTORY       the history file
  DIMMUNIX_ON_DEADLOCK   wait, exit or abort
  DIMMUNIX_EFFECTS       an effects file
  DIMMUNIX_PREDICT       1 predicts deadlocks
  DIMMUNIX_SUPPRESSIONS  a file of predictions to leave out
  DIMMUNIX_RECORD        a trace to write; see also DIMMUNIX_RECORD_INPUT and _SEED
  DIMMUNIX_REPLAY        a trace to follow; see also DIMMUNIX_REPLAY_FORCE, _PATIENCE and _STOP_AT
  DIMMUNIX_LOG           where reports go: a path, stderr or syslog
  DIMMUNIX_MAX_YIELD_MS  how long a thread yields to one that makes no progress
  DIMMUNIX_FORWARD_ALL   1 passes even uncontended lock calls to libc
  DIMMUNIX_INHERIT       0 keeps the library from child processes
  DIMMUNIX_INCLUDE, DIMMUNIX_EXCLUDE  the programs to protect, and those to leave alone
  DIMMUNIX_VENDOR_HISTORY             read-only histories to load too";

/// Deadlock immunity: a program hangs at most once per deadlock bug
#[derive(Parser)]
#[command(name = "dimmunix", version, before_help = EXAMPLES, after_long_help = VARIABLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub job: Job,
}

#[derive(Subcommand)]
pub enum Job {
    /// Run a program protected, and report a deadlock with source lines
    #[command(before_help = RUN_EXAMPLES, after_help = STATUSES)]
    Run(RunOptions),
    /// Print the path of libdimmunix.so, for LD_PRELOAD
    Library,
    /// Install the command, library, header, man pages and completions
    Install {
        /// Where to install [default: /usr/local for root, else ~/.local]
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        prefix: Option<PathBuf>,
    },
    /// Look at and manage the signatures that have been learned
    #[command(before_help = HISTORY_EXAMPLES)]
    History(HistoryOptions),
    /// Make and check effects files, with which a program does not hang even once
    #[command(subcommand, before_help = EFFECTS_EXAMPLES)]
    Effects(EffectsJob),
    /// Report the deadlocks that another schedule would hit, and save their signatures
    #[command(before_help = PREDICT_EXAMPLES, after_help = STATUSES)]
    Predict(PredictOptions),
    /// Steer a program into a predicted deadlock, to prove it
    #[command(before_help = PREDICT_EXAMPLES, after_help = STATUSES)]
    Confirm(ConfirmOptions),
    /// Record the order of a program's synchronization
    #[command(before_help = REPLAY_EXAMPLES, after_help = STATUSES)]
    Record(super::record::RecordOptions),
    /// Run a program in a recorded order. Exits 125 if it diverges
    #[command(before_help = REPLAY_EXAMPLES, after_help = STATUSES)]
    Replay(super::record::ReplayOptions),
    /// List a trace's events, or export them for Perfetto
    #[command(subcommand, before_help = REPLAY_EXAMPLES)]
    Trace(super::trace::Job),
    /// Compile or link so that recordings include memory accesses
    #[command(before_help = RACES_EXAMPLES)]
    Cc {
        /// gcc, clang or their C++ forms, and the arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "COMPILER", value_hint = ValueHint::CommandWithArguments)]
        command: Vec<OsString>,
    },
    /// Report the races in a recording, between threads and between events. Exits 86 if there is one
    #[command(before_help = RACES_EXAMPLES)]
    Races(super::races::Options),
    /// Protect an Android app, and fetch what it has learned
    #[command(subcommand, before_help = ANDROID_EXAMPLES)]
    Android(AndroidJob),
}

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

#[derive(Args)]
pub struct HistoryOptions {
    #[command(subcommand)]
    pub job: HistoryJob,
    /// The history file [default: DIMMUNIX_HISTORY and every program's default history]
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// Print a JSON array with one element for each signature
    #[arg(long, global = true)]
    pub json: bool,
    /// A directory with unstripped copies of the modules, for a history from another machine
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub symbols: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub enum HistoryJob {
    /// List the signatures, one to a line
    List,
    /// Show signatures with source lines, and how often each has made a thread yield
    Show {
        /// A signature's id, or the start of it [default: all]
        #[arg(value_name = "ID")]
        ids: Vec<String>,
    },
    /// Stop avoiding signatures, but keep them
    Disable(Selection),
    /// Avoid disabled signatures again
    Enable(Selection),
    /// Delete signatures
    Remove(Selection),
    /// Add the signatures of other files to the history. Exits 1 if a part of one cannot be read
    Merge {
        /// Histories to read. They are not changed. Naming the history itself resolves a git conflict in it
        #[arg(required = true, value_name = "SOURCE", value_hint = ValueHint::FilePath)]
        sources: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Selection {
    /// A signature's id, or the start of it
    #[arg(required = true, value_name = "ID")]
    pub ids: Vec<String>,
}

#[derive(Subcommand)]
pub enum EffectsJob {
    /// Infer effects from C source. Needs clang, or the one that CLANG names
    Infer(InferOptions),
    /// Learn effects from a run. They cover only the paths that ran, and further runs add to the file
    #[command(after_help = STATUSES)]
    Learn(LearnOptions),
    /// Validate a file, and show each site's future lockset
    Check {
        /// The effects file
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// The program in which to look for its symbols [default: the one that it names]
        #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::FilePath)]
        binary: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct InferOptions {
    /// The program or library that was built from the sources, not stripped, and best with -g
    #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::FilePath)]
    pub binary: PathBuf,
    /// The effects file to write
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Take the sources and their flags from a compile_commands.json
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub compile_commands: Option<PathBuf>,
    /// An effects file for library functions that have no source. It is copied into the output
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub annotations: Option<PathBuf>,
    /// C files
    #[arg(value_name = "SOURCE", value_hint = ValueHint::FilePath)]
    pub sources: Vec<PathBuf>,
    /// The flags that they were compiled with
    #[arg(last = true, value_name = "CFLAGS")]
    pub flags: Vec<OsString>,
}

#[derive(Args)]
pub struct LearnOptions {
    /// The effects file to write, or to add to
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

#[derive(Subcommand)]
pub enum AndroidJob {
    /// Add wrap.sh and the library to a debuggable APK, and sign it with the debug key
    Patch(PatchOptions),
    /// Add an app's history to a file here, over adb. ANDROID_SERIAL chooses the device
    Pull {
        /// The app's package name
        package: String,
        /// The history to add to
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: PathBuf,
        /// The Android user whose copy of the app it is [default: 0]
        #[arg(long, value_name = "ID")]
        user: Option<u32>,
    },
}

#[derive(Args)]
pub struct PatchOptions {
    /// The app. It is not changed
    #[arg(value_name = "APK", value_hint = ValueHint::FilePath)]
    pub input: PathBuf,
    /// The APK to write
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Make the app debuggable, and make it extract its native libraries
    #[arg(long)]
    pub fix_manifest: bool,
    /// The directory with ABI/libdimmunix.so [default: android/out]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub libraries: Option<PathBuf>,
}

#[derive(Args)]
pub struct PredictOptions {
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// Findings to leave out, as lines of `deadlock:PATTERN` [default: DIMMUNIX_SUPPRESSIONS]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub suppressions: Option<PathBuf>,
    /// Write the findings as JSON: to a file, or else to standard error in place of the reports
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub json: Option<Option<PathBuf>>,
    /// Write the findings as SARIF, for code scanning
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub sarif: Option<PathBuf>,
    /// Write the cycles for Graphviz
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub dot: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, last = true, value_name = "PROGRAM")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct ConfirmOptions {
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// The signature to confirm, by the start of its id [default: any that is predicted]
    #[arg(long, value_name = "ID")]
    pub signature: Option<String>,
    /// When to give up and end the program
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    pub timeout: u64,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM", value_hint = ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

/// Ends the command with a usage error.
pub fn refuse(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}
