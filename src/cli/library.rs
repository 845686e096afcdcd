//! The copy of libdimmunix.so that the command carries, and a file to preload it from.

use crate::format::location;
use crate::format::text::printable_path;
use crate::sys::hash::Fnv;
use crate::sys::os;
use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub const CONTENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/embedded-library"));
pub const FILE_NAME: &str = "libdimmunix.so";

/// What `dimmunix cc` needs: the companion library, and what makes gcc instrument without linking its own.
pub const COMPANION: [(&str, &[u8]); 2] = [
    ("libdimmunix-races.so", include_bytes!(concat!(env!("OUT_DIR"), "/embedded-companion"))),
    ("libdimmunix-races.specs", b"*cc1_options:\n+ -fsanitize=thread\n"),
];

/// Replaces a file in one step, so that running programs keep the old one.
pub fn write_whole(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let temporary = path.with_added_extension(format!("{}.new", std::process::id()));
    let written = File::create_new(&temporary).and_then(|mut file| {
        // One large write is cached in large pieces, each of which a process would map whole.
        content.chunks(16 << 10).try_for_each(|piece| file.write_all(piece))?;
        file.set_permissions(Permissions::from_mode(mode))?;
        fs::rename(&temporary, path)
    });
    written
        .inspect_err(|_| _ = fs::remove_file(&temporary))
        .with_context(|| format!("cannot write {}", printable_path(path)))
}

/// `LD_PRELOAD` splits at these, expands `$`, and has no escape.
fn can_be_preloaded(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :$\n".contains(byte))
}

fn is_current(path: &Path, content: &[u8]) -> bool {
    fs::read(path).is_ok_and(|found| found == content)
}

fn installed(name: &str, content: &[u8]) -> Option<PathBuf> {
    let path = std::env::current_exe().ok()?.parent()?.parent()?.join("lib").join(name);
    (can_be_preloaded(&path) && is_current(&path, content)).then_some(path)
}

fn unpack(directory: &Path, name: &str, content: &[u8]) -> Result<PathBuf> {
    ensure!(directory.is_absolute(), "it is not an absolute path");
    ensure!(
        can_be_preloaded(directory),
        "LD_PRELOAD cannot name a path with a space, a colon or a dollar sign"
    );
    let private = |directory: &Path| DirBuilder::new().recursive(true).mode(0o700).create(directory);
    private(directory)?;
    let metadata = fs::symlink_metadata(directory)?;
    ensure!(
        metadata.is_dir() && metadata.uid() == os::user_id() && metadata.mode() & 0o022 == 0,
        "other users could change it"
    );
    ensure!(!statvfs(directory)?.flags().contains(FsFlags::ST_NOEXEC), "it is mounted noexec");

    let version = directory.join(format!("{:016x}", Fnv::new().bytes(content).finish()));
    let path = version.join(name);
    if !is_current(&path, content) {
        private(&version)?;
        write_whole(&path, content, 0o755)?;
    }
    Ok(path)
}

pub fn path() -> Result<PathBuf> {
    find(FILE_NAME, CONTENT)
}

pub fn companion() -> Result<[PathBuf; 2]> {
    let [library, specification] = COMPANION.map(|(name, content)| find(name, content));
    Ok([library?, specification?])
}

/// The installed file if it belongs to this command, else a private copy named by its content.
fn find(name: &str, content: &[u8]) -> Result<PathBuf> {
    if let Some(path) = installed(name, content) {
        return Ok(path);
    }
    let cache = location::base_directory(|name| std::env::var_os(name), "XDG_CACHE_HOME", ".cache")
        .map(|base| base.join("dimmunix"));
    let temporary =
        [std::env::temp_dir(), "/tmp".into()].map(|base| base.join(format!("dimmunix-{}", os::user_id())));
    let mut problems = String::new();
    for directory in cache.into_iter().chain(temporary) {
        match unpack(&directory, name, content) {
            Ok(path) => return Ok(path),
            Err(error) => problems += &format!("\n  {}: {error:#}", printable_path(&directory)),
        }
    }
    Err(anyhow!("found no place for {name}; set XDG_CACHE_HOME, or use `dimmunix install`{problems}"))
}
