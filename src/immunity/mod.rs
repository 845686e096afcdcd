//! The algorithms of deadlock immunity, over plain ids.

pub mod gate;
pub mod graph;
pub mod pattern;
pub mod protocol;
pub mod wait_slot;
pub mod wrapper;
