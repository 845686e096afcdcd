//! The Java agent on HotSpot, behind c-tests/java/art/as_art.c, which shows it only what Android's runtime would.

use crate::harness::*;
use crate::jdk::OLDER;
use std::collections::BTreeSet;
use std::time::Duration;

const PROGRAM: &str = "java/art/Hangs.java";
const REASON: &str = "it cannot be avoided: this JVM does not show its methods' code";

struct Art {
    dir: TestDir,
    shim: std::path::PathBuf,
}

impl Art {
    fn new() -> Self {
        let dir = TestDir::new();
        let include = format!("-I{}/include", OLDER.home.display());
        let shim =
            dir.build_with("java/art/as_art.c", &["-shared", "-fPIC", &include, &format!("{include}/linux")]);
        let mut compile = dir.native("javac");
        compile
            .args(["-J-XX:TieredStopAtLevel=1", "-d", ".", &format!("{SOURCES}/{PROGRAM}")])
            .run()
            .is_clean();
        Self { dir, shim }
    }

    /// The JVM reads this variable before its command line, so the shim is the first to start the agent.
    fn run(&self, case: &str, withheld: &str) -> Output {
        let options = format!("-Xcheck:jni -agentpath:{}={withheld}", self.shim.display());
        let output = self.dir.protected("java").env("JAVA_TOOL_OPTIONS", options).args(["Hangs", case]).run();
        assert!(!output.stdout.contains("WARNING"), "a wrong JNI call: {}", output.stdout);
        output
    }

    /// Shows that the case hangs without the library, and that with it each run has a report of one signature.
    fn report(&self, case: &str) -> Output {
        if self.dir.history().exists() {
            self.dir.forget();
        }
        self.dir.hangs_natively_after(Duration::from_secs(2), "java".as_ref(), &["Hangs", case]);
        let [first, second] = [(); 2].map(|()| self.run(case, "nothing"));
        for output in [&first, &second] {
            output.exits(DEADLOCK).says(&["\"first\"", "\"second\"", REASON]);
        }
        assert_eq!(self.dir.signature()["hangs"], 2);
        first
    }

    /// The identities of the places in the history whose labels have this text.
    fn places(&self, label: &str) -> BTreeSet<String> {
        let history = self.dir.history_text();
        let words = history.lines().filter(|line| line.contains(label)).flat_map(str::split_whitespace);
        words.filter(|word| word.starts_with("java:")).map(String::from).collect()
    }
}

fn place(method: &str, text: &str) -> String {
    let line = line_of(PROGRAM, text, 0);
    format!("Hangs.{method}(Hangs.java:{})", line.rsplit(':').next().unwrap())
}

#[test]
fn a_cycle_of_monitors_is_saved_with_the_frames_that_own_them() {
    let art = Art::new();
    art.report("overloads").says(&[
        "holds monitor java.lang.Object@",
        &place("paint", "synchronized (red) { meet"),
        &place("paint", "synchronized (blue) { meet"),
    ]);
    assert_eq!(art.places("Hangs.paint(").len(), 2);
    art.report("lambdas");
    assert_eq!(art.places("Hangs.lambda$lambdas$").len(), 2);
    art.report("methods").says(&["holds monitor Hangs@"]);
    assert!(art.places("Hangs.visit(").iter().any(|identity| identity.contains(":entry")));
}

#[test]
fn the_retake_after_a_wait_and_a_cycle_of_parked_threads_are_saved() {
    let art = Art::new();
    art.report("retake").says(&[&place("sleeper", "red.wait()"), &place("waker", "enter(blue)")]);
    art.report("locks").says(&["java.util.concurrent.locks.ReentrantLock@", &place("transfer", "to.lock()")]);
}

#[test]
fn what_a_runtime_lacks_never_stops_the_program() {
    let art = Art::new();
    assert!(!art.run("none", "nothing").exits(0).says(&["done"]).stderr.contains("dimmunix"));
    for withheld in ["jvmti", "monitors"] {
        art.run("none", withheld).exits(0).says(&["done", "Java's locks are not covered"]);
    }
    art.run("overloads", "depths").exits(DEADLOCK).says(&[REASON]);
}
