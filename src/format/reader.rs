//! Reads a history. Whatever it cannot read it keeps, and it carries on at the next signature.

use super::history::{Damage, History, Item, MAGIC, NewerVersion, VERSION};
use super::signature::{Evidence, Frame, Id, Kind, Module, Resource, Side, Signature, Stall};
use super::text;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::{FromStr, SplitWhitespace};
use std::sync::Arc;

const MOST_MODULES: usize = 1024;
const MOST_SIDES: usize = 10_000;
const MOST_OUTERS: usize = 256;
const MOST_FRAMES: usize = 256;
const MOST_DAMAGE_NOTED: usize = 1000;

type Outcome<T = ()> = Result<T, &'static str>;

struct Words<'a>(SplitWhitespace<'a>);

impl<'a> Words<'a> {
    fn word(&mut self) -> Outcome<&'a str> {
        self.0.next().ok_or("a value is missing")
    }

    fn number<T: FromStr>(&mut self) -> Outcome<T> {
        self.word()?.parse().map_err(|_| "not a number")
    }

    fn id(&mut self) -> Outcome<Id> {
        Id::parse(self.word()?).ok_or("not a signature id")
    }

    fn name(&mut self) -> Outcome<String> {
        self.word().map(text::string_from_word)
    }

    fn path(&mut self) -> Outcome<PathBuf> {
        Ok(OsString::from_vec(text::from_word(self.word()?)).into())
    }

    fn either(&mut self, yes: &str, no: &str) -> Outcome<bool> {
        let word = self.word()?;
        if word == yes || word == no { Ok(word == yes) } else { Err("unknown value") }
    }

    fn resource(&mut self) -> Outcome<(Resource, String)> {
        Ok((Resource::parse(self.word()?).ok_or("unknown kind of lock")?, self.name()?))
    }

    fn frames(&mut self, modules: &[Arc<Module>]) -> Outcome<Vec<Frame>> {
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let frame = |word: &str| {
            let (module, place) = word.split_once('+')?;
            let (offset, function) = match place.split_once('/') {
                Some((offset, function)) => (offset, Some(hex(function)?)),
                None => (place, None),
            };
            let module = modules.get(module.parse::<usize>().ok()?.checked_sub(1)?)?.clone();
            Some(Frame { module, offset: hex(offset)?, function })
        };
        let frames =
            self.0.by_ref().take(MOST_FRAMES).map(frame).collect::<Option<Vec<_>>>().ok_or("not a frame")?;
        self.0.next().map_or(Ok(frames), |_| Err("more than 256 frames"))
    }

    fn end(mut self) -> Outcome {
        self.0.next().map_or(Ok(()), |_| Err("too many values"))
    }
}

/// A signature between its first line and its `end`.
struct Block<'a> {
    signature: Signature,
    modules: Vec<Arc<Module>>,
    comments: Vec<&'a [u8]>,
    /// Its first line's number, and that line's offset in the file.
    start: (usize, usize),
}

impl Block<'_> {
    fn field(&mut self, key: &str, mut words: Words) -> Outcome {
        let signature = &mut self.signature;
        match key {
            "kind" => signature.kind = Kind::parse(words.word()?).ok_or("unknown kind")?,
            "evidence" => signature.evidence = Evidence::parse(words.word()?).ok_or("unknown value")?,
            "program" => signature.program = words.path()?,
            "found" => signature.found = words.name()?,
            "status" => signature.disabled = words.either("disabled", "enabled")?,
            "avoidable" => signature.avoidable = words.either("yes", "no")?,
            "hangs" => signature.hangs = words.number()?,
            "yields" => signature.yields = words.number()?,
            "patience-ms" => signature.patience_ms = words.number()?,
            "stall-of" => signature.stall = Some(Stall { of: words.id()?, call: words.word()?.parse().ok() }),
            "module" if self.modules.len() == MOST_MODULES => return Err("more than 1024 modules"),
            "module" if words.number::<usize>()? != self.modules.len() + 1 => {
                return Err("modules out of order");
            }
            "module" => self.modules.push(Module::new(words.word()?.into(), words.path()?)),
            "thread" if signature.sides.len() == MOST_SIDES => return Err("more than 10000 threads"),
            "thread" => signature.sides.push(Side { thread: words.name()?, paths: 1, ..Side::default() }),
            _ => return self.side_field(key, words),
        }
        words.end()
    }

    fn side_field(&mut self, key: &str, mut words: Words) -> Outcome {
        let side = self.signature.sides.last_mut().ok_or("unknown keyword")?;
        match key {
            "holds" => (side.holds, side.held_name) = words.resource()?,
            "wants" => (side.wants, side.wanted_name) = words.resource()?,
            "site" => side.site = words.frames(&self.modules)?.pop(),
            "above" => side.above = words.number()?,
            "paths" => side.paths = words.number()?,
            "inner" => side.inner = words.frames(&self.modules)?,
            "outer" if side.outers.len() == MOST_OUTERS => return Err("more than 256 outer stacks"),
            "outer" => match words.frames(&self.modules)? {
                outer if outer.is_empty() || outer.first() != side.site.as_ref() => {
                    return Err("an outer stack does not start at the site");
                }
                outer => side.add_outer(&outer),
            },
            _ => return Err("unknown keyword"),
        }
        words.end()
    }
}

struct Reader<'a> {
    content: &'a [u8],
    history: History,
    block: Option<Block<'a>>,
    /// The offset at which the damage that is being skipped began.
    skipping: Option<usize>,
}

impl<'a> Reader<'a> {
    /// Starts skipping, from the start of the open block if there is one.
    fn damaged(&mut self, line: usize, offset: usize, problem: &'static str) {
        if self.skipping.is_none() {
            self.skipping = Some(self.block.take().map_or(offset, |block| block.start.1));
            if self.history.damage.len() < MOST_DAMAGE_NOTED {
                self.history.damage.push(Damage { line, problem });
            }
        }
    }

    /// Ends whatever is open, because something new starts at `offset`.
    fn boundary(&mut self, offset: usize) {
        if let Some(Block { start: (line, start), .. }) = self.block {
            self.damaged(line, start, "the signature has no end");
        }
        if let Some(start) = self.skipping.take() {
            self.keep(&self.content[start..offset]);
        }
    }

    fn keep(&mut self, lines: &[u8]) {
        self.history.items.push(Item::Verbatim(lines.trim_ascii_end().into()));
    }

    fn line(&mut self, number: usize, offset: usize, key: &str, mut words: Words) -> Outcome {
        match (key, &mut self.block) {
            ("signature", _) => {
                self.boundary(offset);
                let signature = Signature { id: words.id()?, avoidable: true, ..Signature::default() };
                self.block = Some(Block {
                    signature,
                    modules: Vec::new(),
                    comments: Vec::new(),
                    start: (number, offset),
                });
                words.end()
            }
            ("yielded", _) => {
                self.boundary(offset);
                let (id, count) = (words.id()?, words.number()?);
                words.end()?;
                if let Some(signature) = self.history.get_mut(id) {
                    signature.yields = signature.yields.saturating_add(count);
                }
                Ok(())
            }
            (MAGIC, _) => {
                self.boundary(offset);
                if words.number() == Ok(VERSION) { words.end() } else { Err("not a format version") }
            }
            ("end", Some(block)) if block.signature.sides.is_empty() => Err("the signature has no thread"),
            ("end", Some(block)) if block.signature.computed_id() != block.signature.id => {
                Err("the signature does not match its id")
            }
            ("end", block @ Some(_)) => {
                words.end()?;
                if let Some(block) = block.take() {
                    block.comments.iter().for_each(|comment| self.keep(comment));
                    self.history.add(block.signature);
                }
                Ok(())
            }
            (_, Some(block)) => block.field(key, words),
            (_, None) => Err("unknown keyword"),
        }
    }
}

fn newer_version(mut words: SplitWhitespace<'_>) -> Option<NewerVersion> {
    let version = words.next()?;
    let major = version
        .split('.')
        .next()
        .filter(|major| !major.is_empty() && major.bytes().all(|b| b.is_ascii_digit()))?;
    let newer =
        major.parse().map_or(true, |major: u32| major > VERSION || major == VERSION && version.contains('.'));
    newer.then(|| NewerVersion(version.chars().take(40).collect()))
}

impl History {
    pub fn parse(content: &[u8]) -> Result<Self, NewerVersion> {
        let content = text::normalized(content);
        let mut reader = Reader { content: &content, history: Self::default(), block: None, skipping: None };
        let mut next_offset = 0;
        let lines = content.split_inclusive(|&byte| byte == b'\n');
        let lines = lines
            .flat_map(|line| line.split_inclusive(|&byte| byte == b'\r'))
            .filter(|line| !line.is_empty());
        let mut number = 1;
        for line in lines {
            let offset = next_offset;
            next_offset += line.len();
            let outcome = match (line.trim_ascii_start().starts_with(b"#"), str::from_utf8(line)) {
                (true, _) => {
                    match &mut reader.block {
                        Some(block) => block.comments.push(line.trim_ascii_start()),
                        None if reader.skipping.is_none() => reader.keep(line),
                        None => {}
                    }
                    Ok(())
                }
                (false, Ok(line)) => {
                    let mut words = line.trim_start_matches('\u{feff}').split_whitespace();
                    match words.next() {
                        Some(MAGIC) if let Some(newer) = newer_version(words.clone()) => return Err(newer),
                        Some(key) => reader.line(number, offset, key, Words(words)),
                        None => Ok(()),
                    }
                }
                (false, Err(_)) => Err("not UTF-8"),
            };
            if let Err(problem) = outcome {
                reader.damaged(number, offset, problem);
            }
            number += usize::from(line.ends_with(b"\n"));
        }
        reader.boundary(content.len());
        Ok(reader.history)
    }
}
