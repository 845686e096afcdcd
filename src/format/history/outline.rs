//! Checks a signature and finds its sites, without building it.
//!
//! A process may share its history with many other programs, and needs to know no more than that of their
//! signatures. Only the common case has an outline: one build, every site in the program's executable, no line that
//! switches on a feature, and the writer's layout. The reader accepts whatever has an outline, so anything else, and
//! above all damage, is left to it.

use super::cursor::Cursor;
use crate::format::identity::{self, Place};
use crate::format::relation::Relations;
use crate::format::signature::{Id, Kind, Resource};
use crate::sys::hash::{Fnv, RepeatedText};
use std::ptr;

/// The most that there may be of anything. No limit of the reader's is lower.
const MAX_COUNT: usize = 256;

/// The fingerprint of a function of the executable.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Function {
    pub start: u64,
    pub size: u32,
    pub shape: u64,
}

/// One value serves for all signatures of a file, so that reading them does not allocate.
#[derive(Default)]
pub struct Outline<'a> {
    pub id: Id,
    /// The path of the program, which is empty if it is not known.
    pub program: &'a [u8],
    /// The identity of its executable.
    pub executable: &'a [u8],
    /// The key of that module.
    pub executable_key: u64,
    /// The offset of each side's site.
    pub sites: Vec<u64>,
    pub functions: Vec<Function>,
    /// Whether it has any, in whichever module.
    pub has_fingerprints: bool,
    /// The identities of all its modules.
    pub modules: Vec<&'a [u8]>,
    /// The hashes of its sides.
    sides: Vec<u64>,
    /// The stack that was read last.
    frames: Vec<Place<'a>>,
    /// The identity of the executable, which a signature's id hashes for most of its frames.
    repeated: RepeatedText<'a>,
}

#[inline(always)]
fn push<T>(all: &mut Vec<T>, one: T) -> Option<()> {
    all.push(one);
    (all.len() <= MAX_COUNT).then_some(())
}

fn keyword<T>(word: &[u8], parse: fn(&str) -> Option<T>) -> Option<T> {
    parse(str::from_utf8(word).ok()?)
}

/// Reads a line with a number, if one with this key comes next.
#[inline(always)]
fn count<const LENGTH: usize>(text: &mut Cursor, key: &[u8; LENGTH], most_digits: usize) -> Option<()> {
    if text.skip(key) {
        text.decimal(most_digits)?;
        text.end_line()?;
    }
    Some(())
}

/// Reads the rest of a `holds` or `wants` line.
#[inline(always)]
fn resource(text: &mut Cursor) -> Option<Resource> {
    if text.skip(b"mutex ") {
        return text.last_word().map(|_| Resource::Mutex);
    }
    let resource = keyword(text.word()?, Resource::parse);
    text.expect(b" ")?;
    text.last_word().and(resource)
}

/// Reads the three numbers with which a function's summary and each of its calls end.
#[inline(always)]
fn three_numbers(text: &mut Cursor) -> Option<()> {
    text.hex_after(b":", 8)?;
    text.hex_after(b":", 8)?;
    text.hex_after(b":", 8)?;
    Some(())
}

/// Reads the calls that end a line, and the references among them if it may have any.
#[inline(always)]
fn entries(text: &mut Cursor, has_references: bool) -> Option<()> {
    for _ in 0..MAX_COUNT {
        if !text.skip(b" ") {
            break;
        }
        text.hex(8)?;
        if has_references && text.skip(b"=") {
            text.hex(16)?;
        } else {
            three_numbers(text)?;
        }
    }
    text.end_line()
}

impl<'a> Outline<'a> {
    /// Reads the signature with which `text` starts, and returns how many bytes and lines it has. `None` if it has no
    /// outline, or has a module with the identity `own`.
    #[inline(never)]
    pub fn read(&mut self, text: &'a [u8], own: &[u8]) -> Option<(usize, usize)> {
        let cursor = &mut Cursor { rest: text, lines: 0 };
        let kind = self.header(cursor)?;
        self.module_lines(cursor, own)?;
        self.repeated.set_text(self.executable);
        self.executable_key = self.repeated.add_to(Fnv::new()).finish();
        self.sites.clear();
        self.sides.clear();
        while cursor.skip(b"thread ") {
            self.side(cursor)?;
        }
        self.functions.clear();
        self.function_lines(cursor)?;
        cursor.expect(b"end\n")?;
        let id = identity::of_signature(kind.keyword(), "", &mut self.sides, None);
        (!self.sites.is_empty() && id == self.id.0)
            .then_some((text.len() - cursor.rest.len(), cursor.lines + 1))
    }

    #[inline(always)]
    fn header(&mut self, text: &mut Cursor<'a>) -> Option<Kind> {
        text.expect(b"signature ")?;
        let before = text.rest.len();
        self.id = Id(text.hex(16).filter(|_| before - text.rest.len() == 16)?);
        text.end_line()?;
        text.expect(b"kind ")?;
        let word = text.last_word()?;
        let kind = if word == b"cycle" { Kind::Cycle } else { keyword(word, Kind::parse)? };
        self.program = if text.skip(b"program ") { text.last_word()? } else { b"-" };
        if self.program == b"-" {
            self.program = b"";
        }
        if text.skip(b"found ") {
            text.last_word()?;
        }
        if text.skip(b"evidence predicted") || text.skip(b"evidence confirmed") {
            text.end_line()?;
        }
        if text.skip(b"status enabled") || text.skip(b"status disabled") {
            text.end_line()?;
        }
        if text.skip(b"avoidable yes") || text.skip(b"avoidable no") {
            text.end_line()?;
        }
        count(text, b"hangs ", 19)?;
        count(text, b"yields ", 19)?;
        count(text, b"yield-ms ", 19)?;
        if text.skip(b"last-met ") {
            text.last_word()?;
        }
        count(text, b"patience-ms ", 19)?;
        (!self.program.contains(&b'%')).then_some(kind)
    }

    #[inline(always)]
    fn module_lines(&mut self, text: &mut Cursor<'a>, own: &[u8]) -> Option<()> {
        self.modules.clear();
        self.executable = b"";
        while text.skip(b"module ") {
            text.decimal(3).filter(|&number| number as usize == self.modules.len() + 1)?;
            text.expect(b" ")?;
            let identity = text.word()?;
            let is_checked = identity == self.repeated.text();
            text.expect(b" ")?;
            let path = text.last_word()?;
            if identity == own
                || !is_checked && identity.iter().any(u8::is_ascii_uppercase)
                || self.modules.contains(&identity)
            {
                return None;
            } else if path == self.program || path == b"-" && self.program.is_empty() {
                self.executable = identity;
            }
            push(&mut self.modules, identity)?;
        }
        Some(())
    }

    #[inline(always)]
    fn frame(&self, text: &mut Cursor) -> Option<Place<'a>> {
        let module = self.modules.get((text.decimal(3)? as usize).checked_sub(1)?)?;
        let offset = text.hex_after(b"+0x", 16)?;
        if text.skip(b"/0x") {
            text.hex(16)?;
        }
        Some((module, offset))
    }

    /// No two of a signature's modules have the same identity, so comparing the addresses is enough.
    fn is_executable(&self, module: &[u8]) -> bool {
        ptr::eq(module, self.executable)
    }

    /// Reads the rest of a line into `frames`, and returns the first.
    #[inline(always)]
    fn stack(&mut self, text: &mut Cursor) -> Option<Place<'a>> {
        self.frames.clear();
        loop {
            let frame = self.frame(text)?;
            push(&mut self.frames, frame)?;
            if !text.skip(b" ") {
                return text.end_line().map(|()| self.frames[0]);
            }
        }
    }

    /// Reads what follows the word `thread`.
    #[inline(always)]
    fn side(&mut self, text: &mut Cursor) -> Option<()> {
        text.last_word()?;
        text.expect(b"holds ")?;
        // Those two are matched wherever the call is made.
        let holds = resource(text).filter(|holds| !matches!(holds, Resource::Fork | Resource::Loader))?;
        text.expect(b"wants ")?;
        let wants = resource(text)?;
        if text.skip(b"global ") {
            self.stack(text)?;
        }
        text.expect(b"site ")?;
        let site = self.frame(text).filter(|&(module, _)| self.is_executable(module))?;
        text.end_line()?;
        count(text, b"above ", 9)?;
        count(text, b"paths ", 9)?;
        for _ in 0..MAX_COUNT {
            if !text.skip(b"outer ") {
                break;
            }
            self.stack(text).filter(|&(module, offset)| self.is_executable(module) && offset == site.1)?;
        }
        self.frames.clear();
        if text.skip(b"inner ") {
            self.stack(text)?;
        }
        let mut relations = Relations::Unknown;
        while text.skip(b"relation ") {
            relations.add_word(str::from_utf8(text.last_word()?).ok()?)?;
        }
        let inner = self.frames.iter().copied();
        let add_module = |hash: Fnv, module: &[u8]| match ptr::eq(module, self.repeated.text()) {
            true => self.repeated.add_to(hash),
            false => hash.bytes(module),
        };
        self.sides.push(identity::of_side(holds.keyword(), Some(site), wants.keyword(), inner, add_module));
        push(&mut self.sites, site.1)
    }

    #[inline(always)]
    fn function_lines(&mut self, text: &mut Cursor) -> Option<()> {
        self.has_fingerprints = false;
        for _ in 0..MAX_COUNT {
            if !text.skip(b"function ") {
                break;
            }
            self.has_fingerprints = true;
            let (module, start) = self.frame(text)?;
            text.expect(b" ")?;
            text.word()?;
            let size = text.hex_after(b" ", 8)? as u32;
            let shape = text.hex_after(b":", 16)?;
            three_numbers(text)?;
            entries(text, true)?;
            if text.skip(b"source ") {
                text.word()?;
                entries(text, false)?;
            }
            if self.is_executable(module) {
                self.functions.push(Function { start, size, shape });
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::history::History;

    /// A saved signature, with every optional line that an outline allows.
    fn sample() -> String {
        let file = include_str!("../../../tests/fixtures/other-program.history");
        let more = [
            ("  status", "  evidence confirmed\n"),
            ("  module", "  yield-ms 3\n  last-met 2026-01-01T00:00:00Z\n  patience-ms 400\n"),
            ("  thread", "  module 2 build-id:0123 /lib/libstore.so\n"),
            ("    outer", "    above 1\n    paths 2\n    outer 1+0x128d 2+0x99/0x90\n"),
            (
                "  function",
                "    relation [held+8]+0\n  function 2+0x90 - 20:ab:1:1:1\n    source a.c 9:0:1:ff\n",
            ),
        ];
        let text = file[file.find("signature").unwrap()..].to_owned();
        more.iter().fold(text, |text, (before, lines)| text.replacen(before, &format!("{lines}{before}"), 1))
    }

    /// Returns whether the text has an outline.
    fn agrees_with_the_reader(text: &[u8]) -> bool {
        let mut outline = Outline::default();
        let Some((length, lines)) = outline.read(text, b"") else { return false };
        let (history, shown) = (History::parse(&text[..length]).unwrap(), String::from_utf8_lossy(text));
        assert_eq!(history.damage, [], "{shown}");
        assert_eq!(lines, text[..length].iter().filter(|&&byte| byte == b'\n').count());
        let [signature] = Vec::from_iter(history.signatures())[..] else { panic!("{shown}") };
        assert_eq!(signature.id, outline.id);
        assert_eq!(signature.program.as_os_str().as_encoded_bytes(), outline.program);
        let sites = signature.sides.iter().map(|side| side.site.as_ref().unwrap());
        assert!(sites.clone().all(|site| signature.is_executable(&site.module)), "{shown}");
        assert!(sites.clone().all(|site| site.module.key == outline.executable_key));
        assert!(
            sites.map(|site| site.place()).eq(outline.sites.iter().map(|&site| (outline.executable, site)))
        );
        assert_eq!(outline.has_fingerprints, !signature.fingerprints.is_empty());
        for it in
            signature.fingerprints.iter().filter(|it| it.module.identity.as_bytes() == outline.executable)
        {
            assert!(outline.functions.contains(&Function {
                start: it.start,
                size: it.size,
                shape: it.shape
            }));
        }
        true
    }

    #[test]
    fn what_the_writer_writes_has_an_outline() {
        let history = History::parse(sample().as_bytes()).unwrap();
        let signature = history.signatures().next().unwrap();
        assert!(
            agrees_with_the_reader(sample().as_bytes())
                && agrees_with_the_reader(signature.to_text().as_bytes())
        );
        let own = signature.modules()[0].identity.as_bytes();
        assert_eq!(Outline::default().read(sample().as_bytes(), own), None);
    }

    #[test]
    fn no_changed_byte_gets_damage_past_it() {
        let sample = sample().into_bytes();
        for at in 0..sample.len() {
            for new in
                ["", " ", "\n", "\r", "#", "%", "-", "0", "9", "f", "A", ":", "=", "/", "\u{a0}", "999999999"]
            {
                for removed in [0, 1] {
                    agrees_with_the_reader(
                        &[&sample[..at], new.as_bytes(), &sample[at + removed..]].concat(),
                    );
                }
            }
        }
    }

    #[test]
    fn no_lost_moved_or_repeated_line_gets_damage_past_it() {
        let sample = sample();
        let lines = Vec::from_iter(sample.split_inclusive('\n'));
        for (from, to) in (0..lines.len()).flat_map(|from| (0..lines.len()).map(move |to| (from, to))) {
            let mut changed = lines.clone();
            let line = changed.remove(from);
            agrees_with_the_reader(changed.concat().as_bytes());
            changed.insert(to, line);
            agrees_with_the_reader(changed.concat().as_bytes());
        }
        for (index, line) in lines.iter().enumerate() {
            for count in [1, 6, 255, 256, 300] {
                let text = [lines[..index].concat(), line.repeat(count), lines[index..].concat()].concat();
                agrees_with_the_reader(text.as_bytes());
            }
        }
    }
}
