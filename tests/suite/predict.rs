//! `dimmunix predict` and `dimmunix confirm`.

use crate::harness::*;
use serde_json::Value;
use std::path::Path;

const FAR_APART: &str = "predict/far_apart.c";

fn run(dir: &TestDir, job: &[&str], program: &Path, arguments: &[&str]) -> Output {
    dir.dimmunix(job).args(["--history", "history", "--"]).arg(program).args(arguments).run()
}

#[test]
fn every_real_cycle_once_and_no_false_alarm() {
    let dir = TestDir::new();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("predict/cases.c", &[level]);
        let cases = dir.native(&program).run().stdout;
        assert!(cases.lines().count() > 20);
        for (case, bugs) in cases.lines().map(|line| line.split_once(' ').unwrap()) {
            let (output, bugs) = (run(&dir, &["predict"], &program, &[case]), bugs.parse().unwrap());
            assert_eq!(
                (output.stderr.matches("predicted deadlock in").count(), dir.signatures().len()),
                (bugs, bugs),
                "{case}: {}",
                output.stderr
            );
            output.exits(if bugs == 0 { 0 } else { DEADLOCK }).says(&["done"]);
            let _ = std::fs::remove_file(dir.history());
        }
    }
}

#[test]
fn sides_far_apart_are_predicted_confirmed_and_avoided() {
    let dir = TestDir::new();
    let program = dir.build(FAR_APART);
    dir.hangs_natively(&program, &["together"]);
    let lines = [("enter(&orders)", 0), ("enter(&stock)", 0), ("enter(&stock)", 1), ("enter(&orders)", 2)]
        .map(|(text, nth)| line_of(FAR_APART, text, nth));
    run(&dir, &["predict"], &program, &[])
        .exits(DEADLOCK)
        .says(&lines.each_ref().map(String::as_str))
        .says(&["lock stock (blocks)", "done"]);
    assert_eq!((&dir.signature()["status"], &dir.signature()["hangs"]), (&"predicted".into(), &0.into()));
    for _ in 0..10 {
        let runs = [(); 10].map(|()| dir.protected(&program).arg("together").start());
        runs.into_iter().for_each(|run| _ = run.finish().survived());
    }
    let confirmed = (0..20)
        .map(|_| run(&dir, &["confirm"], &program, &[]))
        .filter(|output| output.status == DEADLOCK && output.stderr.contains("dimmunix: confirmed"));
    assert!(confirmed.count() >= 19);
    assert_eq!(dir.signature()["status"], "confirmed");
    dir.survives(&program, &["together"], 2);
}

#[test]
fn confirms_longer_cycles_and_condition_waits() {
    let dir = TestDir::new();
    for (source, arguments) in
        [("hangs/three_sites.c", &[][..]), ("hangs/ring.c", &["4"]), ("hangs/cond_inversion.c", &[])]
    {
        // A run that is immune passes, and so shows the cycle without hanging.
        let program = dir.build(source);
        dir.learn(&program, arguments);
        run(&dir, &["predict"], &program, arguments).exits(DEADLOCK).says(&["predicted deadlock", "done"]);
        dir.write("history", &dir.history_text().replace("  status", "  evidence predicted\n  status"));
        run(&dir, &["confirm"], &program, arguments).exits(DEADLOCK).says(&["dimmunix: confirmed"]);
        dir.forget();
    }
}

#[test]
fn confirm_gives_up_in_bounded_time() {
    let dir = TestDir::new();
    let program = dir.build("predict/cases.c");
    run(&dir, &["predict"], &program, &["inversion"]).exits(DEADLOCK);
    run(&dir, &["confirm", "--timeout", "6"], &program, &["inversion"]).exits(0).says(&[
        "not confirmed",
        "no proof of safety",
        "done",
    ]);
    run(&dir, &["confirm", "--timeout", "1"], Path::new("sleep"), &["1000"])
        .exits(128 + libc::SIGTERM)
        .says(&["not confirmed"]);
    assert_eq!(dir.signature()["status"], "predicted");
}

#[test]
fn follows_children_and_keeps_findings_when_killed() {
    let dir = TestDir::new();
    let program = dir.build(FAR_APART);
    let output = run(&dir, &["predict"], Path::new("sh"), &["-c", "./far_apart && ./far_apart; exit 3"]);
    assert_eq!(output.exits(DEADLOCK).stderr.matches("predicted deadlock in").count(), 1);
    dir.forget();
    let mut bare = dir.protected(&program).arg("linger").env("DIMMUNIX_PREDICT", "1").start();
    bare.await_output("for source lines");
    drop(bare);
    assert_eq!(dir.signature()["predicted"], true);
}

#[test]
fn suppressions_by_function_file_and_lock() {
    let dir = TestDir::new();
    let program = dir.build(FAR_APART);
    for rule in ["restock", "predict/far_*.c", "stock"] {
        dir.write("known", &format!("\u{feff}# Known.\r\ndeadlock:{rule}\r\n"));
        run(&dir, &["predict", "--suppressions", "known"], &program, &[]).exits(0).says(&["1 suppressed"]);
    }
    dir.protected(&program)
        .envs([("DIMMUNIX_PREDICT", "1"), ("DIMMUNIX_SUPPRESSIONS", "known")])
        .run()
        .survived();
    assert!(!dir.history().exists());
    dir.write("known", "deadlock:other\n");
    run(&dir, &["predict", "--suppressions", "known"], &program, &[]).exits(DEADLOCK);
    dir.write("known", "\nrestock");
    run(&dir, &["predict", "--suppressions", "known"], &program, &[])
        .exits(125)
        .says(&["known:2:1", "deadlock:PATTERN"]);
}

#[test]
fn json_sarif_and_graphviz() {
    let dir = TestDir::new();
    let program = dir.build(FAR_APART);
    let output = run(&dir, &["predict", "--json", "--sarif", "out.sarif", "--dot", "out.dot"], &program, &[]);
    let json: Value = serde_json::from_str(&output.exits(DEADLOCK).stderr).unwrap();
    assert_eq!((&json[0]["id"], output.stdout.as_str()), (&dir.signature()["id"], "done\n"));
    assert_eq!(json[0]["threads"][0]["outer"][0][1]["source"][0]["function"], "restock");

    let sarif: Value = serde_json::from_str(&dir.read("out.sarif")).unwrap();
    let result = &sarif["runs"][0]["results"][0];
    let line = &result["locations"][0]["physicalLocation"]["region"]["startLine"];
    assert_eq!(format!("{FAR_APART}:{line}"), line_of(FAR_APART, "enter(&orders)", 2));
    assert_eq!(result["codeFlows"][0]["threadFlows"].as_array().unwrap().len(), 2);
    dir.native("dot").args(["-Tsvg", "out.dot"]).run().exits(0).says(&[
        ">orders<",
        ">stock<",
        "asks at far_apart.c:",
    ]);
}

#[test]
fn working_programs_are_unharmed() {
    let dir = TestDir::new();
    for name in WORKING_PROGRAMS.into_iter().chain(["address_reuse", "process_shared"]) {
        let program = dir.build_with(&format!("working/{name}.c"), &["-Wl,-z,now"]);
        assert_eq!(
            run(&dir, &["predict"], &program, &[]).survived().stdout,
            dir.native(&program).run().stdout,
            "{name}"
        );
    }
}

#[test]
fn short_lived_locks_take_bounded_memory() {
    let dir = TestDir::alone();
    run(&dir, &["predict"], &dir.build("predict/short_lived.c"), &["1000000"]).survived();
}
