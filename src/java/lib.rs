//! The Java agent: it shows the library what a JVM's threads wait for, and has them yield at a signature's sites.
//!
//! It is a crate of its own with no dependency, which is embedded in libdimmunix.so and loaded only into a JVM.
//! docs/architecture.md describes how it works.

#![no_std]
#![warn(clippy::undocumented_unsafe_blocks)]

extern crate alloc;

mod archive;
mod avoid;
#[forbid(unsafe_code)]
mod bytecode;
#[forbid(unsafe_code)]
mod detect;
#[allow(dead_code)]
#[path = "../format/java_agent.rs"]
mod interface;
mod jvm;
mod library;
#[forbid(unsafe_code)]
mod locks;
#[forbid(unsafe_code)]
mod methods;
mod once;
#[forbid(unsafe_code)]
mod place;
mod start;
