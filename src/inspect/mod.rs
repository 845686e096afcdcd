//! Explains from outside what the threads of processes wait for, and finds those that can never go on.
//!
//! It needs nothing inside a process, and uses the library's thread records where they exist. Whatever cannot be read
//! or is not understood counts as able to go on, so a gap in knowledge can hide a hang but never invents one.
//!
//! | Part | Answers |
//! |---|---|
//! | `processor/`, `memory`, `code/` | What is at an address, and what is a thread's stack? |
//! | `target/` | Which threads are there, in which calls, and have they moved? |
//! | `waits/` | What does a thread wait for, and who could end that? |
//! | `graph`, `analysis` | Which threads are stuck? |
//! | `hangs`, `suspicions` | Which of them are the cause, and which others look stuck? |
//! | `recorded`, `lesson` | What is its signature? |
//! | `snapshot`, `watcher` | When to look: once, or for as long as a program runs? |

mod analysis;
mod code;
mod graph;
mod hangs;
mod lesson;
mod memory;
mod processor;
mod recorded;
mod snapshot;
mod suspicions;
mod target;
mod waits;
mod watcher;

pub use analysis::{Analysis, Hold, deliverable_signals};
pub use hangs::Hang;
pub use lesson::{Lesson, Novelty};
pub use snapshot::{Inspection, Snapshot};
pub use target::Process;
pub use waits::{Enders, Holder, Wait, WaitKind};
pub use watcher::Watcher;
