//! Reads a text file that a setting names. A FIFO, a device or a huge file gives an error, and never blocks.

use super::problem::{Position, Problem};
use super::text;
use crate::sys::os;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const MAX_FILE_SIZE: u64 = 64 << 20;

/// Returns a file's text. Bytes that are not UTF-8 are replaced, so that they do no harm in a comment.
pub fn load(path: &Path, help: &str) -> Result<String, Problem> {
    let read = || {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
        let (metadata, mut content) = (file.metadata()?, Vec::new());
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        } else if metadata.len() > MAX_FILE_SIZE {
            return Err(io::Error::other("it is larger than the limit of 64 MiB"));
        }
        content.try_reserve_exact(metadata.len() as usize + 1)?;
        file.take(MAX_FILE_SIZE).read_to_end(&mut content).map(|_| content)
    };
    let content = read().map_err(|error| {
        Position::default().problem(format!("cannot be read: {}", os::describe(&error)), help)
    })?;
    let normalized = text::normalized(&content);
    let content = if normalized == content { content } else { normalized.into() };
    Ok(String::from_utf8(content).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into()))
}
