//! The files that are compiled into the command, and their copies on disk.
//!
//! The loader and the compiler need paths, and `cargo install` installs nothing but the command. So the command
//! carries these files, and writes them out on demand. A path that this module returns has exactly the embedded
//! content, and can stand in `LD_PRELOAD`.

use crate::format::location;
use crate::format::text::printable_path;
use crate::sys::hash::Fnv;
use crate::sys::os;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub struct EmbeddedFile {
    /// Where `dimmunix install` puts the file, relative to the prefix.
    pub directory: &'static str,
    pub name: &'static str,
    pub content: &'static [u8],
    pub mode: u32,
}

pub const LIBRARY: EmbeddedFile = EmbeddedFile {
    directory: "lib",
    name: "libdimmunix.so",
    content: include_bytes!(concat!(env!("OUT_DIR"), "/embedded-library")),
    mode: 0o755,
};

/// The library that `dimmunix cc` links into a program in place of ThreadSanitizer's runtime.
pub const COMPANION: EmbeddedFile = EmbeddedFile {
    directory: "lib",
    name: "libdimmunix-races.so",
    content: include_bytes!(concat!(env!("OUT_DIR"), "/embedded-companion")),
    mode: 0o755,
};

/// A spec file that makes gcc instrument memory accesses without linking ThreadSanitizer's runtime.
pub const GCC_SPECS: EmbeddedFile = EmbeddedFile {
    directory: "lib",
    name: "libdimmunix-races.specs",
    content: b"*cc1_options:\n+ -fsanitize=thread\n",
    mode: 0o644,
};

/// The copy of the header that `dimmunix cc` uses. It has a directory to itself, because adding the prefix's
/// `include` to the search path would change which other headers a program gets.
pub const HEADER: EmbeddedFile = EmbeddedFile {
    directory: "lib/dimmunix/include",
    name: "dimmunix.h",
    content: include_bytes!("../../include/dimmunix.h"),
    mode: 0o644,
};

impl EmbeddedFile {
    /// Returns the installed copy if it belongs to this build of the command, and else a private copy.
    pub fn path(&self) -> Result<PathBuf> {
        if let Some(path) = self.installed() {
            return Ok(path);
        }
        let cache = location::base_directory(|name| std::env::var_os(name), "XDG_CACHE_HOME", ".cache")
            .map(|base| base.join("dimmunix"));
        let temporary = [std::env::temp_dir(), "/tmp".into()]
            .map(|base| base.join(format!("dimmunix-{}", os::user_id())));
        let mut problems = String::new();
        for directory in cache.into_iter().chain(temporary) {
            match self.unpack(&directory) {
                Ok(path) => return Ok(path),
                Err(error) => problems += &format!("\n  {}: {error:#}", printable_path(&directory)),
            }
        }
        bail!("found no place for {}; set XDG_CACHE_HOME, or use `dimmunix install`{problems}", self.name)
    }

    fn is_at(&self, path: &Path) -> bool {
        fs::read(path).is_ok_and(|found| found == self.content)
    }

    /// Looks under the prefix that has the running command as its `bin/dimmunix`.
    fn installed(&self) -> Option<PathBuf> {
        let path = std::env::current_exe().ok()?.parent()?.parent()?.join(self.directory).join(self.name);
        (can_be_preloaded(&path) && self.is_at(&path)).then_some(path)
    }

    /// Writes the file into a subdirectory that is named by its content, so that several builds can coexist.
    fn unpack(&self, directory: &Path) -> Result<PathBuf> {
        ensure!(directory.is_absolute(), "it is not an absolute path");
        ensure!(
            can_be_preloaded(directory),
            "LD_PRELOAD cannot name a path with a space, a colon or a dollar sign"
        );
        let create_private =
            |directory: &Path| DirBuilder::new().recursive(true).mode(0o700).create(directory);
        create_private(directory)?;
        let metadata = fs::symlink_metadata(directory)?;
        ensure!(
            metadata.is_dir() && metadata.uid() == os::user_id() && metadata.mode() & 0o022 == 0,
            "other users could change it"
        );
        ensure!(!statvfs(directory)?.flags().contains(FsFlags::ST_NOEXEC), "it is mounted noexec");

        let version = directory.join(format!("{:016x}", Fnv::new().bytes(self.content).finish()));
        let path = version.join(self.name);
        if !self.is_at(&path) {
            create_private(&version)?;
            replace_file(&path, self.content, self.mode)?;
        }
        Ok(path)
    }
}

/// The loader splits `LD_PRELOAD` at spaces and colons, expands `$` in it, and has no way to escape them.
fn can_be_preloaded(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :$\n".contains(byte))
}

/// Replaces a file atomically, so that running programs keep the old one.
pub fn replace_file(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let replace = || -> io::Result<()> {
        // Unlike `tempfile_in`, `make_in` keeps the temporary name out of error messages.
        let mut new =
            tempfile::Builder::new().make_in(path.with_file_name(""), |path| File::create_new(path))?;
        // The page cache keeps one large write in large folios, and a process that touches one maps all of it.
        content.chunks(16 << 10).try_for_each(|piece| new.as_file_mut().write_all(piece))?;
        new.as_file().set_permissions(Permissions::from_mode(mode))?;
        Ok(new.persist(path).map(drop)?)
    };
    replace().with_context(|| format!("cannot write {}", printable_path(path)))
}
