//! What has been learned: the call paths that take a lock, each with the locks that were needed under it.

use crate::format::observation::NestingId;
use crate::format::relation::Relations;
use crate::sys::lock::Mode;
use std::collections::{BTreeMap, BTreeSet};

/// A module's identity, and an offset.
pub type ModuleOffset = (String, u64);
pub type CallPath = Vec<ModuleOffset>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    /// A class that the file has already.
    Class(String),
    /// A class that it has not, such as the heap locks that one call path was the first to take.
    NewClass(u64),
    Global(ModuleOffset),
    /// Every lock of the global that starts here.
    Array(ModuleOffset),
    Any,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Acquisition {
    pub path: CallPath,
    pub lock: Name,
    pub mode: Mode,
    pub is_wait: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Want {
    pub lock: Name,
    pub mode: Mode,
    /// Without one, nothing can ever show which lock of a class it is.
    pub nesting: Option<NestingId>,
    /// It is a global whose address is in the code, so no other lock can take its place.
    pub is_constant: bool,
}

/// What is known about the lock that one inner call path takes under one outer path.
#[derive(Clone, Default)]
pub struct Nesting {
    /// How far it lies from the held lock, if that has always been the same.
    pub distance: Option<i64>,
    pub relations: Relations,
}

#[derive(Default)]
pub struct Model {
    pub sites: BTreeMap<Acquisition, BTreeSet<Want>>,
    pub nestings: BTreeMap<NestingId, Nesting>,
    /// The globals and arrays that belong to each class.
    pub members: BTreeMap<Name, BTreeSet<Name>>,
}
