//! `dimmunix effects infer`, and programs that run with its result.

use crate::harness::*;
use std::path::Path;
use std::time::Duration;

fn survives_100_first_runs(dir: TestDir, source: &str, arguments: &[&str]) {
    for level in ["-O0", "-O2"] {
        let program = dir.build_with(source, &[level]);
        dir.hangs_natively(&program, arguments);
        dir.infer(&program, source, &[]).says(&["0 not covered"]);
        dir.survives_first_runs(&program, arguments, 100);
    }
}

/// Compares `effects check` with the source's comments that start with "expect". Returns all that it prints.
#[track_caller]
fn has_expected_sets(dir: &TestDir, file: &str) -> String {
    let check = dir.dimmunix(&["effects", "check", "effects"]).run().is_clean().stdout.clone();
    let source = std::fs::read_to_string(Path::new(SOURCES).join("effects").join(file)).unwrap();
    let expected: Vec<_> = (1..)
        .zip(source.lines())
        .filter_map(|(number, line)| Some((number, line.split_once("/* expect ")?.1.trim_end_matches(" */"))))
        .collect();
    assert!(expected.len() > 8);
    for (number, comment) in expected {
        let (function, set) = comment.split_once(": ").unwrap_or(("", comment));
        let site = format!("{function} ({file}:{number}:");
        let shown: Vec<_> =
            check.lines().filter_map(|line| line.split_once(&site)?.1.split_once("): ")).collect();
        assert!(shown.iter().any(|line| line.1 == set), "{file}:{number}: {shown:?}");
    }
    check
}

#[test]
fn abba() {
    survives_100_first_runs(TestDir::new(), "hangs/abba.c", &[]);
}

#[test]
fn transfer() {
    survives_100_first_runs(TestDir::alone(), "hangs/transfer.c", &[]);
}

#[test]
fn wrapper() {
    survives_100_first_runs(TestDir::new(), "hangs/wrapper.c", &[]);
}

#[test]
fn cond_inversion() {
    survives_100_first_runs(TestDir::new(), "hangs/cond_inversion.c", &[]);
}

#[test]
fn philosophers() {
    survives_100_first_runs(TestDir::new(), "hangs/philosophers.c", &[]);
}

#[test]
fn every_kind_of_lock_and_build() {
    let dir = TestDir::new();
    for (compiler, flags, source, arguments) in [
        ("clang", &["-O3"][..], "hangs/philosophers.c", &["pointers"][..]),
        ("clang", &["-O1", "-g0"], "hangs/rwlock_cycle.c", &["rw"]),
        ("cc", &["-O3", "-flto", "-no-pie"], "hangs/c11.c", &["cycle"]),
        ("cc", &["-Os", "-fno-plt"], "hangs/spin_cycle.c", &[]),
        ("cc", &["-g0"], "hangs/cond_inversion.c", &[]),
        ("cc", &["-O2"], "effects/folded.c", &[]),
        ("cc", &["-O2", "-g0"], "effects/folded.c", &[]),
    ] {
        let program = dir.build_by(compiler, source, flags);
        dir.hangs_natively(&program, arguments);
        dir.infer(&program, source, &[]);
        dir.native("strip").arg(&program).run().is_clean();
        dir.survives_first_runs(&program, arguments, 2);
    }
}

#[test]
fn figure_1_waits_for_y_and_z_only_if_they_are_on_a_cycle() {
    let dir = TestDir::new();
    let source = std::fs::read_to_string(Path::new(SOURCES).join("effects/figure1.c")).unwrap();
    let with_cycles = dir.write("cycles.c", &format!("#define CYCLES\n{source}"));
    let with_cycles = with_cycles.to_str().unwrap();
    for (compiler, level, source, outcome) in [
        ("cc", "-O0", with_cycles, "waited"),
        ("cc", "-O2", with_cycles, "waited"),
        ("clang", "-O2", with_cycles, "waited"),
        ("cc", "-O2", "effects/figure1.c", "went on"),
    ] {
        let program = dir.build_by(compiler, source, &[level]);
        dir.infer(&program, source, &[]).says(&["0 conservative, 0 not covered"]);
        dir.dimmunix(&["effects", "check", "effects"]).run().is_clean().says(&["x -> {y, z}"]);
        for (kept, outcome) in [("y", outcome), ("z", outcome), ("later", "went on")] {
            dir.with_effects(&program).arg(kept).run().survived().says(&[outcome]);
        }
    }
}

#[test]
fn each_shape_of_code_has_its_future_lockset() {
    let dir = TestDir::new();
    let program = dir.build("effects/shapes.c");
    let summary = dir.infer(&program, "effects/shapes.c", &[]);
    summary.says(&[
        "no matching unlock",
        "whole array",
        "whole class",
        "unknown origin",
        "guarded (shapes.c:",
    ]);
    has_expected_sets(&dir, "shapes.c");
}

#[test]
fn sites_with_one_cause_get_their_advice_once() {
    let dir = TestDir::new();
    let function = |name| {
        format!(
            "void {name}(void) {{ LOCK(&row[i]); LOCK(&row[i + 1]); UNLOCK(&row[i]); UNLOCK(&row[i]); }}\n"
        )
    };
    let head = "#include \"common.h\"\npthread_mutex_t row[8];\nvolatile int i;\nint main(void) {}\n";
    let source = dir.write("rows.c", &format!("{head}{}{}", function("one"), function("two")));
    let source = source.to_str().unwrap();
    let output = dir.infer(&dir.build(source), source, &[]);
    output.says(&["\n  at one (rows.c:5:", "\n  at two (rows.c:6:", "each of these functions"]);
    assert_eq!(output.stderr.matches("to narrow").count(), 1, "{output:?}");
}

#[test]
fn a_condition_that_takes_a_lock_also_releases_it() {
    let dir = TestDir::new();
    let program = dir.build("effects/conditions.c");
    dir.infer(&program, "effects/conditions.c", &[])
        .says(&["  2 conservative: some path has no matching unlock"]);
    has_expected_sets(&dir, "conditions.c");
}

#[test]
fn a_lock_behind_a_pointer_or_in_a_variable_is_one_object() {
    let dir = TestDir::alone();
    let shapes = ["member", "pointer", "argument", "wrapped", "index", "chosen"];
    for (compiler, level) in [("cc", "-O0"), ("cc", "-O2"), ("clang", "-O0"), ("clang", "-O3")] {
        let program = dir.build_by(compiler, "effects/objects.c", &[level]);
        if (compiler, level) == ("cc", "-O0") {
            shapes.iter().for_each(|shape| {
                dir.hangs_natively_after(Duration::from_millis(600), &program, &[shape, "opposite"])
            });
        }
        dir.infer(&program, "effects/objects.c", &[]);
        let start = |arguments| dir.with_effects(&program).args(arguments).start();
        // An unoptimized function keeps the index where no relation can read it.
        let is_named = |arguments: &[&str; 2]| level != "-O0" || *arguments != ["index", "unrelated"];
        let all = shapes.iter().flat_map(|&shape| [[shape, "unrelated"], [shape, "opposite"]]);
        let runs: Vec<_> = all.filter(is_named).map(start).collect();
        runs.into_iter().for_each(|run| _ = run.finish().survived());
    }
}

#[test]
fn the_second_lock_call_of_a_macro_does_not_wait_for_the_class() {
    let dir = TestDir::new();
    let program = dir.build_by("cc", "hangs/objects.c", &["-O2"]);
    dir.hangs_natively(&program, &["index", "bug"]);
    dir.infer(&program, "hangs/objects.c", &[]);
    let effects = dir.read("effects");
    let mut body = effects.lines().skip_while(|line| !line.starts_with("function pay "));
    let first = body.find(|line| line.contains("lock element")).unwrap();
    assert_eq!(first.matches(" with ").count(), first.matches(" @").count(), "{first}");
    dir.survives_first_runs(&program, &["index", "bug"], 2);
}

#[test]
fn each_shape_of_cpp_has_its_future_lockset() {
    let dir = TestDir::new();
    let program = dir.build_with("effects/shapes.cpp", &["-std=c++20", "-O1"]);
    let mut infer = dir.dimmunix(&["effects", "infer", "-o", "effects", "--binary"]);
    infer.arg(&program).args([&format!("{SOURCES}/effects/shapes.cpp"), "--", "-std=c++20"]);
    infer.run().exits(0).says(&["0 not covered"]);
    let check = has_expected_sets(&dir, "shapes.cpp");
    let cycles: Vec<_> = check.lines().filter(|line| line.starts_with("possible deadlock")).collect();
    assert!(matches!(cycles[..], [only] if only.contains("left -> right")), "{check}");
}

#[test]
fn cpp_survives_its_first_run() {
    let dir = TestDir::new();
    let modes = ["guards", "wait", "virtual", "function", "throw", "scoped"];
    for (compiler, level) in [("c++", "-O0"), ("c++", "-O2"), ("clang++", "-O2")] {
        let program = dir.build_by(compiler, "effects/inversions.cpp", &["-std=c++17", level]);
        if level == "-O0" {
            modes
                .iter()
                .for_each(|mode| dir.hangs_natively_after(Duration::from_millis(800), &program, &[mode]));
        }
        dir.infer(&program, "effects/inversions.cpp", &[]).says(&["0 not covered"]);
        let check = dir.dimmunix(&["effects", "check", "effects"]).run();
        let mut sites = check.stdout.lines().filter(|line| line.contains(" -> {"));
        assert!(sites.all(|line| line.contains(" (inversions.cpp:")), "{check:?}");
        check.is_clean().says(&[
            "the cycle Account.mutex -> Account.mutex",
            "takes Ledger.mutex, and then Account.mutex at inversions.cpp:",
        ]);
        let runs = modes.map(|mode| dir.with_effects(&program).arg(mode).start());
        runs.into_iter().for_each(|run| _ = run.finish().survived());
    }
}

#[test]
fn threads_with_disjoint_locksets_stay_parallel() {
    let dir = TestDir::alone();
    for level in ["-O0", "-O2"] {
        let program = dir.build_with("effects/disjoint.c", &[level]);
        dir.infer(&program, "effects/disjoint.c", &[]);
        dir.survives_first_runs(&program, &[], 2);
    }
}

#[test]
fn a_working_program_finishes() {
    let dir = TestDir::new();
    let program = dir.build("effects/crowded.c");
    dir.infer(&program, "effects/crowded.c", &[]);
    for how in ["kept", "stream", "condition", "join"] {
        let output = dir.with_effects(&program).arg(how).run();
        let warnings = output.exits(0).says(&["done"]).stderr.lines();
        assert!(
            warnings.clone().count() <= 2 && { warnings }.all(|line| line.contains("in vain")),
            "{output:?}"
        );
    }
}

#[test]
fn a_hidden_wait_stalls_once_and_its_bug_stays_avoided() {
    let dir = TestDir::new();
    let program = dir.build("hangs/hidden_wait.c");
    dir.hangs_natively(&program, &["bug"]);
    dir.infer(&program, "hangs/hidden_wait.c", &[]);
    let run = |arguments: &[&str]| {
        dir.with_effects(&program).env("DIMMUNIX_HISTORY", dir.history()).args(arguments).run()
    };
    // Either thread can be the one that waits, and each has its own stall.
    let stalled = (0..6)
        .map(|_| run(&[]))
        .filter(|run| run.exits(0).stderr.contains("behind a future lockset"))
        .count();
    assert!((1..=2).contains(&stalled));
    assert_eq!(dir.signatures()[0]["kind"], "effects-stall");
    run(&["bug"]).survived();
}

#[test]
fn working_programs_are_unharmed() {
    let dir = TestDir::new();
    for name in WORKING_PROGRAMS.into_iter().chain(["forks", "near_misses", "out_of_order", "writers_first"])
    {
        let source = format!("working/{name}.c");
        let program = dir.build_with(&source, &["-Wl,-z,now"]);
        dir.infer(&program, &source, &[]);
        let output = dir.with_effects(&program).env("DIMMUNIX_MAX_YIELD_MS", "300").run();
        assert!(
            output
                .exits(0)
                .says(&["done"])
                .stderr
                .lines()
                .all(|line| line.contains("note: a thread starved") || line.contains("in vain")),
            "{name}: {output:?}"
        );
    }
}

#[test]
fn several_files_through_a_compilation_database() {
    let dir = TestDir::new();
    let (client, store) = (format!("{SOURCES}/effects/client.c"), format!("{SOURCES}/modules/store.c"));
    let program = dir.build_with("effects/client.c", &[&store]);
    dir.hangs_natively(&program, &[]);
    dir.infer(&program, "effects/client.c", &[]).says(&["1 not covered", "take"]);
    let database = serde_json::json!([
        { "directory": SOURCES, "file": "effects/client.c", "command": format!("gcc -fipa-pta -I . -c -o x.o '{client}'") },
        { "directory": "/", "file": store, "arguments": ["gcc", format!("-I{SOURCES}"), "-c", store] },
        { "directory": "/", "file": "other.f90", "command": "gfortran -c other.f90" },
    ]);
    dir.write("compile_commands.json", &database.to_string());
    let mut infer = dir.dimmunix(&[
        "effects",
        "infer",
        "--binary",
        "client",
        "-o",
        "effects",
        "--compile-commands",
        "compile_commands.json",
    ]);
    infer.run().exits(0).says(&["0 not covered", "not C or C++", "other.f90"]);
    dir.survives_first_runs(&program, &[], 2);
}

#[test]
fn annotations_cover_a_library_without_source() {
    let dir = TestDir::new();
    let program = dir.build_with("effects/client.c", &[&dir.build_module("modules/store.c")]);
    dir.hangs_natively(&program, &[]);
    let annotations = "dimmunix-effects 1
        function store_lock { lock store_mutex }
        function store_unlock { unlock store_mutex }
        function store_flush(callers) { lock callers; unlock callers }";
    dir.write("store.effects", annotations);
    dir.infer(&program, "effects/client.c", &["--annotations", "store.effects"]);
    assert!(dir.read("effects").contains("\ndimmunix-effects 2\n"));
    dir.dimmunix(&["effects", "check", "effects"])
        .run()
        .says(&["store_mutex -> {session}", "session -> {store_mutex}"]);
    dir.survives_first_runs(&program, &[], 4);
}

#[test]
fn bad_input_is_named_and_nothing_is_lost() {
    let dir = TestDir::new();
    let (program, source) = (dir.build("hangs/abba.c"), format!("{SOURCES}/hangs/abba.c"));
    let infer = |arguments: &[&str]| {
        dir.dimmunix(&["effects", "infer", "--binary", "abba", "-o"]).args(arguments).run()
    };
    dir.write("broken.c", "int main( {");
    dir.write("other.c", "void unrelated(void) {}");
    infer(&["out"]).exits(2);
    infer(&["out", "broken.c"]).exits(1).says(&["clang cannot compile broken.c", "error:"]);
    infer(&["out", "missing.c"]).exits(1).says(&["missing.c is not a file"]);
    infer(&["out", "other.c"]).exits(1).says(&["was it built from them?"]);
    infer(&["out", "app.rs"]).exits(1).says(&["effects learn"]);
    infer(&["other.c", &source]).exits(1).says(&["is no effects file"]);
    dir.native("strip").arg(&program).run().is_clean();
    infer(&["out", &source]).exits(1).says(&["is stripped"]);
    assert!(!dir.path("out").exists() && dir.read("other.c").contains("unrelated"));
}
