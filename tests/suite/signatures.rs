//! Signatures name code by module and offset, so they outlive stripping and moving. `rebuilds` has the rest.

use crate::harness::*;
use std::fs;

#[test]
fn stripping_and_moving_change_nothing() {
    let dir = TestDir::new();
    let omit = "-fomit-frame-pointer";
    for flags in [&[omit][..], &[omit, "-no-pie"], &["-O0", "-Wl,--build-id=none"]] {
        let program = dir.build_with("hangs/wrapper.c", flags);
        let (stripped, moved) = (dir.path("stripped"), dir.path("moved here"));
        dir.native("strip").arg(&program).arg("-o").arg(&stripped).run().is_clean();
        dir.learn(&stripped, &[]).says(&["(stripped+0x"]);
        fs::rename(&stripped, &moved).unwrap();
        dir.survives(&moved, &[], 2);
        dir.survives(&program, &[], 1);

        let signature = dir.signature();
        assert_eq!(
            (&signature["status"], &signature["modules"][0]["state"]),
            (&"active".into(), &"missing".into())
        );
        assert_eq!(signature["threads"][0]["inner"].as_array().unwrap().len(), 2);
        dir.forget();
    }
}

#[test]
fn code_without_unwind_tables_still_becomes_immune() {
    let dir = TestDir::new();
    dir.becomes_immune(&dir.build_with("hangs/abba.c", &["-fno-asynchronous-unwind-tables"]), &[]);
}

#[test]
fn a_library_loaded_late_and_again_at_another_address() {
    let dir = TestDir::new();
    let module = dir.build_module("modules/plugin.c");
    dir.becomes_immune(&dir.build("hangs/plugin_host.c"), &[&module]).says(&["(plugin+0x"]);
}

#[test]
fn the_signature_of_code_that_has_changed_is_kept_stale_and_not_applied() {
    let dir = TestDir::new();
    let build = |level| dir.build_with("hangs/abba.c", &[level, "-s"]);
    dir.learn(&build("-O2"), &[]);
    let rebuilt = build("-O0");
    assert_eq!(dir.signature()["stale"], true);
    dir.manage(&["show"]).says(&["status: stale", "abba has been rebuilt"]);

    dir.learn(&rebuilt, &[]);
    dir.survives(&rebuilt, &[], 1);
    let statuses: Vec<_> = dir.signatures().iter().map(|signature| signature["status"].clone()).collect();
    assert_eq!(statuses, ["stale", "active"]);
}

#[test]
fn an_unchanged_wrapper_library_does_not_carry_a_stale_signature_over() {
    let dir = TestDir::new();
    let module = dir.build_module("modules/plugin.c");
    let build = |level| dir.build_with("hangs/library_wrapper.c", &[&module, level, "-s"]);
    dir.learn(&build("-O2"), &[]);
    let rebuilt = build("-O0");
    assert_eq!(dir.signature()["stale"], true);
    deadlock(&mut dir.protected(&rebuilt));
    dir.survives(&rebuilt, &[], 2);
    assert_eq!(dir.signatures()[0]["yields"], 0);
}

#[test]
fn the_default_history_follows_its_program() {
    let dir = TestDir::new();
    let (program, renamed) = (dir.build("hangs/abba.c"), dir.path("renamed"));
    dir.hangs_natively(&program, &[]);
    deadlock(dir.preloaded(&program).env("DIMMUNIX_ON_DEADLOCK", "exit"))
        .says(&["home/.local/state/dimmunix/abba-"]);
    fs::rename(&program, &renamed).unwrap();
    dir.preloaded(&renamed).run().survived();

    let other = dir.build("hangs/three_sites.c");
    dir.dimmunix(&["run", "--"]).arg(&other).run().exits(DEADLOCK);
    dir.dimmunix(&["history", "list"]).run().is_clean().says(&["abba", "three_sites"]);
    let entries = fs::read_dir(dir.path("home/.local/state/dimmunix")).unwrap().flatten();
    assert_eq!(entries.filter(|entry| entry.path().is_file()).count(), 2);
    dir.dimmunix(&["run", "--"])
        .arg(&other)
        .env("XDG_STATE_HOME", dir.path("state"))
        .run()
        .says(&["/state/dimmunix/three_sites-"]);
}

#[test]
fn source_lines_come_from_a_separate_debug_file() {
    let dir = TestDir::new();
    dir.build("hangs/three_sites.c");
    let split =
        "objcopy --only-keep-debug three_sites symbols && objcopy -S --add-gnu-debuglink=symbols three_sites";
    dir.native("sh").args(["-c", split]).run().is_clean();
    dir.dimmunix(&["run", "--", "./three_sites"]).run().exits(DEADLOCK).says(&["PAINTER(cyan, green, blue)"]);
}
