//! The parsed form of an effects file. docs/effects.md specifies the text.
//!
//! Symbols, classes and functions refer to each other by index into [`Effects`], and the parser makes only valid ones.

use crate::format::problem::Position;
use crate::format::relation::{MAX_LOADS, Relation};
use crate::sys::lock::Mode;
use std::ops::Range;
use std::path::PathBuf;

pub const MAGIC: &str = "dimmunix-effects";
/// Version 2 has added locks behind pointers, and `with`. It reads the same as version 1 otherwise.
pub const VERSION: u32 = 2;

pub type SymbolId = usize;
pub type ClassId = usize;
pub type FunctionId = usize;
pub type LocatedId = usize;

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
    /// A variable as it is when that lock is taken, in a frame where the library can read it. No file has it either.
    Located(LocatedId),
}

/// The pointers that lead from a base to a lock's object, each as its distance from the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Loads {
    count: u8,
    distances: [i32; MAX_LOADS],
}

impl std::ops::Deref for Loads {
    type Target = [i32];
    fn deref(&self) -> &[i32] {
        &self.distances[..self.count.into()]
    }
}

/// A lock, or an object that has locks. With neither base nor class it is any lock at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lock {
    pub base: Base,
    pub loads: Loads,
    pub offset: i64,
    pub class: Option<ClassId>,
}

impl Lock {
    pub fn new(base: Base, offset: i64, class: Option<ClassId>) -> Self {
        Self { base, offset, ..Self::default() }.in_class(class)
    }

    /// Also drops what has no meaning for the base, so that equal locks compare equal.
    pub fn in_class(self, class: Option<ClassId>) -> Self {
        match self.base {
            Base::Unknown => Self { class, ..Self::default() },
            Base::Global(_) => Self { class: None, ..self },
            _ => Self { class, ..self },
        }
    }

    pub fn plus(self, distance: i64) -> Self {
        Self { offset: self.offset.saturating_add(distance), ..self }
    }

    /// The object that the pointer here points to. It is unknown behind a global, and behind too many pointers.
    pub fn loaded(self) -> Self {
        let mut loads = self.loads;
        match (self.base, loads.distances.get_mut(usize::from(loads.count)), self.offset.try_into()) {
            (Base::Variable(_) | Base::Taken | Base::Located(_), Some(next), Ok(distance)) => {
                *next = distance;
                loads.count += 1;
                Self { base: self.base, loads, ..Self::default() }
            }
            _ => Self::default(),
        }
    }

    /// Goes on from here through `loads`, and then by `offset`. The result has no class.
    pub fn followed(self, loads: &[i32], offset: i64) -> Self {
        loads.iter().fold(self, |at, &load| at.plus(load.into()).loaded()).plus(offset).in_class(None)
    }

    /// Whether finding it means reading a pointer or a variable.
    pub fn is_indirect(self) -> bool {
        matches!(self.base, Base::Located(_)) || !self.loads.is_empty()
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
    /// It is declared for one build, as a tool does it. So it lists every global that belongs to it, and shares no
    /// other lock with another class.
    pub is_exact: bool,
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

impl Action {
    /// The locks that it takes or passes on.
    pub fn operands(&self) -> &[Lock] {
        match self {
            Self::Lock { lock, .. } | Self::Wait(lock) => std::slice::from_ref(lock),
            Self::Call(_, arguments) => arguments,
            _ => &[],
        }
    }
}

/// What the `with` clauses of one statement say about one variable.
#[derive(Debug)]
pub struct Located {
    pub function: FunctionId,
    pub variable: usize,
    /// For some of the statement's return addresses, the relations that give its value. They count only where they
    /// agree. `None` stands for the last frame of a `site` block.
    pub frames: Vec<(Option<u64>, Vec<Relation>)>,
}

#[derive(Debug)]
pub struct Node {
    pub action: Action,
    pub next: Vec<usize>,
    /// The offsets of the return addresses of the calls that perform this action.
    pub sites: Vec<u64>,
    /// The variables that can be read during those calls.
    pub located: Vec<LocatedId>,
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
    pub located: Vec<Located>,
}

impl Effects {
    /// The symbol of a function, or of the one that holds the lock of a `site` block.
    pub fn symbol_of(&self, function: FunctionId) -> &str {
        let function = &self.functions[function];
        &self.symbols[function.path.last().map_or(function.symbol, |frame| frame.0)].name
    }

    /// Such a function may lock through wrappers that the file leaves out.
    pub fn has_hand_written_function(&self) -> bool {
        self.functions
            .iter()
            .any(|it| it.binary.is_none_or(|binary| self.binaries[binary].identity.is_none()))
    }

    /// Whether some future lockset may have a lock that [`Lock::is_indirect`].
    pub fn has_indirect_locks(&self) -> bool {
        let mut nodes = self.functions.iter().flat_map(|function| &function.nodes);
        !self.located.is_empty()
            || nodes.any(|node| node.action.operands().iter().any(|lock| lock.is_indirect()))
    }

    /// Whether a global lock is listed in a class.
    pub fn is_member(&self, lock: Lock, class: ClassId) -> bool {
        let matches = |&(symbol, offset): &(SymbolId, Option<i64>)| {
            lock.base == Base::Global(symbol) && offset.is_none_or(|offset| offset == lock.offset)
        };
        self.classes[class].members.iter().any(matches)
    }
}
