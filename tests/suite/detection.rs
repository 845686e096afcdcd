//! Cycles of mutexes are found, named, and never invented.

use crate::harness::*;
use std::time::Duration;

#[test]
fn the_library_alone_names_threads_locks_and_functions() {
    let lab = Lab::new();
    let report = lab.becomes_immune(&lab.build("hangs/three_sites.c"), &[]);
    report.says(&[
        "a cycle of 3 threads",
        "\"magenta\"",
        "holds mutex red",
        "waits for mutex green",
        "cyan+0x",
        "(three_sites+0x",
    ]);

    let advice = report.stderr.split("for source lines: dimmunix").nth(1).unwrap();
    let shown = lab.native("sh").arg("-c").arg(format!("{COMMAND} {advice}")).run();
    shown
        .is_clean()
        .says(&[&line_of("hangs/three_sites.c", "PAINTER(cyan", 0), "hung 1 time, and made a thread yield"]);
}

#[test]
fn every_kind_of_mutex_and_of_first_acquisition() {
    let lab = Lab::new();
    let program = lab.build("hangs/mutex_kinds.c");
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
        lab.learn(&program, &[kind]).says(&["a cycle of 2 threads", "mutex locks+0x"]);
        lab.survives(&program, &[kind], 2);
        lab.forget();
    }
}

#[test]
fn a_cycle_of_five_hundred_threads() {
    let lab = Lab::alone();
    lab.learn(&lab.build("hangs/long_ring.c"), &[]).says(&["a cycle of 500 threads", "and 436 more threads"]);
    assert_eq!(lab.signature()["threads"].as_array().unwrap().len(), 2);
}

#[test]
fn the_reacquisition_in_a_timed_condition_wait() {
    let lab = Lab::new();
    lab.becomes_immune(&lab.build("hangs/cond_inversion.c"), &[])
        .says(&["needs mutex x back to leave a condition wait"]);
}

#[test]
fn the_reacquisition_in_a_signalled_condition_wait() {
    let lab = Lab::new();
    lab.learn(&lab.build("hangs/untimed_condition.c"), &[])
        .says(&["holds mutex statistics", "needs mutex queue back"]);
}

#[test]
fn by_default_the_threads_stay_blocked_and_are_reported_once() {
    let lab = Lab::new();
    let program = lab.build("hangs/ring.c");
    lab.hangs_natively(&program, &["4"]);
    let mut running = lab.preloaded(&program).arg("4").env("DIMMUNIX_HISTORY", lab.history()).start();
    running.await_output("gdb -p");
    assert_eq!(lab.signatures().len(), 1, "the signature is saved before the report");
    assert!(!running.ends_within(Duration::from_millis(1500)));
    assert_eq!(running.stderr().matches("dimmunix: deadlock").count(), 1);
}

#[test]
fn a_deadlock_on_the_programs_own_malloc_lock() {
    let lab = Lab::new();
    lab.becomes_immune(&lab.build("hangs/own_malloc.c"), &["bug"]).says(&["holds mutex heap", "malloc+0x"]);
}
