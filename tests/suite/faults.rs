//! A fault inside the library turns it into a pass-through, with one warning.

use crate::harness::*;
use std::path::Path;
use std::process::Command;

#[track_caller]
fn warned_once(output: &Output, cause: &str) {
    assert_eq!(output.exits(0).says(&["done", cause, "protection is off"]).stderr.lines().count(), 1);
}

#[test]
fn running_out_of_memory() {
    let lab = Lab::new();
    let program = lab.build("working/out_of_memory.c");
    lab.native(&program).run().survived();
    warned_once(&lab.protected(&program).run(), "out of memory");
}

/// This build panics when a blocked thread first looks for a deadlock.
#[test]
fn a_panic() {
    let lab = Lab::alone();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faulty");
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features", "--target-dir"])
        .arg(&target);
    cargo.args(["--", "--cfg", "dimmunix_inject_fault"]).env("DIMMUNIX_BUILD_PRELOAD", "1");
    cargo.run().exits(0);
    for source in ["working/out_of_order.c", "working/cancellation.c"] {
        let output =
            lab.protected(lab.build(source)).env("LD_PRELOAD", target.join("debug/libdimmunix.so")).run();
        warned_once(&output, "internal error");
    }
}
