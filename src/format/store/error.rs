//! Why a history cannot be read or written.

use crate::format::file_kind::FileKind;
use crate::format::history::{NewerVersion, VERSION};
use crate::format::text;
use crate::sys::os;
use std::fmt;
use std::io::{self, ErrorKind};

pub const MAX_FILE_SIZE: u64 = 64 << 20;

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Newer(NewerVersion),
    TooLarge,
    NotAFile,
    OtherKind(FileKind),
    Foreign(u32),
    WorldWritable,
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
            Self::TooLarge => write!(out, "it is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20),
            Self::NotAFile => out.write_str("it is not a regular file"),
            Self::OtherKind(kind) => write!(out, "it is {}, and is left untouched", kind.noun()),
            Self::Foreign(user) => write!(out, "it belongs to another user (uid {user})"),
            Self::WorldWritable => out.write_str("every user can write to it"),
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
