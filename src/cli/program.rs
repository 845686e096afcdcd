//! Whether preloading can reach a program at all.

use crate::sys::elf::ElfFile;
use nix::unistd::{getegid, geteuid};
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

fn locate(name: &OsStr) -> Option<PathBuf> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Some(name.into());
    }
    let runs = |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0);
    std::env::split_paths(&std::env::var_os("PATH")?).map(|directory| directory.join(name)).find(runs)
}

/// Why the loader will ignore the library, if it will.
pub fn obstacle(name: &OsStr) -> Option<&'static str> {
    let path = locate(name)?;
    let file = path.metadata().ok()?;
    let changes = |bit: u32, owner: u32, current: u32| file.mode() & bit != 0 && owner != current;
    if changes(libc::S_ISUID, file.uid(), geteuid().as_raw())
        || changes(libc::S_ISGID, file.gid(), getegid().as_raw())
    {
        return Some("it is setuid or setgid, so the loader ignores LD_PRELOAD");
    }
    // The loader itself names no loader, and runs programs all the same.
    let is_loader = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"));
    (!ElfFile::open(&path)?.is_dynamic() && !is_loader)
        .then_some("it is statically linked, so no library can be preloaded")
}
