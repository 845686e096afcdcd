//! Fingerprints: what a history keeps about the functions of a signature, to find them again in another build.
//! docs/history.md specifies their lines, and `rebuild` computes and compares them.

use super::frame::{Frame, Module};
use crate::sys::sort::SortRarely;
use std::sync::Arc;

/// The most references, and the most source calls, that one fingerprint keeps.
pub const MAX_ENTRIES: usize = 256;

/// The call that one frame returns from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Call {
    /// The distance of the return address from the function's start.
    pub end: u32,
    /// A hash of the name of the function that is called, or 0 if that is not known.
    pub callee: u32,
    /// Its position, by address, among the function's `count` calls of that callee.
    pub index: u32,
    pub count: u32,
}

/// An operand that names a global variable or a function.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reference {
    /// Its distance from the function's start.
    pub position: u32,
    /// An offset in the module.
    pub target: u64,
}

/// Where a call stands in the source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SourceCall {
    pub end: u32,
    pub callee: u32,
    /// Its distance from the function's first line.
    pub line: u32,
    /// A hash of the line's text, or 0 if the source file could not be read.
    pub text: u32,
}

/// What debug information says about a function.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    /// Without its directory.
    pub file: String,
    /// In the order of the source.
    pub calls: Vec<SourceCall>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fingerprint {
    pub module: Arc<Module>,
    pub start: u64,
    pub size: u32,
    /// A hash of the code without the operands that depend on where things lie.
    pub shape: u64,
    /// A hash of the strings that it uses and the sizes of the functions that it calls.
    pub context: u32,
    /// How many functions of the module have this shape, itself included.
    pub same_shape: u32,
    /// How many of those also have this context.
    pub same_context: u32,
    /// Its symbol. Empty in a stripped module.
    pub name: String,
    pub calls: Vec<Call>,
    pub references: Vec<Reference>,
    pub source: Option<Source>,
}

impl Fingerprint {
    /// Whether the frame returns into this function.
    pub fn contains(&self, frame: &Frame) -> bool {
        self.module.key == frame.module.key
            && (1..=u64::from(self.size)).contains(&frame.offset.wrapping_sub(self.start))
    }

    pub fn call_of(&self, frame: &Frame) -> Option<&Call> {
        self.calls.iter().find(|call| u64::from(call.end) == frame.offset.wrapping_sub(self.start))
    }

    fn absorb(&mut self, other: &Self) {
        if self.name.is_empty() {
            self.name.clone_from(&other.name);
        }
        extend_sorted(&mut self.calls, &other.calls, |call| call.end);
        extend_sorted(&mut self.references, &other.references, |reference| reference.position);
        let known = |source: &Option<Source>| source.as_ref().map(|source| source.calls.len());
        if known(&other.source) > known(&self.source) {
            self.source.clone_from(&other.source);
        }
    }
}

fn extend_sorted<T: Copy>(ours: &mut Vec<T>, theirs: &[T], key: impl Fn(&T) -> u32) {
    ours.extend(theirs);
    ours.sort_rarely(&key);
    ours.dedup_by_key(|entry| key(entry));
    ours.truncate(MAX_ENTRIES);
}

/// The fingerprints of all builds of one signature, ordered by module and start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fingerprints(Vec<Fingerprint>);

impl Fingerprints {
    pub fn iter(&self) -> impl Iterator<Item = &Fingerprint> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// That of the function into which the frame returns.
    pub fn of(&self, frame: &Frame) -> Option<&Fingerprint> {
        self.iter().find(|fingerprint| fingerprint.contains(frame))
    }

    /// Adds one, or merges it into that of the same function.
    pub fn add(&mut self, new: Fingerprint) {
        let place = |fingerprint: &Fingerprint| (fingerprint.module.key, fingerprint.start);
        match self.0.binary_search_by_key(&place(&new), place) {
            Ok(index) => self.0[index].absorb(&new),
            Err(index) => self.0.insert(index, new),
        }
    }
}
