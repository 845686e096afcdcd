//! `dimmunix record` and `dimmunix replay`.

use crate::harness::*;
use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;
use std::process::Command;

pub const ENDINGS: &str = "replay/endings.c";

pub fn record(dir: &TestDir, options: &[&str], program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
    let mut command = dir.dimmunix(&["record", "-o", "trace", "--history", "history"]);
    command.args(options).arg("--").arg(program).args(arguments);
    command
}

pub fn replay(dir: &TestDir, options: &[&str], program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
    let mut command = dir.dimmunix(&["replay", "trace"]);
    command.args(options).arg("--").arg(program).args(arguments);
    command
}

/// Replays the trace `times` times at once, through `DIMMUNIX_REPLAY`. Every second run is pinned to one
/// core.
fn replays(dir: &TestDir, program: &Path, arguments: &[&str], times: usize) -> Vec<Output> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let cores = status.split("Cpus_allowed_list:").nth(1).unwrap().split_whitespace().next().unwrap();
    let start = |number: usize| {
        let cores = if number.is_multiple_of(2) { cores } else { cores.split([',', '-']).next().unwrap() };
        dir.protected("taskset")
            .args(["-c", cores])
            .arg(program)
            .args(arguments)
            .env("DIMMUNIX_REPLAY", "trace")
            .start()
    };
    Vec::from_iter((0..times).map(start)).into_iter().map(|run| run.finish()).collect()
}

#[track_caller]
fn varies_and_replays(dir: &TestDir, program: &Path, arguments: &[&str], times: usize) {
    let mut outputs = HashSet::new();
    assert!(
        (0..200)
            .any(|_| outputs.insert(dir.native(program).args(arguments).run().stdout) && outputs.len() > 1),
        "{arguments:?} never varies"
    );
    let recorded = record(dir, &[], program, arguments).run();
    assert_eq!(
        replay(dir, &[], program, arguments).run().is_clean().stdout,
        recorded.is_clean().stdout,
        "{arguments:?}"
    );
    for _ in 0..times / 10 {
        for output in replays(dir, program, arguments, 10) {
            assert_eq!(output.is_clean().stdout, recorded.stdout, "{arguments:?}");
        }
    }
}

#[test]
fn schedules_and_outcomes_come_back_on_one_core_and_on_two() {
    let dir = TestDir::alone();
    let program = dir.build("replay/schedules.c");
    let cases = dir.native(&program).run().stdout;
    assert!(cases.lines().count() > 3, "{cases}");
    for (number, case) in cases.lines().enumerate() {
        varies_and_replays(&dir, &program, &[case], if number < 3 { 200 } else { 20 });
    }
    for number in 0..60 {
        std::fs::create_dir_all(dir.path(format!("tree/{}", number % 6))).unwrap();
        dir.write(&format!("tree/{}/{number}", number % 6), &"hay\nneedle\n".repeat(number));
    }
    varies_and_replays(&dir, &dir.build("bench/tgrep.c"), &["4", "needle", "tree"], 200);
}

#[test]
fn a_deadlock_comes_back_with_the_same_cycle_whatever_the_history_holds() {
    let dir = TestDir::alone();
    let program = dir.build("hangs/transfer.c");
    dir.hangs_natively(&program, &[]);
    let length = |output: &Output| {
        output.stderr.split("a cycle of ").nth(1).unwrap().split(' ').next().unwrap().to_owned()
    };
    let recorded = deadlock(&mut record(&dir, &[], &program, &[]));
    let (history, trace) = (dir.history_text(), dir.dimmunix(&["trace", "show", "trace", "--summary"]).run());
    trace.says(&["ending: deadlock"]);
    replay(&dir, &[], &program, &[])
        .env("DIMMUNIX_HISTORY", "history")
        .run()
        .exits(DEADLOCK)
        .says(&["transfer.c:"]);
    for output in (0..10).flat_map(|_| replays(&dir, &program, &[], 10)) {
        assert_eq!(length(output.exits(DEADLOCK)), length(&recorded));
    }
    assert_eq!(dir.history_text(), history);
}

#[test]
fn every_kind_of_hang_comes_back() {
    let dir = TestDir::new();
    for (source, arguments, phrase) in [
        ("hangs/untimed_condition.c", &[][..], "holds mutex statistics"),
        ("hangs/reader_behind_writer.c", &[], "behind a writer"),
        ("hangs/join_under_lock.c", &[], "waits to join"),
        ("hangs/relock.c", &["idle-pool"], "a relock"),
        ("hangs/owner_exits.c", &["returned"], "owner exited"),
    ] {
        let program = dir.build(source);
        dir.hangs_natively(&program, arguments);
        deadlock(&mut record(&dir, &[], &program, arguments)).says(&[phrase]);
        replay(&dir, &[], &program, arguments).run().exits(DEADLOCK).says(&[phrase]);
    }
}

#[test]
fn a_local_static_is_initialized_by_the_same_thread() {
    let dir = TestDir::alone();
    let program = dir.build("replay/statics.cpp");
    varies_and_replays(&dir, &program, &[], 40);
    dir.dimmunix(&["trace", "show", "trace", "--kind", "initialize"]).run().says(&["guard variable for"]);
    // A static without events may be reached in only one of the two runs.
    for (recorded, replayed) in [(&["extra"][..], &[][..]), (&[], &["extra"])] {
        let recorded = record(&dir, &[], &program, recorded).run();
        assert_eq!(replay(&dir, &[], &program, replayed).run().is_clean().stdout, recorded.is_clean().stdout);
    }
}

#[test]
fn the_clock_agrees_with_the_outcome_of_a_timed_call() {
    // In the second build the program itself reads the clock, through a table that is read-only.
    for flags in [&[][..], &["-static-libstdc++", "-Wl,-z,relro,-z,now"]] {
        let dir = TestDir::new();
        let program = dir.build_with("replay/deadlines.cpp", flags);
        let opposite = dir.native(&program).env("OTHERWISE", "1").start();
        let recorded = record(&dir, &[], &program, &[]).run();
        recorded.survived().says(&["steady: woken", "system: woken", "late: timeout"]);
        assert_ne!(opposite.finish().survived().stdout, recorded.stdout);
        let replayed = replay(&dir, &[], &program, &[]).env("OTHERWISE", "1").run();
        assert_eq!(replayed.survived().stdout, recorded.stdout);
        dir.dimmunix(&["trace", "show", "trace"]).run().says(&[" late "]);
    }
}

#[test]
fn threads_that_share_nothing_are_not_ordered() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    record(&dir, &[], &program, &["apart"]).run().survived();
    replay(&dir, &[], &program, &["apart"]).env("SWAP", "1").run().survived();
}

#[test]
fn a_divergence_is_named() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    record(&dir, &[], &program, &["plain"]).run().survived();
    for (arguments, phrase) in [
        (&["other"][..], "expected lock of mutex first, but got lock of mutex second"),
        (&["other"], "second, at\n        "),
        (&["try"], "expected lock of mutex first, but got trylock of"),
        (&["plain", "199"], "but got end of the thread"),
        (&["stall"], "but nothing came"),
        (&["quit"], "the program ended before that"),
    ] {
        replay(&dir, &["--patience", "2"], &program, arguments).run().exits(125).says(&["diverged", phrase]);
    }
}

#[test]
fn another_binary_is_refused_unless_forced() {
    let dir = TestDir::new();
    let recorded = record(&dir, &[], dir.build(ENDINGS), &["plain"]).run();
    let rebuilt = dir.build_with(ENDINGS, &["-O0"]);
    assert_eq!(
        replay(&dir, &[], &rebuilt, &["plain"]).run().exits(125).says(&["another binary", "--force"]).stdout,
        ""
    );
    assert_eq!(replay(&dir, &["--force"], &rebuilt, &["plain"]).run().survived().stdout, recorded.stdout);
    replay(&dir, &[], "sh", &["-c", "/bin/true"]).run().exits(125).says(&["nothing was replayed"]);
}

#[test]
fn standard_input_comes_back_piece_by_piece() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    let mut running = record(&dir, &[], &program, &["keys"]).start();
    for keys in ["a", "bc", "d"] {
        running.child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
        running.await_output(&format!("[{keys}]"));
    }
    let recorded = running.finish();
    assert_eq!(
        replay(&dir, &[], &program, &["keys"]).run().survived().says(&["[a][bc][d]"]).stdout,
        recorded.stdout
    );

    dir.write("input", &"a line\n".repeat(30_000));
    for script in ["./endings lines <input", "cat input | ./endings lines"] {
        let script = script.replace("./", &format!("{COMMAND} record -o trace -- ./"));
        let recorded = dir.native("sh").args(["-c", &script]).run();
        assert_eq!(recorded.survived().stdout.lines().count(), 30_002);
        assert!(replay(&dir, &[], &program, &["lines"]).run().survived().stdout == recorded.stdout);
    }
}

#[test]
fn a_trace_outlives_a_crash_and_a_kill() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    let crashed = record(&dir, &[], &program, &["crash"]).run();
    assert_eq!(
        replay(&dir, &[], &program, &["crash"]).run().exits(128 + libc::SIGABRT).stdout,
        crashed.exits(134).stdout
    );

    let mut running =
        dir.protected(&program).args(["plain", "100000000000"]).env("DIMMUNIX_RECORD", "trace").start();
    while running.is_running() && !std::fs::metadata(dir.path("trace")).is_ok_and(|file| file.len() > 500_000)
    {
        std::thread::yield_now();
    }
    drop(running);
    dir.dimmunix(&["trace", "show", "--summary", "trace"])
        .run()
        .is_clean()
        .says(&["3 threads", "ending: unknown"]);
    replay(&dir, &[], &program, &["plain", "100000000000"]).start().await_output("the trace ends here");
}

#[test]
fn a_full_disk_ends_the_recording_and_not_the_program() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    let limited = ["--fsize=20000", program.to_str().unwrap(), "plain", "100000"];
    let output = record(&dir, &[], "prlimit", &limited).run();
    assert_eq!(output.exits(0).says(&["the recording ends here", "done"]).stderr.lines().count(), 1);
    replay(&dir, &[], &program, &limited[2..]).run().exits(0).says(&["the trace ends here", "done"]);
    dir.dimmunix(&["record", "-o", "/dev/full", "--"])
        .arg(&program)
        .run()
        .exits(0)
        .says(&["runs unrecorded", "done"]);
    dir.write("notes", "mine");
    dir.protected(&program).env("DIMMUNIX_RECORD", "notes").run().exits(0).says(&["is no trace", "done"]);
    assert_eq!(dir.read("notes"), "mine");
}

#[test]
fn children_stay_out_of_the_trace_and_launchers_pass_it_on() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    let first_line = |output: Output| output.survived().stdout.lines().next().unwrap().to_owned();
    for (program, arguments) in [
        (program.as_path(), &["children"][..]),
        (Path::new("sh"), &["-c", "/bin/true; ./endings; ./endings"]),
    ] {
        let recorded = first_line(record(&dir, &[], program, arguments).run());
        dir.dimmunix(&["trace", "show", "--summary", "trace"])
            .run()
            .is_clean()
            .says(&["endings: ", "3 threads"]);
        let arguments = if arguments.len() == 1 { arguments } else { &["-c", "/bin/true; ./endings"] };
        assert_eq!(first_line(replay(&dir, &[], program, arguments).run()), recorded);
    }
    record(&dir, &[], "sh", &["-c", "exit 3"]).run().exits(3);
    replay(&dir, &[], "sh", &["-c", "exit 3"]).run().exits(3);
}

#[test]
fn a_debugger_holds_a_chosen_event_past_the_divergence_timeout() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    let recorded = record(&dir, &[], &program, &["plain"]).run();
    let listing =
        dir.dimmunix(&["trace", "show", "trace", "--thread", "T0.2", "--kind", "lock"]).run().stdout;
    let event = listing.lines().nth(50).unwrap().split(' ').next().unwrap();
    let gdb = [
        "-nx",
        "-batch",
        "-ex",
        "run",
        "-ex",
        "bt",
        "-ex",
        "shell sleep 3",
        "-ex",
        "continue",
        "--args",
        "./endings",
        "plain",
    ];
    replay(&dir, &["--stop-at", event, "--patience", "1"], "gdb", &gdb).run().exits(0).says(&[
        &format!("stopped before event {event}, lock of mutex first"),
        &line_of(ENDINGS, "LOCK(&first)", 0),
        recorded.stdout.lines().next().unwrap(),
        "exited normally",
    ]);
    replay(&dir, &["--stop-at", "T0.9@1"], &program, &[]).run().exits(125).says(&["no event T0.9@1"]);
}

#[test]
fn until_failure_keeps_the_run_that_fails() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    record(&dir, &["--until-failure", "--runs", "3"], &program, &["plain"])
        .run()
        .exits(0)
        .says(&["none of 3 runs failed"]);
    assert!(!dir.path("trace").exists());
    record(&dir, &["--until-failure"], &program, &["flaky"])
        .run()
        .exits(3)
        .says(&["failed with status 3", "dimmunix replay"]);
    replays(&dir, &program, &["flaky"], 10).iter().for_each(|output| _ = output.exits(3));
}

#[test]
fn pigz_and_git_grep() {
    let dir = TestDir::new();
    let text: String = (0..200_000u64).map(|number| format!("{}\n", number * number)).collect();
    (0..20).for_each(|number| _ = dir.write(&format!("text{number}"), &text[..text.len() / (number + 1)]));
    for (program, arguments) in [
        ("pigz", &["-n", "-c", "-p4", "-b32", "text0"][..]),
        ("git", &["grep", "--no-index", "--threads=4", "-c", "77", "text*"]),
    ] {
        let recorded = record(&dir, &[], program, arguments).run();
        let summary = dir.dimmunix(&["trace", "show", "--summary", "trace"]).run();
        assert!(!summary.is_clean().says(&[" threads"]).stdout.contains(" 1 threads"), "{summary:?}");
        for _ in 0..3 {
            assert!(
                replay(&dir, &[], program, arguments).run().is_clean().stdout == recorded.is_clean().stdout
            );
        }
    }
}

#[test]
fn working_programs_are_unharmed_by_recording() {
    let dir = TestDir::new();
    for name in WORKING_PROGRAMS.into_iter().chain(["condition_versions", "forks", "process_shared"]) {
        let program = dir.build_with(&format!("working/{name}.c"), &["-Wl,-z,now"]);
        assert_eq!(
            record(&dir, &[], &program, &[]).run().survived().stdout,
            dir.native(&program).run().stdout,
            "{name}"
        );
        dir.dimmunix(&["trace", "show", "--summary", "trace"]).run().is_clean();
    }
}

#[test]
fn a_long_trace_is_compact_and_takes_little_memory() {
    let dir = TestDir::alone();
    let program = dir.build(ENDINGS);
    for job in [record, replay] {
        let output = job(&dir, &[], &program, &["memory", "3000000"]).run();
        let resident: u64 = output.survived().stdout.split_whitespace().nth(1).unwrap().parse().unwrap();
        assert!(resident < 12_000, "{resident} KiB");
    }
    assert!(std::fs::metadata(dir.path("trace")).unwrap().len() < 4 * 12_000_000);
}
