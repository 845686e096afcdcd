//! What runs inside the program: the fast path, and the slow paths that consult the policies.
//! docs/architecture.md explains how the parts fit.

pub mod avoid;
pub mod base;
pub mod detect;
pub mod entry;
pub mod history;
pub mod modes;
pub mod ops;
pub mod stacks;
pub mod threads;
