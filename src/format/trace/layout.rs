//! The byte layout of a trace's header and blocks, which the recorder and the reader share.
//! docs/replay.md specifies it.

use super::event::{Position, Sink};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub const MAGIC: &[u8; 16] = b"dimmunix trace\n\0";
pub const VERSION: u64 = 1;
pub const HEADER_SIZE: usize = 64;
pub const BLOCK_HEAD: usize = 16;
pub const MAX_PAYLOAD_SIZE: usize = (64 << 10) - BLOCK_HEAD;
pub const MAX_THREADS: u32 = 1 << 24;

/// The words of the header, by their offsets.
#[derive(Clone, Copy)]
pub enum Field {
    Version = 16,
    /// Where the next block goes.
    Next = 24,
    /// How long the file is known to be.
    Length = 32,
    /// The identity of the standard input that is being recorded. Its low two bits are an `Input`.
    Input = 40,
    Ending = 48,
    /// Nonzero once the program has created a thread or deadlocked, or the recording has stopped. A later program then
    /// cannot take over the trace.
    IsKept = 56,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ending {
    /// A crash, a kill, `_exit` or `exec`. Or the program is still running.
    #[default]
    Unknown,
    Exit,
    Deadlock,
    /// The recording stopped, and the program went on.
    Cut,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Input {
    #[default]
    None,
    File,
    Stream,
}

impl Input {
    pub fn from_bits(bits: u64) -> Self {
        [Self::None, Self::File, Self::Stream, Self::None][bits as usize % 4]
    }
}

#[derive(Clone, Copy)]
pub enum Block {
    /// The program that is being recorded. A reader discards the events before it.
    Program = 1,
    Events = 2,
    /// Bytes of standard input. An empty block is the end of the input.
    Input = 3,
    /// The threads of the first deadlock.
    Deadlock = 4,
    /// Memory accesses and event-loop activity, from the companion library.
    Notes = 5,
    Module = 6,
}

/// A block's first word. `capacity` is a multiple of 8.
pub fn block_head(block: Block, capacity: usize) -> u64 {
    block as u64 | (capacity as u64) << 32
}

/// A block's second word: how many bytes are in use, and their 32-bit FNV-1a hash. Both change in one store, so a
/// crash at any point leaves a block whose checksum is right.
#[derive(Clone, Copy, Default)]
pub struct Commit {
    pub used: usize,
    sum: u32,
}

impl Commit {
    pub fn new(head: u64) -> Self {
        Self { used: 0, ..Self { used: 0, sum: 0x811c_9dc5 }.add(&head.to_le_bytes()) }
    }

    #[inline(always)]
    pub fn add(self, bytes: &[u8]) -> Self {
        let sum = bytes.iter().fold(self.sum, |sum, &byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self { used: self.used + bytes.len(), sum }
    }

    #[inline(always)]
    pub fn word(self) -> u64 {
        self.used as u64 | u64::from(self.sum) << 32
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    pub identity: String,
    pub path: PathBuf,
    pub input: Input,
}

impl Program {
    pub fn encode(&self) -> Vec<u8> {
        [&[self.input as u8], self.identity.as_bytes(), b"\n", self.path.as_os_str().as_bytes()].concat()
    }
}

/// A module of a program with the companion library. Its addresses give meaning to those in the notes.
#[derive(Debug)]
pub struct Mapped {
    pub range: std::ops::Range<u64>,
    pub bias: u64,
    pub identity: String,
    pub path: PathBuf,
}

impl Mapped {
    pub fn encode(&self) -> Vec<u8> {
        let numbers = [self.range.start, self.range.end, self.bias].map(u64::to_le_bytes);
        [numbers.as_flattened(), self.identity.as_bytes(), b"\n", self.path.as_os_str().as_bytes()].concat()
    }
}

/// What a block of events or notes starts with, so that it can be read by itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prelude {
    pub thread: u32,
    /// How many blocks of this thread come before it.
    pub sequence: u32,
    pub parent: u32,
    /// Which of its parent's threads it is, from 1.
    pub ordinal: u32,
}

impl Prelude {
    pub fn encode(&self, position: &Position, out: &mut impl Sink) {
        let small = [self.thread, self.sequence, self.parent, self.ordinal].map(u64::from);
        small.into_iter().chain([position.clock, position.time]).for_each(|number| out.put_number(number));
    }
}
