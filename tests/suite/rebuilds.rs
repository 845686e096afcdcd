//! Signatures are carried over to new builds: by the library if their functions have only moved, and by the command if
//! those were edited.

use crate::harness::*;
use crate::target;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const LEDGER: &str = "rebuilds/ledger.c";
const GUARDED: &str = "rebuilds/guarded.cpp";
const MODULE: [&str; 3] = ["-DMODULE", "-shared", "-fPIC"];

type Edit<'a> = (&'a str, &'a str);
/// Moves all code, all variables and all source lines.
const MOVE: Edit = (
    "/* above */",
    "char padding[5000] = {1};\nstatic volatile long counters[40];\n\
     void added(int at) { counters[at] += printf(\"%s\", padding) + getpid(); }",
);
const STATEMENT: Edit = ("/* first */", "entries += getpid();\nentries &= 1;");
const OTHER_LOCK: Edit = ("/* first */", "static MUTEX(other);\nLOCK(&other);\nentries++;\nUNLOCK(&other);");
const FIX: Edit = (
    "LOCK(&journal);\n    pause_for_other();\n    LOCK(&ledger);",
    "LOCK(&ledger);\n    pause_for_other();\n    LOCK(&journal);",
);
/// Two more functions of the same shape, which never run.
const LOOK_ALIKES: Edit = (
    "/* below */",
    "static MUTEX(left);\nstatic MUTEX(right);\n\
     void forth(void) { LOCK(&left); pause_for_other(); LOCK(&right); UNLOCK(&right); UNLOCK(&left); }\n\
     void back(void) { LOCK(&right); pause_for_other(); LOCK(&left); UNLOCK(&left); UNLOCK(&right); }",
);
/// Keeps the checks' texts and line numbers from telling the functions apart.
const PLAIN_CALLS: Edit = (
    "#include \"common.h\"",
    "#include \"common.h\"\n#undef OK\n#define OK(call) ((void)(call), __sync_synchronize())",
);

/// Builds an edited copy of a source, in place of the last build.
fn build(dir: &TestDir, source: &str, edits: &[Edit], flags: &[&str]) -> PathBuf {
    let source = Path::new(SOURCES).join(source);
    let apply = |text: String, (old, new): &Edit| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    };
    let text = edits.iter().fold(fs::read_to_string(&source).unwrap(), apply);
    let copy = dir.write(source.file_name().unwrap().to_str().unwrap(), &text);
    dir.build_with(copy.to_str().unwrap(), flags)
}

fn run(dir: &TestDir, arguments: &[&str], program: &Path) -> std::process::Command {
    let mut command = dir.dimmunix(arguments);
    command.args(["--history", "history", "--"]).arg(program);
    command
}

fn learn_by_command(dir: &TestDir, program: &Path) {
    dir.hangs_natively(program, &[]);
    deadlock(&mut run(dir, &["run"], program));
}

fn survives_a_move(source: &str, flags: &[&str]) {
    let dir = TestDir::new();
    dir.learn(&build(&dir, source, &[], flags), &[]);
    let id = dir.signature()["id"].clone();
    // In the first new build the sides may still be open, and in the second they have their outer stacks.
    for padding in ["5000", "9000"] {
        dir.survives(&build(&dir, source, &[MOVE, ("5000", padding)], flags), &[], 1);
        let signature = dir.signature();
        assert_eq!((&signature["id"], &signature["status"]), (&id, &"active".into()), "{flags:?}");
    }
    assert!(dir.signature()["yields"].as_u64() >= Some(2));
}

#[test]
fn moved_functions_are_found() {
    for flags in [&["-O2"][..], &["-O0", "-s"], &["-s", "-no-pie", "-fno-pie", "-Wl,--build-id=none"]] {
        survives_a_move(LEDGER, flags);
    }
}

#[test]
fn moved_cxx_functions_are_found_through_guards() {
    for flags in [&["-O0"][..], &["-O0", "-s", "-no-pie"], &["-s"]] {
        survives_a_move(GUARDED, flags);
    }
}

#[test]
fn a_rebuild_alone_leaves_the_history_as_it_is_and_is_searched_once() {
    let dir = TestDir::new();
    let program = build(&dir, LEDGER, &[], &[]);
    dir.learn(&program, &[]);
    dir.survives(&program, &[], 1);
    let (before, searches) = (dir.history_text(), dir.path("home/.local/state/dimmunix/.dimmunix-searches"));
    let outcomes = || {
        let files = fs::read_dir(&searches).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
        Vec::from_iter(files.map(|file| file.modified().unwrap()))
    };
    for (edit, count) in [(MOVE, 1), (STATEMENT, 2)] {
        let rebuilt = build(&dir, LEDGER, &[edit], &[]);
        dir.protected(&rebuilt).env("LUCKY", "1").run().survived();
        let first = outcomes();
        dir.protected(&rebuilt).env("LUCKY", "1").run().survived();
        assert_eq!((first.len(), outcomes(), dir.history_text()), (count, first, before.clone()));
    }
}

#[test]
fn look_alikes_are_told_apart_by_symbols_or_else_all_covered() {
    let dir = TestDir::new();
    for flags in [&["-O1"][..], &["-O1", "-s"]] {
        dir.learn(&build(&dir, LEDGER, &[PLAIN_CALLS, LOOK_ALIKES], flags), &[]);
        // The look-alikes come first now, so that their order is no guide.
        let first = LOOK_ALIKES.1.to_owned() + "\nNOINLINE void post";
        let rebuilt = build(&dir, LEDGER, &[PLAIN_CALLS, MOVE, ("NOINLINE void post", &first)], flags);
        dir.survives(&rebuilt, &[], 2);
        assert!(dir.signature()["yields"].as_u64() >= Some(2));
        dir.forget();
    }
}

#[test]
fn a_look_alike_is_not_taken_for_a_function_that_was_edited() {
    let dir = TestDir::new();
    dir.learn(&build(&dir, LEDGER, &[PLAIN_CALLS, LOOK_ALIKES], &["-O1", "-s"]), &[]);
    build(&dir, LEDGER, &[PLAIN_CALLS, LOOK_ALIKES, STATEMENT], &["-O1", "-s"]);
    assert_eq!(dir.signature()["status"], "stale");
    dir.manage(&["list"]).says(&["stale", "no symbol tells it from its look-alikes"]);
}

#[test]
fn an_edited_caller_does_not_matter() {
    let dir = TestDir::new();
    dir.learn(&build(&dir, LEDGER, &[], &["-O0", "-s"]), &[]);
    dir.survives(&build(&dir, LEDGER, &[("/* caller */", "entries++;")], &["-O0", "-s"]), &[], 2);
}

#[test]
fn an_upgraded_library_under_an_unchanged_program() {
    let dir = TestDir::new();
    let library = build(&dir, LEDGER, &[], &MODULE);
    let (client, host) =
        (dir.build_with("rebuilds/client.c", &[library.to_str().unwrap()]), dir.build("hangs/plugin_host.c"));
    dir.learn(&client, &[]);
    build(&dir, LEDGER, &[MOVE], &[&MODULE[..], &["-s"]].concat());
    dir.survives(&client, &[], 1);

    dir.forget();
    dir.learn(&host, &[library.to_str().unwrap()]);
    fs::copy(&library, dir.path("rolled-back")).unwrap();
    build(&dir, LEDGER, &[], &MODULE);
    dir.survives(&host, &[library.to_str().unwrap()], 1);
    dir.survives(&host, &["./rolled-back"], 1);
    if target::has_glibc(35) {
        fs::create_dir(dir.path("elsewhere")).unwrap();
        fs::rename(&library, dir.path("elsewhere/ledger-2")).unwrap();
        dir.survives(&host, &["elsewhere/ledger-2"], 1);
    }
}

#[test]
fn a_read_only_history_from_another_machine() {
    let (there, here) = (TestDir::new(), tempfile::tempdir().unwrap());
    there.learn(&build(&there, LEDGER, &[], &["-s"]), &[]);
    let vendor = here.path().join("vendor.history");
    fs::rename(there.history(), &vendor).unwrap();
    fs::set_permissions(&vendor, fs::Permissions::from_mode(0o444)).unwrap();
    let (before, renamed) = (fs::read(&vendor).unwrap(), there.path("server"));
    fs::rename(build(&there, LEDGER, &[MOVE], &["-s"]), &renamed).unwrap();
    there.protected(&renamed).env("DIMMUNIX_VENDOR_HISTORY", &vendor).run().survived();
    assert!(fs::read(&vendor).unwrap() == before && !there.history().exists());
}

#[test]
fn the_cure_for_cancellation_of_an_owner_that_holds_a_lock_is_carried_over() {
    let dir = TestDir::new();
    let build = |id| dir.build_with("hangs/cancelled_holder.c", &[id]);
    dir.learn(&build("-Wl,--build-id=0x01020304"), &[]);
    dir.survives(&build("-Wl,--build-id=0x05060708"), &[], 1);
    assert_eq!(dir.signature()["cure"], "defer-cancellation");
}

#[test]
fn a_history_without_fingerprints_gains_them_when_its_build_runs() {
    let dir = TestDir::new();
    let program = build(&dir, LEDGER, &[], &[]);
    dir.learn(&program, &[]);
    let is_old = |line: &&str| !["function", "global"].iter().any(|key| line.trim_start().starts_with(key));
    let old = Vec::from_iter(dir.history_text().lines().filter(is_old).map(String::from)).join("\n");
    let old = old.replace("dimmunix-history 2", "dimmunix-history 1");
    fs::write(dir.history(), &old).unwrap();
    fs::rename(&program, dir.path("old")).unwrap();
    let rebuilt = build(&dir, LEDGER, &[MOVE], &[]);
    dir.manage(&["list"]).says(&["stale", "no fingerprints of the old build"]);
    dir.protected(dir.path("old")).env("LUCKY", "1").run().survived();
    dir.survives(&rebuilt, &[], 1);
}

#[test]
fn command_carries_edited_functions_over() {
    let cases = [(LEDGER, "-O2", OTHER_LOCK), (GUARDED, "-O0", STATEMENT), (GUARDED, "-O2", OTHER_LOCK)];
    for (source, level, edit) in cases {
        let dir = TestDir::new();
        learn_by_command(&dir, &build(&dir, source, &[], &[level]));
        let edited = build(&dir, source, &[MOVE, edit], &[level]);
        dir.manage(&["list"]).says(&["stale", "`dimmunix history carry` carries it over"]);
        run(&dir, &["run"], &edited).run().exits(0).says(&["is carried over to the edited code"]);
        dir.survives(&edited, &[], 1);
        assert_eq!((&dir.signature()["status"], &dir.signature()["hangs"]), (&"active".into(), &1.into()));
    }
}

#[test]
fn command_carries_a_vendors_signature_that_the_library_saved() {
    let dir = TestDir::new();
    dir.learn(&build(&dir, LEDGER, &[], &[]), &[]);
    fs::rename(dir.history(), dir.path("vendor")).unwrap();
    let (before, edited) = (dir.read("vendor"), build(&dir, LEDGER, &[OTHER_LOCK], &[]));
    run(&dir, &["run"], &edited).env("DIMMUNIX_VENDOR_HISTORY", dir.path("vendor")).run().exits(0);
    assert!(dir.read("vendor") == before && !dir.history().exists());
}

#[test]
fn command_follows_a_renamed_program_but_not_another_with_the_same_functions() {
    let dir = TestDir::new();
    learn_by_command(&dir, &build(&dir, LEDGER, &[], &[]));
    let (before, other) = (dir.history_text(), dir.path("other"));
    fs::rename(build(&dir, LEDGER, &[STATEMENT, ("ledger", "cache"), ("journal", "queue")], &[]), &other)
        .unwrap();
    run(&dir, &["run"], &other).env("LUCKY", "1").run().survived();
    assert_eq!(dir.history_text(), before);
    fs::rename(build(&dir, LEDGER, &[STATEMENT], &[]), &other).unwrap();
    run(&dir, &["run"], &other).run().exits(0).says(&["is carried over to the edited code"]);
}

#[test]
fn command_says_why_a_signature_stays_stale() {
    let dir = TestDir::new();
    learn_by_command(&dir, &build(&dir, LEDGER, &[], &[]));
    let before = dir.history_text();
    let twice =
        ("/* first */", "LOCK(&ledger);\nLOCK(&journal);\nUNLOCK(&journal);\nUNLOCK(&ledger);\nentries++;");
    let cases: [(&[Edit], &str, &str); 4] = [
        (&[STATEMENT], "-g0", "post has changed, and the new build has no debug information"),
        (&[STATEMENT, ("post", "enter")], "-g", "post is gone"),
        (&[FIX], "-g", "audit now takes its locks in another order"),
        (&[twice], "-g", "it is not certain which of its calls"),
    ];
    for (edits, flag, reason) in cases {
        build(&dir, LEDGER, edits, &[flag]);
        dir.manage(&["list"]).says(&["stale", reason]);
        dir.manage(&["carry"]).exits(0).says(&[reason]);
        assert!(dir.signature()["stale_reason"].as_str().unwrap().contains(reason));
    }
    assert_eq!(dir.history_text(), before);
    dir.manage(&["carry", "ledger.c"]).exits(1).says(&["ledger.c is not a program or a shared library"]);
}

#[test]
fn command_keeps_few_builds_and_all_that_the_user_wrote() {
    let dir = TestDir::new();
    learn_by_command(&dir, &build(&dir, LEDGER, &[], &[]));
    fs::copy(dir.path("ledger"), dir.path("first")).unwrap();
    fs::write(dir.history(), dir.history_text().replace("\nsignature", "\n# ticket 7\nsignature")).unwrap();
    let id = dir.signature()["id"].as_str().unwrap().to_owned();
    dir.manage(&["disable", &id]).exits(0);
    for release in 1..=8 {
        let statements = "entries += getpid();\n".repeat(release);
        let program = build(&dir, LEDGER, &[("/* first */", &statements)], &[]);
        dir.manage(&["carry", "ledger"]).is_clean().says(&["carried over by its source lines"]);
        dir.native("strip").arg(program).args(["-o", &format!("release{release}")]).run().is_clean();
    }
    let text = dir.history_text();
    assert!(text.matches("\n  build ").count() == 4 && text.contains("# ticket 7\nsignature"), "{text}");
    assert_eq!((&dir.signature()["status"], &dir.signature()["hangs"]), (&"disabled".into(), &1.into()));
    dir.manage(&["enable", &id]).exits(0);
    ["first", "release5", "release8"].iter().for_each(|name| dir.survives(&dir.path(name), &[], 1));
    assert!(dir.signature()["yields"].as_u64() >= Some(3));
}

#[test]
fn command_confirms_whether_a_new_build_still_has_the_bug() {
    let dir = TestDir::new();
    learn_by_command(&dir, &build(&dir, LEDGER, &[], &[]));
    let confirm = |edits: &[Edit]| {
        let mut command = run(&dir, &["confirm", "--timeout", "15"], &build(&dir, LEDGER, edits, &[]));
        command.env("LUCKY", "1");
        command
    };
    for edit in [MOVE, STATEMENT] {
        deadlock(&mut confirm(&[edit])).says(&["confirmed: this build still has the deadlock"]);
    }
    assert_eq!(dir.signature()["status"], "active");
    confirm(&[FIX]).run().exits(0).says(&["takes its locks in another order", "not confirmed"]);
}
