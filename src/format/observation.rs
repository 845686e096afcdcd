//! The lines in which the library tells `dimmunix effects learn` how locks were nested. They are private to one
//! release.
//!
//! Each line ends with a tab and a full stop, so a line that a crash cut short is ignored.

use super::relation::Relation;
use super::signature::{Frame, Module};
use super::text::{path_from_word, path_to_word};
use crate::sys::lock::Mode;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// A call path that takes more locks than this is sure to get one class for them all. So it does not matter which of
/// them was held when another lock was needed.
pub const MAX_LOCKS_APART: usize = 8;

/// Stands for a *nesting*: the call path of an acquisition, together with the call path of a later one. It is the
/// same in every run of one build.
pub type NestingId = u32;

#[derive(Clone, Debug, PartialEq)]
pub enum LockName {
    Global(Frame),
    /// A heap or stack lock, by the hash of the call path that first took it.
    FirstTakenAt(u32),
}

/// A lock that was taken or asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct ObservedLock {
    /// It ends at the call that has lasted from the first acquisition to the second, or to the release.
    pub path: Vec<Frame>,
    pub lock: LockName,
    pub mode: Mode,
    pub is_wait: bool,
}

/// `need` was asked for before `held` was released.
#[derive(Debug, PartialEq)]
pub struct Hold {
    pub held: ObservedLock,
    pub need: Option<ObservedLock>,
    pub nesting: Option<NestingId>,
    /// One call in a loop has taken both, so the path is the whole stack.
    pub is_loop: bool,
}

/// One pair of locks at a nesting, and what the function that held the first had in its registers and its frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LockPair {
    pub nesting: NestingId,
    pub process: u32,
    /// The addresses of the held and of the needed lock.
    pub locks: [u64; 2],
    /// How far each lies beyond the nearest of the function's values.
    pub offsets: [u64; 2],
    /// Another value lies as far before the held lock as the nearest does before the needed one.
    pub has_equal_offsets: bool,
    /// One member of each object points to the next, from the held lock's to the needed one's and back.
    pub is_ring: bool,
}

/// The relations that have given the needed lock of a nesting every time. There may be none.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    pub nesting: NestingId,
    pub process: u32,
    pub relations: Vec<Relation>,
}

#[derive(Debug, PartialEq)]
pub enum Observation {
    Hold(Hold),
    Pair(LockPair),
    Verdict(Verdict),
}

/// The file in which the command passes on the verdicts of earlier runs.
pub fn earlier_verdicts(observations: &Path) -> PathBuf {
    observations.with_file_name("verdicts")
}

fn encode_frames(frames: &[Frame]) -> String {
    let frame = |frame: &Frame| {
        format!("{} {} {}", frame.module.identity, path_to_word(&frame.module.path), frame.offset)
    };
    frames.iter().map(frame).collect::<Vec<_>>().join(" ")
}

fn decode_frames(text: &str) -> Option<Vec<Frame>> {
    let words: Vec<_> = text.split_whitespace().collect();
    let frame = |words: &[&str]| {
        let module = Module::new(words[0].into(), path_from_word(words.get(1)?));
        Some(Frame { module, offset: words.get(2)?.parse().ok()?, function: None })
    };
    words.chunks(3).map(frame).collect()
}

fn fields<'a>(line: &'a str, kind: &str) -> Option<std::str::Split<'a, char>> {
    Some(line.strip_prefix(kind)?.strip_prefix('\t')?.strip_suffix("\t.")?.split('\t'))
}

fn next<'a, T: FromStr>(fields: &mut impl Iterator<Item = &'a str>) -> Option<T> {
    fields.next()?.parse().ok()
}

impl ObservedLock {
    fn encode(&self) -> String {
        let lock = match &self.lock {
            LockName::Global(place) => encode_frames(std::slice::from_ref(place)),
            LockName::FirstTakenAt(hash) => hash.to_string(),
        };
        format!("\t{}\t{lock}\t{}\t{}", encode_frames(&self.path), self.mode as u32, self.is_wait)
    }

    fn decode<'a>(fields: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let (path, lock) = (decode_frames(fields.next()?)?, fields.next()?);
        let global = || decode_frames(lock)?.pop().map(LockName::Global);
        let lock = lock.parse().ok().map(LockName::FirstTakenAt).or_else(global)?;
        Some(Self { path, lock, mode: Mode::from_bits(next(fields)?), is_wait: next(fields)? })
    }
}

impl Hold {
    pub fn encode(&self) -> String {
        let need = self.need.as_ref().map(ObservedLock::encode).unwrap_or_default();
        format!("hold\t{}\t{}{}{need}\t.\n", self.nesting.unwrap_or(0), self.is_loop, self.held.encode())
    }

    fn decode(line: &str) -> Option<Self> {
        let fields = &mut fields(line, "hold")?;
        Some(Self {
            nesting: Some(next(fields)?).filter(|&id| id != 0),
            is_loop: next(fields)?,
            held: ObservedLock::decode(fields)?,
            need: ObservedLock::decode(fields),
        })
    }
}

impl LockPair {
    pub fn encode(&self) -> String {
        let Self { nesting, process, locks: [a, b], offsets: [c, d], has_equal_offsets, is_ring } = self;
        format!("pair\t{nesting}\t{process}\t{a}\t{b}\t{c}\t{d}\t{has_equal_offsets}\t{is_ring}\t.\n")
    }

    fn decode(line: &str) -> Option<Self> {
        let fields = &mut fields(line, "pair")?;
        Some(Self {
            nesting: next(fields)?,
            process: next(fields)?,
            locks: [next(fields)?, next(fields)?],
            offsets: [next(fields)?, next(fields)?],
            has_equal_offsets: next(fields)?,
            is_ring: next(fields)?,
        })
    }
}

impl Verdict {
    pub fn encode(&self) -> String {
        let relations: String = self.relations.iter().map(|relation| format!("\t{relation}")).collect();
        format!("verdict\t{}\t{}{relations}\t.\n", self.nesting, self.process)
    }

    pub fn decode(line: &str) -> Option<Self> {
        let mut fields = fields(line, "verdict")?;
        let (nesting, process, mut relations) = (next(&mut fields)?, next(&mut fields)?, Vec::new());
        for word in fields {
            relations.push(Relation::parse(word)?);
        }
        Some(Self { nesting, process, relations })
    }
}

impl Observation {
    pub fn decode(line: &str) -> Option<Self> {
        let hold = Hold::decode(line).map(Self::Hold);
        hold.or_else(|| LockPair::decode(line).map(Self::Pair))
            .or_else(|| Verdict::decode(line).map(Self::Verdict))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_back_unless_it_is_cut_short() {
        let frame = Frame { module: Module::new("code:1".into(), "/a b".into()), offset: 7, function: None };
        let lock = |lock| ObservedLock { path: vec![frame.clone()], lock, mode: Mode::Read, is_wait: true };
        let (held, need) = (lock(LockName::Global(frame.clone())), Some(lock(LockName::FirstTakenAt(9))));
        let hold = Hold { held, need, nesting: Some(3), is_loop: false };
        let (nesting, process, locks, offsets) = (3, 4, [5, 6], [0, u64::MAX]);
        let pair = LockPair { nesting, process, locks, offsets, has_equal_offsets: false, is_ring: true };
        let verdict = Verdict { nesting, process, relations: Vec::from_iter(Relation::parse("[held+8]+0")) };
        for (line, observation) in [
            (hold.encode(), Observation::Hold(hold)),
            (pair.encode(), Observation::Pair(pair)),
            (verdict.encode(), Observation::Verdict(verdict)),
        ] {
            let line = line.trim_end();
            assert_eq!(Observation::decode(line), Some(observation));
            assert!((0..line.len()).all(|end| Observation::decode(&line[..end]).is_none()));
        }
    }
}
