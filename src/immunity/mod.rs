//! The algorithms of deadlock immunity, over plain ids.

pub mod pattern;
pub mod protocol;
pub mod search;
pub mod slot_table;
pub mod wait_slot;
pub mod wrapper;
