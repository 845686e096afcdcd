//! The trace file: a header, and then blocks that threads fill side by side. docs/replay.md specifies it.
//!
//! Each block has a checksum that is updated with every event, so a trace is readable however the program ended.

// The library and the command each use only some of these.
#![cfg_attr(not(all(dimmunix_preload, feature = "cli")), allow(unused_imports))]

mod event;
mod launcher;
mod layout;
// The companion library uses the rest.
#[allow(dead_code)]
pub mod note;
mod notes;
mod reader;
#[cfg(test)]
mod tests;

pub use event::{
    Class, Event, EventId, INITIALIZE, Kind, LATE, MAX_EVENT_SIZE, MIN_EVENT_SIZE, Op, Position, SERIAL,
    SPURIOUS, Sink,
};
pub use launcher::is_launcher;
pub use layout::{
    BLOCK_HEAD, Block, Commit, Ending, Field, HEADER_SIZE, Input, MAGIC, MAX_PAYLOAD_SIZE, MAX_THREADS,
    Mapped, Prelude, Program, VERSION, block_head,
};
pub use notes::{Coder, Notes, has_sequence};
pub use reader::{Cursor, ThreadLog, Trace};
