//! Facts of the process that every other layer may use. Nothing here knows about threads' records.

pub mod features;
pub mod filter;
pub mod log;
pub mod lossy_set;
pub mod settings;
pub mod shutoff;
