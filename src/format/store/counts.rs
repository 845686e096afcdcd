//! The hangs and yields that a history does not count itself. docs/history.md specifies the file.
//!
//! Histories get committed, so a run that learns nothing must not change one. Its counts go to a directory beside
//! the history, which tells git to ignore it. Where that cannot be written, they go to the user's state directory.
//! Counts only inform the user: a file that cannot be read counts as empty, and no write waits for the disk.

use super::error::Error;
use super::file::{Locked, SharedFile, directory_of};
use crate::format::location;
use crate::format::signature::Id;
use crate::sys::hash::{Fnv, mix};
use crate::sys::{os, trust};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

const DIRECTORY: &str = ".dimmunix-counts";
const HISTORY_EXTENSION: &str = "history";
const EXTENSION: &str = "counts";
/// For a history without the usual extension, so that `team` and `team.history` do not share their counts.
const OTHER_EXTENSION: &str = "file-counts";
/// In the state directory, whose own histories have their counts in the same place.
const KEYED_EXTENSION: &str = "path-counts";
const HEADER: &str = "dimmunix-counts 1\n";
/// The lines of each signature are added up whenever the file has grown by this much.
const COMPACTION_STEP: u64 = 16 << 10;
/// Compaction keeps the counts of this many signatures, those that were counted last.
const MOST_SIGNATURES: usize = 10_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count {
    pub hangs: u64,
    pub yields: u64,
}

/// Counts in the order in which they were made. A signature may have several.
#[derive(Debug, Default, PartialEq)]
pub struct Counts(pub Vec<(Id, Count)>);

impl Counts {
    /// Lines that are not counts are skipped.
    pub fn parse(content: &[u8]) -> Self {
        let entry = |line: &str| {
            let mut words = line.split_whitespace();
            let id = Id::parse(words.next()?)?;
            Some((id, Count { hangs: words.next()?.parse().ok()?, yields: words.next()?.parse().ok()? }))
        };
        Self(String::from_utf8_lossy(content).lines().filter_map(entry).collect())
    }

    fn to_lines(&self) -> String {
        self.0.iter().map(|(id, count)| format!("{id} {} {}\n", count.hangs, count.yields)).collect()
    }

    pub fn totals(&self) -> BTreeMap<Id, Count> {
        let mut totals = BTreeMap::<Id, Count>::new();
        for (id, count) in &self.0 {
            let total = totals.entry(*id).or_default();
            total.hangs = total.hangs.saturating_add(count.hangs);
            total.yields = total.yields.saturating_add(count.yields);
        }
        totals
    }

    /// One entry for each signature that `is_kept` accepts.
    fn compacted(&self, is_kept: &dyn Fn(Id) -> bool) -> Self {
        let mut totals = self.totals();
        let latest = self.0.iter().rev().filter_map(|(id, _)| totals.remove_entry(id));
        let mut entries: Vec<_> = latest.filter(|(id, _)| is_kept(*id)).take(MOST_SIGNATURES).collect();
        entries.reverse();
        Self(entries)
    }
}

/// The file beside a history. That of `team.history` is `team.counts`, which no search for histories finds.
pub fn beside(history: &Path) -> PathBuf {
    let name = Path::new(history.file_name().unwrap_or_default());
    let name = match name.extension() {
        Some(extension) if extension == HISTORY_EXTENSION => name.with_extension(EXTENSION),
        _ => name.with_added_extension(OTHER_EXTENSION),
    };
    history.with_file_name(DIRECTORY).join(name)
}

/// The name of the history for which [`beside`] gives this name.
fn history_name(name: &Path) -> Option<PathBuf> {
    match name.extension()?.to_str()? {
        EXTENSION => Some(name.with_extension(HISTORY_EXTENSION)),
        OTHER_EXTENSION => name.file_stem().map(PathBuf::from),
        _ => None,
    }
}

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
    use std::time::Duration;

    #[test]
    fn many_writers_lose_nothing_and_the_file_stays_small() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("history");
        fs::write(&path, "").unwrap();
        let files = CountFiles {
            history: SharedFile { path: &path, unattended: true, patience: Duration::from_secs(60) },
        };
        let one = Count { hangs: 1, yields: 2 };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    (0..500).for_each(|_| files.add(&Counts(vec![(Id(1), one), (Id(2), one)])).unwrap())
                });
            }
        });
        assert!(beside(&path).metadata().unwrap().size() <= COMPACTION_STEP);
        files.retain(&|id| id == Id(2));
        assert_eq!(files.read().0, [(Id(2), Count { hangs: 2000, yields: 4000 })]);
    }
}
