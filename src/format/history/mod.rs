//! The history file: a list of signatures as text. docs/history.md specifies it.
//!
//! Reading a history and writing it back loses nothing: comments and damaged lines are kept as they are.

// The library and the command each use only some of these.
#![cfg_attr(not(all(dimmunix_preload, feature = "cli")), allow(unused_imports))]

mod cursor;
mod fingerprint_lines;
mod model;
pub mod outline;
mod reader;
#[cfg(test)]
pub mod tests;
mod words;
mod writer;

pub use model::{History, MAGIC, NewerVersion, VERSION, describe};
pub use reader::Exception;
