//! Finds a module's debug information where gdb would: in the module, by build id, or by `.gnu_debuglink`.

use crate::format::signature::Module;
use crate::sys::elf::ElfFile;
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// Returns the file with the module's debug information. `file` is the module itself, if it is still on disk.
pub fn debug_file(module: &Module, file: Option<&ElfFile>) -> Option<PathBuf> {
    if file.is_some_and(|file| file.section(".debug_info").is_some()) {
        return Some(module.path.clone());
    }
    let build_id = module
        .identity
        .strip_prefix("build-id:")
        .filter(|id| id.len() > 2 && id.bytes().all(|b| b.is_ascii_hexdigit()));
    let by_id = build_id
        .map(|id| Path::new(DEBUG_ROOT).join(".build-id").join(&id[..2]).join(format!("{}.debug", &id[2..])));
    let link = file.and_then(|file| CStr::from_bytes_until_nul(file.section(".gnu_debuglink")?).ok());
    let directory = module.path.parent().unwrap_or(Path::new("/"));
    let mirrored = Path::new(DEBUG_ROOT).join(directory.strip_prefix("/").unwrap_or(directory));
    let by_link = link.into_iter().flat_map(|link| {
        [directory.into(), directory.join(".debug"), mirrored.clone()]
            .map(|place: PathBuf| place.join(OsStr::from_bytes(link.to_bytes())))
    });
    let belongs = |path: &PathBuf| {
        ElfFile::open(path).is_some_and(|debug| build_id.is_none() || debug.identity() == module.identity)
    };
    by_id.into_iter().chain(by_link).find(belongs)
}
