//! A program on disk: whether preloading can reach it, and which modules it starts with.

use crate::format::effects::link::Module;
use crate::sys::elf::ElfFile;
use nix::unistd::{getegid, geteuid};
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub fn locate(name: &OsStr) -> Option<PathBuf> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Some(name.into());
    }
    which::which_global(name).ok()
}

/// Whether it is there to start other programs.
pub fn is_shell(path: &Path) -> bool {
    path.file_name().is_some_and(|name| {
        ["sh", "bash", "dash", "zsh", "make", "ctest", "ninja"].iter().any(|shell| name == *shell)
    })
}

/// The libraries that the system's loader would give a program. Nothing of the program runs.
fn libraries(path: &Path) -> Option<Vec<PathBuf>> {
    let own = ElfFile::open(&std::env::current_exe().ok()?)?;
    let loader = std::ffi::CStr::from_bytes_until_nul(own.section(".interp")?).ok()?.to_str().ok()?;
    let listing = Command::new(loader).arg("--list").arg(path).stdin(Stdio::null()).output().ok()?.stdout;
    let library = |line: &str| Some(line.rsplit(" => ").next()?.rsplit_once(" (0x")?.0.trim().into());
    Some(String::from_utf8_lossy(&listing).lines().filter_map(library).collect())
}

/// The program first. `None` if it is no ELF file.
pub fn modules(program: &Path) -> Option<Vec<Module>> {
    let module = |path: PathBuf| Some(Module { identity: ElfFile::open(&path)?.identity(), path, bias: 0 });
    let first = module(program.canonicalize().ok()?)?;
    let others = libraries(&first.path).unwrap_or_default();
    Some([first].into_iter().chain(others.into_iter().filter_map(module)).collect())
}

/// Why the loader will ignore the library, if it will.
pub fn preload_obstacle(name: &OsStr) -> Option<&'static str> {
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
