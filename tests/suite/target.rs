//! The platform that the C programs are built for. scripts/cross/test.sh and android/test.sh set others.

use std::path::PathBuf;

pub fn is(part: &str) -> bool {
    std::env::var("DIMMUNIX_TEST_TARGET").unwrap_or("x86_64-unknown-linux-gnu".into()).contains(part)
}

/// Whether the programs run on glibc 2.`minor` or later. The host and the AArch64 sysroot have at least 2.36.
pub fn has_glibc(minor: u32) -> bool {
    let version = std::env::var("DIMMUNIX_TEST_GLIBC").unwrap_or("2.36".into());
    is("-gnu") && version.split('.').nth(1).unwrap().parse::<u32>().unwrap() >= minor
}

pub fn is_emulated() -> bool {
    !is("x86_64")
}

/// The target's `cc`, `c++` or `run`. The last starts a program, with the library in `TEST_PRELOAD`.
pub fn tool(name: &str) -> Option<PathBuf> {
    Some(PathBuf::from(std::env::var_os("DIMMUNIX_TEST_TOOLS")?).join(name))
}
