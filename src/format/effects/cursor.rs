//! The lexer of an effects file. It skips spaces and comments, and tracks the line and column for error messages.
//!
//! A `Cursor` is cheap to clone, which is how the parser looks ahead.

use crate::format::problem::{Position, Problem};
use crate::format::text;
use std::borrow::Cow;

const MAX_WORD_LENGTH: usize = 16 << 10;
const NUMBER_LIMIT: u64 = 1 << 40;

pub type ParseResult<T = ()> = Result<T, Problem>;

#[derive(Clone)]
pub struct Cursor<'a> {
    rest: &'a str,
    at: Position,
}

#[inline(always)]
pub fn is_name_character(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '0'..='9' | '_' | '.' | '$' | '~')
        || !c.is_ascii() && c.is_alphanumeric()
}

/// Whether it is a later byte of a character in UTF-8.
#[inline(always)]
fn is_continuation(byte: u8) -> bool {
    byte & 0xc0 == 0x80
}

#[inline(always)]
fn is_line_end(c: char) -> bool {
    c == '\n' || c == '\r'
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, at: Position { line: 1, column: 1 } }
    }

    fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        for (index, &byte) in taken.as_bytes().iter().enumerate() {
            if byte == b'\n' || byte == b'\r' && !self.rest[index + 1..].starts_with('\n') {
                self.at = Position { line: self.at.line + 1, column: 1 };
            } else {
                self.at.column += u32::from(!is_continuation(byte));
            }
        }
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, test: impl Fn(char) -> bool) -> &'a str {
        self.advance(self.rest.find(|c| !test(c)).unwrap_or(self.rest.len()))
    }

    /// Skips spaces and a comment, and returns the position of what comes next on this line.
    #[inline(always)]
    pub fn here(&mut self) -> Position {
        match self.rest.as_bytes().first() {
            Some(b'\n' | b'$'..=b'~') => self.at,
            _ => self.skip_spaces(),
        }
    }

    fn skip_spaces(&mut self) -> Position {
        let spaces = self.rest.bytes().take_while(|&byte| byte == b' ').count();
        (self.rest, self.at.column) = (&self.rest[spaces..], self.at.column + spaces as u32);
        self.take_while(|c| (c.is_whitespace() || c == '\u{feff}') && !is_line_end(c));
        if self.rest.starts_with('#') {
            self.take_while(|c| !is_line_end(c));
        }
        self.at
    }

    fn peek(&mut self) -> Option<char> {
        self.here();
        self.rest.chars().next()
    }

    /// Moves to the next statement. False at the end of the file.
    pub fn skip_blank(&mut self) -> bool {
        while self.peek().is_some_and(|c| is_line_end(c) || c == ';') {
            self.advance(1);
        }
        !self.rest.is_empty()
    }

    pub fn is_at_statement_end(&mut self) -> bool {
        self.peek().is_none_or(|c| is_line_end(c) || c == ';' || c == '}')
    }

    pub fn is_at(&mut self, punctuation: &str) -> bool {
        self.here();
        self.rest.starts_with(punctuation)
    }

    pub fn eat(&mut self, punctuation: &str) -> bool {
        self.is_at(punctuation).then(|| self.advance(punctuation.len())).is_some()
    }

    /// Consumes `keyword`, in any letter case, if it comes next.
    pub fn eat_keyword(&mut self, keyword: &str) -> bool {
        let mut ahead = self.clone();
        ahead.bare_word().eq_ignore_ascii_case(keyword).then(|| *self = ahead).is_some()
    }

    /// Consumes `name` if it comes next. Letter case matters, because one of the program's symbols could stand here.
    pub fn eat_name(&mut self, name: &str) -> bool {
        let mut ahead = self.clone();
        (ahead.bare_word() == name).then(|| *self = ahead).is_some()
    }

    /// Consumes the next word, and returns it in lower case.
    pub fn keyword(&mut self) -> Cow<'a, str> {
        let word = self.bare_word();
        if word.contains(|c: char| c.is_ascii_uppercase()) {
            word.to_ascii_lowercase().into()
        } else {
            word.into()
        }
    }

    pub fn unexpected(&mut self, expected: &str, help: &str) -> Problem {
        let found = match self.peek() {
            None => "the end of the file".into(),
            Some(c) if is_line_end(c) => "the end of the line".into(),
            Some(c) if is_name_character(c) => format!("`{}`", truncated(self.clone().bare_word())),
            Some(c) => format!("`{c}`"),
        };
        self.at.problem(format!("expected {expected}, found {found}"), help)
    }

    pub fn expect(&mut self, punctuation: &str, help: &str) -> ParseResult {
        if self.eat(punctuation) { Ok(()) } else { Err(self.unexpected(&format!("`{punctuation}`"), help)) }
    }

    /// Consumes an unquoted word, which is empty if none comes next. A hyphen before a letter is part of the word.
    pub fn bare_word(&mut self) -> &'a str {
        self.here();
        let joins = |index: usize| index > 0 && self.rest[index + 1..].starts_with(char::is_alphabetic);
        let ends = |&(index, c): &(usize, char)| !(is_name_character(c) || c == '-' && joins(index));
        self.advance(self.rest.char_indices().find(ends).map_or(self.rest.len(), |(index, _)| index))
    }

    fn quoted_or(
        &mut self,
        what: &str,
        help: &str,
        bare: impl Fn(&mut Self) -> &'a str,
    ) -> ParseResult<Vec<u8>> {
        let at = self.here();
        let word = if self.eat("\"") {
            let content = self.take_while(|c| c != '"' && !is_line_end(c));
            self.expect("\"", "close the quotation on its line")?;
            text::from_word(content)
        } else {
            bare(self).into()
        };
        match word.len() {
            0 => Err(self.unexpected(what, help)),
            1..=MAX_WORD_LENGTH => Ok(word),
            _ => Err(at.problem("this word is too long", "the limit is 16 KiB")),
        }
    }

    pub fn name(&mut self, what: &str, help: &str) -> ParseResult<String> {
        Ok(String::from_utf8_lossy(&self.quoted_or(what, help, Self::bare_word)?).into())
    }

    /// Consumes a quoted word, or else everything up to the next space or semicolon.
    pub fn raw_word(&mut self, what: &str, help: &str) -> ParseResult<Vec<u8>> {
        self.quoted_or(what, help, |cursor| cursor.take_while(|c| !c.is_whitespace() && c != ';'))
    }

    /// Consumes the letters, digits, brackets and signs that come next.
    pub fn formula(&mut self) -> &'a str {
        self.here();
        self.take_while(|c| c.is_ascii_alphanumeric() || "[]+-*".contains(c))
    }

    pub fn number(&mut self) -> ParseResult<i64> {
        let mut ahead = self.clone();
        let word = ahead.keyword();
        let parsed = word.strip_prefix("0x").map_or_else(|| word.parse(), |hex| u64::from_str_radix(hex, 16));
        let Some(number) = parsed.ok().filter(|&number| number < NUMBER_LIMIT) else {
            return Err(self.unexpected("a number below 2^40", "write it like 40 or 0x28"));
        };
        *self = ahead;
        Ok(number as i64)
    }
}

/// The start of a word, for a message.
pub fn truncated(word: &str) -> String {
    word.chars().take(80).collect()
}
