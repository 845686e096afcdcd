//! Where threads wait for future locksets, and what happens to a site that waits in vain.

use crate::harness::*;
use std::time::Duration;

#[test]
fn a_site_that_waits_in_vain_falls_back_and_the_others_stay_protected() {
    let dir = TestDir::alone();
    let program = dir.build("effects/in_vain.c");
    dir.hangs_natively(&program, &["objects"]);
    dir.infer(&program, "effects/in_vain.c", &[]).says(&[
        "work (in_vain.c:",
        "costs parallelism",
        "`function work`",
    ]);
    for how in ["janitor", "objects"] {
        let output = dir.with_effects(&program).arg(how).run();
        output.exits(0).says(&["served", "done", "with immunity alone"]);
        let warnings = output.stderr.lines().filter(|line| line.contains("warning"));
        assert_eq!(warnings.count(), 1, "{output:?}");
    }
}

#[test]
fn waits_that_are_sure_to_be_needed_or_prove_so_may_outlast_the_budget() {
    let dir = TestDir::new();
    let program = dir.build("effects/slow.c");
    dir.hangs_natively(&program, &["pair", "300"]);
    dir.hangs_natively(&program, &["ring", "300"]);
    dir.infer(&program, "effects/slow.c", &[]);
    let runs = [["pair", "2200"], ["ring", "600"]]
        .map(|arguments| dir.with_effects(&program).args(arguments).start());
    runs.into_iter().for_each(|run| _ = run.finish().survived());
}

#[test]
fn a_lock_behind_a_pointer_is_that_one_object_until_the_pointer_misleads() {
    let dir = TestDir::alone();
    let program = dir.build("effects/peers.c");
    dir.write(
        "effects",
        "dimmunix-effects 2
        class node.lock at 8
        function notify(node) {
            lock node->node.lock; lock [node]->node.lock; unlock [node]->node.lock; unlock node->node.lock
        }",
    );
    for how in ["opposite", "moved"] {
        dir.hangs_natively(&program, &[how]);
    }
    for how in ["unrelated", "opposite", "moved"] {
        dir.survives_first_runs(&program, &[how], 2);
    }
}

#[test]
fn a_lock_that_was_taken_before_the_first_thread_has_its_future_lockset() {
    let dir = TestDir::new();
    let program = dir.build("effects/held_at_start.c");
    dir.hangs_natively(&program, &[]);
    dir.infer(&program, "effects/held_at_start.c", &[]);
    dir.survives_first_runs(&program, &[], 3);
    dir.dimmunix(&["effects", "check", "effects"]).run().is_clean().says(&[
        "possible deadlock 1, the cycle second -> first -> second",
        "  main (held_at_start.c:16:5) takes first, and then second at held_at_start.c:18:24",
        "  opposite (held_at_start.c:11:5) takes second, and then first at held_at_start.c:11:40",
    ]);
}

#[test]
fn a_thread_that_has_long_been_alone_on_a_cycle_is_safe_from_the_next() {
    let dir = TestDir::new();
    let program = dir.build("effects/one_busy_thread.c");
    dir.infer(&program, "effects/one_busy_thread.c", &[]);
    for how in ["holding", "waiting", "racing"] {
        dir.hangs_natively_after(Duration::from_secs(2), &program, &[how]);
        dir.survives_first_runs(&program, &[how], 2);
    }
}
