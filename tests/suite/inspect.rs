//! `dimmunix inspect` on live processes and on core files.

use crate::harness::{COMMAND, DEADLOCK, Rng, Run, TestDir, needs_root};
use crate::stuck::{CHANNEL, LOOKS_STUCK, PROCESSES, STANDARD, WAITS};
use crate::stuck::{build_rust, causes, eventually, for_all, inspect, inspect_hang, marked, parsed};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

/// A mode of waits.c, the kind of its hang, the waits that cause it, and a line that the report names.
type Case = (&'static str, &'static str, &'static [&'static str], &'static str);

const IN_MEMORY: &[Case] = &[
    ("cycle", "cycle", &["mutex", "mutex"], "closes cycle"),
    ("relock", "relock", &["mutex"], "relocks"),
    ("owner_exited", "owner-exited", &["mutex"], "takes table"),
    ("rwlock", "cycle", &["mutex", "read-lock"], "wants index"),
    ("stream", "cycle", &["mutex", "stream-lock"], "wants stream"),
    ("join", "join", &["join", "mutex"], "joins"),
    ("condition", "wait-under-lock", &["condition", "mutex"], "awaits change"),
    ("semaphore", "wait-under-lock", &["mutex", "semaphore"], "awaits semaphore"),
    ("barrier", "wait-under-lock", &["barrier", "mutex"], "awaits barrier"),
    ("futex", "wait-under-lock", &["futex", "mutex"], "awaits futex"),
    ("lost_wakeup", "lost-wakeup", &["condition"], "awaits change"),
    ("main_exits", "lost-wakeup", &["condition"], "awaits change"),
    ("handler", "relock", &["semaphore"], "is interrupted"),
];
const ON_DESCRIPTORS: &[Case] = &[
    ("pipe", "wait-under-lock", &["mutex", "pipe-read"], "awaits data"),
    ("full_pipe", "wait-under-lock", &["mutex", "pipe-write"], "awaits room"),
    ("eventfd", "wait-under-lock", &["eventfd", "mutex"], "awaits data"),
    ("socket", "wait-under-lock", &["mutex", "socket"], "awaits data"),
    ("poll", "wait-under-lock", &["mutex", "poll"], "awaits poll"),
    ("select", "wait-under-lock", &["mutex", "poll"], "awaits select"),
    ("epoll", "wait-under-lock", &["mutex", "poll"], "awaits epoll"),
];

fn check_cases(flags: &[&str], cases: &[Case]) {
    let dir = TestDir::new();
    let program = dir.build_with(WAITS, flags);
    for &(mode, kind, waits, mark) in cases {
        let mut running = dir.native(&program).arg(mode).start();
        let text = inspect_hang(&dir, &mut running);
        let report = parsed(inspect(&dir, &running, &["--json"]).exits(DEADLOCK));
        assert_eq!(
            (report["hangs"][0]["kind"].as_str().unwrap(), &causes(&report)[..]),
            (kind, waits),
            "{}",
            text.stdout
        );
        if !flags.contains(&"-s") {
            text.says(&[&marked(WAITS, mark), "to fix it: "]);
        }
    }
}

#[test]
fn waits_in_memory_are_explained() {
    check_cases(&[], IN_MEMORY);
}

#[test]
fn waits_for_descriptors_are_explained() {
    check_cases(&[], ON_DESCRIPTORS);
}

#[test]
fn an_unoptimized_static_program_is_explained() {
    check_cases(&["-O0", "-static"], IN_MEMORY);
}

#[test]
fn a_stripped_static_program_gets_the_same_verdicts() {
    check_cases(&["-static", "-s"], IN_MEMORY);
}

#[test]
fn cxx_waits_are_shown_at_the_users_lines() {
    for level in ["-O0", "-O2"] {
        let dir = TestDir::new();
        let program = dir.build_with(STANDARD, &[level]);
        for (mode, phrase, marks) in [
            ("future", "holds mutex cache and waits for future", &["awaits future", "wants cache"][..]),
            ("static", "__cxa_guard_acquire", &["wants static", "wants cache"]),
            ("promises", "3 threads", &["awaits next"]),
            ("notified_early", "waits for condition variable ready", &["awaits notice"]),
        ] {
            let report = inspect_hang(&dir, &mut dir.native(&program).arg(mode).start());
            report.says(&[phrase]);
            marks.iter().for_each(|mark| _ = report.says(&[&marked(STANDARD, mark)]));
            assert!(!report.stdout.contains("--> /usr/"), "{}", report.stdout);
        }
    }
}

#[test]
fn a_rust_program_is_explained() {
    let dir = TestDir::new();
    let report = inspect_hang(&dir, &mut dir.native(build_rust(&dir, CHANNEL)).start());
    report.says(&[
        "channel::TOTAL",
        "waits for a channel",
        &marked(CHANNEL, "wants total"),
        &marked(CHANNEL, "awaits message"),
    ]);
}

#[test]
fn idle_pools_that_queue_on_mutexes_are_not_suspected() {
    let dir = TestDir::new();
    let running = dir.native(build_rust(&dir, "stuck/idle_pools.rs")).start();
    eventually("the workers are idle", || {
        let report = parsed(&inspect(&dir, &running, &["--json"]));
        let threads = report["threads"].as_array().unwrap().iter();
        (threads.filter(|thread| thread["wait"]["kind"] == "mutex").count() == 4).then_some(())
    });
    assert_eq!(parsed(&inspect(&dir, &running, &["--json"]))["hangs"], serde_json::json!([]));
    running.finish().survived();
}

#[test]
fn the_cause_comes_first_and_idle_threads_are_grouped() {
    let dir = TestDir::new();
    let report = inspect_hang(&dir, &mut dir.native(dir.build(WAITS)).arg("lost_wakeup").start());
    let position =
        |text: &str| report.stdout.find(text).unwrap_or_else(|| panic!("no {text:?} in {}", report.stdout));
    assert!(position("condition variable changed") < position("6 other threads"));
    assert!(position("6 other threads") < position("5 threads"));
    assert_eq!(report.stdout.matches(&marked(WAITS, "is idle")).count(), 1);
}

#[test]
fn a_cycle_is_found_beside_a_busy_thread_and_a_wait_for_an_event_is_not() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    inspect_hang(&dir, &mut dir.native(&program).args(["cycle", "busy"]).start())
        .says(&["The other 1 thread"]);
    let running = dir.native(&program).args(["semaphore", "busy"]).start();
    eventually("it is suspected", || {
        inspect(&dir, &running, &[]).is_clean().stdout.contains("suspected deadlock").then_some(())
    });
}

#[test]
fn a_hang_between_processes_is_explained_from_either() {
    for mode in ["mutex", "flock"] {
        let dir = TestDir::new();
        let mut running = dir.native(dir.build(PROCESSES)).arg(mode).start();
        inspect_hang(&dir, &mut running)
            .says(&["processes wait for each other", &marked(PROCESSES, &format!("takes {mode}"))]);
        let report = parsed(&inspect(&dir, &running, &["--json"]));
        let child = report["processes"][1]["pid"].to_string();
        dir.dimmunix(&["inspect", &child]).run().exits(DEADLOCK).says(&["processes wait for each other"]);
    }
}

#[test]
fn the_library_adds_where_a_lock_was_taken() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    for mode in ["pipe", "cycle"] {
        let mut running = dir.preloaded(&program).args([mode]).start();
        inspect_hang(&dir, &mut running)
            .says(&["holds mutex table from here", &marked(WAITS, "takes table")]);
        assert_eq!(parsed(&inspect(&dir, &running, &["--json"]))["processes"][0]["library"], true);
    }
}

#[test]
fn a_program_that_was_replaced_on_disk_keeps_its_lines() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    let mut running = dir.native(&program).arg("cycle").start();
    std::fs::remove_file(&program).unwrap();
    dir.build_with(WAITS, &["-O0"]);
    inspect_hang(&dir, &mut running).says(&[&marked(WAITS, "closes cycle")]);
}

#[test]
fn names_stay_text() {
    let dir = TestDir::new();
    let program = dir.path("odd\u{1b}[1m\nname");
    std::fs::rename(dir.build(WAITS), &program).unwrap();
    let mut running = dir.native(&program).args(["cycle", "named"]).start();
    let (text, json) = (inspect_hang(&dir, &mut running), inspect(&dir, &running, &["--json"]));
    text.says(&[r"a\u{1b}[2J\n", r"odd\u{1b}"]);
    assert!(parsed(&json)["threads"][0]["name"].as_str().unwrap().starts_with("a\u{1b}[2J\n"));
    assert!(!(text.stdout + &json.stdout).contains(|c: char| c.is_control() && c != '\n'));
}

/// The program fails if an `epoll_wait` is interrupted.
#[test]
fn a_process_is_left_as_it_was_even_if_the_inspector_is_killed() {
    let dir = TestDir::new();
    let mut running = dir.native(dir.build(LOOKS_STUCK)).args(["input", "busy"]).start();
    running.await_output("ready");
    for delay in (0..400).step_by(20) {
        let mut inspector = dir.dimmunix(&["inspect", &running.child.id().to_string()]).start();
        inspector.ends_within(std::time::Duration::from_millis(delay));
    }
    let shows_stack =
        || inspect(&dir, &running, &[]).is_clean().stdout.contains("is running, in compute").then_some(());
    if cfg!(target_arch = "x86_64") {
        eventually("the running thread has a stack", shows_stack);
    }
    running.finish().survived();
}

#[test]
fn a_thousand_idle_threads_are_one_group() {
    let dir = TestDir::new();
    let mut running = dir.native(dir.build(LOOKS_STUCK)).args(["input", "input", "1000"]).start();
    running.await_output("ready");
    eventually("all are idle", || {
        inspect(&dir, &running, &[]).is_clean().stdout.contains("1000 threads (").then_some(())
    });
    assert_eq!(parsed(&inspect(&dir, &running, &["--json"]))["threads"].as_array().unwrap().len(), 1002);
    running.finish().survived();
}

#[test]
fn a_stopped_process_stays_stopped_and_is_not_accused() {
    let dir = TestDir::new();
    let mut running = dir.native(dir.build(WAITS)).arg("semaphore").start();
    inspect_hang(&dir, &mut running);
    running.signal(libc::SIGSTOP);
    eventually("it has stopped", || inspect(&dir, &running, &[]).stdout.contains("is stopped").then_some(()));
    inspect(&dir, &running, &[]).is_clean().says(&["is stopped"]);
}

#[test]
fn a_process_that_is_gone_gets_a_cause_and_a_remedy() {
    let dir = TestDir::new();
    let mut ended = dir.native("true").start();
    eventually("it has exited", || {
        inspect(&dir, &ended, &[]).stderr.contains("only its status is left").then_some(())
    });
    assert!(!ended.is_running());
    dir.dimmunix(&["inspect", "2147483647"]).run().exits(1).says(&["no such process", "--core"]);
    for arguments in [&[][..], &["0"], &["x"], &["1", "--core", "c"], &["1", "--binary", "b"]] {
        dir.dimmunix(&["inspect"]).args(arguments).run().exits(2);
    }
}

#[test]
fn another_user_is_told_whose_process_it_is_and_can_inspect_its_own() {
    const NOBODY: u32 = 65534;
    let dir = TestDir::new();
    if !needs_root() {
        return;
    }
    std::fs::set_permissions(dir.path(""), std::fs::Permissions::from_mode(0o755)).unwrap();
    std::fs::copy(COMMAND, dir.path("dimmunix")).unwrap();
    let as_nobody = |program: &Path, arguments: &[&str]| {
        dir.native(program).args(arguments).uid(NOBODY).gid(NOBODY).start()
    };
    let program = dir.build(WAITS);
    let roots = dir.native(&program).arg("pipe").start();
    let refusal = as_nobody(&dir.path("dimmunix"), &["inspect", &roots.child.id().to_string()]).finish();
    refusal.exits(1).says(&["permission denied", "user 0", "sudo"]);
    if std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").is_ok_and(|scope| scope.trim() != "0") {
        return;
    }
    let own = as_nobody(&program, &["cycle"]);
    let inspect_own = || as_nobody(&dir.path("dimmunix"), &["inspect", &own.child.id().to_string()]).finish();
    eventually("the hang is found", || (inspect_own().status == DEADLOCK).then_some(()));
}

/// Writes the file `core` with gdb.
fn dump(dir: &TestDir, mut running: crate::process::Running) {
    inspect_hang(dir, &mut running);
    let pid = running.child.id().to_string();
    dir.native("gcore").args(["-o", "core", &pid]).run().exits(0);
    std::fs::rename(dir.path(format!("core.{pid}")), dir.path("core")).unwrap();
}

#[test]
fn a_core_from_gdb_has_the_records_and_needs_the_right_binary() {
    let dir = TestDir::new();
    let program = dir.build(WAITS);
    dump(&dir, dir.preloaded(&program).arg("condition").start());
    let inspect = |options: &[&str]| dir.dimmunix(&["inspect", "--core", "core"]).args(options).run();
    let lines = ["takes table", "awaits change", "wants table"].map(|mark| marked(WAITS, mark));
    inspect(&[]).exits(DEADLOCK).says(&lines.each_ref().map(String::as_str));
    assert_eq!(causes(&parsed(&inspect(&["--json"]))), ["condition", "mutex"]);

    std::fs::rename(&program, dir.path("moved")).unwrap();
    dir.build_with(WAITS, &["-O0"]);
    inspect(&[]).exits(DEADLOCK).says(&["name that build with --binary"]);
    inspect(&["--binary", "moved"]).exits(DEADLOCK).says(&[&lines[1]]);
    inspect(&["--binary", "waits"]).exits(1).says(&["not the build that the core is from"]);
    inspect(&["--binary", "."]).exits(1).says(&["is not a program"]);
}

#[test]
fn a_core_from_the_kernel_is_explained() {
    let dir = TestDir::new();
    // Elsewhere the system passes cores to a service, or keeps them in a place of its own.
    if std::fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap().contains(['|', '/']) {
        return;
    }
    let script = "ulimit -c unlimited && exec \"$0\" run --on-deadlock abort -- ./waits semaphore";
    dir.build(WAITS);
    dir.native("sh").args(["-c", script, COMMAND]).run().exits(DEADLOCK).says(&["aborting"]);
    let report = dir.native("sh").args(["-c", "exec \"$0\" inspect --core core*", COMMAND]).run();
    report.exits(DEADLOCK).says(&[&marked(WAITS, "takes table"), &marked(WAITS, "awaits semaphore")]);
}

#[test]
fn a_damaged_core_gets_a_message_or_a_report() {
    let dir = TestDir::new();
    let program = dir.build_with(WAITS, &["-static"]);
    dump(&dir, dir.native(&program).arg("relock").start());
    let core = std::fs::read(dir.path("core")).unwrap();
    let inspect = |name: &str, content: &[u8]| {
        std::fs::write(dir.path(name), content).unwrap();
        dir.dimmunix(&["inspect", "--core", name]).run()
    };
    for (content, phrase) in [
        (&core[..core.len() / 2], "truncated"),
        (&core[..100], "truncated"),
        (&core[..30], "truncated"),
        (b"", "it is empty"),
        (b"text", "not a core file"),
        (b"\x28\xb5\x2f\xfd", "decompress it"),
        (&std::fs::read(&program).unwrap(), "--binary"),
    ] {
        inspect("bad", content).exits(1).says(&[phrase]);
    }
    dir.dimmunix(&["inspect", "--core", "missing"]).run().exits(1).says(&["check the path"]);
    dir.dimmunix(&["inspect", "--core", "."]).run().exits(1).says(&["not a regular file"]);

    // The headers are at the start, and gdb puts the notes at the end.
    for_all(&[1, 2], |&seed| {
        let mut random = Rng(seed);
        for _ in 0..20 {
            let mut damaged = core.clone();
            for _ in 0..4 {
                let at = [random.below(700) as usize, core.len() - 1 - random.below(16_000) as usize]
                    [seed as usize % 2];
                damaged[at] = [0, 0xff, random.below(256) as u8][random.below(3) as usize];
            }
            let output = inspect(&format!("bad{seed}"), &damaged);
            assert!([0, 1, DEADLOCK].contains(&output.status), "{output:?}");
        }
    });
}
