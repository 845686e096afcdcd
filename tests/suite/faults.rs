//! A fault inside the library turns it into a pass-through, with one warning.

use crate::harness::*;
use crate::synthetic;
use std::path::Path;
use std::process::Command;

#[track_caller]
fn warned_once(output: &Output, cause: &str) {
    assert_eq!(output.exits(0).says(&["done", cause, "protection is off"]).stderr.lines().count(), 1);
}

#[test]
fn running_out_of_memory() {
    let dir = TestDir::new();
    let program = dir.build("working/out_of_memory.c");
    dir.native(&program).run().survived();
    warned_once(&dir.protected(&program).run(), "out of memory");
}

/// This build panics when a blocked thread is about to wait.
#[test]
fn a_panic() {
    let dir = TestDir::alone();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faulty");
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features", "--target-dir"])
        .arg(&target);
    cargo.args(["--", "--cfg", "dimmunix_inject_fault"]).env("DIMMUNIX_BUILD_PRELOAD", "1");
    cargo.run().exits(0);
    for source in ["working/out_of_order.c", "working/cancellation.c"] {
        let output =
            dir.protected(dir.build(source)).env("LD_PRELOAD", target.join("debug/libdimmunix.so")).run();
        warned_once(&output, "internal error");
    }
}

/// Whatever part of loading a history runs out of memory, the program gets that memory back.
#[test]
fn running_out_of_memory_at_start_up() {
    let dir = TestDir::new();
    let program = dir.build("working/footprint_in_libc.c");
    let signatures: String =
        (0..2560).map(|n| synthetic::signature("build-id:ab", [n * 2, n * 2 + 1], false)).collect();
    // Signatures in a library are built at start-up, unlike those of another program.
    let signatures = signatures.replace("build-id:ab -", "build-id:ab /lib/libab.so");
    dir.write("history", &format!("dimmunix-history 1\n{signatures}"));
    let descriptor = |output: &Output| output.stdout.split(", ").nth(1).unwrap().to_owned();
    let native = dir.native(&program).run();
    let mut warnings = 0;
    for kib in (5500..24_000).step_by(250) {
        let output = dir.protected("prlimit").arg(format!("--as={}", kib << 10)).arg(&program).run();
        assert_eq!(descriptor(output.exits(0)), descriptor(&native));
        if !output.stderr.is_empty() {
            warned_once(&output, "out of memory");
            warnings += 1;
        }
    }
    assert!((5..66).contains(&warnings), "{warnings} limits were too low");
}

/// A process may lock 8 MiB by default, and libc takes 2.5 MiB of that.
#[test]
fn little_memory_is_mapped() {
    let dir = TestDir::new();
    let program = dir.build("working/mapped_size.c");
    let kib = |mut command: Command| command.run().is_clean().stdout.parse::<u64>().unwrap();
    let added = kib(dir.protected(&program)) - kib(dir.native(&program));
    assert!(added <= 2400, "the library maps {added} KiB");
}
