//! Hangs other than a cycle of mutexes.

use crate::harness::*;
use std::time::Duration;

/// Asserts that the hang is reported in every run, and is saved as one signature.
#[track_caller]
fn cannot_be_avoided(source: &str, modes: &[&str], phrases: &[&str]) {
    let dir = TestDir::new();
    let program = dir.build(source);
    for mode in modes {
        let arguments: Vec<_> = mode.split_whitespace().collect();
        dir.learn(&program, &arguments).says(phrases).says(&["it cannot be avoided"]);
        deadlock(dir.protected(&program).args(arguments)).says(phrases);
        let signature = dir.signature();
        assert_eq!((&signature["status"], &signature["hangs"]), (&"unavoidable".into(), &2.into()));
        dir.forget();
    }
}

#[test]
fn cycles_of_an_rwlock_and_a_mutex() {
    let dir = TestDir::new();
    let program = dir.build("hangs/rwlock_cycle.c");
    for (ways, held, wanted) in
        [("rw", "reading", "writing"), ("wr", "writing", "reading"), ("ww", "writing", "writing")]
    {
        let phrases =
            [format!("holds rwlock table for {held}"), format!("waits for rwlock table for {wanted}")];
        dir.becomes_immune(&program, &[ways]).says(&[&phrases[0], &phrases[1]]);
        dir.forget();
    }
    dir.survives(&program, &["rr"], 1);
}

#[test]
fn a_cycle_of_shared_mutexes() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build_with("hangs/shared_mutexes.cpp", &["-O0"]), &[]);
}

#[test]
fn an_upgrade() {
    cannot_be_avoided("hangs/upgrade.c", &["", "prefer-writers"], &["read-to-write upgrade"]);
}

#[test]
fn a_second_read_lock_behind_a_writer() {
    let dir = TestDir::new();
    let program = dir.build("hangs/reader_behind_writer.c");
    dir.survives(&program, &["prefer-readers"], 1);
    dir.becomes_immune(&program, &[])
        .says(&["a reader waits behind a writer", "keeps readers out of rwlock fair"]);
}

#[test]
fn c11_threads() {
    let dir = TestDir::new();
    let program = dir.build("hangs/c11.c");
    for (mode, phrase) in
        [("cycle", "a cycle of 2"), ("condition", "condition wait"), ("join", "waits to join")]
    {
        dir.learn(&program, &[mode]).says(&[phrase]);
        dir.survives(&program, &[mode], 3);
        dir.forget();
    }
}

#[test]
fn spin_locks() {
    let dir = TestDir::alone();
    let program = dir.build("hangs/spin_cycle.c");
    for arguments in [&[][..], &["mixed"]] {
        dir.becomes_immune(&program, arguments).says(&["holds spin lock first"]);
        dir.forget();
    }
}

#[test]
fn a_join_under_a_lock_that_the_thread_needs() {
    let dir = TestDir::new();
    let program = dir.build("hangs/join_under_lock.c");
    dir.learn(&program, &[]).says(&["holds mutex registry", "waits to join thread", "that helps only if"]);
    dir.survives(&program, &[], 3);
}

#[test]
fn a_join_of_a_thread_that_must_be_told_to_stop_gets_no_promise() {
    let dir = TestDir::new();
    let program = dir.build("hangs/stop_and_join.c");
    let first = dir.learn(&program, &[]);
    let second = deadlock(dir.protected(&program).env("DIMMUNIX_MAX_YIELD_MS", "200"));
    second.says(&["it cannot be avoided"]);
    for report in [first, second] {
        assert!(
            !report.says(&["to fix it: release the lock before the join"]).stderr.contains("will be avoided")
        );
    }
}

#[test]
fn a_join_of_a_thread_that_was_started_under_that_lock() {
    cannot_be_avoided(
        "hangs/join_under_lock.c",
        &["spawned-under"],
        &["a join waits for a thread that cannot finish"],
    );
}

#[test]
fn a_join_of_a_thread_that_locks_in_a_late_destructor() {
    let dir = TestDir::new();
    dir.learn(&dir.build("hangs/key_destructor.c"), &[])
        .says(&["holds mutex registry", "waits to join thread"]);
}

#[test]
fn an_owner_that_exited_or_was_cancelled() {
    let modes = ["returned", "cancelled", "reader", "condition", "joined-waiter"];
    let modes: Vec<_> =
        modes.into_iter().filter(|&mode| mode != "cancelled" || !crate::target::is("android")).collect();
    cannot_be_avoided("hangs/owner_exits.c", &modes, &["whose owner exited or was cancelled", "is gone"]);
}

#[test]
fn an_owner_that_stayed_in_the_parent() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build("hangs/lost_in_fork.c"), &[]).says(&[
        "a forked child",
        "holds mutex logger",
        "write_log+0x",
    ]);
}

#[test]
fn a_relock() {
    cannot_be_avoided("hangs/relock.c", &["mutex", "spin", "idle-pool"], &["a relock"]);
}

#[test]
fn a_relock_from_a_signal_handler() {
    let dir = TestDir::new();
    // Only on glibc 2.35 or later does a stack go on past a handler.
    let phrases = ["a relock", "the signal is blocked", "on_signal+0x", "interrupted+0x", "main+0x"];
    dir.becomes_immune(&dir.build("hangs/relock.c"), &["signal"])
        .says(&phrases[..if crate::target::has_glibc(35) { 5 } else { 4 }]);
    assert_eq!(dir.signature()["cure"], "block-signals");
}

#[test]
fn a_relock_from_a_signal_that_arrives_inside_a_hook() {
    let dir = TestDir::new();
    let program = dir.build("hangs/relock.c");
    dir.hangs_natively(&program, &["timer"]);
    for _ in 0..10 {
        deadlock(dir.protected(&program).arg("timer")).says(&["a relock", "it will be avoided from now on"]);
        dir.survives(&program, &["timer"], 1);
        dir.forget();
    }
}

#[test]
fn a_holder_that_meets_cancellation() {
    let dir = TestDir::new();
    let program = dir.build("hangs/cancelled_holder.c");
    for mode in ["deferred", "asynchronous"] {
        dir.becomes_immune(&program, &[mode]).says(&["cancelled only after", "to fix it: release the lock"]);
        assert_eq!(dir.signature()["cure"], "defer-cancellation");
        dir.forget();
    }
}

#[test]
fn a_cycle_of_retries() {
    let dir = TestDir::new();
    let program = dir.build("hangs/retries.c");
    for mode in ["backs-off", "gives-up"] {
        dir.survives(&program, &[mode], 1);
    }
    for mode in ["try", "timed", "both"] {
        dir.hangs_natively(&program, &[mode]);
        let mut running = dir.protected(&program).arg(mode).start();
        running.await_output("carries on");
        assert!(running.stderr().contains("again and again") && running.is_running());
        assert_eq!(dir.signature()["kind"], "retry-cycle");
        dir.survives(&program, &[mode], 2);
        dir.forget();
    }
}

#[test]
fn a_lock_that_somebody_could_still_release_is_only_suspected() {
    let dir = TestDir::new();
    let program = dir.build("hangs/late_release.c");
    let cases = [("relock", "a relock"), ("exited", "owner exited"), ("process", "a relock")];
    for (mut running, phrase) in
        cases.map(|(mode, phrase)| (dir.protected(&program).arg(mode).start(), phrase))
    {
        running.await_output("suspected deadlock");
        assert!(!running.ends_within(Duration::from_millis(200)));
        let output = running.finish();
        output.exits(0).says(&[phrase, "carries on", "done"]);
        assert_eq!(output.stderr.matches("dimmunix: ").count(), 1);
    }
    assert!(!dir.history().exists());
}

#[test]
fn an_owner_that_exits_while_a_thread_waits() {
    let modes = ["waits", "joins", "joins-another", "sleeps"];
    cannot_be_avoided(
        "hangs/late_owner_exit.c",
        &modes,
        &["whose owner exited", "\"forgetful\"", "holds mutex state"],
    );
}

#[test]
fn an_owner_that_exits_in_a_busy_process_is_suspected() {
    let dir = TestDir::new();
    let program = dir.build("hangs/late_owner_exit.c");
    dir.hangs_natively(&program, &["waits", "busy"]);
    for mut running in ["waits", "joins"].map(|mode| dir.protected(&program).args([mode, "busy"]).start()) {
        running.await_output("carries on");
        assert!(running.stderr().contains("suspected deadlock") && running.is_running());
    }
}

#[test]
fn cycles_are_deadlocks_in_a_server_too() {
    let dir = TestDir::new();
    let program = dir.build("hangs/in_a_server.c");
    dir.learn(&program, &["cycle"]).says(&["a cycle of 2 threads"]);
    dir.forget();
    dir.learn(&program, &["upgrades"]).says(&["read-to-write upgrade"]);
    // Another thread could cancel the join, so it gets five seconds.
    dir.hangs_natively(&program, &["join"]);
    let mut running = dir.protected(&program).arg("join").start();
    assert!(!running.ends_within(Duration::from_secs(4)));
    running.finish().exits(DEADLOCK).says(&["a join waits for a thread"]);
}
