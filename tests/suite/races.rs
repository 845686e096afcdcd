//! `dimmunix cc` and `dimmunix races`.

use crate::harness::*;
use crate::replay::{record, replay};
use serde_json::Value;
use std::path::{Path, PathBuf};

const INCLUDE: &str = concat!("-I", env!("CARGO_MANIFEST_DIR"), "/include");
const FIGURES: &str = "races/figures.c";

fn build(lab: &Lab, compiler: &str, source: &str, flags: &[&str]) -> PathBuf {
    let (source, glib) = (
        Path::new(SOURCES).join(source),
        lab.native("pkg-config").args(["--cflags", "--libs", "gio-2.0"]).run().stdout,
    );
    let program = lab.path(source.file_stem().unwrap());
    let mut command = lab.dimmunix(&["cc", compiler, "-Wall", "-Werror", "-pthread", "-I", SOURCES, INCLUDE]);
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

fn races(lab: &Lab, options: &[&str]) -> Output {
    lab.dimmunix(&["races", "trace"]).args(options).run()
}

fn groups(lab: &Lab, options: &[&str]) -> Vec<Value> {
    let output = races(lab, &[&["--json"], options].concat());
    serde_json::from_str(&output.stdout).unwrap_or_else(|_| panic!("{}", output.stderr))
}

fn verdicts(lab: &Lab, options: &[&str]) -> String {
    let mut all: Vec<_> =
        groups(lab, options).iter().map(|group| group["verdict"].as_str().unwrap().to_owned()).collect();
    all.dedup();
    all.join(",")
}

/// The program lists its cases with their verdicts.
#[track_caller]
fn check_cases(lab: &Lab, program: &Path, options: &[&str]) {
    let cases = lab.native(program).run().stdout;
    assert!(cases.lines().count() > 10);
    for (case, expected) in cases.lines().map(|line| line.split_once(':').unwrap()) {
        record(lab, &[], program, &[case]).run().survived();
        assert_eq!(verdicts(lab, options), expected, "{case}: {}", races(lab, &["--all"]).stdout);
    }
}

#[test]
fn the_papers_bugs_are_found_in_good_runs_and_their_repairs_are_guards() {
    let lab = Lab::alone();
    for (compiler, flags) in [
        ("gcc", &["-O0"][..]),
        ("clang", &["-O2"]),
        ("gcc", &["-O2", "-DWITH_GLIB"]),
        ("clang", &["-O0", "-DWITH_GLIB"]),
    ] {
        let program = build(&lab, compiler, FIGURES, flags);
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
            record(&lab, &[], &program, &[bug]).run().survived();
            let lines = lines.map(|text| line_of(FIGURES, text, 0));
            races(&lab, &[]).exits(DEADLOCK).says(&[
                variable,
                &lines[0],
                &lines[1],
                "two events of one loop",
                "was posted at",
                "1 race in",
            ]);
            record(&lab, &[], &program, &[bug, "repaired"]).run().survived();
            let found: Vec<_> = groups(&lab, &[])
                .iter()
                .map(|group| format!("{} {}", group["variable"], group["verdict"]))
                .collect();
            assert_eq!(found, [format!("\"{guard}\" \"synchronization\"")], "{compiler} {flags:?}");
        }
    }
}

#[test]
fn filters_and_coverage() {
    let lab = Lab::new();
    for (compiler, level) in [("gcc", "-O0"), ("clang", "-O1")] {
        check_cases(&lab, &build(&lab, compiler, "races/events.c", &[level]), &["--all"]);
    }
}

#[test]
fn the_kinds_of_message_and_the_switch_for_speculation() {
    let lab = Lab::new();
    let program = build(&lab, "gcc", "races/events.c", &["-O1"]);
    for (kind, expected) in [("0", ""), ("1", "race"), ("2", "race"), ("3", ""), ("4", ""), ("5", "")] {
        record(&lab, &[], &program, &["plain", kind]).run().survived();
        assert_eq!(verdicts(&lab, &[]), expected, "{kind}");
    }
    races(&lab, &[]).exits(0).says(&["no races"]);
    races(&lab, &["--no-speculative"]).exits(DEADLOCK);
}

#[test]
fn threads_race_only_without_a_lock_or_a_hand_off() {
    let lab = Lab::new();
    for (compiler, level) in [("gcc", "-O2"), ("clang", "-O1")] {
        check_cases(&lab, &build(&lab, compiler, "races/threads.c", &[level]), &[]);
    }
}

#[test]
fn glibs_orderings() {
    let lab = Lab::alone();
    check_cases(&lab, &build(&lab, "gcc", "races/glib_order.c", &["-O1", "-DWITH_GLIB"]), &[]);
}

#[test]
fn race_free_programs_give_no_report_and_still_replay() {
    let lab = Lab::new();
    for number in 0..40 {
        std::fs::create_dir_all(lab.path(format!("tree/{}", number % 4))).unwrap();
        lab.write(&format!("tree/{}/{number}", number % 4), &"hay\nneedle\n".repeat(number));
    }
    let schedules =
        ["queue", "outcomes", "readers", "phases", "family", "cancelled", "c11"].map(|case| vec![case]);
    for (source, runs) in [
        ("bench/tgrep.c", &[vec!["4", "needle", "tree"]][..]),
        ("bench/flame.c", &[vec!["4", "20"]]),
        ("bench/worklist.c", &[vec!["4", "40"]]),
        ("replay/schedules.c", &schedules),
    ] {
        let program = build(&lab, "gcc", source, &["-O2", "-lm"]);
        for arguments in runs {
            let recorded = record(&lab, &[], &program, arguments).run();
            races(&lab, &[]).is_clean().says(&["no races"]);
            assert_eq!(
                replay(&lab, &[], &program, arguments).run().is_clean().stdout,
                recorded.is_clean().stdout
            );
        }
    }
}

#[test]
fn the_cxx_library() {
    let lab = Lab::new();
    for (compiler, level) in [("g++", "-O0"), ("clang++", "-O2")] {
        let program = build(&lab, compiler, "races/standard_library.cpp", &[level]);
        lab.native(&program).run().survived();
        record(&lab, &[], &program, &[]).run().survived();
        races(&lab, &[]).is_clean();
        record(&lab, &[], &program, &["append"]).run().survived();
        races(&lab, &[])
            .exits(DEADLOCK)
            .says(&["shop::basket", &line_of("races/standard_library.cpp", "apples", 0)]);
        let groups = groups(&lab, &[]);
        assert!(
            !groups.is_empty() && groups.iter().all(|group| group["category"] == "library"),
            "{groups:?}"
        );
    }
}

#[test]
fn suppressions_and_declarations() {
    let lab = Lab::new();
    record(&lab, &[], build(&lab, "gcc", "races/events.c", &["-O0"]), &["counting"]).run().survived();
    for (rule, verdict) in [
        ("race:variable", "suppressed"),
        ("race:count*", "suppressed"),
        ("commutative:counting", "commutative"),
        ("library:races/events.c", "inside libraries"),
        ("deadlock:counting", "race"),
    ] {
        lab.write("known", rule);
        assert_eq!(verdicts(&lab, &["--all", "--suppressions", "known"]), verdict);
        races(&lab, &["--suppressions", "known"]).exits(if verdict == "race" { DEADLOCK } else { 0 });
    }
}

#[test]
fn the_explorer_in_a_browser_with_a_hostile_name() {
    let lab = Lab::alone();
    let program = build(&lab, "gcc", "races/events.c", &["-O0"]);
    let browse = |case: &str, fragment: &str| {
        record(&lab, &[], &program, &[case]).run().survived();
        assert!(!races(&lab, &["--html", "page.html"]).exits(DEADLOCK).stdout.contains('\x1b'));
        let flags = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server --dump-dom";
        let mut browser = lab.native("chromium");
        browser.args(flags.split(' ')).arg("--host-resolver-rules=MAP * ~NOTFOUND");
        browser.arg(format!("file://{}{fragment}", lab.path("page.html").display())).run()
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
    let lab = Lab::new();
    lab.write("bump.c", "int counter; void count(void) { counter++; }");
    lab.write("main.c", "#include \"common.h\"\nvoid count(void);\nvoid *run(void *p) { count(); return p; }\nint main(void) { run_both(run, run); return done(); }");
    lab.write("Makefile", "main: main.o libbump.so\n\t$(CC) -pthread $^ -Wl,-rpath,$(CURDIR) -o $@\nlibbump.so: bump.c\n\t$(CC) -shared -fPIC -Wl,-z,defs $< -o $@\n");
    for compiler in ["gcc", "clang"] {
        lab.native("make")
            .args(["-sB", &format!("CC={COMMAND} cc {compiler}"), &format!("CFLAGS=-Werror -I{SOURCES}")])
            .run()
            .is_clean();
        lab.dimmunix(&["cc", compiler, "--version"]).run().exits(0);
        record(&lab, &[], lab.path("main"), &[]).run().survived();
        races(&lab, &[]).exits(DEADLOCK).says(&["race on counter between two threads", "bump.c:1"]);
    }
    lab.dimmunix(&["cc", "no-such-compiler", "main.c"]).run().exits(127);

    let plain = lab.build_with("races/events.c", &[INCLUDE]);
    record(&lab, &[], &plain, &["plain"]).run().survived();
    races(&lab, &[]).exits(1).says(&["has no memory accesses", "dimmunix cc"]);
    let exports = lab.native("nm").args(["-D", "--defined-only"]).arg(&*LIBRARY).run();
    assert!(
        ["tsan", "alloc", "memcpy", " g_", "dimmunix_event"]
            .iter()
            .all(|name| !exports.says(&["pthread_once"]).stdout.contains(name))
    );
}

/// The fixture is a recording of `figures.c invalidation`. Its modules are gone, so nothing has a name.
#[test]
fn format_version_1_with_notes_opens_whole() {
    let lab = Lab::new();
    std::fs::write(lab.path("trace"), include_bytes!("../fixtures/version-1-notes.trace")).unwrap();
    races(&lab, &[]).exits(DEADLOCK).says(&["heap block of 24 bytes", "1 race in", "and 3 events"]);
}

#[test]
fn members_and_elements_are_named() {
    let lab = Lab::new();
    for (compiler, flag) in [("g++", "-gdwarf-4"), ("g++", "-gz"), ("clang++", "-gdwarf-5")] {
        let program = build(&lab, compiler, "races/names.cpp", &["-O0", flag]);
        record(&lab, &[], &program, &[]).run().exits(0);
        races(&lab, &[]).exits(DEADLOCK).says(&[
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
        lab.write("quiet", "race:shapes\nrace:Size.height\n");
        races(&lab, &["--suppressions", "quiet"]).exits(DEADLOCK).says(&["3 races"]);
    }
}
