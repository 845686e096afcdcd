//! Thin wrappers around system calls. None of them calls malloc or uses stdio.

#![cfg_attr(not(dimmunix_preload), allow(unused_imports))]

mod environment;
mod files;
mod memory;
mod process;
mod thread;

pub use environment::*;
pub use files::*;
pub use memory::*;
pub use process::*;
pub use thread::*;
