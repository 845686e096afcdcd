//! Writes the parts of an effects file. Names and paths are quoted where needed, so the parser reads them back.

use super::cursor::is_name_character;
use super::model::{MAGIC, VERSION};
pub use super::statements::keyword;
use crate::format::text::{printable, to_word};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

/// An effect as it is written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// One statement, with its comment.
    Line(Rc<str>),
    Sequence(Rc<[Effect]>),
    Choice(Rc<[Effect]>),
    Loop(Rc<Effect>),
}

pub fn header() -> String {
    format!("{MAGIC} {VERSION}\n")
}

fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", to_word(bytes).replace('"', "%22"))
}

pub fn name(name: &str) -> String {
    let is_bare = !["", "any", "_"].contains(&name) && name.chars().all(is_name_character);
    if is_bare { name.into() } else { quoted(name.as_bytes()) }
}

pub fn with_offset(name: &str, offset: i64) -> String {
    if offset == 0 { name.into() } else { format!("{name}{offset:+}") }
}

/// As in `[p+16]+8`: from `name` through the pointers at these distances, and then by `offset`.
pub fn behind(name: &str, loads: &[i32], offset: i64) -> String {
    let object =
        loads.iter().fold(name.into(), |at: String, &load| format!("[{}]", with_offset(&at, load.into())));
    with_offset(&object, offset)
}

/// Returns a comment for the end of a line.
pub fn comment(text: &str) -> String {
    format!("  # {}", printable(text))
}

pub fn binary(path: &Path, identity: &str) -> String {
    let is_bare = |path: &&str| path.chars().all(|c| is_name_character(c) || "/+-".contains(c));
    let path =
        path.to_str().filter(is_bare).map_or_else(|| quoted(path.as_os_str().as_bytes()), String::from);
    format!("binary {path} {identity}\n")
}

pub fn symbol(symbol: &str, range: &Range<u64>) -> String {
    format!("symbol {} {:#x} {}\n", name(symbol), range.start, range.end - range.start)
}

/// `head` is what stands before the brace.
pub fn block(head: &str, note: &str, effect: &Effect) -> String {
    let mut text = format!("\n{head} {{{}\n", if note.is_empty() { String::new() } else { comment(note) });
    effect.write(&mut text, 1);
    text + "}\n"
}

impl Effect {
    pub fn empty() -> Self {
        Self::Sequence([].into())
    }

    fn write(&self, out: &mut String, depth: usize) {
        let line = |out: &mut String, text: &str| out.extend(["    ".repeat(depth).as_str(), text, "\n"]);
        match self {
            Self::Line(text) => line(out, text),
            Self::Sequence(parts) => parts.iter().for_each(|part| part.write(out, depth)),
            Self::Loop(body) => {
                line(out, "loop {");
                body.write(out, depth + 1);
                line(out, "}");
            }
            Self::Choice(branches) => {
                let is_implied = |branch: &Self| branches.len() == 2 && *branch == Self::empty();
                for (index, branch) in branches.iter().filter(|branch| !is_implied(branch)).enumerate() {
                    line(out, if index == 0 { "choice {" } else { "} or {" });
                    branch.write(out, depth + 1);
                }
                line(out, "}");
            }
        }
    }
}
