//! Java's deadlocks are reported and then avoided, and programs that only look stuck are left alone.

use crate::harness::*;
use crate::jdk::{self, CLASSES, NEWER, OLDER, Program};
use std::time::Duration;

/// Asserts for both JDKs that a program hangs once. `marks` are the comments on the lines that take its locks.
fn becomes_immune(class: &str, case: &str, marks: &[&str], phrases: &[&str]) {
    for jdk in jdk::both() {
        let dir = TestDir::new();
        Program::new(&dir, jdk, &[class, case]).becomes_immune().says(phrases);
        let shown: serde_json::Value =
            serde_json::from_str(&dir.manage(&["show", "--json"]).exits(0).stdout).unwrap();
        let place = |thread: &serde_json::Value| {
            let source = &thread["site"]["source"][0];
            format!("java/{}:{}", source["file"].as_str().unwrap(), source["line"])
        };
        let sites = Vec::from_iter(shown[0]["threads"].as_array().unwrap().iter().map(place));
        for mark in marks {
            // A synchronized method's first line is that of its first statement.
            let (mark, below) = mark.strip_suffix("+1").map_or((*mark, 0), |mark| (mark, 1));
            let marked = line_of(&format!("java/{class}.java"), &format!(" // {mark}"), 0);
            let (file, line) = marked.split_once(':').unwrap();
            let expected = format!("{file}:{}", line.parse::<u32>().unwrap() + below);
            assert!(sites.contains(&expected), "{expected} is not in {sites:?}");
        }
    }
}

macro_rules! immune {
    ($($name:ident: $class:literal $case:literal $marks:tt $phrases:tt,)*) => {$(
        #[test]
        fn $name() {
            becomes_immune($class, $case, &$marks, &$phrases);
        }
    )*};
}

immune! {
    blocks: "Monitors" "blocks" ["nest"] ["\"worker-0\"", "monitor java.lang.Object@", "Monitors.nest(Monitors.java:"],
    a_ring_of_monitors: "Monitors" "ring" ["nest"] ["a cycle of 6 threads"],
    static_methods: "Monitors" "staticMethods" ["left+1", "right+1"] ["monitor Monitors$Left.class"],
    a_method_of_the_jdk: "Monitors" "vectors" [] ["java.util.Vector.equals(Vector.java:"],
    a_method_of_one_of_the_first_classes: "Monitors" "buffers" [] ["java.lang.StringBuffer.append("],
    the_retake_after_a_notification: "Monitors" "waitNotified" ["waiter", "notifier"] ["back to leave Object.wait"],
    the_retake_without_one: "Monitors" "waitTimedOut" ["waiter", "notifier"] ["back to leave Object.wait"],
    a_monitor_that_is_entered_twice: "Monitors" "reentered" ["audit+1"] [],
    a_wait_in_an_exception_handler: "Monitors" "inHandler" ["recover"] [],
    constructors: "Monitors" "constructors" ["constructor"] [],
    reentrant_locks: "Locks" "transfers" ["transfer"] ["lock java.util.concurrent.locks.ReentrantLock@"],
    tasks_of_a_pool: "Locks" "inPool" ["transfer"] [],
    waits_that_nobody_could_interrupt: "Locks" "nobodyInterrupts" ["interruptibly"] [],
    locks_from_a_try: "Locks" "tries" ["try"] [],
    the_second_of_two_locks: "Locks" "secondOfTwo" ["rows"] [],
    locks_behind_wrappers: "Locks" "wrappers" ["guard"] [],
    a_reader_and_a_monitor: "Locks" "readerAndMonitor" ["read", "monitor"] ["for reading"],
    a_reader_that_the_lock_does_not_name: "Locks" "secondReader" ["read", "monitor"] [],
    a_reader_behind_a_writer: "Locks" "behindWriter" ["read", "monitor"] ["behind a writer"],
    the_retake_after_await: "Locks" "awaitRetake" ["awaiter", "signaller"] ["back to leave Condition.await"],
}

#[test]
fn cycles_through_native_mutexes() {
    for (jdk, level) in jdk::both().into_iter().zip(["-O0", "-O2"]) {
        let dir = TestDir::new();
        let natives =
            format!("-Dnatives={}", dir.build_with("java/natives.c", &[level, "-shared", "-fPIC"]).display());
        let report = Program::new(&dir, jdk, &[&natives, "Natives", "mixed"]).becomes_immune();
        report.says(&["holds mutex mutexes", "holds monitor java.lang.Object@", "Natives.lock("]);
        dir.forget();
        Program::new(&dir, jdk, &[&natives, "Natives", "onlyMutexes"]).becomes_immune();
    }
}

fn is_named(words: [&str; 2], kind: &str, phrases: &[&str]) {
    for jdk in jdk::both() {
        let dir = TestDir::new();
        Program::new(&dir, jdk, &words).learn().says(phrases).says(&["the program needs a fix"]);
        assert_eq!([&dir.signature()["kind"], &dir.signature()["status"]], [kind, "unavoidable"]);
    }
}

#[test]
fn initializers_that_need_each_other() {
    is_named(
        ["Initializers", "mutual"],
        "class-initialization",
        &["class Initializers$Left", "class Initializers$Right"],
    );
}

#[test]
fn an_initializer_that_needs_its_subclass() {
    is_named(
        ["Initializers", "subclass"],
        "class-initialization",
        &["class Initializers$Shape", "class Initializers$Circle"],
    );
}

#[test]
fn an_initializer_that_joins_its_lambda() {
    is_named(["Initializers", "lambda"], "class-initialization", &["class Initializers$Eager", "\"helper\""]);
}

#[test]
fn an_upgrade() {
    is_named(["Locks", "upgrade"], "upgrade", &["ReentrantReadWriteLock@"]);
}

#[test]
fn a_join_under_a_monitor() {
    is_named(["Monitors", "joinUnderMonitor"], "join", &["waits to join thread", "\"needs-it\""]);
}

#[test]
fn programs_that_only_look_stuck_are_left_alone() {
    let dir = TestDir::new();
    for case in [
        "orderedContention",
        "waitUnderMonitor",
        "timedTries",
        "interrupted",
        "slowInitializer",
        "threadsComeAndGo",
    ] {
        jdk::both()
            .into_iter()
            .for_each(|jdk| _ = Program::new(&dir, jdk, &["-Xcheck:jni", "Working", case]).survives());
    }
    assert!(!dir.history().exists());
}

#[test]
fn the_command_reports_and_manages_a_java_signature() {
    let dir = TestDir::new();
    let program = Program::new(&dir, &OLDER, &["Monitors", "blocks"]);
    std::fs::copy(format!("{SOURCES}/java/Monitors.java"), dir.path("Monitors.java")).unwrap();
    deadlock(&mut program.under_command()).says(&["synchronized (first) { // nest", "in Monitors.nest"]);
    program.under_command().run().survived();
    let signature = dir.signature();
    assert!(signature["status"] == "active" && signature["yields"].as_u64() > Some(0), "{signature}");
    assert!(dir.history_text().starts_with("dimmunix-history 3\n"));
    dir.manage(&["list"])
        .exits(0)
        .says(&[line_of("java/Monitors.java", "// nest", 0).trim_start_matches("java/")]);
    dir.manage(&["disable", signature["id"].as_str().unwrap()]).exits(0);
    deadlock(&mut program.protected()).says(&["is disabled"]);
}

#[test]
fn a_signature_outlives_a_recompilation_of_all_but_its_method() {
    let dir = TestDir::new();
    let source = std::fs::read_to_string(format!("{SOURCES}/java/recompiled/Bank.java")).unwrap();
    let compile = |source: &str| {
        let file = dir.write("Bank.java", source);
        dir.native(OLDER.tool("javac")).arg("-cp").arg(&*CLASSES).arg(file).run().is_clean();
    };
    let program = Program::new(&dir, &OLDER, &["-cp", &format!(".:{}", CLASSES.display()), "Bank"]);
    compile(&source);
    program.becomes_immune();
    // The class gets another number, and so many constants that the method needs a longer instruction for its own.
    let constants = String::from_iter((0..300).map(|number| format!("\"{number}\",\n")));
    let edited = source
        .replace("// Members", "static Object first = new Object() {};")
        .replace("public void run()", &format!("String[] all = {{{constants}}};\npublic void run()"));
    compile(&edited);
    program.survives();
    compile(&source.replace("// Statements", "Thread.yield();"));
    deadlock(&mut program.protected()).says(&["it will be avoided from now on"]);
    assert_eq!(dir.signatures().len(), 2);
}

#[test]
fn a_history_of_version_3_still_applies() {
    let dir = TestDir::new();
    dir.write("history", include_str!("../fixtures/version-3.history"));
    assert_eq!(dir.signatures().len(), 7);
    for words in [["Monitors", "waitNotified"], ["Monitors", "staticMethods"], ["Locks", "wrappers"]] {
        Program::new(&dir, &OLDER, &words).survives();
    }
}

#[test]
fn an_embedded_jvm_takes_the_library_as_an_agent() {
    let dir = TestDir::new();
    let includes =
        ["include", "include/linux"].map(|folder| format!("-I{}", OLDER.home.join(folder).display()));
    let program = dir.build_with("java/embedding.c", &[&includes[0], &includes[1], "-ldl"]);
    let options =
        [format!("-Djava.class.path={}", CLASSES.display()), format!("-agentpath:{}", LIBRARY.display())];
    for jdk in jdk::both() {
        let jvm = jdk.home.join("lib/server/libjvm.so");
        let arguments = [
            jvm.to_str().unwrap(),
            "Monitors",
            "staticMethods",
            "-XX:-UsePerfData",
            &options[0],
            &options[1],
        ];
        dir.hangs_natively_after(Duration::from_secs(3), &program, &arguments[..5]);
        let mut command = dir.protected(&program);
        deadlock(command.env_remove("LD_PRELOAD").args(arguments));
        command.run().survived();
        dir.forget();
    }
}

#[test]
fn only_a_jvm_loads_the_agent_and_only_if_it_may() {
    let dir = TestDir::new();
    let has_agent =
        |command: &mut std::process::Command| command.run().is_clean().stdout.contains("dimmunix-java");
    let maps = "public class Maps { public static void main(String[] a) throws Exception {
        System.out.print(java.nio.file.Files.readString(java.nio.file.Path.of(\"/proc/self/maps\"))); } }";
    dir.write("Maps.java", maps);
    dir.protected(OLDER.tool("javac")).arg("Maps.java").run().is_clean();
    let program = Program::new(&dir, &OLDER, &["-cp", ".", "Maps"]);
    assert!(has_agent(&mut program.protected()));
    assert!(!has_agent(program.protected().env("DIMMUNIX_JAVA", "0")));
    assert!(!has_agent(dir.protected("cat").arg("/proc/self/maps")));
    // The JVM refuses an agent while it writes an archive of classes.
    let archiving =
        Program::new(&dir, &OLDER, &["-XX:ArchiveClassesAtExit=archive", "-version"]).protected().run();
    assert!(archiving.status == 0 && dir.path("archive").exists(), "{archiving:?}");
}

/// Such a JVM would not start if the agent asked to see its first classes.
#[test]
fn a_jvm_that_insists_on_its_archive_starts_also_with_a_site_in_it() {
    let dir = TestDir::new();
    let history = Program::new(&dir, &NEWER, &["Monitors", "buffers"]);
    deadlock(&mut history.protected());
    let jar = ["-cp", "none.jar"];
    Program::new(&dir, &NEWER, &[jar[0], jar[1], "-XX:AOTCacheOutput=cache", "-version"])
        .native()
        .run()
        .exits(0);
    dir.write("options", "-XX:AOTMode=on -XX:AOTCache=cache");
    let agent = format!("-agentpath:{}", LIBRARY.display());
    for options in [&["-Xshare:on"][..], &["@options"], &["@options", &agent]] {
        let mut command = Program::new(&dir, &NEWER, &[&jar, options, &["-version"]].concat()).protected();
        if options.contains(&&*agent) {
            command.env_remove("LD_PRELOAD");
        }
        let output = command.run();
        output.exits(0).says(&["to take its first classes from an archive", "Runtime Environment"]);
        assert_eq!(output.stdout, "");
    }
}
