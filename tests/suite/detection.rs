//! Cycles of mutexes are found, named, and never invented.

use crate::harness::*;
use std::time::Duration;

#[test]
fn the_library_alone_names_threads_locks_and_functions() {
    let dir = TestDir::new();
    let report = dir.becomes_immune(&dir.build("hangs/three_sites.c"), &[]);
    report.says(&[
        "a cycle of 3 threads",
        "\"magenta\"",
        "holds mutex red",
        "waits for mutex green",
        "cyan+0x",
        "(three_sites+0x",
    ]);

    let advice = report.stderr.split("for source lines: dimmunix").nth(1).unwrap();
    let shown = dir.native("sh").arg("-c").arg(format!("{COMMAND} {advice}")).run();
    shown
        .is_clean()
        .says(&[&line_of("hangs/three_sites.c", "PAINTER(cyan", 0), "hung 1 time, and made a thread yield"]);
}

#[test]
fn every_kind_of_mutex_and_of_first_acquisition() {
    let dir = TestDir::new();
    let program = dir.build("hangs/mutex_kinds.c");
    for kind in [
        "normal",
        "recursive",
        "held-twice",
        "renewed-while-held",
        "errorcheck",
        "adaptive",
        "robust",
        "inherit",
        "shared",
        "trylock",
        "timedlock",
    ] {
        // Bionic returns an error where such mutexes deadlock.
        if kind == "inherit" && crate::target::is("android") {
            continue;
        }
        dir.learn(&program, &[kind]).says(&["a cycle of 2 threads", "mutex locks+0x"]);
        dir.survives(&program, &[kind], 2);
        dir.forget();
    }
}

#[test]
fn a_cycle_of_five_hundred_threads() {
    let dir = TestDir::alone();
    dir.learn(&dir.build("hangs/long_ring.c"), &[]).says(&["a cycle of 500 threads", "and 436 more threads"]);
    assert_eq!(dir.signature()["threads"].as_array().unwrap().len(), 2);
}

#[test]
fn the_reacquisition_in_a_timed_condition_wait() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build("hangs/cond_inversion.c"), &[])
        .says(&["needs mutex x back to leave a condition wait"]);
}

#[test]
fn the_reacquisition_in_a_signalled_condition_wait() {
    let dir = TestDir::new();
    dir.learn(&dir.build("hangs/untimed_condition.c"), &[])
        .says(&["holds mutex statistics", "needs mutex queue back"]);
}

#[test]
fn by_default_the_threads_stay_blocked_and_are_reported_once() {
    let dir = TestDir::new();
    let program = dir.build("hangs/ring.c");
    dir.hangs_natively(&program, &["4"]);
    let mut running = dir.preloaded(&program).arg("4").env("DIMMUNIX_HISTORY", dir.history()).start();
    running.await_output("gdb -p");
    assert_eq!(dir.signatures().len(), 1, "the signature is saved before the report");
    assert!(!running.ends_within(Duration::from_millis(1500)));
    assert_eq!(running.stderr().matches("dimmunix: deadlock").count(), 1);
}

#[test]
fn a_deadlock_on_the_programs_own_malloc_lock() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build("hangs/own_malloc.c"), &["bug"]).says(&["holds mutex heap", "malloc+0x"]);
}
