//! `dimmunix cc` and `dimmunix races`.

use crate::harness::*;
use crate::replay::{record, replay};
use serde_json::Value;
use std::path::{Path, PathBuf};

const INCLUDE: &str = concat!("-I", env!("CARGO_MANIFEST_DIR"), "/include");
const FIGURES: &str = "races/figures.c";

fn build(dir: &TestDir, compiler: &str, source: &str, flags: &[&str]) -> PathBuf {
    let (source, glib) = (
        Path::new(SOURCES).join(source),
        dir.native("pkg-config").args(["--cflags", "--libs", "gio-2.0"]).run().stdout,
    );
    let program = dir.path(source.file_stem().unwrap());
    let mut command = dir.dimmunix(&["cc", compiler, "-Wall", "-Werror", "-pthread", "-I", SOURCES, INCLUDE]);
    command
        .arg(source)
        .args(flags)
        .args(glib.split_whitespace().filter(|_| flags.contains(&"-DWITH_GLIB")))
        .arg("-o")
        .arg(&program)
        .run()
        .is_clean();
    program
}

fn races(dir: &TestDir, options: &[&str]) -> Output {
    dir.dimmunix(&["races", "trace"]).args(options).run()
}

fn groups(dir: &TestDir, options: &[&str]) -> Vec<Value> {
    let output = races(dir, &[&["--json"], options].concat());
    serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{}", output.stderr))
}

fn verdicts(dir: &TestDir, options: &[&str]) -> String {
    let mut all: Vec<_> =
        groups(dir, options).iter().map(|group| group["verdict"].as_str().unwrap().to_owned()).collect();
    all.dedup();
    all.join(",")
}

/// The program lists its cases with their verdicts.
#[track_caller]
fn check_cases(dir: &TestDir, program: &Path, options: &[&str]) {
    let cases = dir.native(program).run().stdout;
    assert!(cases.lines().count() > 10);
    for (case, expected) in cases.lines().map(|line| line.split_once(':').unwrap()) {
        record(dir, &[], program, &[case]).run().survived();
        assert_eq!(verdicts(dir, options), expected, "{case}: {}", races(dir, &["--all"]).stdout);
    }
}

#[test]
fn the_papers_bugs_are_found_in_good_runs_and_their_repairs_are_guards() {
    let dir = TestDir::alone();
    for (compiler, flags) in [
        ("gcc", &["-O0"][..]),
        ("clang", &["-O2"]),
        ("gcc", &["-O2", "-DWITH_GLIB"]),
        ("clang", &["-O0", "-DWITH_GLIB"]),
    ] {
        let program = build(&dir, compiler, FIGURES, flags);
        for (bug, variable, lines, guard) in [
            ("reuse", "race on view.image between", ["view.image = 100", "view.image = 100"], "view.row"),
            (
                "invalidation",
                "window.shows_progress at offset 0 of a heap block of 24 bytes from figures.c",
                ["shows_progress = 0", "free(window)"],
                "is_destroyed",
            ),
            ("callback", "database_is_open", ["database_is_open = 1", "database_is_open = 0"], "is_active"),
        ] {
            record(&dir, &[], &program, &[bug]).run().survived();
            let lines = lines.map(|text| line_of(FIGURES, text, 0));
            races(&dir, &[]).exits(DEADLOCK).says(&[
                variable,
                &lines[0],
                &lines[1],
                "two events of one loop",
                "was posted at",
                "1 race in",
            ]);
            record(&dir, &[], &program, &[bug, "repaired"]).run().survived();
            let found: Vec<_> = groups(&dir, &[])
                .iter()
                .map(|group| format!("{} {}", group["variable"], group["verdict"]))
                .collect();
            assert_eq!(found, [format!("\"{guard}\" \"synchronization\"")], "{compiler} {flags:?}");
        }
    }
}

#[test]
fn filters_and_coverage() {
    let dir = TestDir::new();
    for (compiler, level) in [("gcc", "-O0"), ("clang", "-O1")] {
        check_cases(&dir, &build(&dir, compiler, "races/events.c", &[level]), &["--all"]);
    }
}

#[test]
fn the_kinds_of_message_and_the_switch_for_speculation() {
    let dir = TestDir::new();
    let program = build(&dir, "gcc", "races/events.c", &["-O1"]);
    for (kind, expected) in [("0", ""), ("1", "race"), ("2", "race"), ("3", ""), ("4", ""), ("5", "")] {
        record(&dir, &[], &program, &["plain", kind]).run().survived();
        assert_eq!(verdicts(&dir, &[]), expected, "{kind}");
    }
    races(&dir, &[]).exits(0).says(&["no races"]);
    races(&dir, &["--no-speculative"]).exits(DEADLOCK);
}

#[test]
fn threads_race_only_without_a_lock_or_a_hand_off() {
    let dir = TestDir::new();
    for (compiler, level) in [("gcc", "-O2"), ("clang", "-O1")] {
        check_cases(&dir, &build(&dir, compiler, "races/threads.c", &[level]), &[]);
    }
}

#[test]
fn glibs_orderings() {
    let dir = TestDir::alone();
    check_cases(&dir, &build(&dir, "gcc", "races/glib_order.c", &["-O1", "-DWITH_GLIB"]), &[]);
}

#[test]
fn race_free_programs_give_no_report_and_still_replay() {
    let dir = TestDir::new();
    for number in 0..40 {
        std::fs::create_dir_all(dir.path(format!("tree/{}", number % 4))).unwrap();
        dir.write(&format!("tree/{}/{number}", number % 4), &"hay\nneedle\n".repeat(number));
    }
    let schedules =
        ["queue", "outcomes", "readers", "phases", "family", "cancelled", "c11"].map(|case| vec![case]);
    for (source, runs) in [
        ("bench/tgrep.c", &[vec!["4", "needle", "tree"]][..]),
        ("bench/flame.c", &[vec!["4", "20"]]),
        ("bench/worklist.c", &[vec!["4", "40"]]),
        ("replay/schedules.c", &schedules),
    ] {
        let program = build(&dir, "gcc", source, &["-O2", "-lm"]);
        for arguments in runs {
            let recorded = record(&dir, &[], &program, arguments).run();
            races(&dir, &[]).is_clean().says(&["no races"]);
            assert_eq!(
                replay(&dir, &[], &program, arguments).run().is_clean().stdout,
                recorded.is_clean().stdout
            );
        }
    }
}

#[test]
fn the_cxx_library() {
    let dir = TestDir::new();
    for (compiler, level) in [("g++", "-O0"), ("clang++", "-O2")] {
        let program = build(&dir, compiler, "races/standard_library.cpp", &[level]);
        dir.native(&program).run().survived();
        record(&dir, &[], &program, &[]).run().survived();
        races(&dir, &[]).is_clean();
        record(&dir, &[], &program, &["append"]).run().survived();
        races(&dir, &[])
            .exits(DEADLOCK)
            .says(&["shop::basket", &line_of("races/standard_library.cpp", "apples", 0)]);
        let groups = groups(&dir, &[]);
        assert!(
            !groups.is_empty() && groups.iter().all(|group| group["category"] == "library"),
            "{groups:?}"
        );
    }
}

#[test]
fn suppressions_and_declarations() {
    let dir = TestDir::new();
    record(&dir, &[], build(&dir, "gcc", "races/events.c", &["-O0"]), &["counting"]).run().survived();
    for (rule, verdict) in [
        ("race:variable", "suppressed"),
        ("race:count*", "suppressed"),
        ("commutative:counting", "commutative"),
        ("library:races/events.c", "inside libraries"),
        ("deadlock:counting", "race"),
    ] {
        dir.write("known", rule);
        assert_eq!(verdicts(&dir, &["--all", "--suppressions", "known"]), verdict);
        races(&dir, &["--suppressions", "known"]).exits(if verdict == "race" { DEADLOCK } else { 0 });
    }
}

#[test]
fn the_explorer_in_a_browser_with_a_hostile_name() {
    let dir = TestDir::alone();
    let program = build(&dir, "gcc", "races/events.c", &["-O0"]);
    let browse = |case: &str, fragment: &str| {
        record(&dir, &[], &program, &[case]).run().survived();
        assert!(!races(&dir, &["--html", "page.html"]).exits(DEADLOCK).stdout.contains('\x1b'));
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server --dump-dom";
        let mut browser = dir.native("chromium");
        browser.args(flags.split(' ')).arg("--host-resolver-rules=MAP * ~NOTFOUND");
        browser.arg(format!("file://{}{fragment}", dir.path("page.html").display())).run()
    };
    browse("logical", "").exits(0).says(&[
        "&lt;b&gt;settings",
        "href=\"#group0\" aria-current",
        "either order",
        "dimmunix_write",
    ]);
    browse("guarded", "#group1").exits(0).says(&[
        "<section id=\"group0\" hidden",
        "<section id=\"group1\">",
        "covered",
    ]);
}

#[test]
fn cc_works_in_a_makefile_and_the_header_needs_nothing() {
    let dir = TestDir::new();
    dir.write("bump.c", "int counter; void count(void) { counter++; }");
    dir.write("main.c", "#include \"common.h\"\nvoid count(void);\nvoid *run(void *p) { count(); return p; }\nint main(void) { run_both(run, run); return done(); }");
    dir.write("Makefile", "main: main.o libbump.so\n\t$(CC) -pthread $^ -Wl,-rpath,$(CURDIR) -o $@\nlibbump.so: bump.c\n\t$(CC) -shared -fPIC -Wl,-z,defs $< -o $@\n");
    for compiler in ["gcc", "clang"] {
        dir.native("make")
            .args(["-sB", &format!("CC={COMMAND} cc {compiler}"), &format!("CFLAGS=-Werror -I{SOURCES}")])
            .run()
            .is_clean();
        dir.dimmunix(&["cc", compiler, "--version"]).run().exits(0);
        record(&dir, &[], dir.path("main"), &[]).run().survived();
        races(&dir, &[]).exits(DEADLOCK).says(&["race on counter between two threads", "bump.c:1"]);
    }
    dir.dimmunix(&["cc", "no-such-compiler", "main.c"]).run().exits(127);

    let plain = dir.build_with("races/events.c", &[INCLUDE]);
    record(&dir, &[], &plain, &["plain"]).run().survived();
    races(&dir, &[]).exits(1).says(&["has no memory accesses", "dimmunix cc"]);
    let exports = dir.native("nm").args(["-D", "--defined-only"]).arg(&*LIBRARY).run();
    assert!(
        ["tsan", "alloc", "memcpy", " g_", "dimmunix_event"]
            .iter()
            .all(|name| !exports.says(&["pthread_once"]).stdout.contains(name))
    );
}

/// The fixture is a recording of `figures.c invalidation`. Its modules are gone, so nothing has a name.
#[test]
fn format_version_1_with_notes_opens_whole() {
    let dir = TestDir::new();
    std::fs::write(dir.path("trace"), include_bytes!("../fixtures/version-1-notes.trace")).unwrap();
    races(&dir, &[]).exits(DEADLOCK).says(&["heap block of 24 bytes", "1 race in", "and 3 events"]);
}

#[test]
fn members_and_elements_are_named() {
    let dir = TestDir::new();
    for (compiler, flag) in [("g++", "-gdwarf-4"), ("g++", "-gz"), ("clang++", "-gdwarf-5")] {
        let program = build(&dir, compiler, "races/names.cpp", &["-O0", flag]);
        record(&dir, &[], &program, &[]).run().exits(0);
        races(&dir, &[]).exits(DEADLOCK).says(&[
            "race on shapes[2].corners[1][2].y between",
            "race on shapes[1].tag between",
            "race on shapes[3].depth between",
            "race on shapes[0]+60 between",
            "race on Shape::origin.y between",
            "counts[4] between",
            "race on Size.height at offset 4 of a heap block of 8 bytes",
            "race on Window.width at offset 0 of a heap block of 12 bytes",
            "8 races",
        ]);
        dir.write("quiet", "race:shapes\nrace:Size.height\n");
        races(&dir, &["--suppressions", "quiet"]).exits(DEADLOCK).says(&["3 races"]);
    }
}
