//! Start-up in a program that uses another libc than the library was built for.
//!
//! Such a program has locks of another layout, so the library switches itself off before it looks at any, and
//! only forwards calls. It makes no thread record, takes no pthread key and installs no handler.

use super::settings::read_settings;
use crate::format::text;
use crate::runtime::base::{log, shutoff};
use crate::sys::{alt_stack, clib};

const REASON: &str = if cfg!(not(target_env = "gnu")) {
    "it uses glibc, and this libdimmunix.so is built for musl; preload the glibc build, which \
     `dimmunix library` names"
} else if cfg!(target_arch = "x86_64") {
    "it uses musl, and this libdimmunix.so is built for glibc; preload the musl build, which \
     `scripts/cross/build.sh x86_64-unknown-linux-musl` makes in Dimmunix's source tree"
} else {
    "it uses musl, and this libdimmunix.so is built for glibc; there is a musl build only for x86-64"
};

/// Switches the library off if libc is foreign, and says whether it is. The first hook may call this before
/// any constructor has run.
pub fn switch_off() -> bool {
    let is_foreign = clib::is_foreign();
    if is_foreign {
        shutoff::switch_off_quietly();
    }
    is_foreign
}

/// Warns that the program is unprotected, if libc is foreign and the settings do not leave the program out.
/// The library's constructor calls this, so it runs once and the environment exists.
pub fn warn() {
    if !clib::is_foreign() {
        return;
    }
    shutoff::contained(|| {
        alt_stack::run(|| {
            let settings = read_settings();
            if !settings.is_excluded {
                log::warn(&format!("{} runs unprotected: {REASON}", text::printable_path(&settings.program)));
            }
        });
    });
}
