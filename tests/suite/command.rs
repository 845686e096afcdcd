//! `run`, `library`, `install` and `history`.

use crate::harness::*;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

fn run(dir: &TestDir, rest: &[&str]) -> std::process::Command {
    let mut command = dir.dimmunix(&["run", "--history", "history"]);
    command.args(rest);
    command
}

#[test]
fn run_shows_the_source_of_every_held_and_wanted_lock() {
    let dir = TestDir::new();
    dir.hangs_natively(&dir.build("hangs/abba.c"), &[]);
    let report = deadlock(&mut run(&dir, &["--", "./abba"]));
    for nth in 0..4 {
        report.says(&[&line_of("hangs/abba.c", "pthread_mutex_lock", nth)]);
    }
    report.says(&[
        "pthread_mutex_lock(&ledger);",
        "holds mutex ledger",
        "in post_entry",
        "lock journal (blocks)",
    ]);
    assert_eq!((report.stdout.as_str(), report.stderr.matches("deadlock in").count()), ("", 1));
    run(&dir, &["--", "./abba"]).run().survived();
}

#[test]
fn run_shows_the_users_line_before_the_standard_librarys() {
    let dir = TestDir::new();
    dir.hangs_natively(&dir.build("hangs/guards.cpp"), &[]);
    let report = deadlock(&mut run(&dir, &["./guards"]));
    report.says(&["first(shop::stock);", "second(shop::stock);", "holds mutex shop::orders"]);
    assert!(report.stderr.find("guards.cpp:").unwrap() < report.stderr.find("through std::").unwrap());
}

#[test]
fn run_names_a_lock_inside_a_global_as_the_source_does() {
    for (name, locks) in [
        ("mutex_kinds", ["holds mutex locks[0] ", "holds mutex locks[1] "]),
        ("status_bar", ["holds mutex notifications.list ", "holds mutex status_bar.state "]),
    ] {
        let dir = TestDir::new();
        dir.hangs_natively(&dir.build(&format!("hangs/{name}.c")), &["recursive"]);
        deadlock(&mut run(&dir, &[&format!("./{name}"), "recursive"])).says(&locks);
    }
}

#[test]
fn run_restarts_only_when_that_can_help() {
    let dir = TestDir::new();
    dir.hangs_natively(&dir.build("hangs/three_sites.c"), &[]);
    dir.hangs_natively(&dir.build("hangs/upgrade.c"), &[]);
    run(&dir, &["--restart", "--", "./three_sites"])
        .run()
        .exits(0)
        .says(&["restarting ./three_sites (1 of", "done"]);
    run(&dir, &["--restart", "--", "./upgrade"]).run().exits(DEADLOCK).says(&["not restarting"]);
    run(&dir, &["--restart", "--on-deadlock", "wait", "--", "true"]).run().exits(2);
    let forgetful = run(&dir, &["--restart", "--", "sh", "-c", "rm history; ./three_sites"]).run();
    forgetful.exits(DEADLOCK).says(&["(10 of at most 10)", "the limit is reached"]);
}

#[test]
fn run_exits_86_for_a_deadlock_in_any_descendant_and_with_any_action() {
    let dir = TestDir::new();
    dir.hangs_natively(&dir.build("hangs/upgrade.c"), &[]);
    run(&dir, &["--", "sh", "-c", "cd / && $OLDPWD/upgrade; exit 0"]).run().exits(DEADLOCK);
    run(&dir, &["--on-deadlock", "abort", "--", "./upgrade"]).run().exits(DEADLOCK).says(&["aborting"]);
    let mut waiting = run(&dir, &["--", "./upgrade"]).env("DIMMUNIX_ON_DEADLOCK", "wait").start();
    waiting.await_output("gdb -p");
    waiting.signal(libc::SIGTERM);
    waiting.finish().exits(DEADLOCK);
    assert_eq!(dir.signature()["hangs"], 3);
}

#[test]
fn run_has_the_statuses_of_env() {
    let dir = TestDir::new();
    fs::write(dir.path("data"), "").unwrap();
    run(&dir, &["--", "sh", "-c", "exit 7"]).run().exits(7);
    run(&dir, &["--", "sh", "-c", "kill -USR1 $$"]).run().exits(128 + libc::SIGUSR1);
    run(&dir, &["--", "./data"]).run().exits(126).says(&["./data", "permission denied"]);
    run(&dir, &["--", "no-such-program"]).run().exits(127).says(&["no-such-program"]);
    run(&dir, &[]).run().exits(2);
    run(&dir, &["--on-deadlock", "explode", "--", "true"]).run().exits(2).says(&["wait, exit, abort"]);
    dir.native("prlimit").args(["--nofile=4", COMMAND, "run", "--", "true"]).run().exits(125);
}

#[test]
fn run_leaves_streams_signals_and_preloads_alone() {
    let dir = TestDir::new();
    let mut cat = run(&dir, &["--", "cat"]).start();
    cat.child.stdin.as_mut().unwrap().write_all(b"through\n").unwrap();
    assert_eq!(cat.finish().is_clean().stdout, "through\n");

    let other = dir.build_module("bench/forward_only.c");
    let preload = run(&dir, &["--", "printenv", "LD_PRELOAD"]).env("LD_PRELOAD", &other).run();
    assert!(preload.is_clean().stdout.ends_with(&format!("/libdimmunix.so:{other}\n")));

    let state = |launcher: &str| {
        let script = format!(
            "exec env --ignore-signal=PIPE,CHLD --block-signal=USR2 {launcher} grep ^Sig[BI] /proc/self/status"
        );
        dir.native("sh").args(["-c", &script]).run().is_clean().stdout.clone()
    };
    assert_eq!(state(&format!("{COMMAND} run --")), state(""));

    let mut trapping =
        run(&dir, &["--", "sh", "-c", "trap 'exit 9' TERM; echo ready; while sleep 0.05; do :; done"])
            .start();
    trapping.await_output("ready");
    trapping.signal(libc::SIGTERM);
    trapping.finish().exits(9);
}

#[test]
fn run_warns_of_programs_that_it_cannot_protect() {
    let dir = TestDir::new();
    dir.build_with("working/error_checking.c", &["-static"]);
    run(&dir, &["--", "./error_checking"]).run().exits(0).says(&["statically linked", "done"]);
    if is_root() {
        let program = dir.build("working/error_checking.c");
        chown(&program, Some(12345), None).unwrap();
        fs::set_permissions(&program, fs::Permissions::from_mode(0o4755)).unwrap();
        run(&dir, &["--", "./error_checking"]).run().says(&["setuid"]);
    }
}

#[test]
fn library_prints_a_private_path_and_repairs_the_file() {
    let dir = TestDir::new();
    let path = |command: &mut std::process::Command| {
        command.run().is_clean().stdout.strip_suffix('\n').unwrap().to_owned()
    };
    let first = path(&mut dir.dimmunix(&["library"]));
    assert_eq!(Path::new(&first).parent().unwrap().metadata().unwrap().mode() & 0o777, 0o700);
    fs::write(&first, "damaged").unwrap();
    assert_eq!(path(&mut dir.dimmunix(&["library"])), first);
    assert!(fs::read(&first).unwrap() == fs::read(&*LIBRARY).unwrap());

    let elsewhere =
        path(dir.dimmunix(&["library"]).env("HOME", dir.path("a home")).env("TMPDIR", dir.path("tmp")));
    assert!(Path::new(&elsewhere).starts_with(dir.path("tmp")));
}

#[test]
fn the_command_itself_has_no_hooks() {
    let dir = TestDir::new();
    assert!(
        !dir.native("nm")
            .args(["--defined-only", COMMAND])
            .run()
            .exits(0)
            .stdout
            .contains(" pthread_mutex_lock")
    );
}

#[test]
fn install_gives_a_whole_installation() {
    let dir = TestDir::new();
    for _ in 0..2 {
        dir.dimmunix(&["install", "--prefix", "prefix"]).run().is_clean();
    }
    let library = dir.native(dir.path("prefix/bin/dimmunix")).arg("library").run();
    assert_eq!(Path::new(library.stdout.trim_end()), dir.path("prefix/lib/libdimmunix.so"));
    for page in ["dimmunix", "dimmunix-run", "dimmunix-history-merge"] {
        assert!(
            fs::read_to_string(dir.path(format!("prefix/share/man/man1/{page}.1")))
                .unwrap()
                .contains(".SH SYNOPSIS")
        );
    }
    dir.native("bash").args(["-n", "prefix/share/bash-completion/completions/dimmunix"]).run().is_clean();
    fs::write(
        dir.path("use.c"),
        "#include <dimmunix.h>\nint main(void) { return DIMMUNIX_DEADLOCK_STATUS; }",
    )
    .unwrap();
    dir.native("sh").args(["-c", "cc -Wall -Werror -Iprefix/include use.c && ./a.out"]).run().exits(DEADLOCK);
    dir.dimmunix(&["install", "--prefix", "use.c/below"]).run().exits(1).says(&["cannot create use.c/below"]);
}

#[test]
fn history_disables_enables_merges_and_removes() {
    let dir = TestDir::new();
    let program = dir.build("hangs/three_sites.c");
    assert_eq!(dir.manage(&["list", "--json"]).exits(0).stdout, "[]\n");
    dir.learn(&program, &[]);
    let id = dir.signature()["id"].as_str().unwrap().to_owned();

    dir.manage(&["disable", &id[..5]]).is_clean();
    deadlock(&mut dir.protected(&program)).says(&["is disabled"]);
    assert_eq!(dir.signature()["status"], "disabled");
    dir.manage(&["enable", &id, "--json"]).is_clean().says(&["\"enabled\": true"]);
    dir.survives(&program, &[], 1);
    dir.manage(&["show", &id]).says(&["hung 2 times, and made a thread yield 1 time"]);
    dir.manage(&["show", "--json"]).says(&["\"function\": \"cyan\""]);

    fs::copy(dir.history(), dir.path("copy")).unwrap();
    dir.manage(&["remove", &id, "zz"]).exits(1).says(&["no signature has the id 'zz'"]);
    dir.manage(&["remove", &id]).is_clean();
    dir.manage(&["list"]).says(&["no signatures"]);
    dir.manage(&["merge", "copy", "missing"]).exits(1).says(&["missing", "no such file"]);
    dir.manage(&["merge", "three_sites"]).exits(1).says(&["is it a history?"]);
    dir.manage(&["merge", "copy", "copy"]).is_clean().says(&["added 1 of 2"]);
    assert_eq!(dir.history_text(), fs::read_to_string(dir.path("copy")).unwrap());
    dir.dimmunix(&["history", "merge", "copy"]).run().exits(2);
}
