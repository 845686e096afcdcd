//! One hang is enough, and other code is not held up.

use crate::harness::*;
use std::time::Duration;

#[test]
fn an_inversion() {
    let lab = Lab::new();
    lab.becomes_immune(&lab.build("hangs/abba.c"), &[]).says(&["mutex ledger", "mutex journal"]);
    assert!((1..=3).contains(&lab.signature()["yields"].as_u64().unwrap()));
}

#[test]
fn two_seconds_between_the_locks() {
    let lab = Lab::new();
    let program = lab.build("hangs/abba.c");
    lab.hangs_natively_after(Duration::from_secs(5), &program, &["2000"]);
    deadlock(lab.protected(&program).arg("2000"));
    lab.survives(&program, &["2000"], 1);
    assert_eq!(lab.signature()["yields"], 1);
}

#[test]
fn heap_locks_with_one_site_on_every_side() {
    let lab = Lab::alone();
    for level in ["-O0", "-O2"] {
        let program = lab.build_with("hangs/transfer.c", &[level]);
        lab.learn(&program, &[]);
        lab.survives(&program, &[], 5);
        lab.forget();
    }
}

#[test]
fn one_hang_covers_cycles_of_every_length() {
    let lab = Lab::new();
    let program = lab.build("hangs/ring.c");
    lab.learn(&program, &["5"]).says(&["a cycle of 5 threads"]);
    ["2", "3", "6"].iter().for_each(|threads| lab.survives(&program, &[threads], 1));
}

#[test]
fn a_process_applies_its_new_signature_at_once() {
    let lab = Lab::new();
    let program = lab.build("hangs/second_pair.c");
    let mut native = lab.native(&program).start();
    native.child.stdin.take();
    assert!(!native.ends_within(Duration::from_millis(1500)));

    let mut running = lab.protected(&program).env("DIMMUNIX_ON_DEADLOCK", "wait").start();
    running.await_output("gdb -p");
    let output = running.finish();
    assert_eq!(output.exits(0).says(&["done"]).stderr.matches("dimmunix: ").count(), 1);
}

#[test]
fn a_forked_worker_knows_what_the_last_one_died_of() {
    let lab = Lab::new();
    let program = lab.build("hangs/prefork.c");
    lab.hangs_natively(&program, &[]);
    assert_eq!(lab.protected(&program).run().exits(0).stdout, "86 0 0 done\n");
}

#[test]
fn the_bystanders_of_a_wrapper_never_yield() {
    let lab = Lab::new();
    let program = lab.build("hangs/wrapper.c");
    lab.learn(&program, &[]);
    lab.survives(&program, &[], 1);
    let before = lab.signature()["yields"].as_u64().unwrap();
    lab.survives(&program, &[], 1);
    assert!(lab.signature()["yields"].as_u64().unwrap() - before <= 1);
    lab.manage(&["show"]).says(&[
        &line_of("hangs/wrapper.c", "enter(&cache)", 0),
        &line_of("hangs/wrapper.c", "enter(&catalog)", 1),
    ]);
}

fn wrapper_style(style: &str) {
    let lab = Lab::new();
    for level in ["-O0", "-O2"] {
        let program = lab.build_with("hangs/wrapper_styles.c", &[level]);
        lab.learn(&program, &[style]);
        if style != "callback" {
            lab.protected(&program).args([style, "calm"]).run().survived().says(&["together"]);
        }
        lab.survives(&program, &[style], 1);
        lab.protected(&program).arg(style).run().survived().says(&["together"]);
        assert!(lab.signature()["threads"][0]["outer"][0].as_array().unwrap().len() > 1);
        lab.forget();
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
    let lab = Lab::new();
    for (level, wrapper) in [("-O0", "none"), ("-O2", "plain"), ("-O2", "try")] {
        lab.becomes_immune(&lab.build_with("hangs/two_lock_helpers.c", &[level]), &[helper, wrapper]);
        lab.forget();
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
    let lab = Lab::new();
    lab.becomes_immune(&lab.build("hangs/find_and_lock.c"), &[]);
}

#[test]
fn a_wrapper_called_in_a_loop() {
    wrapper_style("loop");
}

#[test]
fn cxx_guards_at_every_optimization_level() {
    let lab = Lab::new();
    for level in ["-O0", "-O1", "-O2", "-O3", "-Os"] {
        let program = lab.build_with("hangs/guards.cpp", &[level]);
        lab.learn(&program, &[]);
        lab.survives(&program, &[], 1);
        lab.protected(&program).run().survived().says(&["together"]);
        let lines = [0, 1].map(|nth| line_of("hangs/guards.cpp", " first(shop::", nth));
        lab.manage(&["show"]).says(&["holds mutex shop::stock", &lines[0], &lines[1], "in refund"]);
        lab.forget();
    }
}

#[test]
fn a_second_path_to_the_same_wait_costs_one_more_hang() {
    let lab = Lab::new();
    let program = lab.build("hangs/two_paths.c");
    lab.learn(&program, &["first"]);
    lab.survives(&program, &["first"], 1);
    lab.learn(&program, &["second"]).says(&["a new call path"]);
    ["first", "second", "first", "second"].iter().for_each(|path| lab.survives(&program, &[path], 1));
    assert_eq!(lab.signature()["threads"][0]["outer"].as_array().unwrap().len(), 2);
}
