//! `dimmunix predict` and `dimmunix confirm`.

use crate::harness::*;
use serde_json::Value;
use std::path::Path;

const FAR_APART: &str = "predict/far_apart.c";

fn run(lab: &Lab, job: &[&str], program: &Path, arguments: &[&str]) -> Output {
    lab.dimmunix(job).args(["--history", "history", "--"]).arg(program).args(arguments).run()
}

#[test]
fn every_real_cycle_once_and_no_false_alarm() {
    let lab = Lab::new();
    for level in ["-O0", "-O2"] {
        let program = lab.build_with("predict/cases.c", &[level]);
        let cases = lab.native(&program).run().stdout;
        assert!(cases.lines().count() > 20);
        for (case, bugs) in cases.lines().map(|line| line.split_once(' ').unwrap()) {
            let (output, bugs) = (run(&lab, &["predict"], &program, &[case]), bugs.parse().unwrap());
            assert_eq!(
                (output.stderr.matches("predicted deadlock in").count(), lab.signatures().len()),
                (bugs, bugs),
                "{case}: {}",
                output.stderr
            );
            output.exits(if bugs == 0 { 0 } else { DEADLOCK }).says(&["done"]);
            let _ = std::fs::remove_file(lab.history());
        }
    }
}

#[test]
fn sides_far_apart_are_predicted_confirmed_and_avoided() {
    let lab = Lab::new();
    let program = lab.build(FAR_APART);
    lab.hangs_natively(&program, &["together"]);
    let lines = [("enter(&orders)", 0), ("enter(&stock)", 0), ("enter(&stock)", 1), ("enter(&orders)", 2)]
        .map(|(text, nth)| line_of(FAR_APART, text, nth));
    run(&lab, &["predict"], &program, &[])
        .exits(DEADLOCK)
        .says(&lines.each_ref().map(String::as_str))
        .says(&["lock stock (blocks)", "done"]);
    assert_eq!((&lab.signature()["status"], &lab.signature()["hangs"]), (&"predicted".into(), &0.into()));
    for _ in 0..10 {
        let runs = [(); 10].map(|()| lab.protected(&program).arg("together").start());
        runs.into_iter().for_each(|run| _ = run.finish().survived());
    }
    let confirmed = (0..20)
        .map(|_| run(&lab, &["confirm"], &program, &[]))
        .filter(|output| output.status == DEADLOCK && output.stderr.contains("dimmunix: confirmed"));
    assert!(confirmed.count() >= 19);
    assert_eq!(lab.signature()["status"], "confirmed");
    lab.survives(&program, &["together"], 2);
}

#[test]
fn confirms_longer_cycles_and_condition_waits() {
    let lab = Lab::new();
    for (source, arguments) in
        [("hangs/three_sites.c", &[][..]), ("hangs/ring.c", &["4"]), ("hangs/cond_inversion.c", &[])]
    {
        // A run that is immune passes, and so shows the cycle without hanging.
        let program = lab.build(source);
        lab.learn(&program, arguments);
        run(&lab, &["predict"], &program, arguments).exits(DEADLOCK).says(&["predicted deadlock", "done"]);
        lab.write("history", &lab.history_text().replace("  status", "  evidence predicted\n  status"));
        run(&lab, &["confirm"], &program, arguments).exits(DEADLOCK).says(&["dimmunix: confirmed"]);
        lab.forget();
    }
}

#[test]
fn confirm_gives_up_in_bounded_time() {
    let lab = Lab::new();
    let program = lab.build("predict/cases.c");
    run(&lab, &["predict"], &program, &["inversion"]).exits(DEADLOCK);
    run(&lab, &["confirm", "--timeout", "6"], &program, &["inversion"]).exits(0).says(&[
        "not confirmed",
        "no proof of safety",
        "done",
    ]);
    run(&lab, &["confirm", "--timeout", "1"], Path::new("sleep"), &["1000"])
        .exits(128 + libc::SIGTERM)
        .says(&["not confirmed"]);
    assert_eq!(lab.signature()["status"], "predicted");
}

#[test]
fn follows_children_and_keeps_findings_when_killed() {
    let lab = Lab::new();
    let program = lab.build(FAR_APART);
    let output = run(&lab, &["predict"], Path::new("sh"), &["-c", "./far_apart && ./far_apart; exit 3"]);
    assert_eq!(output.exits(DEADLOCK).stderr.matches("predicted deadlock in").count(), 1);
    lab.forget();
    let mut bare = lab.protected(&program).arg("linger").env("DIMMUNIX_PREDICT", "1").start();
    bare.await_output("for source lines");
    drop(bare);
    assert_eq!(lab.signature()["predicted"], true);
}

#[test]
fn suppressions_by_function_file_and_lock() {
    let lab = Lab::new();
    let program = lab.build(FAR_APART);
    for rule in ["restock", "predict/far_*.c", "stock"] {
        lab.write("known", &format!("\u{feff}# Known.\r\ndeadlock:{rule}\r\n"));
        run(&lab, &["predict", "--suppressions", "known"], &program, &[]).exits(0).says(&["1 suppressed"]);
    }
    lab.protected(&program)
        .envs([("DIMMUNIX_PREDICT", "1"), ("DIMMUNIX_SUPPRESSIONS", "known")])
        .run()
        .survived();
    assert!(!lab.history().exists());
    lab.write("known", "deadlock:other\n");
    run(&lab, &["predict", "--suppressions", "known"], &program, &[]).exits(DEADLOCK);
    lab.write("known", "\nrestock");
    run(&lab, &["predict", "--suppressions", "known"], &program, &[])
        .exits(125)
        .says(&["known:2:1", "deadlock:PATTERN"]);
}

#[test]
fn json_sarif_and_graphviz() {
    let lab = Lab::new();
    let program = lab.build(FAR_APART);
    let output = run(&lab, &["predict", "--json", "--sarif", "out.sarif", "--dot", "out.dot"], &program, &[]);
    let json: Value = serde_json::from_str(&output.exits(DEADLOCK).stderr).unwrap();
    assert_eq!((&json[0]["id"], output.stdout.as_str()), (&lab.signature()["id"], "done\n"));
    assert_eq!(json[0]["threads"][0]["outer"][0][1]["source"][0]["function"], "restock");

    let sarif: Value = serde_json::from_str(&lab.read("out.sarif")).unwrap();
    let result = &sarif["runs"][0]["results"][0];
    let line = &result["locations"][0]["physicalLocation"]["region"]["startLine"];
    assert_eq!(format!("{FAR_APART}:{line}"), line_of(FAR_APART, "enter(&orders)", 2));
    assert_eq!(result["codeFlows"][0]["threadFlows"].as_array().unwrap().len(), 2);
    lab.native("dot").args(["-Tsvg", "out.dot"]).run().exits(0).says(&[
        ">orders<",
        ">stock<",
        "asks at far_apart.c:",
    ]);
}

#[test]
fn working_programs_are_unharmed() {
    let lab = Lab::new();
    for name in WORKING_PROGRAMS.into_iter().chain(["address_reuse", "process_shared"]) {
        let program = lab.build_with(&format!("working/{name}.c"), &["-Wl,-z,now"]);
        assert_eq!(
            run(&lab, &["predict"], &program, &[]).survived().stdout,
            lab.native(&program).run().stdout,
            "{name}"
        );
    }
}

#[test]
fn short_lived_locks_take_bounded_memory() {
    let lab = Lab::alone();
    run(&lab, &["predict"], &lab.build("predict/short_lived.c"), &["1000000"]).survived();
}
