//! The watcher in `dimmunix run`, and `--timeout`: hangs are stopped and saved, and programs that work are left alone.

use crate::harness::{DEADLOCK, Output, Run, TestDir};
use crate::process::Running;
use crate::stuck::{CHANNEL, LONG_ENOUGH, LOOKS_STUCK, PROCESSES, STANDARD, WAITS};
use crate::stuck::{build_rust, eventually, for_all, inspect, marked};
use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

const TIMED_OUT: i32 = 124;
const SAVED: &str = "saved as signature";

fn run(dir: &TestDir, options: &[&str], program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
    let mut command = dir.dimmunix(&["run", "--history", "history"]);
    command.args(options).arg("--").arg(program).args(arguments);
    command
}

/// Shows that the program hangs without the library, and returns the report with which the watcher ends it.
#[track_caller]
fn stopped(dir: &TestDir, program: &Path, arguments: &[&str]) -> Output {
    dir.hangs_natively(program, arguments);
    let report = run(dir, &[], program, arguments).run();
    report.exits(DEADLOCK).says(&[SAVED, "to fix it: "]);
    assert_eq!(report.stderr.matches("deadlock in").count(), 1, "{}", report.stderr);
    report
}

fn build_libraries(dir: &TestDir) -> PathBuf {
    let flags = dir.native("pkg-config").args(["--cflags", "--libs", "glib-2.0"]).run().stdout;
    dir.build_with("stuck/libraries.c", &Vec::from_iter(flags.split_whitespace().chain(["-lgomp"])))
}

/// The processes that have the test's directory as theirs.
fn survivors(dir: &TestDir) -> Vec<PathBuf> {
    let all = std::fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    all.filter(|process| process.join("cwd").read_link().is_ok_and(|directory| directory == dir.path("")))
        .collect()
}

#[test]
fn an_event_that_is_awaited_under_a_lock_is_reported_and_not_promised_a_cure() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    for_all(&["condition", "barrier", "futex", "pipe", "socket", "epoll"], |mode| {
        let lines = ["takes table", "wants table"].map(|mark| marked(WAITS, mark));
        stopped(&dir, &program, &[mode]).says(&[
            "release the lock before waiting",
            "nothing can avoid it",
            &lines[0],
            &lines[1],
        ]);
    });
    let before = dir.history_text();
    run(&dir, &["--restart"], &program, &["pipe"]).run().exits(DEADLOCK).says(&["not restarting"]);
    assert_eq!(dir.history_text(), before);
    let signatures = dir.signatures();
    assert!(
        signatures
            .iter()
            .all(|signature| signature["kind"] == "wait-under-lock" && signature["avoidable"] == false)
    );
    assert_eq!(signatures.iter().map(|signature| signature["hangs"].as_u64().unwrap()).sum::<u64>(), 7);
}

#[test]
fn a_missed_signal_is_cured_and_one_that_was_never_sent_is_not() {
    for level in ["-O0", "-O2"] {
        let dir = TestDir::new();
        let program = dir.build_with(STANDARD, &[level]);
        stopped(&dir, &program, &["notified_early"]).says(&["if the wait has missed a signal"]);
        assert_eq!(dir.signature()["cure"], "keep-wakeups");
        run(&dir, &[], &program, &["notified_early"]).run().survived();
    }
    let dir = TestDir::new();
    let output = run(&dir, &["--restart"], dir.build(WAITS), &["lost_wakeup"]).run();
    output.exits(DEADLOCK).says(&["restarting", "nothing can avoid it", "not restarting"]);
}

#[test]
fn the_locks_of_a_library_are_tracked_after_one_hang_and_avoided_after_two() {
    for family in ["glib", "openmp"] {
        let dir = TestDir::new();
        let program = build_libraries(&dir);
        stopped(&dir, &program, &[family]).says(&["may hang once more", &format!("{family}_locks[1]")]);
        assert_eq!(dir.signature()["tracks"][0], family);
        run(&dir, &["--restart"], &program, &[family]).run().exits(0).says(&["done"]);
    }
}

#[test]
fn futures_and_rust_programs_are_stopped() {
    let dir = TestDir::new();
    stopped(&dir, &dir.build(STANDARD), &["promises"]).says(&[&marked(STANDARD, "awaits next")]);
    stopped(&dir, &build_rust(&dir, CHANNEL), &[])
        .says(&[&marked(CHANNEL, "wants total"), "nothing can avoid it"]);
}

#[test]
fn the_advice_fits_the_hang() {
    let dir = TestDir::new();
    let [waits, processes, standard] = [WAITS, PROCESSES, STANDARD].map(|source| dir.build(source));
    let cases = [
        (&waits, "handler", "call nothing in a signal handler"),
        (&waits, "forked", "call only exec or _exit in the child"),
        (&processes, "unread", "keep reading the pipe"),
        (&standard, "promises", "do not wait in a task"),
    ];
    for_all(&cases, |(program, mode, advice)| _ = stopped(&dir, program, &[mode]).says(&[advice]));
}

#[test]
fn a_static_program_is_stopped_even_beside_a_busy_thread() {
    let dir = TestDir::new();
    let program = dir.build_with(WAITS, &["-static"]);
    stopped(&dir, &program, &["cycle", "busy"]).says(&["a cycle of 2 threads", "runs without the library"]);
    dir.dimmunix(&["run", "./waits", "lost_wakeup"])
        .run()
        .exits(DEADLOCK)
        .says(&[".local/state/dimmunix/waits-"]);
}

#[test]
fn hangs_between_processes_are_stopped() {
    for modes in [["mutex", "flock", "record"], ["robust", "ofd", "semaphore"]] {
        let dir = TestDir::new();
        let program = dir.build(PROCESSES);
        for_all(&modes, |mode| _ = stopped(&dir, &program, &[mode]).says(&["processes wait for each other"]));
        eventually("all processes have ended", || survivors(&dir).is_empty().then_some(()));
    }
}

#[test]
fn only_the_stuck_processes_are_ended() {
    let dir = TestDir::new();
    let program = dir.build(PROCESSES);
    stopped(&dir, &program, &["child"]).says(&["the child's status is 137", "done"]);
    dir.build(WAITS);
    let pipeline = run(&dir, &[], "sh", &["-c", "./waits pipe | cat; echo next"]).run();
    pipeline.exits(DEADLOCK).says(&["deadlock in waits", "next"]);

    let mut running = run(&dir, &[], &program, &["orphan"]).start();
    running.await_output(&marked(PROCESSES, "waits alone"));
    running.await_output("ending the stuck processes");
    running.finish().exits(DEADLOCK);
}

#[test]
fn with_the_action_wait_each_hang_is_reported_once() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    for_all(&["pipe", "cycle", "relock", "join"], |mode| {
        let mut running = run(&dir, &["--on-deadlock", "wait"], &program, &[mode]).start();
        running.await_output("the threads stay blocked");
        assert!(!running.ends_within(LONG_ENOUGH));
        assert_eq!(running.stderr().matches("deadlock in").count(), 1, "{}", running.stderr());
        running.signal(libc::SIGTERM);
        running.finish().exits(DEADLOCK);
    });
}

#[test]
fn an_excluded_program_is_left_alone() {
    let dir = TestDir::new();
    let mut running = run(&dir, &[], dir.build(WAITS), &["pipe"]).env("DIMMUNIX_EXCLUDE", "waits").start();
    assert!(!running.ends_within(LONG_ENOUGH));
    assert_eq!(running.stderr(), "");
}

#[test]
fn a_blocked_holder_is_suspected_once_and_the_program_goes_on() {
    let dir = TestDir::new();
    let mut running = run(&dir, &[], dir.build(LOOKS_STUCK), &["input", "input_under_lock"]).start();
    running.await_output("the program carries on");
    assert!(!running.ends_within(LONG_ENOUGH));
    let output = running.finish();
    output.exits(0).says(&["holds mutex second and waits for", "done"]);
    assert_eq!(output.stderr.matches("suspected deadlock").count(), 1);
    assert!(!dir.history().exists());
}

#[test]
fn unknown_holders_are_suspected_and_their_locks_tracked() {
    let dir = TestDir::new();
    let mut running = run(&dir, &[], build_libraries(&dir), &["glib", "busy"]).start();
    running.await_output("the program carries on");
    assert!(running.stderr().contains("suspected deadlock"));
    assert_eq!(dir.signature()["tracks"][0], "glib");
}

fn stays_quiet(running: &mut Running) {
    running.await_output("ready");
    running.ends_within(LONG_ENOUGH);
}

#[test]
fn a_wait_for_input_a_child_a_signal_or_a_time_is_never_stopped() {
    let dir = TestDir::new();
    let program = dir.build(LOOKS_STUCK);
    let modes = [
        ("input", "input epoll"),
        ("child", "child_pipe child_signal shared_semaphore shared_address_space child_lock"),
        ("signal", "handler sigwait self_pipe"),
        ("time", "alarm timer_thread timerfd socket_timeout timed_wait relay ping_pong"),
    ];
    let cases =
        Vec::from_iter(modes.iter().flat_map(|(group, modes)| modes.split(' ').map(|mode| [*group, mode])));
    for_all(&cases, |arguments| {
        let own = tempfile::tempdir().unwrap();
        let mut running = run(&dir, &[], &program, arguments).current_dir(&own).start();
        stays_quiet(&mut running);
        if arguments[0] == "signal" {
            running.signal(libc::SIGUSR1);
        }
        running.finish().survived();
    });
}

/// Without the library, since that suspects such a relock itself after some seconds.
#[test]
fn a_mutex_that_another_thread_releases_is_not_stuck() {
    let dir = TestDir::new();
    let mut running = dir.native(dir.build(LOOKS_STUCK)).args(["input", "handoff"]).start();
    running.await_output("ready");
    inspect(&dir, &running, &[]).is_clean();
    running.finish().survived();
}

#[test]
fn a_wait_for_a_process_outside_the_tree_is_never_stopped() {
    for_all(&["fifo", "named_memory"], |mode| {
        let dir = TestDir::new();
        let program = dir.build(LOOKS_STUCK);
        let mut running = run(&dir, &[], &program, &["outside", mode]).start();
        stays_quiet(&mut running);
        dir.native(&program).args(["outside", "outsider"]).run().survived();
        running.finish().survived();
    });

    // The program has both ends of the pipe, and so has this process.
    let dir = TestDir::new();
    let script = "exec 3>/proc/self/fd/0; echo ready; exec head -n 1";
    let mut running = run(&dir, &[], "sh", &["-c", script]).start();
    stays_quiet(&mut running);
    running.child.stdin.as_ref().unwrap().write_all(b"done\n").unwrap();
    running.finish().survived();
}

#[test]
fn a_parallel_build_and_a_pipeline_are_left_alone() {
    let dir = TestDir::new();
    dir.write("Makefile", "all: a b c d\na b c d:\n\t@flock lock sleep 0.7 | cat | sort\n");
    run(&dir, &[], "sh", &["-c", "make -s -j3 | cat && echo done"]).run().survived();
}

#[test]
fn python_is_not_accused() {
    let dir = TestDir::new();
    let script = "import concurrent.futures as f, sys, threading\n\
        over = threading.Event()\n\
        def spin():\n    while not over.is_set(): pass\n\
        pool = f.ThreadPoolExecutor(4)\n\
        [pool.submit(spin) for _ in range(int(sys.argv[1]))]; pool.submit(int)\n\
        print('ready', flush=True); sys.stdin.read(); over.set(); print('done')";
    for busy in ["0", "2"] {
        let mut running = run(&dir, &[], "/usr/bin/python3", &["-c", script, busy]).start();
        stays_quiet(&mut running);
        running.finish().survived();
        let mut running = dir.native("/usr/bin/python3").args(["-c", script, busy]).start();
        running.await_output("ready");
        inspect(&dir, &running, &[]).is_clean().says(&["none is stuck for good"]);
        running.finish().survived();
    }
}

#[test]
fn python_in_the_background_may_wait_until_it_is_told_to_end() {
    let dir = TestDir::new();
    let script = "import threading; print('ready', flush=True); threading.Event().wait()";
    let ignoring_interrupts = "trap '' INT; exec /usr/bin/python3 -c \"$0\"";
    let mut running = run(&dir, &[], "sh", &["-c", ignoring_interrupts, script]).start();
    stays_quiet(&mut running);
    running.signal(libc::SIGTERM);
    assert_eq!(running.finish().exits(128 + libc::SIGTERM).stderr, "");
}

#[test]
fn a_cycle_of_retries_stays_a_suspicion_after_the_library_has_reported_it() {
    let dir = TestDir::new();
    let program = dir.build("hangs/retries.c");
    dir.hangs_natively(&program, &["try"]);
    let mut running = dir.protected(&program).arg("try").start();
    running.await_output("carries on");
    inspect(&dir, &running, &[]).is_clean().says(&["suspected deadlock", "again and again"]);
}

#[test]
fn a_timeout_explains_the_whole_tree_and_ends_it() {
    let dir = TestDir::new();
    dir.build(LOOKS_STUCK);
    let script = "trap '' TERM; (sleep 500 &); ./looks_stuck input busy; true";
    let output = eventually("the program has started in time", || {
        let mut running = run(&dir, &["--timeout", "1.5"], "sh", &["-c", script]).start();
        assert!(running.ends_within(20 * LONG_ENOUGH));
        Some(running.finish()).filter(|output| output.stderr.contains("is running, in compute"))
    });
    output.exits(TIMED_OUT).says(&["time limit of 1.5 s", "in sleep (pid", "waits for a child process"]);
    assert_eq!(survivors(&dir), [] as [PathBuf; 0]);
    run(&dir, &["--timeout", "500"], "sh", &["-c", "exit 7"]).run().exits(7);
    ["0", "-1", "nan", "1e99", "soon"]
        .iter()
        .for_each(|limit| _ = run(&dir, &["--timeout", limit], "true", &[]).run().exits(2));
}

#[test]
fn a_timeout_has_the_status_of_a_deadlock_only_if_it_finds_one() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    let explained = |options: &[&str], arguments: &[&str]| {
        let attempt = || run(&dir, &[&["--timeout", "1"], options].concat(), &program, arguments).run();
        eventually("the program has blocked in time", || {
            Some(attempt()).filter(|output| output.stderr.contains("deadlock in"))
        })
    };
    explained(&["--on-deadlock", "wait"], &["pipe"])
        .exits(DEADLOCK)
        .says(&["time limit", &marked(WAITS, "awaits data")]);
    explained(&[], &["pipe", "busy"]).exits(TIMED_OUT).says(&["suspected", &marked(WAITS, "awaits data")]);
}
