//! Predicts deadlocks from the lock order of a run that did not deadlock.
//!
//! `graph` finds cycles in the lock order, and `clock` rules out those whose threads cannot run at the same
//! time. Both work on plain ids and take no locks. The caller serializes access.

pub mod clock;
pub mod graph;
#[cfg(test)]
mod tests;
