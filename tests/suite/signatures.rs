//! Signatures name code by module and offset, so they outlive everything but a rebuild.

use crate::harness::*;
use std::fs;

#[test]
fn stripping_and_moving_change_nothing() {
    let lab = Lab::new();
    let omit = "-fomit-frame-pointer";
    for flags in [&[omit][..], &[omit, "-no-pie"], &["-O0", "-Wl,--build-id=none"]] {
        let program = lab.build_with("hangs/wrapper.c", flags);
        let (stripped, moved) = (lab.path("stripped"), lab.path("moved here"));
        lab.native("strip").arg(&program).arg("-o").arg(&stripped).run().is_clean();
        lab.learn(&stripped, &[]).says(&["(stripped+0x"]);
        fs::rename(&stripped, &moved).unwrap();
        lab.survives(&moved, &[], 2);
        lab.survives(&program, &[], 1);

        let signature = lab.signature();
        assert_eq!(
            (&signature["status"], &signature["modules"][0]["state"]),
            (&"active".into(), &"missing".into())
        );
        assert_eq!(signature["threads"][0]["inner"].as_array().unwrap().len(), 2);
        lab.forget();
    }
}

#[test]
fn code_without_unwind_tables_still_becomes_immune() {
    let lab = Lab::new();
    lab.becomes_immune(&lab.build_with("hangs/abba.c", &["-fno-asynchronous-unwind-tables"]), &[]);
}

#[test]
fn a_library_loaded_late_and_again_at_another_address() {
    let lab = Lab::new();
    let module = lab.build_module("modules/plugin.c");
    lab.becomes_immune(&lab.build("hangs/plugin_host.c"), &[&module]).says(&["(plugin+0x"]);
}

#[test]
fn a_rebuilt_programs_signature_is_kept_stale_and_not_applied() {
    let lab = Lab::new();
    // The code is the same in both builds, so only the identity keeps the signature from applying.
    let build = |id| lab.build_with("hangs/abba.c", &[id]);
    lab.learn(&build("-Wl,--build-id=0x01020304"), &[]);
    let rebuilt = build("-Wl,--build-id=0x05060708");
    assert_eq!(lab.signature()["stale"], true);
    lab.manage(&["show"]).says(&["status: stale", "abba has been rebuilt"]);

    lab.learn(&rebuilt, &[]);
    lab.survives(&rebuilt, &[], 1);
    let statuses: Vec<_> = lab.signatures().iter().map(|signature| signature["status"].clone()).collect();
    assert_eq!(statuses, ["stale", "active"]);
}

#[test]
fn an_unchanged_wrapper_library_does_not_carry_a_stale_signature_over() {
    let lab = Lab::new();
    let module = lab.build_module("modules/plugin.c");
    let build = |id| lab.build_with("hangs/library_wrapper.c", &[&module, id]);
    lab.learn(&build("-Wl,--build-id=0x01020304"), &[]);
    let rebuilt = build("-Wl,--build-id=0x05060708");
    assert_eq!(lab.signature()["stale"], true);
    deadlock(&mut lab.protected(&rebuilt));
    lab.survives(&rebuilt, &[], 2);
    assert_eq!(lab.signatures()[0]["yields"], 0);
}

#[test]
fn the_default_history_follows_its_program() {
    let lab = Lab::new();
    let (program, renamed) = (lab.build("hangs/abba.c"), lab.path("renamed"));
    lab.hangs_natively(&program, &[]);
    deadlock(lab.preloaded(&program).env("DIMMUNIX_ON_DEADLOCK", "exit"))
        .says(&["home/.local/state/dimmunix/abba-"]);
    fs::rename(&program, &renamed).unwrap();
    lab.preloaded(&renamed).run().survived();

    let other = lab.build("hangs/three_sites.c");
    lab.dimmunix(&["run", "--"]).arg(&other).run().exits(DEADLOCK);
    lab.dimmunix(&["history", "list"]).run().is_clean().says(&["abba", "three_sites"]);
    let entries = fs::read_dir(lab.path("home/.local/state/dimmunix")).unwrap().flatten();
    assert_eq!(entries.filter(|entry| entry.path().is_file()).count(), 2);
    lab.dimmunix(&["run", "--"])
        .arg(&other)
        .env("XDG_STATE_HOME", lab.path("state"))
        .run()
        .says(&["/state/dimmunix/three_sites-"]);
}

#[test]
fn source_lines_come_from_a_separate_debug_file() {
    let lab = Lab::new();
    lab.build("hangs/three_sites.c");
    let split =
        "objcopy --only-keep-debug three_sites symbols && objcopy -S --add-gnu-debuglink=symbols three_sites";
    lab.native("sh").args(["-c", split]).run().is_clean();
    lab.dimmunix(&["run", "--", "./three_sites"]).run().exits(DEADLOCK).says(&["PAINTER(cyan, green, blue)"]);
}
