//! What the tests of `inspect` and of the watcher share: starting the programs of c-tests/stuck, and reading reports.

use crate::harness::{DEADLOCK, Output, Run, SOURCES, TestDir};
use crate::process::Running;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub const WAITS: &str = "stuck/waits.c";
pub const PROCESSES: &str = "stuck/processes.c";
pub const STANDARD: &str = "stuck/standard.cpp";
pub const CHANNEL: &str = "stuck/channel.rs";
pub const LOOKS_STUCK: &str = "stuck/looks_stuck.c";
/// Several times as long as the watcher needs for a verdict.
pub const LONG_ENOUGH: Duration = Duration::from_secs(3);
const LIMIT: Duration = Duration::from_secs(120);

/// `FILE:LINE` of the line that ends in the comment `mark`.
pub fn marked(source: &str, mark: &str) -> String {
    let content = std::fs::read_to_string(Path::new(SOURCES).join(source)).unwrap();
    let is_marked = |line: &str| line.trim_end_matches(" */").ends_with(&format!(" {mark}"));
    let (number, _) = (1..).zip(content.lines()).find(|(_, line)| is_marked(line)).unwrap();
    format!("{source}:{number}")
}

pub fn build_rust(dir: &TestDir, source: &str) -> PathBuf {
    let (source, output) = (Path::new(SOURCES).join(source), dir.path("rust_program"));
    let mut compiler = std::process::Command::new("rustc");
    compiler
        .args(["--edition=2024", "-Dwarnings", "-O", "-g", "-o"])
        .arg(&output)
        .arg(source)
        .run()
        .is_clean();
    output
}

/// Repeats `attempt` until it gives a result.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + LIMIT;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub fn inspect(dir: &TestDir, program: &Running, options: &[&str]) -> Output {
    dir.dimmunix(&["inspect", &program.child.id().to_string()]).args(options).run()
}

pub fn parsed(output: &Output) -> Value {
    serde_json::from_str(&output.stdout).unwrap_or_else(|error| panic!("{error}: {output:?}"))
}

/// The text report on a program, once that hangs.
#[track_caller]
pub fn inspect_hang(dir: &TestDir, program: &mut Running) -> Output {
    eventually("the inspector finds the hang", || {
        assert!(program.is_running(), "it does not hang: {}", program.stderr());
        Some(inspect(dir, program, &[])).filter(|output| output.status == DEADLOCK)
    })
}

/// The kinds of wait of the threads that cause a hang, sorted.
pub fn causes(report: &Value) -> Vec<&str> {
    let threads = report["threads"].as_array().unwrap().iter().filter(|thread| thread["cause"] == true);
    let mut kinds = Vec::from_iter(threads.map(|thread| thread["wait"]["kind"].as_str().unwrap()));
    kinds.sort_unstable();
    kinds
}

/// Runs `test` on all cases at the same time, since each mostly waits.
pub fn for_all<T: Sync + std::fmt::Debug>(cases: &[T], test: impl Fn(&T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            std::thread::Builder::new().name(format!("{case:?}")).spawn_scoped(scope, || test(case)).unwrap();
        }
    });
}
