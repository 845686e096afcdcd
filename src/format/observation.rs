//! The lines in which the library tells `dimmunix effects learn` how locks were nested. They are private to one
//! release.
//!
//! Each line ends with a tab and a full stop, so a line that a crash cut short is ignored.

use super::signature::{Frame, Module};
use super::text::{path_from_word, path_to_word};
use crate::sys::lock::Mode;

/// A lock that was taken or asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct ObservedLock {
    /// Its place in a module. For a heap or stack lock, the call path that was first seen to take it.
    pub lock: Vec<Frame>,
    pub is_global: bool,
    pub mode: Mode,
    pub is_wait: bool,
}

/// `acquisition` happened on `path`, and `need` before it was released.
#[derive(Debug, PartialEq)]
pub struct Observation {
    pub path: Vec<Frame>,
    pub acquisition: ObservedLock,
    pub need: Option<ObservedLock>,
}

fn encode_frames(frames: &[Frame]) -> String {
    let frame = |frame: &Frame| {
        format!("{} {} {}", frame.module.identity, path_to_word(&frame.module.path), frame.offset)
    };
    frames.iter().map(frame).collect::<Vec<_>>().join(" ")
}

fn decode_frames(text: &str) -> Option<Vec<Frame>> {
    let words: Vec<_> = text.split(' ').collect();
    let frame = |words: &[&str]| {
        let module = Module::new(words[0].into(), path_from_word(words.get(1)?));
        Some(Frame { module, offset: words.get(2)?.parse().ok()?, function: None })
    };
    words.chunks(3).map(frame).collect()
}

impl Observation {
    pub fn encode(&self) -> String {
        let acquisition = |acquisition: &ObservedLock| {
            let flags = acquisition.mode as u8
                | u8::from(acquisition.is_global) << 2
                | u8::from(acquisition.is_wait) << 3;
            format!("\t{flags}\t{}", encode_frames(&acquisition.lock))
        };
        format!(
            "{}{}{}\t.\n",
            encode_frames(&self.path),
            acquisition(&self.acquisition),
            self.need.as_ref().map(acquisition).unwrap_or_default()
        )
    }

    pub fn decode(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.strip_suffix("\t.")?.split('\t').collect();
        let mut acquisitions = fields[1..].chunks(2).map(|pair| {
            let flags: u64 = pair[0].parse().ok()?;
            let lock = decode_frames(pair.get(1)?)?;
            Some(ObservedLock {
                lock,
                is_global: flags & 4 != 0,
                mode: Mode::from_bits(flags),
                is_wait: flags & 8 != 0,
            })
        });
        Some(Self {
            path: decode_frames(fields[0])?,
            acquisition: acquisitions.next()??,
            need: acquisitions.next().flatten(),
        })
    }
}
