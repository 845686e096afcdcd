//! The JDKs that the Java tests run on, and the programs of c-tests/java.

use crate::harness::*;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

pub struct Jdk {
    pub home: PathBuf,
}

/// The system's.
pub static OLDER: LazyLock<Jdk> = LazyLock::new(|| {
    let found = Command::new("sh").args(["-c", "command -v javac"]).run();
    let javac = std::fs::canonicalize(found.exits(0).stdout.trim_end()).unwrap();
    Jdk { home: javac.ancestors().nth(2).unwrap().into() }
});

/// conda-forge's newest.
pub static NEWER: LazyLock<Jdk> = LazyLock::new(|| {
    let download =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/cross/download.sh")).arg("jdk").run();
    Jdk { home: Path::new(download.exits(0).stdout.trim_end()).join("lib/jvm") }
});

pub static CLASSES: LazyLock<PathBuf> = LazyLock::new(|| {
    let classes = Path::new(env!("CARGO_TARGET_TMPDIR")).join("java-classes");
    let files =
        std::fs::read_dir(Path::new(SOURCES).join("java")).unwrap().map(|entry| entry.unwrap().path());
    let sources = files.filter(|path| path.extension().is_some_and(|it| it == "java"));
    Command::new(OLDER.tool("javac"))
        .args(["-g", "-Werror", "-d"])
        .arg(&classes)
        .args(sources)
        .run()
        .is_clean();
    classes
});

pub fn both() -> [&'static Jdk; 2] {
    [&OLDER, &NEWER]
}

impl Jdk {
    pub fn tool(&self, name: &str) -> PathBuf {
        self.home.join("bin").join(name)
    }
}

/// One way to start a Java program.
pub struct Program<'a> {
    pub dir: &'a TestDir,
    java: PathBuf,
    arguments: Vec<String>,
}

impl<'a> Program<'a> {
    /// `words` are the JVM's options, a class of c-tests/java and its arguments. A later `-cp` overrides the usual one.
    pub fn new(dir: &'a TestDir, jdk: &Jdk, words: &[&str]) -> Self {
        // With its counters, a JVM that is killed would leave a file behind.
        let usual =
            ["-XX:-UsePerfData", "--enable-native-access=ALL-UNNAMED", "-cp", CLASSES.to_str().unwrap()];
        Self {
            dir,
            java: jdk.tool("java"),
            arguments: usual.iter().chain(words).map(|&it| it.into()).collect(),
        }
    }

    fn arguments(&self) -> Vec<&str> {
        self.arguments.iter().map(String::as_str).collect()
    }

    pub fn native(&self) -> Command {
        let mut command = self.dir.native(&self.java);
        command.args(&self.arguments);
        command
    }

    /// A yield that only its limit can end runs the test out of time.
    pub fn protected(&self) -> Command {
        let mut command = self.dir.protected(&self.java);
        command.args(&self.arguments).env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT);
        command
    }

    pub fn under_command(&self) -> Command {
        let mut command = self.dir.dimmunix(&["run", "--history", "history", "--"]);
        command.arg(&self.java).args(&self.arguments);
        command
    }

    /// Shows that it hangs without the library, and returns the report that it gets with it.
    #[track_caller]
    pub fn learn(&self) -> Output {
        self.dir.hangs_natively_after(Duration::from_secs(3), &self.java, &self.arguments());
        deadlock(&mut self.protected())
    }

    #[track_caller]
    pub fn survives(&self) -> Output {
        let output = self.protected().run();
        output.survived();
        output
    }

    /// Asserts that it hangs once and then survives. Returns the report.
    #[track_caller]
    pub fn becomes_immune(&self) -> Output {
        let report = self.learn();
        report.says(&["it will be avoided from now on"]);
        self.survives();
        report
    }
}
