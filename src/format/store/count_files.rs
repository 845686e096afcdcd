//! The files in which a history's counts are kept.
//!
//! They lie in a directory beside the history, which tells git to ignore it. Where that cannot be written, they go
//! to the user's state directory. Counts only inform the user, so a file that cannot be read counts as empty, and
//! no write waits for the disk.

use super::counts::{Counts, DIRECTORY, HEADER, beside, history_name};
use super::error::Error;
use super::file::{Locked, SharedFile, directory_of};
use crate::format::location;
use crate::format::signature::Id;
use crate::sys::hash::{Fnv, mix};
use crate::sys::{os, trust};
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The extension of a count file in the state directory. It differs from that of the default histories' counts, which
/// share the directory.
const KEYED_EXTENSION: &str = "path-counts";
/// The lines of each signature are added up whenever the file has grown by this much.
const COMPACTION_STEP: u64 = 16 << 10;

/// The file in the state directory. It is named by the identity of the history's directory, which has many paths.
fn in_state_directory(history: &Path) -> Option<PathBuf> {
    let directory = fs::metadata(directory_of(history)).ok()?;
    let name = Fnv::new().bytes(history.file_name()?.as_bytes()).finish();
    let key = mix(mix(directory.dev(), directory.ino()), name);
    let variable = |name: &str| std::env::var_os(name).filter(|_| !os::is_secure_execution());
    let state = location::directories(variable).find(|state| trust::can_be_made(state))?;
    Some(state.join(DIRECTORY).join(format!("{key:016x}.{KEYED_EXTENSION}")))
}

/// The files with the counts of one history.
pub struct CountFiles<'a> {
    /// Its path must not be a link.
    pub history: SharedFile<'a>,
}

impl CountFiles<'_> {
    fn paths(&self) -> impl Iterator<Item = PathBuf> {
        let fallback = std::iter::once_with(|| in_state_directory(self.history.path)).flatten();
        [beside(self.history.path)].into_iter().chain(fallback)
    }

    /// The library trusts its own user and root. The command also trusts the owner of the history that it was given.
    fn is_trusted(&self, found: &Metadata) -> bool {
        let owns_history =
            || fs::metadata(self.history.path).is_ok_and(|history| history.uid() == found.uid());
        !found.is_symlink()
            && found.mode() & 0o002 == 0
            && (trust::is_trusted(found.uid()) || !self.history.unattended && owns_history())
    }

    fn existing(&self) -> impl Iterator<Item = PathBuf> {
        let is_trusted = |path: &Path| fs::symlink_metadata(path).is_ok_and(|found| self.is_trusted(&found));
        self.paths().filter(move |path| is_trusted(directory_of(path)) && is_trusted(path))
    }

    pub fn read(&self) -> Counts {
        let contents =
            self.existing().filter_map(|path| SharedFile { path: &path, ..self.history }.read().ok());
        Counts(contents.flat_map(|content| Counts::parse(&content).0).collect())
    }

    /// Drops the counts of all signatures but those that `is_kept` accepts.
    pub fn retain(&self, is_kept: &dyn Fn(Id) -> bool) {
        for path in self.existing() {
            let _ =
                SharedFile { path: &path, ..self.history }.lock().and_then(|file| compact(&file, is_kept));
        }
    }

    pub fn add(&self, counts: &Counts) -> Result<(), Error> {
        let mut outcome = Ok(());
        for path in self.paths() {
            outcome = self.add_to(&path, counts);
            if matches!(outcome, Ok(()) | Err(Error::Locked)) {
                break;
            }
        }
        outcome
    }

    fn add_to(&self, path: &Path, counts: &Counts) -> Result<(), Error> {
        // Whoever can read the history can read its counts.
        let mode = fs::metadata(self.history.path)?.mode() & 0o044 | 0o600;
        self.prepare_directory(directory_of(path))?;
        if path.is_symlink() {
            return Err(Error::NotAFile);
        }
        let file = SharedFile { path, ..self.history }.lock()?;
        if file.metadata.mode() & 0o777 != mode {
            let _ = file.set_permissions(Permissions::from_mode(mode));
        }
        let size = file.metadata.size();
        let text = String::from(if size == 0 { HEADER } else { "" }) + &counts.to_lines();
        file.append(&text)?;
        if size == 0 && path == beside(self.history.path) {
            remove_orphans(directory_of(path));
        } else if size / COMPACTION_STEP != (size + text.len() as u64) / COMPACTION_STEP {
            // The new counts are saved already, so a failure here must not make the caller add them again.
            let _ = compact(&file, &|_| true);
        }
        Ok(())
    }

    fn prepare_directory(&self, directory: &Path) -> Result<(), Error> {
        let mode = fs::metadata(directory_of(directory)).map_or(0, |parent| parent.mode()) & 0o055 | 0o700;
        DirBuilder::new().recursive(true).mode(mode).create(directory)?;
        let found = fs::symlink_metadata(directory)?;
        if !self.is_trusted(&found) {
            return Err(Error::Foreign(found.uid()));
        }
        let ignore = directory.join(".gitignore");
        if fs::symlink_metadata(&ignore).is_ok_and(|file| file.size() != 0) {
            return Ok(());
        }
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().append(true).create(true).mode(0o644).custom_flags(flags).open(ignore)?;
        Ok(os::write_all(file.as_raw_fd(), b"*\n")?)
    }
}

fn compact(file: &Locked, is_kept: &dyn Fn(Id) -> bool) -> Result<(), Error> {
    let counts = Counts::parse(&file.read()?).compacted(is_kept);
    Ok(file.replace((HEADER.to_owned() + &counts.to_lines()).as_bytes(), false)?)
}

/// Removes the counts of histories that are gone, so that short-lived histories do not fill the directory.
fn remove_orphans(directory: &Path) {
    for name in os::list_directory(directory).unwrap_or_default() {
        let is_gone = |history: PathBuf| {
            let found = fs::symlink_metadata(directory.with_file_name(history));
            found.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
        };
        if history_name(name.as_ref()).is_some_and(is_gone) {
            let _ = fs::remove_file(directory.join(name));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::store::counts::Count;
    use std::time::Duration;

    #[test]
    fn many_writers_lose_nothing_and_the_file_stays_small() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("history");
        fs::write(&path, "").unwrap();
        let files = CountFiles {
            history: SharedFile { path: &path, unattended: true, lock_timeout: Duration::from_secs(60) },
        };
        let one = Count { hangs: 1, yields: 2, yield_ms: 3, latest: 7 };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    (0..500).for_each(|_| files.add(&Counts(vec![(Id(1), one), (Id(2), one)])).unwrap())
                });
            }
        });
        assert!(beside(&path).metadata().unwrap().size() <= COMPACTION_STEP);
        files.retain(&|id| id == Id(2));
        assert_eq!(files.read().0, [(Id(2), Count { hangs: 2000, yields: 4000, yield_ms: 6000, latest: 7 })]);
    }
}
