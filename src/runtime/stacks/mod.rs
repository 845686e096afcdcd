//! Turns addresses into frames, which name a place in the code in the same way in every run.
//!
//! Nothing here takes the loader's lock or calls malloc, since a deadlocked thread may own either.

pub mod backtrace;
pub mod frames;
pub mod holder_frame;
pub mod modules;
pub mod symbols;
