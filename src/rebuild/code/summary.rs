//! What identifies a function apart from its address: its shape, and what it refers to.
//!
//! Histories store the hashes, so the way in which they are computed cannot change within a format version.

use super::image::{Function, Image, Import, Region};
use super::operand::{Operand, Visitor};
use super::{aarch64, x86_64};
use crate::format::fingerprint::Reference;
use crate::sys::hash::Fnv;
use std::collections::BTreeMap;

/// How much of a string enters a function's context.
const MAX_STRING: usize = 64;
const MAX_PATH: usize = 512;
const SOURCE_ENDINGS: [&str; 9] = [".c", ".cc", ".cpp", ".cxx", ".C", ".h", ".hh", ".hpp", ".hxx"];

#[derive(Clone, Copy)]
pub struct CallSite<'a> {
    /// The distance of its return address from the function's start.
    pub end: u32,
    /// The offset of the function that it calls, if the module defines that.
    pub target: Option<u64>,
    /// That function's name, if the call goes through the loader's tables.
    import: Option<&'a [u8]>,
}

pub struct Summary<'a> {
    pub function: Function,
    /// See [`crate::format::fingerprint::Fingerprint::shape`]. It includes the names of the imports that are used.
    pub shape: u64,
    /// Its operands that point into the module, by position.
    pub references: Vec<Reference>,
    pub calls: Vec<CallSite<'a>>,
}

struct Summarizer<'a> {
    image: &'a Image,
    hash: Fnv,
    constants: Fnv,
    /// It passes `__FILE__`, and so `__LINE__`, which any line that is added above it changes.
    names_its_file: bool,
    summary: Summary<'a>,
}

impl<'a> Summarizer<'a> {
    /// The import that `target` is the slot or the stub of.
    fn import(&self, target: u64) -> Option<Import<'a>> {
        let stub_slot = if self.image.is_aarch64 { aarch64::stub_slot } else { x86_64::stub_slot };
        let through_stub = || self.image.import_at(stub_slot(self.image.bytes_from(target)?, target)?);
        self.image.import_at(target).or_else(through_stub)
    }

    /// Returns the offset that the operand stands for, and its import.
    fn refer(&mut self, position: u32, target: u64) -> (Option<u64>, Option<&'a [u8]>) {
        let import = self.import(target);
        self.fixed(import.map_or(b"", |import| import.name));
        let target = import.map_or(Some(target), |import| import.definition);
        self.summary.references.extend(target.map(|target| Reference { position, target }));
        (target, import.map(|import| import.name))
    }
}

impl Visitor for Summarizer<'_> {
    fn fixed(&mut self, bytes: &[u8]) {
        self.hash = self.hash.bytes(bytes);
    }

    fn operand(&mut self, operand: Operand) {
        match operand {
            Operand::Address { position, target } => {
                self.refer(position, target);
                let text = string_at(self.image, target, MAX_PATH);
                self.names_its_file |= SOURCE_ENDINGS.iter().any(|ending| text.ends_with(ending.as_bytes()))
                    && self.image.region(target) == Some(Region::Constants);
            }
            Operand::Constant(value) => self.constants = self.constants.bytes(&value.to_le_bytes()),
            Operand::Call { end, target } => {
                // No other operand can have this position on either processor.
                let (target, import) = target.map(|target| self.refer(end - 4, target)).unwrap_or_default();
                self.summary.calls.push(CallSite { end, target, import });
            }
        }
    }
}

/// The printable bytes at `offset`, up to `limit` of them.
fn string_at(image: &Image, offset: u64, limit: usize) -> &[u8] {
    let bytes = image.bytes_from(offset).unwrap_or_default();
    &bytes[..bytes.iter().take(limit).take_while(|byte| !byte.is_ascii_control()).count()]
}

/// A symbol without what the compiler appends to the name of a part or a variant, such as `.isra.0`.
pub fn base_name(symbol: &[u8]) -> &[u8] {
    symbol.split(|&byte| byte == b'.').next().unwrap_or(symbol)
}

/// A hash of 32 bits that is never 0.
pub fn short_hash(hash: Fnv) -> u32 {
    ((hash.finish() ^ hash.finish() >> 32) as u32).max(1)
}

impl<'a> Summary<'a> {
    pub fn of(image: &'a Image, function: Function) -> Option<Self> {
        let code = image.bytes_from(function.start)?.get(..function.size as usize)?;
        let summary = Self { function, shape: 0, references: Vec::new(), calls: Vec::new() };
        let mut summarizer =
            Summarizer { image, hash: Fnv::new(), constants: Fnv::new(), names_its_file: false, summary };
        if image.is_aarch64 {
            aarch64::visit(code, function.start, &mut summarizer);
        } else {
            x86_64::visit(code, function.start, image.is_absolute, &mut summarizer);
        }
        if !summarizer.names_its_file {
            summarizer.fixed(&summarizer.constants.finish().to_le_bytes());
        }
        Some(Self { shape: summarizer.hash.finish(), ..summarizer.summary })
    }

    /// See [`crate::format::fingerprint::Fingerprint::context`].
    pub fn context(&self, image: &Image) -> u32 {
        let add = |hash: Fnv, &Reference { target, .. }: &Reference| match image.region(target) {
            Some(Region::Code) => {
                hash.bytes(&image.function_at(target).map_or(0, |callee| callee.size).to_le_bytes())
            }
            Some(Region::Constants) => {
                // A table of offsets may start with one or two printable bytes.
                Some(string_at(image, target, MAX_STRING))
                    .filter(|text| text.len() > 2)
                    .map_or(hash, |text| hash.bytes(text))
            }
            _ => hash,
        };
        short_hash(self.references.iter().fold(Fnv::new(), add))
    }

    pub fn target_at(&self, position: u32) -> Option<u64> {
        self.references
            .iter()
            .find(|reference| reference.position == position)
            .map(|reference| reference.target)
    }
}

/// The symbols of some functions and of their callees, read in one pass over the symbol table.
pub struct Names<'a>(BTreeMap<u64, &'a [u8]>);

impl<'a> Names<'a> {
    pub fn of<'b>(image: &'a Image, summaries: impl IntoIterator<Item = &'b Summary<'b>>) -> Self {
        let places = |summary: &'b Summary<'b>| {
            summary.calls.iter().filter_map(|call| call.target).chain([summary.function.start])
        };
        let mut starts = Vec::from_iter(summaries.into_iter().flat_map(places));
        starts.sort_unstable();
        let mut names = BTreeMap::new();
        for (extent, name) in image.symbols(&|extent| starts.binary_search(&extent.start).is_ok()) {
            // Of several names for one function, every build must choose the same.
            names
                .entry(extent.start)
                .and_modify(|known: &mut &[u8]| *known = name.min(known))
                .or_insert(name);
        }
        Self(names)
    }

    /// Empty if it has none.
    pub fn get(&self, start: u64) -> &'a [u8] {
        self.0.get(&start).copied().unwrap_or_default()
    }

    /// See [`crate::format::fingerprint::Call::callee`].
    pub fn callee(&self, call: &CallSite) -> u32 {
        match call.import.or(call.target.map(|target| self.get(target))) {
            None | Some([]) => 0,
            Some(name) => short_hash(Fnv::new().bytes(base_name(name))),
        }
    }
}

impl CallSite<'_> {
    pub fn has_callee_of(&self, other: &Self) -> bool {
        (self.target, self.import) == (other.target, other.import)
    }
}
