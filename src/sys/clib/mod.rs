//! libc differences. Every libc's file offers the same items.

#[cfg(target_env = "gnu")]
#[macro_use]
mod glibc;
#[cfg(target_env = "gnu")]
pub use glibc::*;

#[cfg(not(target_env = "gnu"))]
compile_error!("dimmunix does not support this libc");

/// What a lock's own memory says about who holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Free,
    /// One thread holds it, and libc may have noted its kernel id.
    Exclusive(Option<i32>),
    /// With `closed`, further readers wait behind a writer.
    Readers {
        count: usize,
        closed: bool,
    },
}

/// A mapped module, as the loader knows it.
pub struct Mapping {
    /// The address of the ELF header.
    pub start: usize,
    /// Empty for the executable.
    pub path: std::path::PathBuf,
}
