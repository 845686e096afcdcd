//! Lines of source files, for quoting in a report. They are cut to a length, and are safe to print.

use super::symbols::SourceLocation;
use crate::format::effects::Position;
use crate::format::text::printable;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

const MAX_SOURCE_SIZE: u64 = 64 << 20;
const MAX_TEXT_LENGTH: usize = 400;

pub fn shortened(text: &str) -> String {
    printable(&text.chars().take(MAX_TEXT_LENGTH).collect::<String>())
}

pub fn source_line(place: &SourceLocation) -> Option<String> {
    let path = Path::new(place.file.as_ref()?);
    let source =
        BufReader::new(File::open(Some(path).filter(|path| path.is_file())?).ok()?.take(MAX_SOURCE_SIZE));
    let line = source.split(b'\n').nth((place.line? as usize).checked_sub(1)?)?.ok()?;
    Some(shortened(&String::from_utf8_lossy(line.trim_ascii_end()).replace('\t', "    ")))
}

/// The line of a file at which a problem lies, with a mark under its column. It starts with a line break.
pub fn excerpt(text: &str, at: Position) -> String {
    let Some(line) = (at.line as usize).checked_sub(1).and_then(|index| text.lines().nth(index)) else {
        return String::new();
    };
    let line = line.replace('\t', " ");
    let before = shortened(&line.chars().take(at.column as usize - 1).collect::<String>());
    format!("\n{:6} | {}\n{:6} | {}^", at.line, shortened(&line), "", " ".repeat(before.chars().count()))
}
