//! A file that many processes read and write.
//!
//! Writers take `flock` on the file, write a new one beside it, and rename that into place. So
//! readers need no lock, and a crash or a full disk leaves the old file whole.

use super::error::{Error, MAX_FILE_SIZE};
use crate::sys::fault::CloseOnFault;
use crate::sys::{futex, os, time, trust};
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

const MAX_LINKS: usize = 40;

#[derive(Clone, Copy)]
pub struct SharedFile<'a> {
    pub path: &'a Path,
    /// Whether to refuse a file or link that another user could have planted.
    pub unattended: bool,
    /// How long to wait for other writers.
    pub lock_timeout: Duration,
}

/// The open file, locked.
pub struct Locked {
    file: File,
    _closing: CloseOnFault,
    pub path: PathBuf,
    /// As it was when the lock was taken.
    pub metadata: Metadata,
}

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough: a child forked meanwhile shares the lock.
        let _ = self.file.unlock();
    }
}

impl SharedFile<'_> {
    fn check_owner(&self, metadata: &Metadata) -> Result<(), Error> {
        if self.unattended && !trust::is_trusted(metadata.uid()) {
            Err(Error::Foreign(metadata.uid()))
        } else if self.unattended && metadata.is_file() && metadata.mode() & 0o002 != 0 {
            Err(Error::WorldWritable)
        } else {
            Ok(())
        }
    }

    /// Follows links, so that a rename replaces the file and not a link to it.
    pub fn resolve(&self) -> Result<PathBuf, Error> {
        if let Some(owner) = self.unattended.then(|| trust::foreign_link(self.path)).flatten() {
            return Err(Error::Foreign(owner));
        }
        let mut path = self.path.to_owned();
        for _ in 0..MAX_LINKS {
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
            size if size > MAX_FILE_SIZE => Err(Error::TooLarge),
            _ => Ok((file, metadata)),
        }
    }

    pub fn read(&self) -> Result<Vec<u8>, Error> {
        let (file, metadata) = self.open(&self.resolve()?, false)?;
        let _closing = CloseOnFault::new(&file);
        Ok(read(&file, &metadata)?)
    }

    /// Creates the file and its directory if they are missing.
    pub fn lock(&self) -> Result<Locked, Error> {
        let path = self.resolve()?;
        match DirBuilder::new().recursive(true).mode(0o700).create(directory_of(&path)) {
            // Something else is in its place, which opening the file will say better.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            result => result?,
        }
        // Another user may have created the directory first, so the owners are checked again.
        self.resolve()?;
        let end = time::now() + self.lock_timeout;
        loop {
            let (file, _) = self.open(&path, true)?;
            // A file system without locks still gets whole files, though a concurrent change may be lost.
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                let _closing = CloseOnFault::new(&file);
                let locked = Locked { _closing, metadata: file.metadata()?, file, path: path.clone() };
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
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn read(file: &File, metadata: &Metadata) -> io::Result<Vec<u8>> {
    // The library's allocator gives zeroed memory all its pages at once.
    let mut content = vec![0; metadata.size().min(MAX_FILE_SIZE) as usize + 1];
    content.clear();
    file.take(MAX_FILE_SIZE).read_to_end(&mut content)?;
    Ok(content)
}

impl Locked {
    pub fn read(&self) -> io::Result<Vec<u8>> {
        (&self.file).rewind()?;
        read(&self.file, &self.metadata)
    }

    pub fn set_permissions(&self, permissions: Permissions) -> io::Result<()> {
        self.file.set_permissions(permissions)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Replaces the file atomically, and keeps its owner and mode. With `is_durable`, it also waits for the disk.
    ///
    /// The lock lets the temporary file have a fixed name, so killed writers leave at most one behind.
    pub fn replace(&self, content: &[u8], is_durable: bool) -> io::Result<()> {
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
            if is_durable {
                file.sync_all()?;
            }
            fs::rename(&temporary, &self.path)
        })();
        match written {
            Ok(()) if is_durable => {
                _ = File::open(directory_of(&self.path)).and_then(|directory| directory.sync_all())
            }
            Ok(()) => {}
            Err(_) => _ = fs::remove_file(&temporary),
        }
        written
    }

    /// Adds all of `text` or nothing.
    pub fn append(&self, text: &str) -> io::Result<()> {
        os::write_all(self.file.as_raw_fd(), text.as_bytes())
            .inspect_err(|_| _ = self.file.set_len(self.metadata.size()))
    }
}
