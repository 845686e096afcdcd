//! The history loses nothing.

use crate::harness::*;
use crate::synthetic;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::PathBuf;
use std::time::Duration;

/// A program that hangs without the library, and by more than timing.
fn program(dir: &TestDir) -> PathBuf {
    let program = dir.build("hangs/three_sites.c");
    dir.hangs_natively(&program, &[]);
    program
}

fn seed(dir: &TestDir, count: u64) {
    let signatures: String =
        (1..=count).map(|site| synthetic::signature("build-id:00", [site, 0], false)).collect();
    fs::write(dir.history(), format!("dimmunix-history 1\n{signatures}")).unwrap();
}

#[test]
fn it_is_private_and_is_created_only_by_a_deadlock() {
    let dir = TestDir::new();
    let path = dir.path("new/folder/history");
    dir.protected("true").env("DIMMUNIX_HISTORY", &path).run().is_clean();
    assert!(!dir.path("new").exists());
    deadlock(
        dir.protected("sh")
            .args(["-c", "umask 0; exec \"$0\""])
            .arg(program(&dir))
            .env("DIMMUNIX_HISTORY", &path),
    );
    assert_eq!([&path, &dir.path("new")].map(|path| path.metadata().unwrap().mode() & 0o777), [0o600, 0o700]);
}

#[test]
fn thirty_processes_write_at_once() {
    let dir = TestDir::alone();
    let original =
        fs::read(dir.build_with("hangs/second_pair.c", &["-Wl,--build-id=0xfeedfacecafebeef"])).unwrap();
    let at =
        original.windows(8).position(|window| window == 0xfeed_face_cafe_beef_u64.to_be_bytes()).unwrap();
    // Twenty builds, ten of which run twice.
    let programs: Vec<_> = (0..20).map(|number| dir.path(format!("build{number}"))).collect();
    for (number, program) in (0..).zip(&programs) {
        fs::copy(dir.path("second_pair"), program).unwrap();
        fs::write(program, [&original[..at], &[number], &original[at + 1..]].concat()).unwrap();
    }
    // All have loaded the history before any can write to it.
    let lock = File::create(dir.history()).unwrap();
    lock.lock().unwrap();
    let mut running: Vec<_> =
        programs.iter().cycle().take(30).map(|program| dir.protected(program).start()).collect();
    running.iter_mut().for_each(|running| running.await_output("being saved"));
    lock.unlock().unwrap();
    running.iter_mut().for_each(|running| assert!(running.ends_within(Duration::from_secs(60))));

    let hangs: Vec<_> =
        dir.signatures().iter().map(|signature| signature["hangs"].as_u64().unwrap()).collect();
    assert_eq!((hangs.len(), hangs.iter().sum()), (20, 30));
    dir.manage(&["list"]).is_clean();
}

#[test]
fn a_kill_at_any_step_of_a_write_loses_nothing() {
    let dir = TestDir::new();
    let program = program(&dir);
    for (call, nth) in [("flock", 1), ("write", 1), ("write", 3), ("fsync", 1), ("rename", 1), ("fsync", 2)] {
        seed(&dir, 100);
        let mut killer = dir.native("strace");
        killer.args(["-f", "-o", "/dev/null", "-e", &format!("inject={call}:signal=KILL:when={nth}")]);
        killer
            .args(["-E", &format!("LD_PRELOAD={}", LIBRARY.display())])
            .env("DIMMUNIX_HISTORY", dir.history());
        failure(killer.arg(&program)).exits(128 + libc::SIGKILL);
        dir.manage(&["list"]).is_clean();
        assert_eq!(dir.signatures().len(), if (call, nth) == ("fsync", 2) { 101 } else { 100 });
    }
    seed(&dir, 100);
    deadlock(&mut dir.protected(&program));
    assert_eq!(dir.signatures().len(), 101);
    assert!(!dir.path(".history.new").exists());
}

/// A limit on file size fails writes as a full disk does, and raises a signal as well.
#[test]
fn a_full_disk_costs_a_warning() {
    let dir = TestDir::new();
    let program = program(&dir);
    seed(&dir, 100);
    let before = dir.history_text();
    for spare_bytes in [0, 100] {
        let limit = format!("--fsize={}", before.len() + spare_bytes);
        let report = deadlock(dir.protected("prlimit").arg(limit).arg(&program));
        report.says(&["a cycle of 3 threads", "warning: cannot save to the history", "file too large"]);
        assert_eq!(dir.history_text(), before);
        assert!(!dir.path(".history.new").exists());
    }
    // There is room for the signature, but not for the whole history as it would be rewritten.
    deadlock(dir.protected("prlimit").arg(format!("--fsize={}", before.len() + 2000)).arg(&program))
        .says(&["saved as"]);
    assert_eq!(dir.signatures().len(), 101);
    dir.survives(&program, &[], 1);
}

#[test]
fn damage_is_kept_and_the_rest_applies() {
    let dir = TestDir::new();
    let program = program(&dir);
    deadlock(&mut dir.protected(&program));
    let valid = dir.history_text();
    let torn = &valid[..valid.len() / 2];
    let altered = valid.replace("holds mutex", "holds spin-lock");
    let damaged =
        [b"\x00\xff junk\n", torn.as_bytes(), b"\n", valid.as_bytes(), altered.as_bytes(), b"signature tail"]
            .concat();
    fs::write(dir.history(), damaged).unwrap();

    let output = dir.protected(&program).run();
    assert_eq!(output.exits(0).says(&["done", "is damaged at line 1"]).stderr.lines().count(), 1);
    deadlock(&mut dir.protected(dir.build("hangs/abba.c")));
    assert_eq!(dir.signatures().len(), 2);
    let kept = fs::read(dir.history()).unwrap();
    for piece in [&b"\x00\xff junk"[..], b"holds spin-lock red", b"signature tail"] {
        assert!(kept.windows(piece.len()).any(|window| window == piece));
    }
}

#[test]
fn a_newer_version_is_left_untouched() {
    let dir = TestDir::new();
    let newer = "dimmunix-history 4\nsomething new\n";
    fs::write(dir.history(), newer).unwrap();
    deadlock(&mut dir.protected(program(&dir))).says(&["a cycle of 3 threads", "format version 4"]);
    dir.manage(&["list"]).exits(1).says(&["format version 4", "upgrade"]);
    assert_eq!(dir.history_text(), newer);
}

#[test]
fn a_history_that_cannot_be_written_costs_a_warning_and_not_the_report() {
    let dir = TestDir::new();
    let program = program(&dir);
    dir.native("mkfifo").arg("pipe").run().is_clean();
    File::create(dir.path("huge")).unwrap().set_len(1 << 40).unwrap();
    let cases = [
        ("pipe", "not a regular file"),
        (".", "not a regular file"),
        ("pipe/below", "not a directory"),
        ("huge", "64 MiB"),
    ];
    for (path, cause) in cases {
        deadlock(dir.protected(&program).env("DIMMUNIX_HISTORY", path)).says(&[
            "holds mutex red",
            "warning: cannot save",
            cause,
        ]);
    }
    assert!(
        !deadlock(dir.protected(&program).env("DIMMUNIX_HISTORY", "/dev/null")).stderr.contains("warning")
    );
}

#[test]
fn a_link_stays_a_link_and_another_users_file_is_refused() {
    let dir = TestDir::new();
    let program = program(&dir);
    symlink("target", dir.history()).unwrap();
    deadlock(&mut dir.protected(&program));
    assert!(dir.history().is_symlink() && dir.path("target").is_file());
    dir.survives(&program, &[], 1);
    if is_root() {
        chown(dir.path("target"), Some(12345), None).unwrap();
        deadlock(&mut dir.protected(&program)).says(&["belongs to another user"]);
        dir.manage(&["disable", dir.signature()["id"].as_str().unwrap()]).is_clean();
        assert_eq!(dir.path("target").metadata().unwrap().uid(), 12345);
    }
}

#[test]
fn a_version_1_history_opens_whole() {
    let dir = TestDir::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.history");
    dir.manage(&["merge", fixture]).is_clean();
    assert_eq!(dir.history_text(), fs::read_to_string(fixture).unwrap());
    let kinds: Vec<_> =
        dir.signatures().iter().map(|signature| signature["kind"].as_str().unwrap().to_owned()).collect();
    for kind in [
        "cycle",
        "upgrade",
        "reader-behind-writer",
        "join",
        "relock",
        "owner-exited",
        "lost-in-fork",
        "starvation",
        "starvation-stall",
    ] {
        assert!(kinds.contains(&kind.into()), "{kind}");
    }
    dir.protected("true").run().is_clean();
}

#[test]
fn a_version_2_history_opens_whole() {
    let dir = TestDir::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-2-kinds.history");
    dir.manage(&["merge", fixture]).is_clean();
    assert_eq!(dir.history_text(), fs::read_to_string(fixture).unwrap());
    dir.manage(&["list", "--json"]).says(&[
        "retry-cycle",
        "lost-wakeup",
        "wait-under-lock",
        "defer-cancellation",
        "block-signals",
        "keep-wakeups",
        "release-gil",
        "loader-lock",
        "\"semaphore\"",
        "\"dropped\"",
        "\"held-40\"",
        "\"all_sites\": true",
    ]);
    dir.protected("true").run().is_clean();
}
