//! The effects file, which says what each function does to locks. docs/effects.md specifies it.
//!
//! The parser has layers, each of which calls only those before it: `cursor`, `reader`, `statements`,
//! `declarations` and `parse`. `link` then finds the file's symbols in a program.

// The library and the command each use only some of these.
#![cfg_attr(not(all(dimmunix_preload, feature = "cli")), allow(unused_imports))]

mod cursor;
mod declarations;
pub mod link;
mod model;
mod parse;
mod reader;
mod statements;
#[cfg(feature = "cli")]
pub mod writer;

pub use crate::format::problem::{Position, Problem};
pub use model::{
    Action, Base, ClassId, ENTRY, EXIT, Effects, Function, FunctionId, LocatedId, Lock, MAGIC, Node, SymbolId,
};
pub use parse::load;
