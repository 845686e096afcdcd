//! One hang is enough, and other code is not held up.

use crate::harness::*;
use std::time::Duration;

#[test]
fn an_inversion() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build("hangs/abba.c"), &[]).says(&["mutex ledger", "mutex journal"]);
    assert!((1..=3).contains(&dir.signature()["yields"].as_u64().unwrap()));
}

#[test]
fn two_seconds_between_the_locks() {
    let dir = TestDir::new();
    let program = dir.build("hangs/abba.c");
    dir.hangs_natively_after(Duration::from_secs(5), &program, &["2000"]);
    deadlock(dir.protected(&program).arg("2000"));
    dir.survives(&program, &["2000"], 1);
    assert_eq!(dir.signature()["yields"], 1);
}

#[test]
fn heap_locks_with_one_site_on_every_side() {
    let dir = TestDir::alone();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("hangs/transfer.c", &[level]);
        dir.learn(&program, &[]);
        dir.survives(&program, &[], 5);
        dir.forget();
    }
}

#[test]
fn one_hang_covers_cycles_of_every_length() {
    let dir = TestDir::new();
    let program = dir.build("hangs/ring.c");
    dir.learn(&program, &["5"]).says(&["a cycle of 5 threads"]);
    ["2", "3", "6"].iter().for_each(|threads| dir.survives(&program, &[threads], 1));
}

#[test]
fn a_process_applies_its_new_signature_at_once() {
    let dir = TestDir::new();
    let program = dir.build("hangs/second_pair.c");
    let mut native = dir.native(&program).start();
    native.child.stdin.take();
    assert!(!native.ends_within(Duration::from_millis(1500)));

    let mut running = dir.protected(&program).env("DIMMUNIX_ON_DEADLOCK", "wait").start();
    running.await_output("gdb -p");
    let output = running.finish();
    assert_eq!(output.exits(0).says(&["done"]).stderr.matches("dimmunix: ").count(), 1);
}

#[test]
fn a_forked_worker_knows_what_the_last_one_died_of() {
    let dir = TestDir::new();
    let program = dir.build("hangs/prefork.c");
    dir.hangs_natively(&program, &[]);
    assert_eq!(dir.protected(&program).run().exits(0).stdout, "86 0 0 done\n");
}

#[test]
fn the_bystanders_of_a_wrapper_never_yield() {
    let dir = TestDir::new();
    let program = dir.build("hangs/wrapper.c");
    dir.learn(&program, &[]);
    dir.survives(&program, &[], 1);
    let before = dir.signature()["yields"].as_u64().unwrap();
    dir.survives(&program, &[], 1);
    assert!(dir.signature()["yields"].as_u64().unwrap() - before <= 1);
    dir.manage(&["show"]).says(&[
        &line_of("hangs/wrapper.c", "enter(&cache)", 0),
        &line_of("hangs/wrapper.c", "enter(&catalog)", 1),
    ]);
}

fn wrapper_style(style: &str) {
    let dir = TestDir::new();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("hangs/wrapper_styles.c", &[level]);
        dir.learn(&program, &[style]);
        if style != "callback" {
            dir.protected(&program).args([style, "calm"]).run().survived().says(&["together"]);
        }
        dir.survives(&program, &[style], 1);
        dir.protected(&program).arg(style).run().survived().says(&["together"]);
        assert!(dir.signature()["threads"][0]["outer"][0].as_array().unwrap().len() > 1);
        dir.forget();
    }
}

#[test]
fn a_wrapper_in_a_wrapper() {
    wrapper_style("plain");
}

#[test]
fn a_wrapper_that_tries_first() {
    wrapper_style("try");
}

#[test]
fn a_wrapper_that_takes_a_callback() {
    wrapper_style("callback");
}

/// One function takes both locks, for several callers.
fn two_lock_helper(helper: &str) {
    let dir = TestDir::new();
    for (level, wrapper) in [("-O0", "none"), ("-O2", "plain"), ("-O2", "try")] {
        dir.becomes_immune(&dir.build_with("hangs/two_lock_helpers.c", &[level]), &[helper, wrapper]);
        dir.forget();
    }
}

#[test]
fn a_helper_that_takes_both_locks_in_a_loop() {
    two_lock_helper("loop");
}

#[test]
fn a_helper_that_takes_both_locks_through_a_callback() {
    two_lock_helper("callback");
}

#[test]
fn a_helper_that_takes_both_locks_by_recursion() {
    two_lock_helper("recursion");
}

#[test]
fn a_helper_that_takes_both_locks_in_sequence() {
    two_lock_helper("sequence");
}

#[test]
fn a_function_that_only_sometimes_returns_with_the_lock() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build("hangs/find_and_lock.c"), &[]);
}

#[test]
fn a_wrapper_called_in_a_loop() {
    wrapper_style("loop");
}

#[test]
fn cxx_guards_at_every_optimization_level() {
    let dir = TestDir::new();
    for level in ["-O0", "-O1", "-O2", "-O3", "-Os"] {
        let program = dir.build_with("hangs/guards.cpp", &[level]);
        dir.learn(&program, &[]);
        dir.survives(&program, &[], 1);
        dir.protected(&program).run().survived().says(&["together"]);
        let lines = [0, 1].map(|nth| line_of("hangs/guards.cpp", " first(shop::", nth));
        dir.manage(&["show"]).says(&["holds mutex shop::stock", &lines[0], &lines[1], "in refund"]);
        dir.forget();
    }
}

#[test]
fn a_slow_disk_does_not_end_a_yield() {
    let dir = TestDir::new();
    let slow_disk = format!("{SOURCES}/modules/slow_disk.c");
    let program = dir.build_with("hangs/two_paths.c", &[&slow_disk, "-rdynamic"]);
    dir.learn(&program, &["first"]);
    dir.protected(&program).arg("first").env("DIMMUNIX_MAX_YIELD_MS", "2000").run().survived();
    assert_eq!(dir.signature()["threads"][0]["outer"].as_array().unwrap().len(), 1);
}

#[test]
fn a_lock_between_the_segments_of_a_module_is_no_global() {
    let dir = TestDir::new();
    let program = dir.build_with("hangs/two_paths.c", &["-DIN_GAP", "-Wl,--section-start=.far=0x80800"]);
    dir.learn(&program, &["first"]);
    dir.survives(&program, &["first"], 1);
    dir.learn(&program, &["second"]).says(&["a new call path"]);
}

#[test]
fn a_second_path_to_the_same_wait_costs_one_more_hang() {
    let dir = TestDir::new();
    let program = dir.build("hangs/two_paths.c");
    dir.learn(&program, &["first"]);
    dir.survives(&program, &["first"], 1);
    dir.learn(&program, &["second"]).says(&["a new call path"]);
    ["first", "second", "first", "second"].iter().for_each(|path| dir.survives(&program, &[path], 1));
    assert_eq!(dir.signature()["threads"][0]["outer"].as_array().unwrap().len(), 2);
}
