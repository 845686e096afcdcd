//! The words of one line of a history.
//!
//! A `#` starts a comment, except in a name or a path. Those are written with their `#` as it is, even at the
//! start, so only the position of a word tells whether it is one.

use super::cursor;
use crate::format::signature::{Cure, Frame, Id, Module, Resource};
use crate::format::text::{self, not_one_of, quoted};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

const MAX_FRAMES: usize = 256;
const MISSING: &str = "a value is missing";

/// An error says what is wrong with the line, and is safe to print.
pub type ParseResult<T = ()> = Result<T, String>;

#[derive(Clone)]
pub struct Words<'a> {
    /// What has not been read yet.
    rest: &'a str,
    line: &'a [u8],
    /// The offset in `line` at which `rest` ends. What follows is a comment that is not UTF-8.
    end: usize,
}

impl<'a> From<&'a str> for Words<'a> {
    fn from(line: &'a str) -> Self {
        let rest = if line.as_bytes().first().is_some_and(u8::is_ascii) {
            line
        } else {
            line.trim_start_matches('\u{feff}')
        };
        Self { rest, line: line.as_bytes(), end: line.len() }
    }
}

impl<'a> Words<'a> {
    /// A comment may have any bytes, and the rest must be UTF-8.
    pub fn new(line: &'a [u8]) -> ParseResult<Self> {
        let valid_start = |_| line.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let mut text = str::from_utf8(line).unwrap_or_else(valid_start);
        if text.len() != line.len() {
            text = &text[..text.rfind('#').ok_or("not UTF-8")?];
        }
        Ok(Self { line, ..text.into() })
    }

    /// Every process reads its history when it starts, so plain ASCII is skipped without decoding it.
    fn take(&mut self, is_end: impl Fn(char) -> bool) -> Option<&'a str> {
        let mut rest = self.rest.trim_ascii_start();
        if rest.bytes().next().is_some_and(|byte| !byte.is_ascii_graphic()) {
            rest = rest.trim_start();
        }
        let plain = cursor::plain_length(rest.as_bytes());
        let length = match rest.as_bytes().get(plain) {
            None | Some(b' ' | b'\n') => plain,
            Some(_) => rest[plain..].find(is_end).map_or(rest.len(), |more| plain + more),
        };
        let word;
        (word, self.rest) = rest.split_at(length);
        Some(word).filter(|word| !word.is_empty())
    }

    /// The next word, unless the line or a comment ends first.
    pub fn next_word(&mut self) -> Option<&'a str> {
        self.take(|c| c.is_whitespace() || c == '#')
    }

    pub fn word(&mut self) -> ParseResult<&'a str> {
        Ok(self.next_word().ok_or(MISSING)?)
    }

    /// Reads a word in which `#` starts no comment.
    fn value(&mut self) -> ParseResult<&'a str> {
        Ok(self.take(char::is_whitespace).ok_or(MISSING)?)
    }

    pub fn name(&mut self) -> ParseResult<String> {
        self.value().map(text::string_from_word)
    }

    pub fn path(&mut self) -> ParseResult<PathBuf> {
        self.value().map(text::path_from_word)
    }

    pub fn number<T: FromStr>(&mut self) -> ParseResult<T> {
        let word = self.word()?;
        word.parse().map_err(|_| format!("{} is not a number", quoted(word)))
    }

    pub fn id(&mut self) -> ParseResult<Id> {
        let word = self.word()?;
        Id::parse(word).ok_or_else(|| format!("{} is not an id of 16 hexadecimal digits", quoted(word)))
    }

    /// A word that `parse` knows. `what` and `valid` are for the message about any other.
    pub fn choice<T>(
        &mut self,
        what: &str,
        valid: &[&str],
        parse: impl Fn(&str) -> Option<T>,
    ) -> ParseResult<T> {
        let word = self.word()?;
        parse(word).ok_or_else(|| not_one_of(word, what, valid))
    }

    pub fn resource(&mut self) -> ParseResult<(Resource, String)> {
        Ok((self.choice("a kind of lock", Resource::KEYWORDS, Resource::parse)?, self.name()?))
    }

    pub fn cure(&mut self) -> ParseResult<Cure> {
        let mut cure = self.choice("a cure", Cure::KEYWORDS, Cure::parse)?;
        while let Cure::BlockSignals(signals) = &mut cure
            && let Some(word) = self.next_word()
        {
            let signal = word.parse::<u32>().ok().filter(|signal| (1..=64).contains(signal));
            *signals |= 1
                << (signal
                    .ok_or_else(|| format!("{} is not a signal's number from 1 to 64", quoted(word)))?
                    - 1);
        }
        Ok(cure)
    }

    pub fn frames(&mut self, modules: &[Arc<Module>]) -> ParseResult<Vec<Frame>> {
        let mut frames = Vec::new();
        while let Some(word) = self.next_word() {
            if frames.len() == MAX_FRAMES {
                return Err("more than 256 frames".into());
            }
            frames.push(frame(word, modules)?);
        }
        Ok(frames)
    }

    /// Checks that no word is left. Returns the line's comment, if it has one.
    pub fn end(mut self) -> ParseResult<Option<&'a [u8]>> {
        match self.next_word() {
            Some(word) => Err(format!("{} is one value too many; a comment starts with #", quoted(word))),
            None => Ok(Some(&self.line[self.end - self.rest.len()..]).filter(|comment| !comment.is_empty())),
        }
    }
}

pub fn frame(word: &str, modules: &[Arc<Module>]) -> ParseResult<Frame> {
    let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x").or(word.strip_prefix("0X"))?, 16).ok();
    let frame = || {
        let (module, place) = word.split_once('+')?;
        let (offset, function) = match place.split_once('/') {
            Some((offset, function)) => (offset, Some(hex(function)?)),
            None => (place, None),
        };
        let module = modules.get(module.parse::<usize>().ok()?.checked_sub(1)?)?.clone();
        Some(Frame { module, offset: hex(offset)?, function })
    };
    frame().ok_or_else(|| format!("{} is not a frame like 1+0x1224, in one of the modules", quoted(word)))
}
