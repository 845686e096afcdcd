//! Reads the machine code of a module, whichever processor the reader runs on.

mod aarch64;
pub mod image;
mod operand;
pub mod summary;
mod x86_64;
