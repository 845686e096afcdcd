//! Class files and the code in them. Nothing here needs a JVM.
//!
//! | File | Job |
//! |---|---|
//! | `bytes`, `pool`, `class_file` | Read and write the parts of a class file |
//! | `body` | Decodes a method, and hashes it without what a recompilation changes |
//! | `locking` | Finds the instructions that take and release locks, and what is held where |
//! | `hooks` | Makes the class whose methods rewritten code calls |
//! | `rewrite`, `emitter`, `stack_map` | Put those calls into a method |
//!
//! A class is changed as little as possible: constants are only appended, and other methods are copied byte for byte.

pub mod body;
mod bytes;
pub mod class_file;
mod emitter;
pub mod hooks;
pub mod locking;
pub mod opcodes;
pub mod pool;
pub mod rewrite;
mod stack_map;

pub use bytes::Result;
