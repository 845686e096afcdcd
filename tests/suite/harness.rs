//! A temporary directory for each test, and the steps that most tests share: build a program, run it, and
//! read its history.

use crate::machine::Permits;
pub use crate::process::{Output, Run};
use crate::target;
use serde_json::Value;
use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;
use tempfile::TempDir;

pub const COMMAND: &str = env!("CARGO_BIN_EXE_dimmunix");
pub const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/c-tests");
pub const DEADLOCK: i32 = 86;
/// The programs in c-tests/working that every mode must leave unharmed.
pub const WORKING_PROGRAMS: [&str; 7] = [
    "cancellation",
    "error_checking",
    "return_values",
    "robust",
    "semaphores",
    "signal_handlers",
    "small_stacks",
];
/// As `DIMMUNIX_MAX_YIELD_MS`, this makes a yield that only its limit can end run the test out of time.
pub const NO_YIELD_LIMIT: &str = "3600000";
/// Some programs deadlock by timing alone, which a busy machine can upset.
const ATTEMPTS: usize = 8;

pub static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(library) = std::env::var_os("DIMMUNIX_TEST_LIBRARY") {
        return library.into();
    }
    let output =
        Command::new(COMMAND).arg("library").env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")).run();
    output.is_clean().stdout.trim_end().into()
});

/// One test's directory, which holds its programs, its history and its home. Creating one waits for the
/// test's turn.
pub struct TestDir {
    directory: TempDir,
    _permits: Permits,
}

/// On a busy machine, a hold can outlast the default budget for waits whose outcome is not known yet.
const PATIENT: &str = "5000";

impl TestDir {
    pub fn new() -> Self {
        Self { directory: TempDir::new().unwrap(), _permits: Permits::one() }
    }

    /// For a test that loads the machine, or that load would upset.
    pub fn alone() -> Self {
        Self { directory: TempDir::new().unwrap(), _permits: Permits::all() }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn history(&self) -> PathBuf {
        self.path("history")
    }

    pub fn history_text(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.history()).unwrap()).into()
    }

    /// Compiles a file of c-tests/ with -O2, or with what `flags` say instead.
    pub fn build_with(&self, source: &str, flags: &[&str]) -> PathBuf {
        self.build_by(if source.ends_with(".cpp") { "c++" } else { "cc" }, source, flags)
    }

    pub fn build_by(&self, compiler: &str, source: &str, flags: &[&str]) -> PathBuf {
        let source = Path::new(SOURCES).join(source);
        let output = self.path(source.file_stem().unwrap());
        let mut compiler = self.native(target::tool(compiler).unwrap_or(compiler.into()));
        compiler
            .args(["-Wall", "-Werror", "-O2", "-g", "-pthread", "-I", SOURCES])
            .args(target::is("musl").then_some("-Wl,--build-id"))
            .arg(source)
            .args(flags)
            .arg("-o")
            .arg(&output);
        compiler.run().is_clean();
        output
    }

    pub fn build(&self, source: &str) -> PathBuf {
        self.build_with(source, &[])
    }

    pub fn build_module(&self, source: &str) -> String {
        self.build_with(source, &["-shared", "-fPIC"]).to_str().unwrap().into()
    }

    /// A command for `program` without the library. It runs in the test's directory, with a home of its own
    /// and none of the user's settings.
    pub fn native(&self, program: impl AsRef<OsStr>) -> Command {
        let runner = target::tool("run").filter(|_| Path::new(&program).starts_with(self.path("")));
        let mut command = Command::new(runner.as_ref().map_or(program.as_ref(), |runner| runner.as_os_str()));
        command.args(runner.map(|_| program));
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", self.path("home"))
            .current_dir(self.path(""));
        command
    }

    /// A command with the library preloaded, and no setting.
    pub fn preloaded(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.native(program);
        command.env(if target::tool("run").is_some() { "TEST_PRELOAD" } else { "LD_PRELOAD" }, &*LIBRARY);
        command
    }

    /// A command with the library and the test's history, which exits on a deadlock.
    pub fn protected(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.preloaded(program);
        command.env("DIMMUNIX_HISTORY", self.history()).env("DIMMUNIX_ON_DEADLOCK", "exit");
        command
    }

    pub fn dimmunix(&self, arguments: &[&str]) -> Command {
        let mut command = self.native(COMMAND);
        command.args(arguments);
        command
    }

    /// Runs `dimmunix history` on the test's history.
    pub fn manage(&self, arguments: &[&str]) -> Output {
        self.dimmunix(&["history"]).args(arguments).args(["--history", "history"]).run()
    }

    pub fn signatures(&self) -> Vec<Value> {
        serde_json::from_str(&self.manage(&["list", "--json"]).exits(0).stdout).unwrap()
    }

    #[track_caller]
    pub fn signature(&self) -> Value {
        let [signature] = self.signatures().try_into().expect("one signature");
        signature
    }

    #[track_caller]
    pub fn hangs_natively(&self, program: &Path, arguments: &[&str]) {
        self.hangs_natively_after(Duration::from_millis(1500), program, arguments);
    }

    #[track_caller]
    pub fn hangs_natively_after(&self, span: Duration, program: &Path, arguments: &[&str]) {
        let hangs = |_| !self.native(program).args(arguments).start().ends_within(span);
        assert!((0..ATTEMPTS).any(hangs), "{program:?} {arguments:?} does not hang without the library");
    }

    /// Shows that the program hangs without the library, and returns the report that it gets with it.
    #[track_caller]
    pub fn learn(&self, program: &Path, arguments: &[&str]) -> Output {
        self.hangs_natively(program, arguments);
        deadlock(self.protected(program).args(arguments))
    }

    #[track_caller]
    pub fn survives(&self, program: &Path, arguments: &[&str], times: usize) {
        for _ in 0..times {
            self.protected(program).args(arguments).run().survived();
        }
    }

    /// Asserts that the program hangs once and then survives. Returns the report of the hang.
    #[track_caller]
    pub fn becomes_immune(&self, program: &Path, arguments: &[&str]) -> Output {
        let report = self.learn(program, arguments);
        report.says(&["it will be avoided from now on"]);
        self.survives(program, arguments, 3);
        assert_eq!(self.signature()["hangs"], 1);
        report
    }

    /// Infers the test's effects file from a file of c-tests/.
    #[track_caller]
    pub fn infer(&self, program: &Path, source: &str, options: &[&str]) -> Output {
        let mut command = self.dimmunix(&["effects", "infer", "-o", "effects", "--binary"]);
        let output = command
            .arg(program)
            .args(options)
            .arg(Path::new(SOURCES).join(source))
            .args(["--", "-I", SOURCES])
            .run();
        let is_advice = |line: &str| {
            line.contains("costs parallelism")
                || ["  at ", "  to narrow"].iter().any(|it| line.starts_with(it))
        };
        assert!(output.exits(0).stderr.lines().all(is_advice), "{output:?}");
        output
    }

    /// A command with the test's effects file and no history, so that every run is a first run.
    pub fn with_effects(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.protected(program);
        command.env("DIMMUNIX_EFFECTS", self.path("effects")).env("DIMMUNIX_HISTORY", "/dev/null");
        command
    }

    /// Asserts that the program survives `times` runs with the test's effects file, ten at a time.
    #[track_caller]
    pub fn survives_first_runs(&self, program: &Path, arguments: &[&str], times: usize) {
        for batch in Vec::from_iter(0..times).chunks(10) {
            let runs: Vec<_> = batch
                .iter()
                .map(|_| {
                    self.with_effects(program).env("DIMMUNIX_MAX_YIELD_MS", PATIENT).args(arguments).start()
                })
                .collect();
            runs.into_iter().for_each(|run| _ = run.finish().survived());
        }
    }

    pub fn write(&self, name: &str, content: &str) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Deletes the test's history.
    pub fn forget(&self) {
        std::fs::remove_file(self.history()).unwrap();
    }
}

/// Repeats a command until it fails, and returns that run.
#[track_caller]
pub fn failure(command: &mut Command) -> Output {
    (0..ATTEMPTS).map(|_| command.run()).find(|output| output.status != 0).expect("a run that fails")
}

#[track_caller]
pub fn deadlock(command: &mut Command) -> Output {
    let output = failure(command);
    output.exits(DEADLOCK);
    output
}

/// The seeds for random programs. `DIMMUNIX_TEST_SEEDS=FIRST..END` chooses others than the usual ones.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let chosen = std::env::var("DIMMUNIX_TEST_SEEDS").ok();
    let range =
        |text: String| text.split_once("..").map(|(first, end)| first.parse().unwrap()..end.parse().unwrap());
    chosen.and_then(range).unwrap_or(usual)
}

/// A linear congruential generator, so that a seed gives the same program everywhere.
pub struct Rng(pub u64);

impl Rng {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % limit
    }
}

/// False for another user than root, with a notice that no capture of output hides. In CI that is a failure.
pub fn needs_root() -> bool {
    if !is_root() {
        let notice = format!("NOT RUN: {} needs root", std::thread::current().name().unwrap());
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        std::io::stderr().write_all(format!("{notice}\n").as_bytes()).unwrap();
    }
    is_root()
}

pub fn is_root() -> bool {
    // SAFETY: takes no argument.
    unsafe { libc::geteuid() == 0 }
}

/// `FILE:LINE` of the `nth` line of a source that contains `text`.
pub fn line_of(source: &str, text: &str, nth: usize) -> String {
    let content = std::fs::read_to_string(Path::new(SOURCES).join(source)).unwrap();
    let (number, _) = (1..).zip(content.lines()).filter(|(_, line)| line.contains(text)).nth(nth).unwrap();
    format!("{source}:{number}")
}
