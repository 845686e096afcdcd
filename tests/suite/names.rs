//! The command demangles mangled names, and no others.

use crate::harness::*;
use crate::replay::{record, replay};

#[test]
fn a_name_that_is_also_the_code_of_a_type_stays_as_it_is() {
    let lab = Lab::new();
    let program = lab.build("hangs/short_names.c");
    lab.hangs_natively(&program, &[]);
    let phrases = ["holds mutex m and waits for mutex l", ", in f\n"];
    record(&lab, &[], &program, &[]).run().exits(DEADLOCK).says(&phrases);
    lab.manage(&["show"]).is_clean().says(&phrases);
    lab.dimmunix(&["trace", "show", "trace"]).run().is_clean().says(&["mutex m ", "mutex l "]);

    let source = format!("{SOURCES}/hangs/short_names.c");
    lab.dimmunix(&["cc", "cc", "-pthread", "-o", "racy", &source]).run().is_clean();
    record(&lab, &[], "./racy", &["race"]).run().survived();
    lab.dimmunix(&["races", "trace"]).run().exits(DEADLOCK).says(&["race on x"]);
}

#[test]
fn no_output_has_a_mangled_name() {
    let lab = Lab::new();
    let program = lab.build("predict/namespaced.cpp");
    let outputs = ["--json", "json", "--sarif", "sarif", "--dot", "dot"];
    let report =
        lab.dimmunix(&["predict", "--history", "history"]).args(outputs).arg("--").arg(&program).run();
    let mut texts =
        vec![report.exits(DEADLOCK).stderr.clone(), lab.read("json"), lab.read("sarif"), lab.read("dot")];
    texts.extend([&["show"][..], &["list", "--json"]].map(|job| lab.manage(job).stdout));
    lab.forget();
    record(&lab, &[], &program, &[]).run().survived();
    lab.dimmunix(&["effects", "learn", "-o", "effects", "--"]).arg(&program).run().exits(0);
    let jobs = [["trace", "show", "trace"], ["trace", "export", "trace"], ["effects", "check", "effects"]];
    texts.extend(jobs.map(|job| lab.dimmunix(&job).run().stdout));
    let divergence = replay(&lab, &[], &program, &["swap"]).run();
    texts.push(divergence.exits(125).says(&["the replay diverged", "bank::post(bool)+0x"]).stderr.clone());
    for text in texts {
        assert!(text.contains("bank::ledger") && !text.contains("_Z"), "{text}");
    }
}
