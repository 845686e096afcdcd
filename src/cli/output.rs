//! The files that the command writes for the user.
//!
//! An output is checked before the work starts, so that a wrong name costs neither a file nor a long run. The old file
//! stays until the new one is complete, and is then replaced in one step.

use super::inputs::Inputs;
use super::paths::{identity, link_chain, resolve};
use crate::format::file_kind::{FileKind, START_SIZE};
use crate::format::text::printable_path;
use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{AccessFlags, access};
use std::fs::{File, Metadata, Permissions};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// Returns the kind of a regular file, and whether it has anything but white space.
pub fn classify(path: &Path) -> io::Result<(Option<FileKind>, bool)> {
    let mut start = Vec::new();
    File::open(path)?.take(START_SIZE as u64).read_to_end(&mut start)?;
    Ok((FileKind::of(path, &start), start.len() == START_SIZE || !start.trim_ascii().is_empty()))
}

/// What is to be written. It decides which existing files may be replaced.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    /// Replaces only a trace or an empty file.
    Trace,
    /// Replaces only an effects file or a blank one.
    Effects,
    /// Replaces an archive, or a file of no known kind.
    Apk,
    /// Replaces a file of no known kind.
    Report,
}

impl Content {
    fn check_replaces(self, path: &Path, old: &Metadata) -> Result<()> {
        let (kind, has_text) = classify(path)?;
        match (self, kind) {
            _ if old.len() == 0 => {}
            (Self::Trace, Some(FileKind::Trace))
            | (Self::Effects, Some(FileKind::Effects))
            | (Self::Apk, Some(FileKind::Archive))
            | (Self::Apk | Self::Report, None) => {}
            (Self::Trace, _) => bail!("it exists and is no trace; name another output"),
            (Self::Effects, _) => ensure!(!has_text, "it exists and is no effects file; name another output"),
            (_, Some(kind)) => bail!("it is {}; name another output", kind.noun()),
        }
        Ok(())
    }
}

/// A destination that has been checked, and not yet written.
pub struct Output {
    /// The path as the user gave it, for messages.
    name: PathBuf,
    /// The path with links followed, so that writing replaces a link's target and not the link.
    pub path: PathBuf,
    /// Whether it is a device, a pipe or an open descriptor such as /dev/stdout. Those are written in place.
    pub is_stream: bool,
}

impl Output {
    /// Checks that `name` can be written, and that writing it loses nothing. It creates no file.
    pub fn new(name: &Path, content: Content, inputs: &Inputs) -> Result<Self> {
        let is_descriptor = link_chain(name).any(|link| link.starts_with("/proc") && link.is_symlink());
        let is_special = name.metadata().is_ok_and(|file| !file.is_file());
        let path = if is_special { std::path::absolute(name)? } else { resolve(name) };
        let output = Self { name: name.into(), path, is_stream: is_descriptor || is_special };
        output.check(content, inputs).with_context(|| output.error_context())?;
        Ok(output)
    }

    /// The start of a message about an error.
    pub fn error_context(&self) -> String {
        format!("cannot write {}", printable_path(&self.name))
    }

    fn check(&self, content: Content, inputs: &Inputs) -> Result<()> {
        if let Some(role) = inputs.role_of(&self.name) {
            bail!("the output is the input, and would overwrite {role}; name another file");
        }
        match self.name.metadata() {
            Ok(old) if old.is_dir() => bail!("it is a directory"),
            // Output to a stream is appended, and loses nothing. Only a trace overwrites a file behind a descriptor.
            Ok(old) if self.is_stream && !(old.is_file() && content == Content::Trace) => Ok(()),
            Ok(old) => {
                content.check_replaces(&self.path, &old)?;
                Ok(access(&self.path, AccessFlags::W_OK).map_err(io::Error::from)?)
            }
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && !self.name.as_os_str().as_bytes().ends_with(b"/") =>
            {
                Ok(self.check_directory()?)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Fails unless files can be created in the output's directory.
    pub fn check_directory(&self) -> io::Result<()> {
        Ok(access(&self.path.with_file_name("."), AccessFlags::W_OK | AccessFlags::X_OK)?)
    }

    /// Creates a file in the output's directory, which is removed unless it is persisted. The umask applies to `mode`.
    pub fn temporary(&self, mode: u32) -> io::Result<NamedTempFile> {
        let permissions = Permissions::from_mode(mode);
        tempfile::Builder::new()
            .prefix(".dimmunix-")
            .permissions(permissions)
            .tempfile_in(self.path.with_file_name(""))
    }

    pub fn write_text(&self, text: &str) -> Result<()> {
        self.write(|out| Ok(out.write_all(text.as_bytes())?))
    }

    /// Writes what `fill` produces. If `fill` fails, the old file stays. The new file gets the old one's mode and,
    /// where that is allowed, its owner.
    pub fn write(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let fill = |file: &File| {
            let mut out = BufWriter::new(file);
            fill(&mut out)?;
            Ok(out.flush()?)
        };
        let written =
            if self.is_stream { self.open_stream().and_then(|file| fill(&file)) } else { self.replace(fill) };
        written.with_context(|| self.error_context())
    }

    /// Reuses standard output or error if the stream is one of them. Opening /dev/stdout again would give a separate
    /// file offset, and later output would overwrite what is written here.
    fn open_stream(&self) -> Result<File> {
        let wanted = identity(&self.name.metadata()?);
        let standard = [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
        let is_wanted = |file: &File| file.metadata().is_ok_and(|file| identity(&file) == wanted);
        let open = standard.into_iter().flatten().map(File::from).find(is_wanted);
        Ok(open.map_or_else(|| File::options().append(true).open(&self.name), Ok)?)
    }

    fn replace(&self, fill: impl FnOnce(&File) -> Result<()>) -> Result<()> {
        let old = self.path.metadata().ok();
        let new = match &old {
            Some(_) if self.check_directory().is_err() => NamedTempFile::new()?,
            Some(_) => self.temporary(0o600)?,
            None => self.temporary(0o666)?,
        };
        fill(new.as_file())?;
        if let Some(old) = &old {
            let _ = fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
            new.as_file().set_permissions(Permissions::from_mode(old.mode() & 0o777))?;
        }
        new.as_file().sync_all()?;
        match new.persist(&self.path) {
            Ok(_) => Ok(()),
            // A file that is mounted on its own, or lies in a read-only directory, can only be written in place.
            Err(mut failed) if old.is_some() && failed.error.kind() != ErrorKind::StorageFull => {
                failed.file.rewind()?;
                Ok(io::copy(&mut failed.file, &mut File::create(&self.path)?).map(drop)?)
            }
            Err(failed) => Err(failed.error.into()),
        }
    }
}
