//! Turns signatures, inspections, traces and races into output for people and for other tools.
//!
//! Only the command has this layer, so debug information is never read inside the protected process. A missing or
//! damaged module costs a report its names and lines, and is not an error.

mod deadlock;
mod debug_file;
mod demangle;
pub mod dwarf;
pub mod events;
pub mod graphviz;
mod holder;
pub mod inspection;
mod interleaving;
pub mod json;
pub mod perfetto;
pub mod races;
pub mod sarif;
mod side;
mod source;
mod stack;
mod status;
mod symbols;
mod table;
mod types;
mod yielding;

pub use deadlock::{incident, signature};
pub use debug_file::debug_file;
pub use demangle::{demangle, demangle_words};
pub use source::{excerpt, source_line};
pub use stack::brief;
pub use symbols::{SourceLocation, Symbols};
pub use table::table;
