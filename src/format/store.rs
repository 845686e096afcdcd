//! A history on disk, shared by many processes.
//!
//! Writers take `flock` on the file, write a new one beside it, and rename that into place. So
//! readers need no lock, and a crash or a full disk leaves the old file whole.

use super::history::{History, NewerVersion, VERSION};
use super::signature::{Id, Signature};
use super::{text, writer};
use crate::sys::{futex, os, time, trust};
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, iter};

const LARGEST_FILE: u64 = 64 << 20;
const MOST_LINKS: usize = 40;

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Newer(NewerVersion),
    TooLarge,
    NotAFile,
    Foreign(u32),
    Open,
    Locked,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Io(error) => out.write_str(&os::describe(error)),
            Self::Newer(NewerVersion(version)) => write!(
                out,
                "it has format version {}, newer than this release's {VERSION}, and is left untouched; upgrade dimmunix",
                text::printable(version)
            ),
            Self::TooLarge => write!(out, "it is larger than the limit of {} MiB", LARGEST_FILE >> 20),
            Self::NotAFile => out.write_str("it is not a regular file"),
            Self::Foreign(user) => write!(out, "it belongs to another user (uid {user})"),
            Self::Open => out.write_str("every user can write to it"),
            Self::Locked => out.write_str("another process keeps it locked"),
        }
    }
}

impl std::error::Error for Error {}

impl Error {
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Io(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
    }
}

/// Changes whenever the file does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64, u64, i64, i64);

#[derive(Clone, Copy)]
pub struct Store<'a> {
    pub path: &'a Path,
    /// The library's rules. It refuses a file or link that another user could have planted, and it
    /// appends where it cannot rewrite.
    pub unattended: bool,
    /// How long to wait for other writers.
    pub patience: Duration,
}

/// The open file, locked.
struct Locked {
    file: File,
    path: PathBuf,
    metadata: Metadata,
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough: a child forked meanwhile shares the lock.
        let _ = self.file.unlock();
    }
}

impl Store<'_> {
    pub fn stamp(&self) -> Option<Stamp> {
        fs::metadata(self.path)
            .ok()
            .map(|file| Stamp(file.ino(), file.size(), file.mtime(), file.mtime_nsec()))
    }

    fn check_owner(&self, metadata: &Metadata) -> Result<(), Error> {
        if self.unattended && !trust::is_trusted(metadata.uid()) {
            Err(Error::Foreign(metadata.uid()))
        } else if self.unattended && metadata.is_file() && metadata.mode() & 0o002 != 0 {
            Err(Error::Open)
        } else {
            Ok(())
        }
    }

    /// Follows links, so that a rename replaces the file and not a link to it.
    fn resolve(&self) -> Result<PathBuf, Error> {
        if let Some(owner) = self.unattended.then(|| trust::foreign_link(self.path)).flatten() {
            return Err(Error::Foreign(owner));
        }
        let mut path = self.path.to_owned();
        for _ in 0..MOST_LINKS {
            let Ok(metadata) = fs::symlink_metadata(&path) else { return Ok(path) };
            self.check_owner(&metadata)?;
            if !metadata.is_symlink() {
                return if metadata.is_file() { Ok(path) } else { Err(Error::NotAFile) };
            }
            path = directory_of(&path).join(fs::read_link(&path)?);
        }
        Err(io::Error::from_raw_os_error(libc::ELOOP).into())
    }

    fn open(&self, path: &Path, to_write: bool) -> Result<(File, Metadata), Error> {
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW | libc::O_NOCTTY;
        let file = File::options()
            .read(true)
            .append(to_write)
            .create(to_write)
            .mode(0o600)
            .custom_flags(flags)
            .open(path)?;
        let metadata = file.metadata()?;
        self.check_owner(&metadata)?;
        match metadata.size() {
            _ if !metadata.is_file() => Err(Error::NotAFile),
            size if size > LARGEST_FILE => Err(Error::TooLarge),
            _ => Ok((file, metadata)),
        }
    }

    pub fn load(&self) -> Result<History, Error> {
        let (file, metadata) = self.open(&self.resolve()?, false)?;
        History::parse(&read(&file, &metadata)?).map_err(Error::Newer)
    }

    fn lock(&self) -> Result<Locked, Error> {
        let path = self.resolve()?;
        match DirBuilder::new().recursive(true).mode(0o700).create(directory_of(&path)) {
            // Something else is in its place, which opening the file will say better.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            result => result?,
        }
        // Somebody else may have made the directory first.
        self.resolve()?;
        let end = time::now() + self.patience;
        loop {
            let (file, _) = self.open(&path, true)?;
            // A file system without locks still gets whole files, though a concurrent change may be lost.
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                let locked = Locked { metadata: file.metadata()?, file, path: path.clone() };
                // The last holder may have renamed another file into place.
                if fs::metadata(&path).is_ok_and(|current| current.ino() == locked.metadata.ino()) {
                    return Ok(locked);
                }
            }
            if time::now() >= end {
                return Err(Error::Locked);
            }
            futex::sleep(Duration::from_millis(2));
        }
    }

    /// Applies `change` to the current content. The result is durable when this returns.
    pub fn update<T>(&self, change: impl FnOnce(&mut History) -> T) -> Result<T, Error> {
        let locked = self.lock()?;
        let content = read(&locked.file, &locked.metadata)?;
        let mut history = History::parse(&content).map_err(Error::Newer)?;
        let result = change(&mut history);
        let changed = history.to_bytes();
        if changed.len() as u64 > LARGEST_FILE {
            return Err(Error::TooLarge);
        }
        if changed != content {
            locked.replace(&changed).or_else(|error| {
                if self.unattended { locked.append_changes(&content, &history) } else { Err(error) }
            })?;
        }
        Ok(result)
    }

    /// Adds to the yields of signatures, cheaply and without waiting for the disk.
    pub fn append_tallies(&self, tallies: &[(Id, u64)]) -> Result<(), Error> {
        let locked = self.lock()?;
        let mut start = Vec::new();
        (&locked.file).take(64).read_to_end(&mut start)?;
        if !start.starts_with(writer::header().as_bytes()) {
            drop(locked);
            return self.fold_tallies(tallies);
        }
        let lines = tallies.iter().map(|&(id, count)| writer::tally(id, count));
        Ok(locked.append(&iter::once("\n".into()).chain(lines).collect::<String>())?)
    }

    /// Adds to the yields of signatures, and takes in the tallies that were appended.
    pub fn fold_tallies(&self, tallies: &[(Id, u64)]) -> Result<(), Error> {
        self.update(|history| {
            for &(id, count) in tallies {
                if let Some(signature) = history.get_mut(id) {
                    signature.yields = signature.yields.saturating_add(count);
                }
            }
        })
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn read(file: &File, metadata: &Metadata) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    content.try_reserve_exact(metadata.size() as usize + 1)?;
    file.take(LARGEST_FILE).read_to_end(&mut content)?;
    Ok(content)
}

impl Locked {
    fn replace(&self, content: &[u8]) -> io::Result<()> {
        let name =
            OsString::from_iter([".".as_ref(), self.path.file_name().unwrap_or_default(), ".new".as_ref()]);
        let temporary = self.path.with_file_name(name);
        // A writer that was killed leaves this behind.
        let _ = fs::remove_file(&temporary);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        let written = (|| {
            if file.metadata().map(|new| (new.uid(), new.gid()))?
                != (self.metadata.uid(), self.metadata.gid())
            {
                fchown(&file, Some(self.metadata.uid()), Some(self.metadata.gid()))?;
            }
            file.set_permissions(self.metadata.permissions())?;
            os::write_all(file.as_raw_fd(), content)?;
            file.sync_all()?;
            fs::rename(&temporary, &self.path)
        })();
        match written {
            Ok(()) => _ = File::open(directory_of(&self.path)).and_then(|directory| directory.sync_all()),
            Err(_) => _ = fs::remove_file(&temporary),
        }
        written
    }

    /// For a read-only directory, a file mounted on its own, or a disk with no room for a second copy.
    /// Readers merge signatures with the same id.
    fn append_changes(&self, content: &[u8], history: &History) -> io::Result<()> {
        if text::normalized(content).len() + "\u{feff}".len() < content.len() {
            return Err(io::Error::other("it is UTF-16 and cannot be rewritten"));
        }
        let mut before = History::parse(content).unwrap_or_default();
        let changed = history.signatures().filter(|&now| before.get_mut(now.id).is_none_or(|old| old != now));
        let start = if content.is_empty() { writer::header() } else { "\n".into() };
        self.append(&iter::once(start).chain(changed.map(Signature::to_text)).collect::<String>())?;
        self.file.sync_all()
    }

    fn append(&self, text: &str) -> io::Result<()> {
        os::write_all(self.file.as_raw_fd(), text.as_bytes())
            .inspect_err(|_| _ = self.file.set_len(self.metadata.size()))
    }
}
