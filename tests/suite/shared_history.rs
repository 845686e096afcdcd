//! A history that people commit, merge and edit.

use crate::harness::*;
use crate::synthetic;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;

const COUNTS: &str = ".dimmunix-counts/history.file-counts";

fn git(dir: &TestDir, arguments: &[&str]) -> Output {
    dir.native("git")
        .args(["-c", "user.name=Test", "-c", "user.email=test@example.com"])
        .args(arguments)
        .run()
}

fn commit(dir: &TestDir) {
    git(dir, &["add", "history"]).exits(0);
    git(dir, &["commit", "-m", "Change the history"]).exits(0);
}

/// A program that yields in every run, and whose signature has nothing left to learn.
fn immune_program(dir: &TestDir) -> PathBuf {
    let program = dir.build("hangs/three_sites.c");
    deadlock(&mut dir.protected(&program));
    dir.survives(&program, &[], 1);
    program
}

fn count(dir: &TestDir, name: &str) -> u64 {
    dir.signature()[name].as_u64().unwrap()
}

#[test]
fn a_run_that_learns_nothing_leaves_the_file_alone_and_is_still_counted() {
    let dir = TestDir::new();
    let program = immune_program(&dir);
    let id = dir.signature()["id"].as_str().unwrap().to_owned();
    let state = || {
        let file = dir.history().metadata().unwrap();
        (dir.history_text(), file.ino(), file.modified().unwrap())
    };
    // A rewrite would not keep this layout.
    dir.write("history", &(dir.history_text().replace('\n', "\r\n") + &format!("yielded {id} 100\n")));
    let (before, yields) = (state(), count(&dir, "yields"));
    dir.survives(&program, &[], 2);
    dir.manage(&["enable", &id]).is_clean();
    assert!(state() == before && yields > 100 && count(&dir, "yields") >= yields + 2);

    dir.manage(&["disable", &id]).is_clean();
    let (before, yields) = (state(), count(&dir, "yields"));
    deadlock(&mut dir.protected(&program));
    assert!(state() == before);
    dir.manage(&["show"])
        .is_clean()
        .says(&[&format!("hung 2 times, and made a thread yield {yields} times")]);

    git(&dir, &["init"]).exits(0);
    assert_eq!(git(&dir, &["status", "--porcelain"]).stdout, "?? history\n?? three_sites\n");
}

#[test]
fn counts_follow_a_merge_and_end_with_their_signature() {
    let dir = TestDir::new();
    let program = immune_program(&dir);
    let yields = count(&dir, "yields");
    assert!(yields > 0);
    for _ in 0..2 {
        dir.dimmunix(&["history", "merge", "--history", "copy", "history"]).run().is_clean();
        dir.manage(&["merge", "copy", "history"]).is_clean();
        assert!(count(&dir, "yields") == yields && dir.read("copy").contains(&format!("yields {yields}\n")));
    }
    dir.manage(&["remove", dir.signature()["id"].as_str().unwrap()]).is_clean();
    deadlock(&mut dir.protected(&program));
    assert_eq!([count(&dir, "hangs"), count(&dir, "yields")], [1, 0]);
    dir.survives(&program, &[], 1);
    dir.forget();
    deadlock(&mut dir.protected(&program));
    assert_eq!([count(&dir, "hangs"), count(&dir, "yields")], [1, 0]);

    dir.forget();
    dir.protected(&program).env("DIMMUNIX_HISTORY", "copy").run().survived();
    assert!(!dir.path(COUNTS).exists() && dir.path(".dimmunix-counts/copy.file-counts").exists());
}

#[test]
fn counts_go_to_the_state_directory_if_they_cannot_be_kept_beside_the_history() {
    let dir = TestDir::new();
    let program = immune_program(&dir);
    let directory = dir.path(".dimmunix-counts");
    fs::set_permissions(dir.history(), Permissions::from_mode(0o644)).unwrap();
    dir.survives(&program, &[], 1);
    assert_eq!(dir.path(COUNTS).metadata().unwrap().mode() & 0o777, 0o644);

    fs::remove_dir_all(&directory).unwrap();
    fs::create_dir(dir.path("elsewhere")).unwrap();
    symlink("elsewhere", &directory).unwrap();
    dir.survives(&program, &[], 1);
    assert!(count(&dir, "yields") > 0 && dir.path("home/.local/state/dimmunix/.dimmunix-counts").is_dir());
    assert_eq!(fs::read_dir(dir.path("elsewhere")).unwrap().count(), 0);
}

#[test]
fn both_sides_of_a_git_conflict_apply_and_survive_a_rewrite() {
    let dir = TestDir::new();
    let programs = ["hangs/three_sites.c", "hangs/abba.c"].map(|source| dir.build(source));
    let unchanged = synthetic::signature("build-id:00", [1, 2], false);
    dir.write("history", &format!("dimmunix-history 1\n\n{}", unchanged.replace("kind", "yields 0\nkind")));
    dir.manage(&["disable", &unchanged["signature ".len()..][..16]]).is_clean();
    git(&dir, &["init", "-b", "base"]).exits(0);
    commit(&dir);
    for (branch, program, yields) in [("theirs", &programs[0], 7), ("ours", &programs[1], 5)] {
        git(&dir, &["checkout", "-b", branch, "base"]).exits(0);
        dir.write(
            "history",
            &(dir.history_text().replace("yields 0", &format!("yields {yields}"))
                + &format!("# by {branch}\n")),
        );
        deadlock(&mut dir.protected(program));
        commit(&dir);
    }
    for style in ["merge", "diff3", "zdiff3"] {
        git(&dir, &["-c", &format!("merge.conflictStyle={style}"), "merge", "theirs"]).exits(1);
        let conflicted = dir.history_text();
        let line = conflicted.lines().position(|line| line.starts_with("<<<<<<<")).unwrap() + 1;
        let warning = format!("git merge conflict at line {line}");
        for program in &programs {
            assert_eq!(
                dir.protected(program).run().exits(0).says(&["done", &warning]).stderr.lines().count(),
                1
            );
        }
        dir.manage(&["list"]).exits(0).says(&[&warning]);
        dir.dimmunix(&["history", "merge", "--history", style, "history"])
            .run()
            .exits(0)
            .says(&[&warning, "added 3 of 3"]);
        let (id, copy) = (dir.signatures()[0]["id"].as_str().unwrap().to_owned(), dir.read(style));
        match style {
            "merge" => dir.manage(&["merge", "history"]).exits(0).says(&["it now has both sides"]),
            "diff3" => dir.manage(&["enable", &id]).exits(0),
            _ => deadlock(&mut dir.protected(dir.build("hangs/upgrade.c"))).says(&["saved as"]),
        };
        dir.manage(&["list"]).is_clean();
        let signatures = dir.signatures();
        assert!(signatures.len() >= 3 && signatures[0]["yields"] == 7);
        assert!(
            [copy, dir.history_text()]
                .iter()
                .all(|text| text.contains("# by ours") && text.contains("# by theirs"))
        );
        git(&dir, &["reset", "--hard"]).exits(0);
    }
}

#[test]
fn merge_adds_what_it_can_read_and_fails_for_the_rest() {
    let dir = TestDir::new();
    let [good, bad] = [1, 2].map(|site| synthetic::signature("build-id:00", [site, 0], false));
    dir.write("source", &format!("{good}{}", bad.replace("kind cycle", "status actve")));
    let output = dir.manage(&["merge", "source"]);
    output.exits(1).says(&[
        "added 1 of 1",
        "left out: source is damaged at line 16",
        "`actve`",
        "enabled, disabled",
    ]);
    dir.manage(&["list"]).is_clean();
    assert_eq!(dir.signatures().len(), 1);
}

#[test]
fn a_status_is_read_as_people_write_it_and_its_comment_is_kept() {
    let dir = TestDir::new();
    let program = immune_program(&dir);
    let (text, id) = (dir.history_text(), dir.signature()["id"].as_str().unwrap().to_owned());
    for (written, listed) in [
        ("DISABLED", "disabled"),
        ("off", "disabled"),
        ("stale", "active"),
        ("unavoidable", "unavoidable"),
        ("Predicted", "predicted"),
        ("confirmed", "confirmed"),
        ("active", "active"),
        ("enabled # ticket 12", "active"),
    ] {
        dir.write("history", &text.replace("status enabled", &format!("Status {written}")));
        assert_eq!(dir.signature()["status"], listed);
    }
    dir.survives(&program, &[], 1);
    dir.manage(&["disable", &id]).is_clean();
    assert!(dir.history_text().contains(&format!("# ticket 12\nsignature {id}")));
}
