//! `dimmunix effects learn`.

use crate::harness::*;
use std::path::Path;

fn learn(lab: &Lab, program: &Path, arguments: &[&str]) -> Output {
    let output = lab
        .dimmunix(&["effects", "learn", "-o", "effects", "--history", "/dev/null", "--"])
        .arg(program)
        .args(arguments)
        .run();
    output.says(&["only the paths that ran"]);
    output
}

#[test]
fn one_run_is_enough_even_if_it_deadlocks() {
    let lab = Lab::new();
    for (source, level, arguments, strip) in [
        ("hangs/guards.cpp", "-O0", &[][..], false),
        ("hangs/guards.cpp", "-O2", &[], true),
        ("hangs/wrapper.c", "-O2", &[], true),
        ("hangs/cond_inversion.c", "-O2", &[], false),
        ("hangs/philosophers.c", "-O0", &[], false),
        ("hangs/philosophers.c", "-O2", &["pointers"], false),
    ] {
        let program = lab.build_with(source, &[level, if strip { "-s" } else { "-g" }]);
        lab.hangs_natively(&program, arguments);
        learn(&lab, &program, arguments);
        lab.dimmunix(&["effects", "check", "effects"]).run().is_clean();
        lab.survives_first_runs(&program, arguments, 5);
        std::fs::remove_file(lab.path("effects")).unwrap();
    }
}

#[test]
fn further_runs_add_to_the_file_and_keep_the_rest() {
    let lab = Lab::new();
    let program = lab.build("hangs/philosophers.c");
    let own = "dimmunix-effects 1\n# Mine.\nfunction main { lock forks[1]; unlock forks[1] }\n";
    lab.write("effects", own);
    for arguments in [&[][..], &["pointers"]] {
        lab.hangs_natively(&program, arguments);
        deadlock(lab.with_effects(&program).args(arguments));
        learn(&lab, &program, arguments);
    }
    assert!(lab.read("effects").starts_with(own));
    [&[][..], &["pointers"]]
        .into_iter()
        .for_each(|arguments| lab.survives_first_runs(&program, arguments, 3));

    let before = lab.read("effects");
    lab.build_with("hangs/philosophers.c", &["-O1"]);
    lab.dimmunix(&["effects", "learn", "-o", "effects", "--", "./philosophers"])
        .run()
        .exits(125)
        .says(&["another build"]);
    assert_eq!(lab.read("effects"), before);
}

#[test]
fn learning_changes_no_result() {
    let lab = Lab::new();
    for name in ["cancellation", "forks", "semaphores", "signal_handlers", "small_stacks"] {
        let program = lab.build_with(&format!("working/{name}.c"), &["-Wl,-z,now"]);
        learn(&lab, &program, &[]).exits(0).says(&["done"]);
        std::fs::remove_file(lab.path("effects")).unwrap();
    }
}
