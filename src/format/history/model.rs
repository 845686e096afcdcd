//! A history in memory: its signatures, comments and damaged lines, in the order of the file.
//!
//! Each id appears once. Adding a signature with a known id merges the two.

use crate::format::signature::{Id, Signature};
use crate::format::text::{printable_path, shell_word};
use crate::sys::sort::inserted;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

pub const MAGIC: &str = "dimmunix-history";
/// The newest. A file states the oldest version that can hold its signatures, so that older releases can share it.
pub const VERSION: u32 = 3;

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Signature(Box<Signature>),
    /// Lines that are written back as they were: comments, and whatever could not be read.
    Verbatim(Vec<u8>),
}

impl Item {
    fn verbatim(&self) -> Option<&[u8]> {
        match self {
            Self::Signature(_) => None,
            Self::Verbatim(lines) => Some(lines.trim_ascii()),
        }
    }
}

/// Lines that could not be read.
#[derive(Clone, Debug, PartialEq)]
pub struct Damage {
    pub line: usize,
    /// Safe to print.
    pub problem: String,
}

#[derive(Debug, PartialEq)]
pub struct NewerVersion(pub String);

#[derive(Clone, Debug, Default)]
pub struct History {
    pub(super) items: Vec<Item>,
    /// The index in `items` of each signature.
    positions: BTreeMap<Id, usize>,
    pub damage: Vec<Damage>,
    /// The first line of a git conflict. The items are those of both its sides.
    pub conflict: Option<usize>,
}

impl History {
    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.items.iter().filter_map(|item| match item {
            Item::Signature(signature) => Some(&**signature),
            Item::Verbatim(_) => None,
        })
    }

    pub fn signatures_mut(&mut self) -> impl Iterator<Item = &mut Signature> {
        self.items.iter_mut().filter_map(|item| match item {
            Item::Signature(signature) => Some(&mut **signature),
            Item::Verbatim(_) => None,
        })
    }

    pub fn into_signatures(self) -> impl Iterator<Item = Box<Signature>> {
        self.items.into_iter().filter_map(|item| match item {
            Item::Signature(signature) => Some(signature),
            Item::Verbatim(_) => None,
        })
    }

    pub fn contains(&self, id: Id) -> bool {
        self.positions.contains_key(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Signature> {
        match &mut self.items[*self.positions.get(&id)?] {
            Item::Signature(signature) => Some(signature),
            Item::Verbatim(_) => None,
        }
    }

    /// Adds a signature, or merges it into the one with its id. True if it was new.
    pub fn add(&mut self, signature: Signature) -> bool {
        if let Some(known) = self.get_mut(signature.id) {
            known.absorb(&signature);
            return false;
        }
        self.positions.insert(signature.id, self.items.len());
        self.items.push(Item::Signature(signature.into()));
        true
    }

    /// Takes in all items of `other` that this history lacks. A comment stays above its signature. Returns the ids
    /// of the new signatures.
    pub fn merge(&mut self, other: Self) -> Vec<Id> {
        let present: BTreeSet<Vec<u8>> =
            inserted(self.items.iter().filter_map(Item::verbatim).map(Vec::from));
        let (mut added, mut pending, mut above) = (Vec::new(), Vec::new(), BTreeMap::new());
        for item in other.items {
            match item {
                Item::Signature(signature) => {
                    let id = signature.id;
                    added.extend(self.add(*signature).then_some(id));
                    above.insert(id, std::mem::take(&mut pending));
                }
                _ if item.verbatim().is_some_and(|lines| present.contains(lines)) => {}
                _ => pending.push(item),
            }
        }
        for item in std::mem::take(&mut self.items) {
            if let Item::Signature(signature) = &item {
                self.items.extend(above.remove(&signature.id).into_iter().flatten());
                self.positions.insert(signature.id, self.items.len());
            }
            self.items.push(item);
        }
        self.items.extend(pending);
        added
    }

    /// Drops the lines that could not be read, and returns where they were.
    pub fn take_damage(&mut self) -> Vec<Damage> {
        for item in &mut self.items {
            if item.verbatim().is_some_and(|lines| !lines.starts_with(b"#")) {
                *item = Item::Verbatim(Vec::new());
            }
        }
        std::mem::take(&mut self.damage)
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(position) = self.positions.remove(&id) {
            self.items[position] = Item::Verbatim(Vec::new());
        }
    }

    /// A sentence about a conflict and one about damage, where the file at `path` has them.
    pub fn warnings(&self, path: &Path) -> impl Iterator<Item = String> {
        let (name, word) = (printable_path(path), shell_word(path));
        let conflict = self.conflict.map(|line| {
            format!(
                "the history {name} has a git merge conflict at line {line}; both sides are read, and this resolves \
                 it: dimmunix history merge --history {word} {word}"
            )
        });
        let damage = describe(&self.damage).map(|places| {
            format!("the history {name} is damaged at {places}; that content is kept, and the other signatures apply")
        });
        conflict.into_iter().chain(damage)
    }
}

/// The first place of damage, and how many more there are.
pub fn describe(damage: &[Damage]) -> Option<String> {
    match damage {
        [] => None,
        [only] => Some(only.to_string()),
        [first, _] => Some(format!("{first} and in 1 more place")),
        [first, others @ ..] => Some(format!("{first} and in {} more places", others.len())),
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "line {} ({})", self.line, self.problem)
    }
}
