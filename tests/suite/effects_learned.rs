//! `dimmunix effects learn`.

use crate::harness::*;
use std::path::Path;

fn learn(dir: &TestDir, program: &Path, arguments: &[&str]) -> Output {
    let output = dir
        .dimmunix(&["effects", "learn", "-o", "effects", "--history", "/dev/null", "--"])
        .arg(program)
        .args(arguments)
        .run();
    output.says(&["only the paths that ran"]);
    output
}

#[test]
fn one_run_is_enough_even_if_it_deadlocks() {
    let dir = TestDir::new();
    for (source, level, arguments, strip) in [
        ("hangs/guards.cpp", "-O0", &[][..], false),
        ("hangs/guards.cpp", "-O2", &[], true),
        ("hangs/wrapper.c", "-O2", &[], true),
        ("hangs/cond_inversion.c", "-O2", &[], false),
        ("hangs/philosophers.c", "-O0", &[], false),
        ("hangs/philosophers.c", "-O2", &["pointers"], false),
    ] {
        let program = dir.build_with(source, &[level, if strip { "-s" } else { "-g" }]);
        dir.hangs_natively(&program, arguments);
        learn(&dir, &program, arguments);
        dir.dimmunix(&["effects", "check", "effects"]).run().is_clean();
        dir.survives_first_runs(&program, arguments, 5);
        std::fs::remove_file(dir.path("effects")).unwrap();
    }
}

#[test]
fn further_runs_add_to_the_file_and_keep_the_rest() {
    let dir = TestDir::new();
    let program = dir.build("hangs/philosophers.c");
    let own = "dimmunix-effects 1\n# Mine.\nfunction main { lock forks[1]; unlock forks[1] }\n";
    dir.write("effects", own);
    for arguments in [&[][..], &["pointers"]] {
        dir.hangs_natively(&program, arguments);
        deadlock(dir.with_effects(&program).args(arguments));
        learn(&dir, &program, arguments);
    }
    assert!(dir.read("effects").starts_with(own));
    [&[][..], &["pointers"]]
        .into_iter()
        .for_each(|arguments| dir.survives_first_runs(&program, arguments, 3));

    let before = dir.read("effects");
    dir.build_with("hangs/philosophers.c", &["-O1"]);
    dir.dimmunix(&["effects", "learn", "-o", "effects", "--", "./philosophers"])
        .run()
        .exits(125)
        .says(&["another build"]);
    assert_eq!(dir.read("effects"), before);
}

#[test]
fn learning_changes_no_result() {
    let dir = TestDir::new();
    for name in ["cancellation", "forks", "semaphores", "signal_handlers", "small_stacks"] {
        let program = dir.build_with(&format!("working/{name}.c"), &["-Wl,-z,now"]);
        learn(&dir, &program, &[]).exits(0).says(&["done"]);
        std::fs::remove_file(dir.path("effects")).unwrap();
    }
}
