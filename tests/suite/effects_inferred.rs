//! `dimmunix effects infer`, and programs that run with its result.

use crate::harness::*;
use std::path::Path;

fn survives_100_first_runs(dir: TestDir, source: &str, arguments: &[&str]) {
    for level in ["-O0", "-O2"] {
        let program = dir.build_with(source, &[level]);
        dir.hangs_natively(&program, arguments);
        dir.infer(&program, source, &[]).says(&["0 not covered"]);
        dir.survives_first_runs(&program, arguments, 100);
    }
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
    let check = dir.dimmunix(&["effects", "check", "effects", "--binary", "shapes"]).run();
    let source = std::fs::read_to_string(Path::new(SOURCES).join("effects/shapes.c")).unwrap();
    let expected: Vec<_> = (1..)
        .zip(source.lines())
        .filter_map(|(number, line)| Some((number, line.split_once("/* expect ")?.1)))
        .collect();
    assert!(expected.len() > 10);
    for (number, comment) in expected {
        let (function, set) = comment.trim_end_matches(" */").split_once(": ").unwrap();
        let start = format!("{function} (shapes.c:{number}:");
        let shown: Vec<_> = check
            .is_clean()
            .stdout
            .lines()
            .filter_map(|line| line.strip_prefix(&start)?.split_once("): "))
            .collect();
        assert!(shown.iter().any(|line| line.1 == set), "{function}: {shown:?}");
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
        { "directory": "/", "file": "other.cpp", "command": "g++ -c other.cpp" },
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
    infer.run().exits(0).says(&["0 not covered", "not C", "other.cpp"]);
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
    infer(&["out", "app.cpp"]).exits(1).says(&["effects learn"]);
    infer(&["other.c", &source]).exits(1).says(&["is no effects file"]);
    dir.native("strip").arg(&program).run().is_clean();
    infer(&["out", &source]).exits(1).says(&["is stripped"]);
    assert!(!dir.path("out").exists() && dir.read("other.c").contains("unrelated"));
}
