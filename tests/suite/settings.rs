//! The library's variables.

use crate::harness::*;
use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

#[test]
fn a_bad_value_gets_one_warning_and_the_default() {
    let dir = TestDir::new();
    for name in ["DIMMUNIX_ON_DEADLOCK", "DIMMUNIX_MAX_YIELD_MS", "DIMMUNIX_FORWARD_ALL"] {
        let output = dir.preloaded("true").env(name, "\x1b[2Jsoon").run();
        assert_eq!(
            output.exits(0).says(&[name, "\\u{1b}[2Jsoon", "using the default"]).stderr.lines().count(),
            1
        );
    }
}

#[test]
fn words_have_any_letter_case_and_a_switch_has_several() {
    let dir = TestDir::new();
    for (values, is_inherited) in [(["1", "true", "ON", "Yes"], true), (["0", "FALSE", "off", " no "], false)]
    {
        for value in values {
            let output = dir.preloaded("env").env("DIMMUNIX_INHERIT", value).run();
            assert_eq!(output.is_clean().stdout.contains("libdimmunix.so"), is_inherited, "{value}");
        }
    }
    dir.preloaded("true")
        .env("DIMMUNIX_PREDICT", "maybe")
        .run()
        .says(&["=maybe is not 1, true, on, yes, 0, false, off"]);
    let mut shouted = dir.protected(dir.build("hangs/upgrade.c"));
    deadlock(shouted.env("DIMMUNIX_ON_DEADLOCK", "Exit").env("DIMMUNIX_LOG", "STDERR")).says(&["upgrade"]);
}

#[test]
fn abort_follows_the_report() {
    let dir = TestDir::new();
    let program = dir.build("hangs/three_sites.c");
    dir.hangs_natively(&program, &[]);
    failure(dir.protected(&program).env("DIMMUNIX_ON_DEADLOCK", "abort"))
        .exits(128 + libc::SIGABRT)
        .says(&["aborting"]);
    dir.survives(&program, &[], 1);
}

#[test]
fn relative_paths_hold_after_the_program_moves_and_names_stay_text() {
    let dir = TestDir::new();
    let program = dir.path("a 'b\x1b$(false)");
    fs::rename(dir.build("hangs/hostile_names.c"), &program).unwrap();
    dir.hangs_natively(&program, &[]);
    let output =
        deadlock(dir.protected(&program).env("DIMMUNIX_HISTORY", "history").env("DIMMUNIX_LOG", "log"));
    assert_eq!(output.stderr, "");
    dir.survives(&program, &[], 1);

    let log = fs::read_to_string(dir.path("log")).unwrap();
    assert!(log.contains("\\u{1b}[2J\\nend\\n"), "{log}");
    for text in [log, dir.history_text(), dir.manage(&["show"]).stdout, dir.manage(&["list"]).stdout] {
        assert!(!text.contains('\x1b'), "{text}");
    }
    assert!(
        dir.signature()["threads"]
            .as_array()
            .unwrap()
            .iter()
            .any(|thread| thread["name"] == "\x1b[2J\nend\n")
    );
}

#[test]
fn a_log_that_cannot_be_written_falls_back_to_standard_error() {
    let dir = TestDir::new();
    let program = dir.build("hangs/upgrade.c");
    dir.hangs_natively(&program, &[]);
    for log in ["missing/log", "/dev/full"] {
        deadlock(dir.protected(&program).env("DIMMUNIX_LOG", log))
            .says(&["cannot write to DIMMUNIX_LOG", "upgrade"]);
    }
}

#[test]
fn a_closed_standard_error_changes_no_status() {
    let dir = TestDir::new();
    let program = dir.build("hangs/three_sites.c");
    for redirection in ["2>&-", "2>&1 | true"] {
        let script = format!("set -o pipefail; \"$0\" {redirection}");
        deadlock(dir.protected("bash").args(["-c", &script]).arg(&program));
        assert_eq!(dir.signatures().len(), 1);
        dir.forget();
    }
}

/// A command that runs the program in a chroot, so that the socket of syslog is the test's own.
fn with_syslog(dir: &TestDir, source: &str) -> (Command, UnixDatagram) {
    let program = dir.build(source);
    let needed = dir.native("ldd").arg(&program).run().stdout;
    let files = needed.split_whitespace().filter(|word| word.starts_with('/'));
    dir.native("cp").arg("--parents").args(files).arg(".").run().is_clean();
    fs::copy(&*LIBRARY, dir.path("library")).unwrap();
    fs::create_dir(dir.path("dev")).unwrap();
    let socket = UnixDatagram::bind(dir.path("dev/log")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();

    let loader = needed.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    let mut jailed = dir.native("unshare");
    jailed.args((!is_root()).then_some("--map-root-user")).args([
        "--root=.",
        loader,
        "--preload",
        "/library",
    ]);
    jailed.arg(std::path::Path::new("/").join(program.file_name().unwrap()));
    (jailed, socket)
}

fn receive_report(socket: &UnixDatagram) -> Vec<String> {
    let mut messages: Vec<String> = Vec::new();
    while !messages.last().is_some_and(|message| message.contains("for source lines")) {
        let mut buffer = [0; 1000];
        let length = socket.recv(&mut buffer).unwrap_or_else(|_| panic!("no more after {messages:?}"));
        messages.push(String::from_utf8_lossy(&buffer[..length]).into());
    }
    messages
}

#[test]
fn syslog_gets_a_message_for_each_line() {
    let dir = TestDir::new();
    let (mut jailed, socket) = with_syslog(&dir, "hangs/upgrade.c");
    let running = jailed.env("DIMMUNIX_LOG", "syslog").env("DIMMUNIX_ON_DEADLOCK", "exit").start();
    let messages = receive_report(&socket);
    assert!(
        messages[0].contains("upgrade")
            && messages.iter().all(|message| message.starts_with("<11>dimmunix["))
    );
    assert_eq!(running.finish().exits(DEADLOCK).stderr, "");
}

#[test]
fn a_report_never_goes_into_the_programs_data() {
    let dir = TestDir::new();
    let (mut jailed, socket) = with_syslog(&dir, "working/data_as_stderr.c");
    let with_log = dir.protected(dir.path("data_as_stderr")).args(["log", "append"]).start();
    let with_data = jailed.arg("data").start();
    assert!(receive_report(&socket)[0].contains("suspected deadlock"));
    with_data.finish().survived();
    assert_eq!(dir.read("data"), "first\nlast\n");

    let is_reported = |_| {
        std::thread::sleep(Duration::from_millis(100));
        dir.read("log").contains("for source lines")
    };
    assert!((0..600).any(is_reported), "a file that is open for appending is a log");
    with_log.finish().survived();
}
