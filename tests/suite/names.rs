//! The command demangles mangled names, and no others.

use crate::harness::*;
use crate::replay::{record, replay};

#[test]
fn a_name_that_is_also_the_code_of_a_type_stays_as_it_is() {
    let dir = TestDir::new();
    let program = dir.build("hangs/short_names.c");
    dir.hangs_natively(&program, &[]);
    let phrases = ["holds mutex m and waits for mutex l", ", in f\n"];
    record(&dir, &[], &program, &[]).run().exits(DEADLOCK).says(&phrases);
    dir.manage(&["show"]).is_clean().says(&phrases);
    dir.dimmunix(&["trace", "show", "trace"]).run().is_clean().says(&["mutex m ", "mutex l "]);

    let source = format!("{SOURCES}/hangs/short_names.c");
    dir.dimmunix(&["cc", "cc", "-pthread", "-o", "racy", &source]).run().is_clean();
    record(&dir, &[], "./racy", &["race"]).run().survived();
    dir.dimmunix(&["races", "trace"]).run().exits(DEADLOCK).says(&["race on x"]);
}

#[test]
fn no_output_has_a_mangled_name() {
    let dir = TestDir::new();
    let program = dir.build("predict/namespaced.cpp");
    let outputs = ["--json", "json", "--sarif", "sarif", "--dot", "dot"];
    let report =
        dir.dimmunix(&["predict", "--history", "history"]).args(outputs).arg("--").arg(&program).run();
    let mut texts =
        vec![report.exits(DEADLOCK).stderr.clone(), dir.read("json"), dir.read("sarif"), dir.read("dot")];
    texts.extend([&["show"][..], &["list", "--json"]].map(|job| dir.manage(job).stdout));
    dir.forget();
    record(&dir, &[], &program, &[]).run().survived();
    dir.dimmunix(&["effects", "learn", "-o", "effects", "--"]).arg(&program).run().exits(0);
    let jobs = [["trace", "show", "trace"], ["trace", "export", "trace"], ["effects", "check", "effects"]];
    texts.extend(jobs.map(|job| dir.dimmunix(&job).run().stdout));
    let divergence = replay(&dir, &[], &program, &["swap"]).run();
    texts.push(divergence.exits(125).says(&["the replay diverged", "bank::post(bool)+0x"]).stderr.clone());
    for text in texts {
        assert!(text.contains("bank::ledger") && !text.contains("_Z"), "{text}");
    }
}
