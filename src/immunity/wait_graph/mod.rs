//! The wait-for graph, and the verdict on it.
//!
//! Its nodes are threads. An edge leads from a waiting thread to one that has what it waits for. All of this
//! folder is safe Rust over the [`Process`] trait, so it neither knows nor cares how the facts are read. The graph
//! is never built: a search asks for the edges of each thread that it reaches.
//!
//! | File | Answers |
//! |---|---|
//! | `wait` | What does a thread wait for? |
//! | `process` | What must be known about a process? |
//! | `kinds/` | Who can end a wait of this kind? |
//! | `edges` | Is there a cycle, and did all its threads wait at the same time? |
//! | `standstill` | Is every thread blocked? |
//! | `suspicion` | What kind of hang could this be? |
//! | `check` | Is it a deadlock, and when should one look again? |
//! | `capture` | What is its signature? |

pub mod capture;
pub mod check;
pub mod edges;
pub mod kinds;
#[cfg(test)]
mod model;
mod process;
pub mod standstill;
pub mod suspicion;
#[cfg(test)]
mod tests;
mod wait;

pub use process::{HeldLock, HeldResource, Process, Stack, ThreadState, resource_of};
pub use wait::{Property, Target, Wait};
