//! Libraries that Android maps straight from an APK. Such a library's path is `APK!/ENTRY`.
//!
//! The zip crate would bring its decompressors into the library, and these entries are never compressed.

use memmap2::Mmap;
use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const SEPARATOR: &[u8] = b"!/";

fn map(path: &Path) -> Option<Mmap> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
    // SAFETY: the mapping is only read. Truncating a module in use breaks its program as well.
    unsafe { Mmap::map(&file) }.ok()
}

/// Each entry's name and where its data lies.
fn entries(zip: &[u8]) -> impl Iterator<Item = (&[u8], Range<usize>)> {
    let number = |at: usize, size: usize| {
        Some(zip.get(at..)?.get(..size)?.iter().rfold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    };
    let end = (0..zip.len()).rev().take(1 << 17).find(|&at| zip[at..].starts_with(b"PK\x05\x06"));
    let mut next = end.and_then(|end| number(end + 16, 4));
    std::iter::from_fn(move || {
        let at = next.filter(|&at| zip.get(at..).is_some_and(|rest| rest.starts_with(b"PK\x01\x02")))?;
        let (name_length, header) = (number(at + 28, 2)?, number(at + 42, 4).filter(|&header| header < at)?);
        next = Some(at + 46 + name_length + number(at + 30, 2)? + number(at + 32, 2)?);
        let start = header + 30 + number(header + 26, 2)? + number(header + 28, 2)?;
        Some((
            zip.get(at + 46..)?.get(..name_length)?,
            start..start.checked_add(number(at + 20, 4)?).filter(|&end| end <= at)?,
        ))
    })
}

/// The path of the module that starts at `offset` in a file.
pub fn path_of(file: PathBuf, offset: usize) -> PathBuf {
    let zip = (offset != 0).then(|| map(&file)).flatten();
    match zip.as_ref().and_then(|zip| entries(zip).find(|(_, data)| data.start == offset)) {
        Some((name, _)) => OsStr::from_bytes(&[file.as_os_str().as_bytes(), SEPARATOR, name].concat()).into(),
        None => file,
    }
}

/// Maps a file, or the APK that has it, and says which part it is.
pub fn open(path: &Path) -> Option<(Mmap, Range<usize>)> {
    if let Some(file) = map(path) {
        let whole = 0..file.len();
        return Some((file, whole));
    }
    let bytes = path.as_os_str().as_bytes();
    let at = bytes.windows(2).rposition(|pair| pair == SEPARATOR)?;
    let zip = map(OsStr::from_bytes(&bytes[..at]).as_ref())?;
    let (_, data) = entries(&zip).find(|(name, _)| *name == &bytes[at + 2..])?;
    Some((zip, data))
}
