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

fn check(dir: &TestDir) -> String {
    dir.dimmunix(&["effects", "check", "effects"]).run().is_clean().stdout.clone()
}

fn protects_swapped_calls(source: &str, cases: usize) {
    let dir = TestDir::new();
    for flags in [&["-O0"][..], &["-O2"], &["-O2", "-s"]] {
        let program = dir.build_with(source, flags);
        if flags == ["-O2"] {
            dir.hangs_natively(&program, &[]);
        }
        learn(&dir, &program, &["once"]).exits(0);
        let report = check(&dir);
        assert_eq!(report.matches("possible deadlock").count(), cases, "{flags:?}: {report}");
        dir.survives_first_runs(&program, &[], 1);
        std::fs::remove_file(dir.path("effects")).unwrap();
    }
}

#[test]
fn one_call_protects_the_swapped_one_in_c() {
    protects_swapped_calls("hangs/swapped.c", 14);
}

#[test]
fn one_call_protects_the_swapped_one_in_cxx() {
    protects_swapped_calls("hangs/swapped_guards.cpp", 3);
}

#[test]
fn different_kinds_of_object_stay_apart() {
    let dir = TestDir::new();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("effects/distinct.c", &[level]);
        learn(&dir, &program, &[]).exits(0);
        let (first, report) = (dir.read("effects"), check(&dir));
        assert!(report.contains("always taken in one order"), "{level}: {report}");
        learn(&dir, &program, &[]).exits(0);
        assert_eq!(dir.read("effects").lines().count(), first.lines().count());
        assert!(check(&dir).contains("always taken in one order"));
        std::fs::remove_file(dir.path("effects")).unwrap();
    }
}

/// The runs with the file use other objects than the one that it was learned from.
fn names_single_objects(flags: &[&str]) {
    let dir = TestDir::new();
    let program = dir.build_with("hangs/objects.c", flags);
    dir.hangs_natively(&program, &["argument", "bug"]);
    for (shape, is_named) in [
        ("member", true),
        ("pointer", true),
        ("two-pointers", true),
        ("argument", true),
        ("index", true),
        ("looked-up", false),
    ] {
        learn(&dir, &program, &[shape, "work"]).exits(0);
        dir.survives_first_runs(&program, &[shape, "bug", "20"], 1);
        assert_eq!(dir.read("effects").contains("with next"), is_named, "{}", dir.read("effects"));
        if is_named {
            dir.with_effects(&program).args([shape, "meet", "10"]).run().survived().says(&["together"]);
        }
        std::fs::remove_file(dir.path("effects")).unwrap();
    }
}

#[test]
fn threads_on_other_objects_do_not_wait() {
    names_single_objects(&["-O2"]);
}

#[test]
fn threads_on_other_objects_do_not_wait_behind_wrappers() {
    names_single_objects(&["-O0", "-DWRAPPED"]);
}

#[test]
fn further_runs_find_relations_and_strike_them_out_for_good() {
    let dir = TestDir::new();
    let program = dir.build("effects/redirected.c");
    let relations_after = |arguments: &[&str]| {
        learn(&dir, &program, arguments).exits(0);
        dir.read("effects").contains("with next")
    };
    assert!(!relations_after(&["1"]), "one object is no evidence");
    assert!(relations_after(&["16"]));
    assert!(relations_after(&["1"]));
    assert!(!relations_after(&["1", "elsewhere"]));
    assert!(!relations_after(&["16"]));
}

#[test]
fn a_distance_between_neighbours_is_no_relation() {
    let dir = TestDir::new();
    let program = dir.build("effects/redirected.c");
    learn(&dir, &program, &["16", "neighbour"]).exits(0);
    assert!(!dir.read("effects").contains("with next"), "{}", dir.read("effects"));
}

#[test]
fn a_run_adds_to_a_file_of_version_1() {
    let dir = TestDir::new();
    let program = dir.build("hangs/philosophers.c");
    dir.hangs_natively(&program, &[]);
    learn(&dir, &program, &[]);
    // That version had no notes, and named an array's locks by the array.
    let text = dir.read("effects").replace("dimmunix-effects 2", "dimmunix-effects 1");
    let lines = text.lines().filter(|line| !line.starts_with("class "));
    let lines =
        lines.map(|line| line.split("# seen").next().unwrap().replace("forks.lock", "forks[*]") + "\n");
    dir.write("effects", &String::from_iter(lines));
    dir.survives_first_runs(&program, &[], 1);

    learn(&dir, &program, &["pointers"]);
    assert!(dir.read("effects").starts_with("dimmunix-effects 1\n"));
    dir.survives_first_runs(&program, &[], 1);
    dir.survives_first_runs(&program, &["pointers"], 1);
}
