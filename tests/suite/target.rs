//! The platform that the C programs are built for. scripts/cross/test.sh and android/test.sh set others.

use std::path::PathBuf;

pub fn is(part: &str) -> bool {
    std::env::var("DIMMUNIX_TEST_TARGET").unwrap_or("x86_64-unknown-linux-gnu".into()).contains(part)
}

pub fn is_emulated() -> bool {
    !is("x86_64")
}

/// The target's `cc`, `c++` or `run`. The last starts a program, with the library in `TEST_PRELOAD`.
pub fn tool(name: &str) -> Option<PathBuf> {
    Some(PathBuf::from(std::env::var_os("DIMMUNIX_TEST_TOOLS")?).join(name))
}
