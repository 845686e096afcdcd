//! `run`, `library`, `install` and `history`.

use crate::harness::*;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

fn run(lab: &Lab, rest: &[&str]) -> std::process::Command {
    let mut command = lab.dimmunix(&["run", "--history", "history"]);
    command.args(rest);
    command
}

#[test]
fn run_shows_the_source_of_every_held_and_wanted_lock() {
    let lab = Lab::new();
    lab.hangs_natively(&lab.build("hangs/abba.c"), &[]);
    let report = deadlock(&mut run(&lab, &["--", "./abba"]));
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
    run(&lab, &["--", "./abba"]).run().survived();
}

#[test]
fn run_shows_the_users_line_before_the_standard_librarys() {
    let lab = Lab::new();
    lab.hangs_natively(&lab.build("hangs/guards.cpp"), &[]);
    let report = deadlock(&mut run(&lab, &["./guards"]));
    report.says(&["first(shop::stock);", "second(shop::stock);", "holds mutex shop::orders"]);
    assert!(report.stderr.find("guards.cpp:").unwrap() < report.stderr.find("std_mutex.h").unwrap());
}

#[test]
fn run_names_a_lock_inside_a_global_as_the_source_does() {
    for (name, locks) in [
        ("mutex_kinds", ["holds mutex locks[0] ", "holds mutex locks[1] "]),
        ("status_bar", ["holds mutex notifications.list ", "holds mutex status_bar.state "]),
    ] {
        let lab = Lab::new();
        lab.hangs_natively(&lab.build(&format!("hangs/{name}.c")), &["recursive"]);
        deadlock(&mut run(&lab, &[&format!("./{name}"), "recursive"])).says(&locks);
    }
}

#[test]
fn run_restarts_only_when_that_can_help() {
    let lab = Lab::new();
    lab.hangs_natively(&lab.build("hangs/three_sites.c"), &[]);
    lab.hangs_natively(&lab.build("hangs/upgrade.c"), &[]);
    run(&lab, &["--restart", "--", "./three_sites"])
        .run()
        .exits(0)
        .says(&["restarting ./three_sites (1 of", "done"]);
    run(&lab, &["--restart", "--", "./upgrade"]).run().exits(DEADLOCK).says(&["not restarting"]);
    run(&lab, &["--restart", "--on-deadlock", "wait", "--", "true"]).run().exits(2);
    let forgetful = run(&lab, &["--restart", "--", "sh", "-c", "rm history; ./three_sites"]).run();
    forgetful.exits(DEADLOCK).says(&["(10 of at most 10)", "the limit is reached"]);
}

#[test]
fn run_exits_86_for_a_deadlock_in_any_descendant_and_with_any_action() {
    let lab = Lab::new();
    lab.hangs_natively(&lab.build("hangs/upgrade.c"), &[]);
    run(&lab, &["--", "sh", "-c", "cd / && $OLDPWD/upgrade; exit 0"]).run().exits(DEADLOCK);
    run(&lab, &["--on-deadlock", "abort", "--", "./upgrade"]).run().exits(DEADLOCK).says(&["aborting"]);
    let mut waiting = run(&lab, &["--", "./upgrade"]).env("DIMMUNIX_ON_DEADLOCK", "wait").start();
    waiting.await_output("gdb -p");
    waiting.signal(libc::SIGTERM);
    waiting.finish().exits(DEADLOCK);
    assert_eq!(lab.signature()["hangs"], 3);
}

#[test]
fn run_has_the_statuses_of_env() {
    let lab = Lab::new();
    fs::write(lab.path("data"), "").unwrap();
    run(&lab, &["--", "sh", "-c", "exit 7"]).run().exits(7);
    run(&lab, &["--", "sh", "-c", "kill -USR1 $$"]).run().exits(128 + libc::SIGUSR1);
    run(&lab, &["--", "./data"]).run().exits(126).says(&["./data", "permission denied"]);
    run(&lab, &["--", "no-such-program"]).run().exits(127).says(&["no-such-program"]);
    run(&lab, &[]).run().exits(2);
    run(&lab, &["--on-deadlock", "explode", "--", "true"]).run().exits(2).says(&["wait, exit, abort"]);
    lab.native("prlimit").args(["--nofile=4", COMMAND, "run", "--", "true"]).run().exits(125);
}

#[test]
fn run_leaves_streams_signals_and_preloads_alone() {
    let lab = Lab::new();
    let mut cat = run(&lab, &["--", "cat"]).start();
    cat.child.stdin.as_mut().unwrap().write_all(b"through\n").unwrap();
    assert_eq!(cat.finish().is_clean().stdout, "through\n");

    let other = lab.build_module("bench/forward_only.c");
    let preload = run(&lab, &["--", "printenv", "LD_PRELOAD"]).env("LD_PRELOAD", &other).run();
    assert!(preload.is_clean().stdout.ends_with(&format!("/libdimmunix.so:{other}\n")));

    let state = |launcher: &str| {
        let script = format!(
            "exec env --ignore-signal=PIPE,CHLD --block-signal=USR2 {launcher} grep ^Sig[BI] /proc/self/status"
        );
        lab.native("sh").args(["-c", &script]).run().is_clean().stdout.clone()
    };
    assert_eq!(state(&format!("{COMMAND} run --")), state(""));

    let mut trapping =
        run(&lab, &["--", "sh", "-c", "trap 'exit 9' TERM; echo ready; while sleep 0.05; do :; done"])
            .start();
    trapping.await_output("ready");
    trapping.signal(libc::SIGTERM);
    trapping.finish().exits(9);
}

#[test]
fn run_warns_of_programs_that_it_cannot_protect() {
    let lab = Lab::new();
    lab.build_with("working/error_checking.c", &["-static"]);
    run(&lab, &["--", "./error_checking"]).run().exits(0).says(&["statically linked", "done"]);
    if is_root() {
        let program = lab.build("working/error_checking.c");
        chown(&program, Some(12345), None).unwrap();
        fs::set_permissions(&program, fs::Permissions::from_mode(0o4755)).unwrap();
        run(&lab, &["--", "./error_checking"]).run().says(&["setuid"]);
    }
}

#[test]
fn library_prints_a_private_path_and_repairs_the_file() {
    let lab = Lab::new();
    let path = |command: &mut std::process::Command| {
        command.run().is_clean().stdout.strip_suffix('\n').unwrap().to_owned()
    };
    let first = path(&mut lab.dimmunix(&["library"]));
    assert_eq!(Path::new(&first).parent().unwrap().metadata().unwrap().mode() & 0o777, 0o700);
    fs::write(&first, "damaged").unwrap();
    assert_eq!(path(&mut lab.dimmunix(&["library"])), first);
    assert!(fs::read(&first).unwrap() == fs::read(&*LIBRARY).unwrap());

    let elsewhere =
        path(lab.dimmunix(&["library"]).env("HOME", lab.path("a home")).env("TMPDIR", lab.path("tmp")));
    assert!(Path::new(&elsewhere).starts_with(lab.path("tmp")));
}

#[test]
fn the_command_itself_has_no_hooks() {
    let lab = Lab::new();
    assert!(
        !lab.native("nm")
            .args(["--defined-only", COMMAND])
            .run()
            .exits(0)
            .stdout
            .contains(" pthread_mutex_lock")
    );
}

#[test]
fn install_gives_a_whole_installation() {
    let lab = Lab::new();
    for _ in 0..2 {
        lab.dimmunix(&["install", "--prefix", "prefix"]).run().is_clean();
    }
    let library = lab.native(lab.path("prefix/bin/dimmunix")).arg("library").run();
    assert_eq!(Path::new(library.stdout.trim_end()), lab.path("prefix/lib/libdimmunix.so"));
    for page in ["dimmunix", "dimmunix-run", "dimmunix-history-merge"] {
        assert!(
            fs::read_to_string(lab.path(format!("prefix/share/man/man1/{page}.1")))
                .unwrap()
                .contains(".SH SYNOPSIS")
        );
    }
    lab.native("bash").args(["-n", "prefix/share/bash-completion/completions/dimmunix"]).run().is_clean();
    fs::write(
        lab.path("use.c"),
        "#include <dimmunix.h>\nint main(void) { return DIMMUNIX_DEADLOCK_STATUS; }",
    )
    .unwrap();
    lab.native("sh").args(["-c", "cc -Wall -Werror -Iprefix/include use.c && ./a.out"]).run().exits(DEADLOCK);
    lab.dimmunix(&["install", "--prefix", "use.c/below"]).run().exits(1).says(&["cannot create use.c/below"]);
}

#[test]
fn history_disables_enables_merges_and_removes() {
    let lab = Lab::new();
    let program = lab.build("hangs/three_sites.c");
    assert_eq!(lab.manage(&["list", "--json"]).exits(0).stdout, "[]\n");
    lab.learn(&program, &[]);
    let id = lab.signature()["id"].as_str().unwrap().to_owned();

    lab.manage(&["disable", &id[..5]]).is_clean();
    deadlock(&mut lab.protected(&program)).says(&["is disabled"]);
    assert_eq!(lab.signature()["status"], "disabled");
    lab.manage(&["enable", &id, "--json"]).is_clean().says(&["\"enabled\": true"]);
    lab.survives(&program, &[], 1);
    lab.manage(&["show", &id]).says(&["hung 2 times, and made a thread yield 1 time"]);
    lab.manage(&["show", "--json"]).says(&["\"function\": \"cyan\""]);

    fs::copy(lab.history(), lab.path("copy")).unwrap();
    lab.manage(&["remove", &id, "zz"]).exits(1).says(&["no signature has the id 'zz'"]);
    lab.manage(&["remove", &id]).is_clean();
    lab.manage(&["list"]).says(&["no signatures"]);
    lab.manage(&["merge", "copy", "missing"]).exits(1).says(&["missing", "no such file"]);
    lab.manage(&["merge", "three_sites"]).exits(1).says(&["is it a history?"]);
    lab.manage(&["merge", "copy", "copy"]).is_clean().says(&["added 1 of 2"]);
    assert_eq!(lab.history_text(), fs::read_to_string(lab.path("copy")).unwrap());
    lab.dimmunix(&["history", "merge", "copy"]).run().exits(2);
}
