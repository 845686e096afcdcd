//! Recognizes the files that are most often named as an output by mistake.

use super::{effects, history, text, trace};
use std::path::Path;

/// How much of a file's start [`FileKind::of`] looks at.
pub const START_SIZE: usize = 64 << 10;
const SOURCE_EXTENSIONS: [&str; 12] =
    ["c", "h", "i", "s", "cc", "cpp", "cxx", "hh", "hpp", "hxx", "rs", "java"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    History,
    Effects,
    Trace,
    Program,
    Script,
    Source,
    Archive,
}

impl FileKind {
    /// `None` for an empty file, and for one of any other kind.
    pub fn of(path: &Path, content: &[u8]) -> Option<Self> {
        let content = &content[..content.len().min(START_SIZE)];
        let magic =
            [(&trace::MAGIC[..], Self::Trace), (b"\x7fELF", Self::Program), (b"PK\x03\x04", Self::Archive)];
        let by_magic = magic.into_iter().find(|(magic, _)| content.starts_with(magic)).map(|(_, kind)| kind);
        let by_header = || {
            text::normalized(content).split(|byte| b"\r\n".contains(byte)).find_map(|line| {
                let word = line.trim_ascii_start().split(u8::is_ascii_whitespace).next()?;
                let headers = [(history::MAGIC, Self::History), (effects::MAGIC, Self::Effects)];
                Some(headers.into_iter().find(|(magic, _)| word.eq_ignore_ascii_case(magic.as_bytes()))?.1)
            })
        };
        let is_source = path.extension().is_some_and(|extension| {
            SOURCE_EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
        });
        by_magic
            .or(content.starts_with(b"#!/").then_some(Self::Script))
            .or_else(by_header)
            .or((is_source && !content.is_empty()).then_some(Self::Source))
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::History => "a history",
            Self::Effects => "an effects file",
            Self::Trace => "a trace",
            Self::Program => "a program or library",
            Self::Script => "a script",
            Self::Source => "a source file",
            Self::Archive => "an APK or another archive",
        }
    }
}
