//! What runs inside the program, between a hook and libc.
//!
//! Each folder imports only those above it in this table. docs/architecture.md follows one lock call through them.
//!
//! | Folder | Owns |
//! |---|---|
//! | `base` | Facts of the process: its settings, its log, the fast path's filter and the off switch |
//! | `threads` | What each thread holds and waits for |
//! | `stacks` | Turning addresses into frames |
//! | `history` | The loaded signatures |
//! | `detect` | The verdict on a wait, and its report |
//! | `avoid` | Yielding |
//! | `ops` | Locking, unlocking, waiting and joining, and the `Observer` trait |
//! | `modes` | The optional modes. None imports another. |
//! | `entry` | Start-up, fork and dispatch. Hooks import only this. |
//!
//! Unit tests compile all but `entry`, which would start the library in the test process.

mod avoid;
mod base;
mod detect;
#[cfg(dimmunix_preload)]
pub mod entry;
mod history;
mod modes;
mod ops;
mod stacks;
#[cfg(test)]
mod testing;
mod threads;
