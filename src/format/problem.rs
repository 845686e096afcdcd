//! Errors in a text file that people write, such as an effects file. Each has a position, and says how to fix it.

use super::conflict;
use super::text::{printable, printable_path};
use std::path::Path;

/// Both count from 1. Line 0 stands for the file as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

#[derive(Debug)]
pub struct Problem {
    pub at: Position,
    pub message: String,
    pub help: String,
}

impl Position {
    pub fn problem(self, message: impl Into<String>, help: impl Into<String>) -> Problem {
        Problem { at: self, message: message.into(), help: help.into() }
    }
}

impl Problem {
    /// One line that is safe to print.
    pub fn describe(&self, file: &Path) -> String {
        let Position { line, column } = self.at;
        let place = if line == 0 { String::new() } else { format!(":{line}:{column}") };
        format!("{}{place}: {}", printable_path(file), printable(&format!("{}; {}", self.message, self.help)))
    }
}

/// "did you mean ...?", if one of `known` is close to `word`.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    const MAX_WORD_LENGTH: usize = 200;
    let tolerance = (word.len() / 3).clamp(1, 3);
    let close = known
        .into_iter()
        .filter(|other| word.len() < MAX_WORD_LENGTH && other.len().abs_diff(word.len()) <= tolerance);
    let (distance, best) = close.map(|other| (strsim::osa_distance(word, other), other)).min()?;
    (distance <= tolerance && distance < word.len()).then(|| format!("did you mean `{best}`?"))
}

/// The sides of a conflict may say opposite things about the same code, so only the user can choose.
pub fn check_conflict(text: &str) -> Result<(), Problem> {
    conflict::first_marker(text.as_bytes()).map_or(Ok(()), |line| {
        let at = Position { line: line as u32, column: 1 };
        Err(at.problem(
            "a git merge conflict is not resolved here",
            "keep the lines that are right, and remove the markers",
        ))
    })
}
