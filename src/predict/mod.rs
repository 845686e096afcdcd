//! Deadlock prediction, over plain ids.

pub mod clock;
pub mod graph;
#[cfg(test)]
mod tests;
