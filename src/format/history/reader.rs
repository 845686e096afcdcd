//! Parses a history. Damage costs only the signature that it is in: the lines are kept verbatim, and parsing resumes
//! at the next signature. Of a file with a git conflict, both sides are read and merged.

use super::fingerprint_lines;
use super::model::{Damage, History, Item, MAGIC, NewerVersion, VERSION};
use super::outline::Outline;
use super::words::{ParseResult, Words};
use crate::format::conflict::{self, Marker};
use crate::format::fingerprint::Fingerprint;
use crate::format::keywords::keywords;
use crate::format::settings::parse_switch;
use crate::format::signature::{Build, BuildTag, Evidence, Kind, Module, Side, Signature, Stall};
use crate::format::text::{self, not_one_of, quoted};
use crate::sys::sort::SortRarely;
use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

const MAX_MODULES: usize = 1024;
const MAX_SIDES: usize = 10_000;
const MAX_FAMILIES: usize = 64;
const MAX_OUTERS: usize = 256;
const MAX_BUILDS: usize = 64;
const MAX_FUNCTIONS: usize = 10_000;
const MAX_DAMAGE_ENTRIES: usize = 1000;
/// Each level of conflicts inside conflicts doubles the work.
const MAX_CONFLICT_NESTING: u32 = 4;

const TOP_KEYS: &[&str] = &["signature", MAGIC, "yielded"];
const SIGNATURE_KEYS: &[&str] = &[
    "kind",
    "evidence",
    "program",
    "found",
    "status",
    "avoidable",
    "hangs",
    "yields",
    "yield-ms",
    "last-met",
    "all-sites",
    "patience-ms",
    "stall-of",
    "cure",
    "track",
    "module",
    "thread",
    "build",
    "function",
    "source",
    "end",
];
const SIDE_KEYS: &[&str] =
    &["holds", "wants", "site", "above", "paths", "outer", "inner", "global", "relation"];
const MAX_KEY_LENGTH: usize = MAGIC.len();

keywords! {
    /// The value of a `status` line. Only the first two are written. `history list` prints the others.
    Status {
        #[default]
        Enabled = "enabled",
        Disabled = "disabled",
        Active = "active",
        Tracking = "tracking",
        Stale = "stale",
        Unavoidable = "unavoidable",
        Predicted = "predicted",
        Confirmed = "confirmed",
    }
}

impl Status {
    fn from_word(word: &str) -> Option<Self> {
        Self::parse(word).or_else(|| Some(if parse_switch(word)? { Self::Enabled } else { Self::Disabled }))
    }

    fn apply(self, signature: &mut Signature) {
        match self {
            // Whether it is stale depends on the files that are there now.
            Self::Enabled | Self::Active | Self::Tracking | Self::Stale => {}
            Self::Disabled => signature.disabled = true,
            Self::Unavoidable => signature.avoidable = false,
            Self::Predicted => signature.evidence = Evidence::Predicted,
            Self::Confirmed => signature.evidence = Evidence::Confirmed,
        }
    }
}

/// A signature between its first line and its `end`.
#[derive(Default)]
struct Block<'a> {
    signature: Signature,
    status: Status,
    modules: Vec<Arc<Module>>,
    functions: Vec<Fingerprint>,
    comments: Vec<&'a [u8]>,
    /// Its first line's number, and that line's offset in the file.
    start: (usize, usize),
}

impl Block<'_> {
    fn field(&mut self, key: &str, words: &mut Words) -> ParseResult {
        let signature = &mut self.signature;
        match key {
            "kind" => signature.kind = words.choice("a kind of hang", Kind::KEYWORDS, Kind::parse)?,
            "evidence" => {
                signature.evidence = words.choice("evidence", Evidence::KEYWORDS, Evidence::parse)?
            }
            "program" => signature.program = words.path()?,
            "found" => signature.found = words.name()?,
            "status" => self.status = words.choice("a status", Status::KEYWORDS, Status::from_word)?,
            "avoidable" => signature.avoidable = words.choice("an answer", &["yes", "no"], parse_switch)?,
            "hangs" => signature.hangs = words.number()?,
            "yields" => signature.yields = words.number()?,
            "yield-ms" => signature.yield_ms = words.number()?,
            "last-met" => signature.last_met = words.word()?.to_ascii_uppercase(),
            "all-sites" => {
                signature.covers_all_sites = words.choice("an answer", &["yes", "no"], parse_switch)?
            }
            "patience-ms" => signature.yield_limit_ms = words.number()?,
            "stall-of" => signature.stall = Some(Stall { of: words.id()?, call: words.word()?.parse().ok() }),
            "cure" => signature.cure = Some(words.cure()?),
            "track" if signature.tracks.len() == MAX_FAMILIES => {
                return Err("more than 64 families of lock".into());
            }
            "track" => _ = signature.tracks.insert(words.word()?.to_ascii_lowercase()),
            "module" if self.modules.len() == MAX_MODULES => return Err("more than 1024 modules".into()),
            "module" if words.number::<usize>()? != self.modules.len() + 1 => {
                return Err("modules out of order".into());
            }
            "module" => self.modules.push(Module::new(words.word()?.to_ascii_lowercase(), words.path()?)),
            "thread" if signature.sides.len() == MAX_SIDES => return Err("more than 10000 threads".into()),
            "thread" => signature.sides.push(Side { thread: words.name()?, paths: 1, ..Side::default() }),
            "build" if signature.other_builds.len() == MAX_BUILDS => return Err("more than 64 builds".into()),
            "build" => {
                let tag = BuildTag { serial: words.number()?, key: words.id()?.0 };
                if tag.serial == 0 || signature.builds().any(|(other, _)| other.key == tag.key) {
                    return Err("a build needs a number above 0 and a key of its own".into());
                }
                let sides = std::mem::take(&mut signature.sides);
                signature
                    .other_builds
                    .push(Build { tag: std::mem::replace(&mut signature.selected, tag), sides });
            }
            "function" if self.functions.len() == MAX_FUNCTIONS => {
                return Err("more than 10000 functions".into());
            }
            "function" => self.functions.push(fingerprint_lines::function(words, &self.modules)?),
            "source" => {
                let function =
                    self.functions.last_mut().ok_or("a source line must follow a function line")?;
                function.source = Some(fingerprint_lines::source(words)?);
            }
            _ => return self.side_field(key, words),
        }
        Ok(())
    }

    /// Checks the signature at its `end`, and selects its first build.
    fn finish(&mut self) -> ParseResult {
        let signature = &mut self.signature;
        signature.select(0);
        if signature.sides.is_empty() {
            return Err("the signature has no thread".into());
        } else if signature.computed_id() != signature.id {
            return Err("the signature does not match its id".into());
        } else if signature.builds().any(|(_, sides)| sides.len() != signature.sides.len()) {
            return Err("the signature's builds differ in their number of threads".into());
        }
        self.functions.drain(..).for_each(|function| signature.fingerprints.add(function));
        Ok(())
    }

    fn side_field(&mut self, key: &str, words: &mut Words) -> ParseResult {
        let side = self.signature.sides.last_mut();
        let side = side.ok_or_else(|| not_one_of(key, "a keyword here", SIGNATURE_KEYS))?;
        match key {
            "holds" => (side.holds, side.held_name) = words.resource()?,
            "wants" => (side.wants, side.wanted_name) = words.resource()?,
            "site" => side.site = words.frames(&self.modules)?.pop(),
            "global" => side.global = words.frames(&self.modules)?.pop(),
            "relation" => {
                let word = words.word()?;
                let problem = || {
                    format!("{} is not dropped or one of at most 6 relations like [held+8]+0", quoted(word))
                };
                side.relations.add_word(word).ok_or_else(problem)?;
            }
            "above" => side.above = words.number()?,
            "paths" => side.paths = words.number()?,
            "inner" => side.inner = words.frames(&self.modules)?,
            "outer" if side.outers.len() == MAX_OUTERS => return Err("more than 256 outer stacks".into()),
            "outer" => match words.frames(&self.modules)? {
                outer if outer.is_empty() || outer.first() != side.site.as_ref() => {
                    return Err("an outer stack does not start at the site".into());
                }
                outer => side.add_outer(&outer),
            },
            _ => return Err(not_one_of(key, "a keyword here", &[SIDE_KEYS, SIGNATURE_KEYS].concat())),
        }
        Ok(())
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
    fn damaged(&mut self, line: usize, offset: usize, problem: String) {
        if self.skipping.is_none() {
            self.skipping = Some(self.block.take().map_or(offset, |block| block.start.1));
            if self.history.damage.len() < MAX_DAMAGE_ENTRIES {
                self.history.damage.push(Damage { line, problem });
            }
        }
    }

    /// Ends whatever is open, because something new starts at `offset`.
    fn boundary(&mut self, offset: usize) {
        if let Some(Block { start: (line, start), .. }) = self.block {
            self.damaged(line, start, "the signature has no end".into());
        }
        if let Some(start) = self.skipping.take() {
            self.keep(&self.content[start..offset]);
        }
    }

    fn keep(&mut self, lines: &[u8]) {
        self.history.items.push(Item::Verbatim(lines.trim_ascii_end().into()));
    }

    /// A comment inside a signature is kept above it.
    fn comment(&mut self, comment: Option<&'a [u8]>) {
        match (comment, &mut self.block) {
            (Some(comment), Some(block)) => block.comments.push(comment),
            (Some(comment), None) if self.skipping.is_none() => self.keep(comment),
            _ => {}
        }
    }

    /// `key` is the line's first word, in lower case.
    #[inline(never)]
    fn line(&mut self, number: usize, offset: usize, key: &str, mut words: Words<'a>) -> ParseResult {
        match (key, &mut self.block) {
            ("signature", _) => {
                self.boundary(offset);
                let signature = Signature { id: words.id()?, avoidable: true, ..Signature::default() };
                self.block = Some(Block { signature, start: (number, offset), ..Block::default() });
            }
            ("yielded", _) => {
                self.boundary(offset);
                let (id, count) = (words.id()?, words.number()?);
                words.clone().end()?;
                if let Some(signature) = self.history.get_mut(id) {
                    signature.yields = signature.yields.saturating_add(count);
                }
            }
            (MAGIC, _) => {
                self.boundary(offset);
                let version = words.word()?;
                if !version.parse().is_ok_and(|version| (1..=VERSION).contains(&version)) {
                    return Err(format!("{} is not a format version; write 1 to {VERSION}", quoted(version)));
                }
            }
            ("end", Some(block)) => {
                block.finish()?;
                block.comments.extend(words.end()?);
                if let Some(mut block) = self.block.take() {
                    block.comments.iter().for_each(|comment| self.keep(comment));
                    block.status.apply(&mut block.signature);
                    self.history.add(block.signature);
                }
                return Ok(());
            }
            (_, Some(block)) => block.field(key, &mut words)?,
            (_, None) if self.skipping.is_some() => return Ok(()),
            (_, None) => return Err(not_one_of(key, "a keyword outside a signature", TOP_KEYS)),
        }
        words.end().map(|comment| self.comment(comment))
    }
}

fn newer_version(mut words: Words) -> Option<NewerVersion> {
    let version = words.next_word()?;
    let major = version
        .split('.')
        .next()
        .filter(|major| !major.is_empty() && major.bytes().all(|b| b.is_ascii_digit()))?;
    let newer =
        major.parse().map_or(true, |major: u32| major > VERSION || major >= 1 && version.contains('.'));
    newer.then(|| NewerVersion(version.chars().take(40).collect()))
}

/// Every process reads its history when it starts, so this does not allocate for each line.
fn in_lower_case<'a>(key: &'a str, buffer: &'a mut [u8; MAX_KEY_LENGTH]) -> &'a str {
    let Some(copy) = buffer.get_mut(..key.len()) else { return key };
    copy.copy_from_slice(key.as_bytes());
    copy.make_ascii_lowercase();
    str::from_utf8(copy).unwrap_or(key)
}

/// The length of the first line of `text`, with the line feed or carriage return that ends it.
fn line_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let has_low_byte =
        |bytes: u64| bytes.wrapping_sub(ONES * u64::from(b'\r' + 1)) & !bytes & (ONES << 7) != 0;
    let plain =
        8 * text.as_chunks().0.iter().take_while(|&&bytes| !has_low_byte(u64::from_le_bytes(bytes))).count();
    text[plain..]
        .iter()
        .position(|&byte| byte == b'\n' || byte == b'\r')
        .map_or(text.len(), |end| plain + end + 1)
}

/// Says which signatures are not to be built.
pub struct Exception<'a> {
    /// A signature with a module of this identity is always built.
    pub own_module: &'a [u8],
    /// It is asked about the others, if they have an outline.
    pub applies_to: &'a dyn Fn(&Outline) -> bool,
    /// It is told of those that it applies to, and where they are in the file.
    pub passed_over: &'a mut dyn FnMut(&Outline, Range<usize>),
}

/// Reads a file line by line. It notes the first conflict marker, and otherwise skips them.
fn read_lines(content: &[u8], mut exception: Option<Exception>) -> Result<History, NewerVersion> {
    let mut reader = Reader { content, history: History::default(), block: None, skipping: None };
    let (mut next_offset, mut number, mut outline) = (0, 1, Outline::default());
    let whole_text = LazyCell::new(|| str::from_utf8(content).unwrap_or_default());
    while let Some(rest) = content.get(next_offset..).filter(|rest| !rest.is_empty()) {
        let (offset, mut buffer) = (next_offset, [0; MAX_KEY_LENGTH]);
        if rest[0] == b'\n' {
            (next_offset, number) = (offset + 1, number + 1);
            continue;
        }
        if let Some(exception) = exception.as_mut().filter(|_| rest.starts_with(b"signature "))
            && let Some((length, lines)) = outline.read(rest, exception.own_module)
            && (exception.applies_to)(&outline)
        {
            reader.boundary(offset);
            (next_offset, number) = (offset + length, number + lines);
            (exception.passed_over)(&outline, offset..next_offset);
            continue;
        }
        let line = &rest[..line_length(rest)];
        next_offset += line.len();
        // The first line may be the only one that comes here, and then the whole text need not be checked.
        let checked = if offset == 0 { None } else { whole_text.get(offset..next_offset) };
        let outcome = match checked.map_or_else(|| Words::new(line), |text| Ok(text.into())) {
            _ if Marker::of(line).is_some() => {
                reader.history.conflict.get_or_insert(number);
                Ok(())
            }
            Ok(mut words) => match words.next_word().map(|key| in_lower_case(key, &mut buffer)) {
                Some(MAGIC) if let Some(newer) = newer_version(words.clone()) => return Err(newer),
                Some(key) => reader.line(number, offset, key, words),
                None => words.end().map(|comment| reader.comment(comment)),
            },
            Err(problem) => Err(problem),
        };
        if let Err(problem) = outcome {
            reader.damaged(number, offset, problem);
        }
        number += usize::from(line.ends_with(b"\n"));
    }
    reader.boundary(content.len());
    Ok(reader.history)
}

/// Reads both versions of a file with conflicts, and merges them.
fn read_versions(content: &[u8], depth: u32) -> Result<History, NewerVersion> {
    let as_written = read_lines(content, None)?;
    let conflict = as_written.conflict;
    let versions =
        conflict.filter(|_| depth < MAX_CONFLICT_NESTING).and_then(|_| conflict::versions(content));
    let Some([ours, theirs]) = versions else { return Ok(as_written) };
    let (mut history, mut theirs) = (read_versions(&ours, depth + 1)?, read_versions(&theirs, depth + 1)?);
    history.damage.append(&mut theirs.damage);
    history.damage.sort_rarely(|damage| damage.line);
    history.damage.dedup();
    history.merge(theirs);
    history.conflict = conflict;
    Ok(history)
}

impl History {
    pub fn parse(content: &[u8]) -> Result<Self, NewerVersion> {
        read_versions(&text::normalized(content), 0)
    }

    /// Reads a history without some of its signatures, so it must not be written back. `None` if the file has a
    /// conflict, a byte-order mark or a newer version. Then what `exception` was told does not count.
    pub fn parse_except(content: &[u8], exception: Exception) -> Option<Self> {
        content.first().filter(|byte| byte.is_ascii())?;
        read_lines(content, Some(exception)).ok().filter(|history| history.conflict.is_none())
    }
}
