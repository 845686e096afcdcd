//! Deadlocks through locks that are not libc's mutexes or their kin, and the cure for a lost wake-up.

use crate::harness::*;
use std::path::{Path, PathBuf};

const PYTHON: &str = "/usr/bin/python3";

fn flags_for(dir: &TestDir, packages: &str) -> Vec<String> {
    let output = dir.native("pkg-config").args(["--cflags", "--libs", packages]).run();
    output.is_clean().stdout.split_whitespace().map(Into::into).collect()
}

fn build_against(dir: &TestDir, source: &str, packages: &str, flags: &[&str]) -> PathBuf {
    let found = flags_for(dir, packages);
    dir.build_with(source, &Vec::from_iter(found.iter().map(String::as_str).chain(flags.iter().copied())))
}

/// Asserts that a hang is learned at once where its locks are tracked, and that its signature keeps them tracked.
#[track_caller]
fn becomes_immune_if_tracked(dir: &TestDir, program: &Path, mode: &str, family: &str) -> Output {
    dir.hangs_natively(program, &[mode]);
    let report = deadlock(dir.protected(program).arg(mode).env("DIMMUNIX_LOCKS", family));
    report.says(&["it will be avoided from now on"]);
    dir.survives(program, &[mode], 2);
    assert_eq!(dir.signature()["tracks"], serde_json::json!([family]));
    dir.forget();
    report
}

/// Asserts that `dimmunix run` needs no setting to make the program survive after at most `hangs` hangs.
#[track_caller]
fn is_cured_by_the_command(dir: &TestDir, program: &Path, mode: &str, hangs: usize) {
    let run = || dir.dimmunix(&["run", "--history", "history", "--"]).arg(program).arg(mode).run();
    run().exits(DEADLOCK);
    (1..hangs).for_each(|_| _ = run());
    (0..2).for_each(|_| _ = run().survived());
}

#[test]
fn cxx_initializers() {
    let dir = TestDir::new();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("hangs/initializers.cpp", &[level]);
        for mode in ["pthread_once", "call_once", "static"] {
            dir.becomes_immune(&program, &[mode])
                .says(&["runs the initializer of", "waits for mutex registry"]);
            dir.forget();
        }
    }
}

#[test]
fn cxx_initializers_that_throw_or_meet_cancellation_work_as_before() {
    let dir = TestDir::new();
    let program = dir.build("working/initializers.cpp");
    dir.native(&program).run().survived();
    dir.survives(&program, &[], 3);
}

#[test]
fn the_locks_of_glibcs_loader() {
    let dir = TestDir::new();
    dir.build_module("modules/registers.c");
    let program = dir.build_with("hangs/loader.c", &["-rdynamic", "-ldl", "-Wl,-rpath,$ORIGIN"]);
    for mode in ["dlopen", "iterate"] {
        dir.becomes_immune(&program, &[mode, "registers"]).says(&[
            "holds the loader's lock",
            "waits for the loader's lock",
            "looks_up+0x",
        ]);
        dir.forget();
    }
}

#[test]
fn semaphores_that_are_used_as_locks() {
    let dir = TestDir::new();
    let program = dir.build("hangs/semaphore_locks.c");
    for mode in ["both", "mixed", "handler"] {
        becomes_immune_if_tracked(&dir, &program, mode, "semaphore").says(&["holds semaphore queue"]);
    }
}

#[test]
fn a_cycle_of_semaphores_in_a_server_is_saved_but_not_stopped() {
    let dir = TestDir::new();
    let program = dir.build("hangs/semaphore_locks.c");
    dir.hangs_natively(&program, &["both", "busy"]);
    let mut running =
        dir.protected(&program).args(["both", "busy"]).env("DIMMUNIX_LOCKS", "semaphore").start();
    running.await_output("carries on");
    assert!(running.stderr().contains("suspected deadlock") && running.is_running());
    dir.survives(&program, &["both", "busy"], 2);
}

#[test]
fn working_programs_are_unharmed_when_everything_is_tracked() {
    let dir = TestDir::new();
    for name in ["semaphores", "signal_handlers", "small_stacks"] {
        dir.protected(dir.build(&format!("working/{name}.c"))).env("DIMMUNIX_LOCKS", "all").run().survived();
    }
}

#[test]
fn host_libraries_locks() {
    let dir = TestDir::new();
    let packages = "glib-2.0 Qt5Core absl_synchronization";
    let program = build_against(&dir, "hangs/library_locks.cpp", packages, &["-fPIC", "-fopenmp"]);
    let kinds = [
        ("GMutex", "glib"),
        ("omp_lock", "openmp"),
        ("omp_critical", "openmp"),
        ("QMutex", "qt"),
        ("QReadWriteLock", "qt"),
        ("absl::Mutex", "abseil"),
        ("g_once_init", "glib"),
        ("g_once", "glib"),
    ];
    for (mode, family) in kinds {
        becomes_immune_if_tracked(&dir, &program, mode, family).says(&["a cycle of 2 threads"]);
        if !mode.starts_with("g_once") {
            dir.protected(&program).args([mode, "ordered"]).env("DIMMUNIX_LOCKS", "all").run().survived();
        }
        is_cured_by_the_command(&dir, &program, mode, 2);
        dir.forget();
    }
}

#[test]
fn host_command_finds_out_that_semaphores_need_tracking() {
    let dir = TestDir::new();
    let program = dir.build("hangs/semaphore_locks.c");
    for mode in ["both", "mixed", "handler"] {
        is_cured_by_the_command(&dir, &program, mode, 2);
        dir.forget();
    }
}

#[test]
fn host_pythons_gil() {
    let dir = TestDir::new();
    let module = build_against(&dir, "hangs/python_extension.c", "python3", &["-shared", "-fPIC"]);
    std::fs::rename(&module, module.with_extension("so")).unwrap();
    for (how, wait) in [("mutex", "waits for mutex state"), ("join", "waits to join")] {
        let script = format!("import python_extension; print(python_extension.run('{how}'))");
        dir.becomes_immune(PYTHON.as_ref(), &["-c", &script]).says(&["holds Python's GIL\n", wait]);
        assert_eq!(dir.signature()["cure"], "release-gil");
        dir.forget();
    }
}

#[test]
fn host_command_cures_a_lost_wakeup() {
    let dir = TestDir::new();
    let program = dir.build("hangs/lost_wakeup.c");
    for mode in ["raced", "early"] {
        dir.hangs_natively(&program, &[mode]);
        is_cured_by_the_command(&dir, &program, mode, 1);
        assert_eq!(dir.signature()["cure"], "keep-wakeups");
        // The library needs the command only to learn it. A wait that has missed nothing does not end by itself.
        for mode in ["raced", "early", "late"] {
            dir.survives(&program, &[mode], 1);
        }
        dir.forget();
    }
}

#[test]
fn host_reports_never_give_a_system_headers_line() {
    let dir = TestDir::new();
    let cases = [
        ("hangs/guards.cpp", "", ["first(shop::stock)", "first(shop::orders)"]),
        ("hangs/initializers.cpp", "call_once", ["std::call_once(flag", "outside(registry)"]),
    ];
    for ((source, mode, takers), level) in cases.into_iter().flat_map(|case| [(case, "-O0"), (case, "-O2")]) {
        let program = dir.build_with(source, &[level]);
        let report = deadlock(dir.dimmunix(&["run", "--history", "history", "--"]).arg(&program).arg(mode));
        let lines: Vec<_> = report.stderr.lines().collect();
        for taker in takers {
            let is_marked = |pair: &[&str]| {
                pair[0].contains(taker) && pair[1].contains("from here") && !pair[1].contains("called from")
            };
            assert!(lines.windows(2).any(is_marked), "{taker} at {level}:\n{}", report.stderr);
        }
        for text in [&report.stderr, &dir.manage(&["list"]).stdout] {
            assert!(!text.contains("/usr/include") && !text.contains(".h:"), "{text}");
        }
        dir.forget();
    }
}
