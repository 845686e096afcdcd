//! A history that people commit, merge and edit.

use crate::harness::*;
use crate::synthetic;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::PathBuf;

const COUNTS: &str = ".dimmunix-counts/history.file-counts";

fn git(lab: &Lab, arguments: &[&str]) -> Output {
    lab.native("git")
        .args(["-c", "user.name=Test", "-c", "user.email=test@example.com"])
        .args(arguments)
        .run()
}

fn commit(lab: &Lab) {
    git(lab, &["add", "history"]).exits(0);
    git(lab, &["commit", "-m", "Change the history"]).exits(0);
}

/// A program that yields in every run, and whose signature has nothing left to learn.
fn immune_program(lab: &Lab) -> PathBuf {
    let program = lab.build("hangs/three_sites.c");
    deadlock(&mut lab.protected(&program));
    lab.survives(&program, &[], 1);
    program
}

fn count(lab: &Lab, name: &str) -> u64 {
    lab.signature()[name].as_u64().unwrap()
}

#[test]
fn a_run_that_learns_nothing_leaves_the_file_alone_and_is_still_counted() {
    let lab = Lab::new();
    let program = immune_program(&lab);
    let id = lab.signature()["id"].as_str().unwrap().to_owned();
    let state = || {
        let file = lab.history().metadata().unwrap();
        (lab.history_text(), file.ino(), file.modified().unwrap())
    };
    // A rewrite would not keep this layout.
    lab.write("history", &(lab.history_text().replace('\n', "\r\n") + &format!("yielded {id} 100\n")));
    let (before, yields) = (state(), count(&lab, "yields"));
    lab.survives(&program, &[], 2);
    lab.manage(&["enable", &id]).is_clean();
    assert!(state() == before && yields > 100 && count(&lab, "yields") >= yields + 2);

    lab.manage(&["disable", &id]).is_clean();
    let (before, yields) = (state(), count(&lab, "yields"));
    deadlock(&mut lab.protected(&program));
    assert!(state() == before);
    lab.manage(&["show"])
        .is_clean()
        .says(&[&format!("hung 2 times, and made a thread yield {yields} times")]);

    git(&lab, &["init"]).exits(0);
    assert_eq!(git(&lab, &["status", "--porcelain"]).stdout, "?? history\n?? three_sites\n");
}

#[test]
fn counts_follow_a_merge_and_end_with_their_signature() {
    let lab = Lab::new();
    let program = immune_program(&lab);
    let yields = count(&lab, "yields");
    assert!(yields > 0);
    for _ in 0..2 {
        lab.dimmunix(&["history", "merge", "--history", "copy", "history"]).run().is_clean();
        lab.manage(&["merge", "copy", "history"]).is_clean();
        assert!(count(&lab, "yields") == yields && lab.read("copy").contains(&format!("yields {yields}\n")));
    }
    lab.manage(&["remove", lab.signature()["id"].as_str().unwrap()]).is_clean();
    deadlock(&mut lab.protected(&program));
    assert_eq!([count(&lab, "hangs"), count(&lab, "yields")], [1, 0]);
    lab.survives(&program, &[], 1);
    lab.forget();
    deadlock(&mut lab.protected(&program));
    assert_eq!([count(&lab, "hangs"), count(&lab, "yields")], [1, 0]);

    lab.forget();
    lab.protected(&program).env("DIMMUNIX_HISTORY", "copy").run().survived();
    assert!(!lab.path(COUNTS).exists() && lab.path(".dimmunix-counts/copy.file-counts").exists());
}

#[test]
fn counts_go_to_the_state_directory_if_they_cannot_be_kept_beside_the_history() {
    let lab = Lab::new();
    let program = immune_program(&lab);
    let directory = lab.path(".dimmunix-counts");
    fs::set_permissions(lab.history(), Permissions::from_mode(0o644)).unwrap();
    lab.survives(&program, &[], 1);
    assert_eq!(lab.path(COUNTS).metadata().unwrap().mode() & 0o777, 0o644);

    fs::remove_dir_all(&directory).unwrap();
    fs::create_dir(lab.path("elsewhere")).unwrap();
    symlink("elsewhere", &directory).unwrap();
    lab.survives(&program, &[], 1);
    assert!(count(&lab, "yields") > 0 && lab.path("home/.local/state/dimmunix/.dimmunix-counts").is_dir());
    assert_eq!(fs::read_dir(lab.path("elsewhere")).unwrap().count(), 0);
}

#[test]
fn both_sides_of_a_git_conflict_apply_and_survive_a_rewrite() {
    let lab = Lab::new();
    let programs = ["hangs/three_sites.c", "hangs/abba.c"].map(|source| lab.build(source));
    let unchanged = synthetic::signature("build-id:00", [1, 2], false);
    lab.write("history", &format!("dimmunix-history 1\n\n{}", unchanged.replace("kind", "yields 0\nkind")));
    lab.manage(&["disable", &unchanged["signature ".len()..][..16]]).is_clean();
    git(&lab, &["init", "-b", "base"]).exits(0);
    commit(&lab);
    for (branch, program, yields) in [("theirs", &programs[0], 7), ("ours", &programs[1], 5)] {
        git(&lab, &["checkout", "-b", branch, "base"]).exits(0);
        lab.write(
            "history",
            &(lab.history_text().replace("yields 0", &format!("yields {yields}"))
                + &format!("# by {branch}\n")),
        );
        deadlock(&mut lab.protected(program));
        commit(&lab);
    }
    for style in ["merge", "diff3", "zdiff3"] {
        git(&lab, &["-c", &format!("merge.conflictStyle={style}"), "merge", "theirs"]).exits(1);
        let conflicted = lab.history_text();
        let line = conflicted.lines().position(|line| line.starts_with("<<<<<<<")).unwrap() + 1;
        let warning = format!("git merge conflict at line {line}");
        for program in &programs {
            assert_eq!(
                lab.protected(program).run().exits(0).says(&["done", &warning]).stderr.lines().count(),
                1
            );
        }
        lab.manage(&["list"]).exits(0).says(&[&warning]);
        lab.dimmunix(&["history", "merge", "--history", style, "history"])
            .run()
            .exits(0)
            .says(&[&warning, "added 3 of 3"]);
        let (id, copy) = (lab.signatures()[0]["id"].as_str().unwrap().to_owned(), lab.read(style));
        match style {
            "merge" => lab.manage(&["merge", "history"]).exits(0).says(&["it now has both sides"]),
            "diff3" => lab.manage(&["enable", &id]).exits(0),
            _ => deadlock(&mut lab.protected(lab.build("hangs/upgrade.c"))).says(&["saved as"]),
        };
        lab.manage(&["list"]).is_clean();
        let signatures = lab.signatures();
        assert!(signatures.len() >= 3 && signatures[0]["yields"] == 7);
        assert!(
            [copy, lab.history_text()]
                .iter()
                .all(|text| text.contains("# by ours") && text.contains("# by theirs"))
        );
        git(&lab, &["reset", "--hard"]).exits(0);
    }
}

#[test]
fn merge_adds_what_it_can_read_and_fails_for_the_rest() {
    let lab = Lab::new();
    let [good, bad] = [1, 2].map(|site| synthetic::signature("build-id:00", [site, 0], false));
    lab.write("source", &format!("{good}{}", bad.replace("kind cycle", "status actve")));
    let output = lab.manage(&["merge", "source"]);
    output.exits(1).says(&[
        "added 1 of 1",
        "left out: source is damaged at line 16",
        "`actve`",
        "enabled, disabled",
    ]);
    lab.manage(&["list"]).is_clean();
    assert_eq!(lab.signatures().len(), 1);
}

#[test]
fn a_status_is_read_as_people_write_it_and_its_comment_is_kept() {
    let lab = Lab::new();
    let program = immune_program(&lab);
    let (text, id) = (lab.history_text(), lab.signature()["id"].as_str().unwrap().to_owned());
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
        lab.write("history", &text.replace("status enabled", &format!("Status {written}")));
        assert_eq!(lab.signature()["status"], listed);
    }
    lab.survives(&program, &[], 1);
    lab.manage(&["disable", &id]).is_clean();
    assert!(lab.history_text().contains(&format!("# ticket 12\nsignature {id}")));
}
