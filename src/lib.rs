//! Deadlock immunity for unmodified native programs.
//!
//! This package is built twice: as the `dimmunix` command, and as `libdimmunix.so` (see build.rs).
//! It has no Rust interface. docs/architecture.md describes the layers.

// Each build uses a part of the shared layers. The lint pass that enables both finds dead code.
#![cfg_attr(not(all(dimmunix_preload, feature = "cli")), allow(dead_code, unused_imports))]

extern crate alloc;

#[macro_use]
mod sys;

#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod cli;
#[forbid(unsafe_code)]
mod format;
#[cfg(dimmunix_preload)]
mod hooks;
#[forbid(unsafe_code)]
mod immunity;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod infer;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod inspect;
#[forbid(unsafe_code)]
mod lockset;
#[forbid(unsafe_code)]
mod predict;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod races;
#[forbid(unsafe_code)]
mod rebuild;
#[forbid(unsafe_code)]
mod replay;
#[cfg(feature = "cli")]
#[forbid(unsafe_code)]
mod report;
#[cfg(any(dimmunix_preload, test))]
mod runtime;
#[cfg(test)]
mod testing;

#[cfg(dimmunix_preload)]
#[global_allocator]
static ALLOCATOR: sys::arena::Arena = sys::arena::Arena;

/// The body of the `dimmunix` binary. Not an interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub fn command() -> std::process::ExitCode {
    cli::main()
}
