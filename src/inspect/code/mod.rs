//! The code of another process: its modules, their symbols and unwind tables, and the stacks that those give.

mod image;
mod modules;
mod rules;
mod stack;
mod unwind;

pub use modules::{Images, Modules, build_id_in_memory};
pub use stack::{Stack, StackFrame};
pub use unwind::unwind;
