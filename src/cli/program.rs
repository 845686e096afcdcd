//! Inspects a program on disk without running it: where it is, whether the loader will preload into it, and which
//! modules it starts with.

use crate::format::effects::link::Module;
use crate::sys::elf::ElfFile;
use nix::unistd::{getegid, geteuid};
use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Finds a program as `execvp` would. A name with a slash is returned as it is, even if there is no such file.
pub fn locate(name: &OsStr) -> Option<PathBuf> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Some(name.into());
    }
    which::which_global(name).ok()
}

/// Whether the program is a shell or a build tool, which may start programs that its arguments do not name.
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

/// Returns the program and then its libraries, or `None` if it is not an ELF file.
pub fn modules(program: &Path) -> Option<Vec<Module>> {
    let module = |path: PathBuf| Some(Module { identity: ElfFile::open(&path)?.identity(), path, bias: 0 });
    let first = module(program.canonicalize().ok()?)?;
    let others = libraries(&first.path).unwrap_or_default();
    Some([first].into_iter().chain(others.into_iter().filter_map(module)).collect())
}

/// Returns the reason why the loader will ignore `LD_PRELOAD` for this program, if there is one.
pub fn preload_obstacle(name: &OsStr) -> Option<&'static str> {
    let path = locate(name)?;
    let file = path.metadata().ok()?;
    let changes = |bit: u32, owner: u32, current: u32| file.mode() & bit != 0 && owner != current;
    if changes(libc::S_ISUID, file.uid(), geteuid().as_raw())
        || changes(libc::S_ISGID, file.gid(), getegid().as_raw())
    {
        return Some("it is setuid or setgid, so the loader ignores LD_PRELOAD");
    }
    // The loader has no interpreter and so looks static, but it does preload into the program that it runs.
    let is_loader = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"));
    (!ElfFile::open(&path)?.is_dynamic() && !is_loader)
        .then_some("it is statically linked, so no library can be preloaded")
}
