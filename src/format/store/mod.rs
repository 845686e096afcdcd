//! A history on disk, shared by many processes, and its counts.
//!
//! An update reads, changes and writes the file under a lock, so concurrent updates lose nothing. Readers take no
//! lock. `file` explains why they still see a whole file.

mod count_files;
pub mod counts;
mod error;
mod file;
pub mod searches;

pub use error::Error;

use super::file_kind::FileKind;
use super::history::History;
use super::signature::{Id, Signature};
use super::text;
use crate::sys::sort::inserted;
use count_files::CountFiles;
use counts::Counts;
use error::MAX_FILE_SIZE;
use file::{Locked, SharedFile};
use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io, iter};

/// The inode, size and modification time of a history, which tell whether it has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64, u64, i64, i64);

#[derive(Clone, Copy)]
pub struct Store<'a> {
    pub path: &'a Path,
    /// Whether the library's rules apply, because no user is there to ask. The store then refuses a file or link that
    /// another user could have planted, and appends where it cannot rewrite.
    pub unattended: bool,
    /// How long to wait for other writers.
    pub lock_timeout: Duration,
}

impl Store<'_> {
    pub fn stamp(&self) -> Option<Stamp> {
        fs::metadata(self.path)
            .ok()
            .map(|file| Stamp(file.ino(), file.size(), file.mtime(), file.mtime_nsec()))
    }

    fn file(&self) -> SharedFile<'_> {
        SharedFile { path: self.path, unattended: self.unattended, lock_timeout: self.lock_timeout }
    }

    /// `resolved` is the history's path with links followed.
    fn count_files<'a>(&'a self, resolved: &'a Path) -> CountFiles<'a> {
        CountFiles { history: SharedFile { path: resolved, ..self.file() } }
    }

    /// Reads the history. Its signatures lack the counts that [`Self::counts`] returns.
    pub fn load(&self) -> Result<History, Error> {
        History::parse(&self.content()?).map_err(Error::Newer)
    }

    pub fn content(&self) -> Result<Vec<u8>, Error> {
        self.file().read()
    }

    /// The counts that are kept outside the history.
    pub fn counts(&self) -> Counts {
        self.file().resolve().map(|path| self.count_files(&path).read()).unwrap_or_default()
    }

    /// Adds to the counts of signatures, without touching the history or waiting for the disk.
    pub fn add_counts(&self, counts: &Counts) -> Result<(), Error> {
        self.count_files(&self.file().resolve()?).add(counts)
    }

    /// Applies `change` to the current content. The result is durable when this returns.
    ///
    /// If `change` changes nothing, the file is not written, however it is laid out. Only the command then still
    /// resolves a git conflict, and gives an empty file its header.
    pub fn update<T>(&self, change: impl FnOnce(&mut History) -> T) -> Result<T, Error> {
        let locked = self.file().lock()?;
        let content = locked.read()?;
        let mut history = History::parse(&content).map_err(Error::Newer)?;
        let kind = FileKind::of(self.path, &content).filter(|&kind| kind != FileKind::History);
        if let Some(kind) = kind.filter(|_| history.signatures().next().is_none()) {
            return Err(Error::OtherKind(kind));
        }
        let ids = |history: &History| inserted(history.signatures().map(|signature| signature.id));
        let (old_bytes, old_ids): (_, BTreeSet<Id>) = (history.to_bytes(), ids(&history));
        let result = change(&mut history);
        let (bytes, ids) = (history.to_bytes(), ids(&history));
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(Error::TooLarge);
        }
        // A signature that was removed, by any means, starts from zero when it comes back. This happens before
        // the write, because from then on other processes may count a new signature.
        if ids != old_ids {
            self.count_files(&locked.path).retain(&|id| old_ids.contains(&id) && ids.contains(&id));
        }
        if bytes != old_bytes || !self.unattended && (history.conflict.is_some() || content.is_empty()) {
            locked.replace(&bytes, true).or_else(|error| {
                if self.unattended { append_changes(&locked, &content, &history) } else { Err(error) }
            })?;
        }
        Ok(result)
    }
}

/// Appends the changed signatures, which works because readers merge signatures with the same id. This is the
/// fallback for a read-only directory, a file mounted on its own, or a disk with no room for a second copy.
fn append_changes(file: &Locked, content: &[u8], history: &History) -> io::Result<()> {
    if text::normalized(content).len() + "\u{feff}".len() < content.len() {
        return Err(io::Error::other("it is UTF-16 and cannot be rewritten"));
    }
    let mut before = History::parse(content).unwrap_or_default();
    let start = match content {
        [] => history.header(),
        _ if history.version() > before.version() => format!("\n{}", history.header()),
        _ => "\n".into(),
    };
    let changed = history.signatures().filter(|&now| before.get_mut(now.id).is_none_or(|old| old != now));
    file.append(&iter::once(start).chain(changed.map(Signature::to_text)).collect::<String>())?;
    file.sync()
}
