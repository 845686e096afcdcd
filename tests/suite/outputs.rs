//! No command loses a file of the user's.

use crate::harness::*;
use crate::replay::{ENDINGS, record};
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;

const TRACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.trace");
const HISTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.history");

/// The content of every file in the test's directory.
fn snapshot(dir: &TestDir) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir.path("")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter_map(|path| Some((path.clone(), fs::read(path).ok()?))).collect()
}

/// Runs a line of a shell, in which the command and the test's own programs are on the `PATH`.
fn shell(dir: &TestDir, line: &str) -> Output {
    let line = format!("PATH=\"$PWD:${{0%/*}}:$PATH\"; {line}");
    dir.native("sh").args(["-c", &line, COMMAND]).run()
}

#[test]
fn no_command_overwrites_its_input_or_a_file_of_another_kind() {
    let dir = TestDir::new();
    fs::copy(format!("{SOURCES}/hangs/short_names.c"), dir.path("app.c")).unwrap();
    fs::copy(HISTORY, dir.history()).unwrap();
    shell(&dir, "dimmunix cc cc -pthread -o app app.c && dimmunix record -o trace -- app race").survived();
    symlink("trace", dir.path("soft")).unwrap();
    fs::hard_link(dir.path("trace"), dir.path("hard")).unwrap();
    dir.write("notes", "mine\n");
    dir.write("rules", "race:x\n");
    dir.write("effects", "dimmunix-effects 1\n");
    fs::set_permissions(dir.write("empty", ""), Permissions::from_mode(0o755)).unwrap();
    File::create(dir.path("huge")).unwrap().set_len(65 << 20).unwrap();
    let before = snapshot(&dir);

    for (line, status, cause) in [
        ("record -o app -- ./app", 125, "overwrite the program"),
        ("record -o empty -- empty", 125, "overwrite the program"),
        ("record -o empty -- env empty", 125, "an argument"),
        ("record -o app.c -- app", 125, "is no trace"),
        ("record -o notes --until-failure -- false", 125, "is no trace"),
        ("record -o soft -- cat hard", 125, "an argument"),
        ("record -o hard -- true --input=trace", 125, "an argument"),
        ("record -o trace -- cat <soft", 125, "the standard input"),
        ("record -o new --history ./new -- true", 125, "the history"),
        ("predict --json app -- app", 125, "overwrite the program"),
        ("predict --json app -- sh -c 'app race'", 125, "it is a program"),
        ("predict --sarif notes -- sh notes", 125, "an argument"),
        ("predict --dot history -- true", 125, "it is a history"),
        ("predict --dot rules --suppressions rules -- true", 125, "the suppressions"),
        ("predict --json new --sarif new -- true", 125, "another output"),
        ("predict --json notes --sarif missing/new -- true", 125, "missing/new"),
        ("predict --json notes --sarif new -- ./typo", 127, "cannot run"),
        ("run --history app -- app", 125, "it is the program"),
        ("run --history notes -- cat notes", 125, "an argument"),
        ("effects learn -o empty -- empty", 125, "overwrite the program"),
        ("effects learn -o effects -- ./typo", 127, "cannot run"),
        ("effects infer --binary app -o app app.c", 1, "the binary"),
        ("effects infer --binary app -o app.c app.c", 1, "a source"),
        ("effects infer --binary app -o huge app.c", 1, "is no effects file"),
        ("effects infer --binary app -o effects --annotations effects app.c", 1, "the annotations"),
        ("effects infer --binary app -o effects typo.c", 1, "typo.c"),
        ("trace export trace -o hard", 1, "overwrite the trace"),
        ("trace export trace -o app", 1, "the program"),
        ("trace export typo -o notes", 1, "typo"),
        ("races soft --html hard", 1, "overwrite the trace"),
        ("races trace --html app.c", 1, "it is a source file"),
        ("races trace --html rules --suppressions rules", 1, "the suppressions"),
        ("history merge --history app history", 1, "is left untouched"),
        ("history merge --history notes history", 1, "is not a history"),
        ("android patch notes -o app.c", 1, "it is a source file"),
    ] {
        shell(&dir, &format!("dimmunix {line}")).exits(status).says(&[cause]);
        assert!(snapshot(&dir) == before, "{line}");
    }
}

#[test]
fn the_library_writes_into_no_input_and_no_file_of_another_kind() {
    let dir = TestDir::new();
    let program = dir.build("hangs/three_sites.c");
    fs::copy(&program, dir.path("copy")).unwrap();
    fs::copy(TRACE, dir.path("trace")).unwrap();
    dir.write("main.c", "int main() {}\n");
    let before = snapshot(&dir);
    for (name, kind) in [("copy", "a program"), ("trace", "a trace"), ("main.c", "a source file")] {
        deadlock(dir.protected(&program).env("DIMMUNIX_HISTORY", name)).says(&["cannot save", kind]);
    }
    let mut reader = dir.protected("sh");
    reader.args(["-c", "cmp \"$0\" \"$1\"", "trace", TRACE]).env("DIMMUNIX_RECORD", "trace");
    assert_eq!(reader.run().exits(0).says(&["runs unrecorded", "is an input"]).stderr.lines().count(), 1);
    let mut with_file_size_limit = dir.native("prlimit");
    with_file_size_limit.args([
        "--fsize=10",
        "env",
        &format!("LD_PRELOAD={}", LIBRARY.display()),
        "DIMMUNIX_RECORD=trace",
    ]);
    with_file_size_limit.arg("true").run().exits(0);
    assert!(snapshot(&dir) == before);
}

#[test]
fn a_trace_is_replaced_only_by_a_recording_of_a_program() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    dir.native("cc")
        .args(["-static", "-pthread", "-I", SOURCES, "-o", "static"])
        .arg(format!("{SOURCES}/{ENDINGS}"))
        .run()
        .exits(0);
    dir.write("text", "");
    symlink("target", dir.path("trace")).unwrap();
    record(&dir, &[], &program, &[]).run().survived();
    let before = snapshot(&dir);
    for options in [&[][..], &["--until-failure", "--runs", "1"]] {
        for (program, arguments, status) in [
            ("./typo", &[][..], 127),
            ("./text", &[], 126),
            ("env", &["./typo"], 127),
            ("timeout", &["soon", "./endings"], 125),
            ("sh", &["-c", "/bin/true; ./typo"], 127),
            ("./static", &[], 0),
        ] {
            record(&dir, options, program, arguments).run().exits(status);
            assert!(snapshot(&dir) == before, "{options:?} {program}");
        }
    }
    // A program that did run may exit with any status.
    record(&dir, &[], "sh", &["-c", "./endings; exit 127"]).run().exits(127);
    let after = snapshot(&dir);
    assert!(after != before && after.keys().eq(before.keys()) && dir.path("trace").is_symlink());
}

#[test]
fn the_new_trace_outlives_a_kill_of_the_command_too() {
    let dir = TestDir::new();
    let program = dir.build("hangs/short_names.c");
    fs::copy(TRACE, dir.path("trace")).unwrap();
    let mut running = record(&dir, &[], &program, &[]).env("DIMMUNIX_ON_DEADLOCK", "wait").start();
    running.await_output("stay blocked");
    drop(running);
    dir.dimmunix(&["trace", "show", "--summary", "trace"])
        .run()
        .is_clean()
        .says(&["short_names", "deadlock"]);
}

#[test]
fn an_output_is_replaced_whole_and_a_stream_is_written_to() {
    let dir = TestDir::new();
    fs::copy(TRACE, dir.path("trace")).unwrap();
    let expected = shell(&dir, "dimmunix trace export trace").stdout;
    fs::set_permissions(dir.write("export", "old"), Permissions::from_mode(0o640)).unwrap();
    symlink("export", dir.path("link")).unwrap();
    let before = snapshot(&dir);
    shell(&dir, "trap '' XFSZ; prlimit --fsize=1000 dimmunix trace export trace -o link")
        .exits(1)
        .says(&["too large"]);
    assert!(snapshot(&dir) == before);
    shell(&dir, "dimmunix trace export trace -o link").is_clean();
    assert!(dir.path("link").is_symlink() && dir.read("export") == expected);
    assert_eq!(dir.path("export").metadata().unwrap().mode() & 0o777, 0o640);

    for pipe in ["", "| cat"] {
        let line = format!("{{ echo a; dimmunix trace export trace -o /dev/stdout; echo z; }} {pipe}");
        assert_eq!(shell(&dir, &line).is_clean().stdout, format!("a\n{expected}z\n"));
    }
    shell(&dir, "dimmunix predict --json /dev/stdout --sarif /dev/null --dot /dev/null -- true")
        .is_clean()
        .says(&["[]"]);
}
