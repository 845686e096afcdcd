//! The parsed form of an effects file. docs/effects.md specifies the text.
//!
//! Symbols, classes and functions refer to each other by index into [`Effects`], and the parser makes only valid ones.

use crate::format::problem::Position;
use crate::sys::lock::Mode;
use std::ops::Range;
use std::path::PathBuf;

pub const MAGIC: &str = "dimmunix-effects";
pub const VERSION: u32 = 1;

pub type SymbolId = usize;
pub type ClassId = usize;
pub type FunctionId = usize;

/// The module that a part of the file is about.
#[derive(Debug)]
pub struct Binary {
    pub path: PathBuf,
    pub identity: Option<String>,
    pub at: Position,
}

#[derive(Debug, Default)]
pub struct Symbol {
    pub name: String,
    /// Where it is first named.
    pub at: Position,
    pub binary: Option<usize>,
    /// Its offsets in `binary`, if the file gives them.
    pub declared: Vec<Range<u64>>,
    pub is_variable: bool,
    /// Whether the file declares it `inline`, so that the binary need not have the symbol.
    pub is_inline: bool,
    /// The largest offset that is used with it, and where.
    pub max_offset: (i64, Position),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Base {
    #[default]
    Unknown,
    Global(SymbolId),
    /// A parameter, or the name of a `let`. Variables are numbered through the whole file.
    Variable(usize),
    /// The lock whose future lockset this is part of. No file has it.
    Taken,
}

/// A lock, or an object that has locks. With neither base nor class it is any lock at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lock {
    pub base: Base,
    pub offset: i64,
    pub class: Option<ClassId>,
}

impl Lock {
    /// Drops what has no meaning for the base, so that equal locks compare equal.
    pub fn new(base: Base, offset: i64, class: Option<ClassId>) -> Self {
        match base {
            Base::Unknown => Self { base, offset: 0, class },
            Base::Global(_) => Self { base, offset, class: None },
            _ => Self { base, offset, class },
        }
    }

    pub fn without_base(self) -> Self {
        Self::new(Base::Unknown, 0, self.class)
    }
}

#[derive(Debug, Default)]
pub struct Class {
    pub name: String,
    /// Where its locks lie in their objects.
    pub offset: Option<i64>,
    /// The globals that belong to it. Without an offset, every lock in that global does.
    pub members: Vec<(SymbolId, Option<i64>)>,
    /// It has no lock but its members.
    pub is_closed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Does nothing. The node only joins or forks paths.
    Pass,
    Lock {
        lock: Lock,
        mode: Mode,
        can_block: bool,
    },
    Unlock(Lock),
    Wait(Lock),
    Call(FunctionId, Vec<Lock>),
    /// The variable stands for another object from here on.
    Let(usize),
}

#[derive(Debug)]
pub struct Node {
    pub action: Action,
    pub next: Vec<usize>,
    /// The offsets of the return addresses of the calls that perform this action.
    pub sites: Vec<u64>,
    pub at: Position,
}

/// A `function` or `site` block. Its effect is a graph from `ENTRY` to `EXIT`.
#[derive(Debug, Default)]
pub struct Function {
    pub symbol: SymbolId,
    pub binary: Option<usize>,
    pub parameters: Range<usize>,
    pub locals: Range<usize>,
    pub nodes: Vec<Node>,
    /// For a `site` block, its call path. The block starts with the acquisition there.
    pub path: Vec<(SymbolId, i64)>,
}

pub const ENTRY: usize = 0;
pub const EXIT: usize = 1;

#[derive(Debug, Default)]
pub struct Effects {
    pub binaries: Vec<Binary>,
    pub symbols: Vec<Symbol>,
    pub classes: Vec<Class>,
    pub functions: Vec<Function>,
    /// The names of top-level `let` lines.
    pub aliases: Vec<(String, Lock)>,
    pub variables: Vec<String>,
}

impl Effects {
    /// Whether a global lock is listed in a class.
    pub fn is_member(&self, lock: Lock, class: ClassId) -> bool {
        let matches = |&(symbol, offset): &(SymbolId, Option<i64>)| {
            lock.base == Base::Global(symbol) && offset.is_none_or(|offset| offset == lock.offset)
        };
        self.classes[class].members.iter().any(matches)
    }
}
