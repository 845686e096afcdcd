//! A program that finishes without the library finishes with it.

use crate::harness::*;
use serde_json::Value;
use std::time::Duration;

fn of_kind(dir: &TestDir, kind: &str) -> Vec<Value> {
    dir.signatures().into_iter().filter(|signature| signature["kind"] == kind).collect()
}

#[test]
fn a_wait_on_a_pipe_costs_one_stall_and_the_bug_stays_avoided() {
    let dir = TestDir::alone();
    let program = dir.build("hangs/hidden_wait.c");
    dir.native(&program).run().survived();
    dir.learn(&program, &["bug"]);
    dir.protected(&program).run().exits(0).says(&["done", "this stall is remembered"]);
    assert_eq!(of_kind(&dir, "starvation-stall").len(), 1);

    // These runs end in time only if they recognize the stall.
    for _ in 0..4 {
        dir.protected(&program).env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT).run().survived();
    }
    dir.survives(&program, &["bug"], 5);
}

#[test]
fn a_visible_cycle_ends_the_yield_and_is_avoided_afterwards() {
    let dir = TestDir::new();
    let program = dir.build("hangs/visible_starvation.c");
    dir.native(&program).run().survived();
    dir.learn(&program, &["bug"]);
    for _ in 0..3 {
        dir.protected(&program).env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT).run().survived();
    }
    let signatures = dir.signatures();
    assert_eq!((signatures.len(), &signatures[1]["kind"]), (2, &"starvation".into()));
    assert!(signatures[1]["yields"].as_u64().unwrap() > 0);
    dir.survives(&program, &["bug"], 2);
}

#[test]
fn a_thread_gets_past_a_slot_that_is_never_free() {
    let dir = TestDir::new();
    let program = dir.build("hangs/crowded_site.c");
    dir.native(&program).run().survived();
    dir.learn(&program, &["bug"]);
    dir.protected(&program).env("DIMMUNIX_MAX_YIELD_MS", NO_YIELD_LIMIT).run().survived();
    assert!(dir.signature()["yields"].as_u64().unwrap() > 0);
}

#[test]
fn a_slow_holder_raises_the_yield_limit() {
    let dir = TestDir::new();
    let program = dir.build("hangs/abba.c");
    dir.learn(&program, &[]);
    let mut slow = dir.protected(&program);
    slow.arg("1500")
        .env("DIMMUNIX_MAX_YIELD_MS", "100")
        .run()
        .exits(DEADLOCK)
        .says(&["raise DIMMUNIX_MAX_YIELD_MS"]);
    // Ending that yield led to the deadlock, so the stall that it saved must not end later ones.
    let [stall] = of_kind(&dir, "starvation-stall").try_into().expect("one stall");
    assert_eq!(stall["enabled"], false);

    dir.hangs_natively_after(Duration::from_secs(7), &program, &["6000"]);
    dir.protected(&program).arg("6000").run().exits(DEADLOCK).says(&["now last up to 20 s"]);
    dir.survives(&program, &["6000"], 1);
}
