//! Reads a trace in place. Only an index of its blocks is kept in memory.
//!
//! Every block's checksum is verified. Reading stops at the first damage and keeps what came before, and a trace that
//! is still being recorded can be read too.

use super::event::{Event, EventId, MAX_EVENT_SIZE, Position, take_number};
use super::layout::{
    BLOCK_HEAD, Block, Commit, Ending, Field, HEADER_SIZE, Input, MAGIC, MAX_PAYLOAD_SIZE, MAX_THREADS,
    Mapped, Prelude, Program, VERSION,
};
use super::notes::Notes;
use crate::sys::hash::mix;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// A thread with more ancestors than this is named by a hash of them, to keep its name short.
const MAX_NAME_DEPTH: u32 = 12;

/// One thread's events.
#[derive(Default)]
pub struct ThreadLog<'a> {
    pub parent: u32,
    ordinal: u32,
    depth: u32,
    ancestry_hash: u64,
    /// The clock of the event that created it.
    pub start: u64,
    blocks: Vec<(Position, &'a [u8])>,
    notes: Vec<&'a [u8]>,
}

impl ThreadLog<'_> {
    pub fn events(&self) -> Cursor<'_> {
        Cursor { rest: &self.blocks, block: &[], bytes: &[], position: Position::default(), on_read: |_| {} }
    }

    pub fn notes(&self) -> Notes<'_> {
        Notes { rest: &self.notes, bytes: &[], coder: Default::default() }
    }

    /// The time of its last event.
    pub fn end_time(&self) -> u64 {
        let last = Cursor { rest: &self.blocks[self.blocks.len().saturating_sub(2)..], ..self.events() };
        last.last().map_or(0, |event| event.time)
    }
}

#[derive(Clone)]
pub struct Cursor<'a> {
    rest: &'a [(Position, &'a [u8])],
    block: &'a [u8],
    bytes: &'a [u8],
    position: Position,
    /// Gets each block that has been read to its end.
    pub on_read: fn(&[u8]),
}

impl Cursor<'_> {
    #[cold]
    fn next_block(&mut self) -> Option<()> {
        while self.bytes.is_empty() {
            (self.on_read)(self.block);
            (self.position, self.block) = *self.rest.split_off_first()?;
            self.bytes = self.block;
        }
        Some(())
    }
}

impl Iterator for Cursor<'_> {
    type Item = Event;

    #[inline(always)]
    fn next(&mut self) -> Option<Event> {
        if self.bytes.is_empty() {
            self.next_block()?;
        }
        self.position.decode(&mut self.bytes)
    }
}

#[derive(Default)]
pub struct Trace<'a> {
    pub program: Program,
    /// The identities of the programs that ran before it, such as a script's interpreter.
    pub earlier_programs: Vec<String>,
    pub ending: Ending,
    /// By thread number. The first thread has 0.
    pub threads: Vec<ThreadLog<'a>>,
    pub input: Vec<&'a [u8]>,
    pub deadlocked: Vec<u32>,
    pub modules: Vec<Mapped>,
    /// Why only a part could be read.
    pub damage: Option<String>,
}

fn word(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn identity_and_path(bytes: &[u8]) -> Option<(String, std::path::PathBuf)> {
    let split = bytes.iter().position(|&byte| byte == b'\n')?;
    Some((str::from_utf8(&bytes[..split]).ok()?.into(), OsStr::from_bytes(&bytes[split + 1..]).into()))
}

impl<'a> Trace<'a> {
    /// `on_read` gets each block that has been checked. An error is a phrase to follow the file's name.
    pub fn parse(bytes: &'a [u8], on_read: fn(&[u8])) -> Result<Self, String> {
        match bytes {
            [] => return Err("is empty, and so is no trace".into()),
            _ if !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) => {
                return Err("is not a trace, or its start is damaged".into());
            }
            _ if bytes.len() < HEADER_SIZE => return Err("is truncated inside its header".into()),
            _ => {}
        }
        let field = |field: Field| word(bytes, field as usize).unwrap_or_default();
        match field(Field::Version) {
            VERSION => {}
            0 => return Err("has a damaged header".into()),
            version => return Err(format!("has format version {version}, which needs a newer dimmunix")),
        }
        let endings = [Ending::Unknown, Ending::Exit, Ending::Deadlock, Ending::Cut];
        let ending = endings.into_iter().find(|&ending| ending as u64 == field(Field::Ending));
        let mut trace = Self { ending: ending.ok_or("has a damaged header")?, ..Self::default() };
        let (length, mut at) = (field(Field::Length), HEADER_SIZE);
        while word(bytes, at).is_some() {
            match trace.block(bytes, at) {
                Some(end) => on_read(&bytes[std::mem::replace(&mut at, end)..end]),
                // A recording that is still going on is in the middle of adding this one.
                None if at as u64 >= length => break,
                None => {
                    trace.damage = Some(format!("is damaged in the block at byte {at}"));
                    break;
                }
            }
        }
        if (bytes.len() as u64) < length {
            trace.damage = Some(format!("is truncated: it has {} of its {length} bytes", bytes.len()));
        }
        if trace.program.identity.is_empty() {
            return Err(trace.damage.unwrap_or("holds no recording".into()));
        }
        Ok(trace)
    }

    /// Takes in the block at `at`, and returns where it ends.
    fn block(&mut self, bytes: &'a [u8], at: usize) -> Option<usize> {
        // Zeros are space that a thread had reserved, and not yet written, when the process ended.
        let Some(head) = word(bytes, at).filter(|&head| head != 0) else { return Some(at + 8) };
        let (commit, capacity) = (word(bytes, at + 8)?, (head >> 32) as usize);
        let start =
            Some(at + BLOCK_HEAD).filter(|_| capacity <= MAX_PAYLOAD_SIZE && capacity.is_multiple_of(8))?;
        let end = bytes.len().min(start + capacity);
        if commit == 0 {
            return Some(end);
        }
        let (payload, unused) = bytes[start..end].split_at_checked(commit as u32 as usize)?;
        let is_blank = || unused.iter().skip(MAX_EVENT_SIZE).all(|&byte| byte == 0);
        // At most one uncommitted event may follow the payload. More is damage, unless the commit has changed
        // meanwhile because the recording is still going on.
        if Commit::new(head).add(payload).word() != commit
            || !is_blank() && word(std::hint::black_box(bytes), at + 8)? == commit
        {
            return None;
        }
        match head as u32 {
            kind if kind == Block::Program as u32 => self.take_program(payload)?,
            kind if kind == Block::Events as u32 => self.take_events(payload, bytes.len(), false)?,
            kind if kind == Block::Notes as u32 => self.take_events(payload, bytes.len(), true)?,
            kind if kind == Block::Module as u32 => {
                let (identity, path) = identity_and_path(payload.get(24..)?)?;
                self.modules.push(Mapped {
                    range: word(payload, 0)?..word(payload, 8)?,
                    bias: word(payload, 16)?,
                    identity,
                    path,
                });
            }
            kind if kind == Block::Input as u32 => self.input.push(payload),
            kind if kind == Block::Deadlock as u32 => {
                self.deadlocked =
                    payload.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)).collect();
            }
            _ => return None,
        }
        Some(end)
    }

    fn take_program(&mut self, payload: &[u8]) -> Option<()> {
        let (&input, rest) = payload.split_first()?;
        let (identity, path) = identity_and_path(rest)?;
        let earlier = std::mem::replace(
            &mut self.program,
            Program { identity, path, input: Input::from_bits(input.into()) },
        );
        self.earlier_programs.push(earlier.identity);
        self.threads.clear();
        self.modules.clear();
        Some(())
    }

    fn take_events(&mut self, mut payload: &'a [u8], file_size: usize, is_notes: bool) -> Option<()> {
        let mut small = || u32::try_from(take_number(&mut payload)?).ok();
        let Prelude { thread, sequence, parent, ordinal } =
            Prelude { thread: small()?, sequence: small()?, parent: small()?, ordinal: small()? };
        let position =
            Position { clock: take_number(&mut payload)?, time: take_number(&mut payload)?, object: 0 };
        if thread >= MAX_THREADS || thread as usize > file_size / BLOCK_HEAD || parent >= thread.max(1) {
            return None;
        }
        if is_notes {
            let log =
                self.threads.get_mut(thread as usize).filter(|log| log.notes.len() == sequence as usize);
            return log.map(|log| log.notes.push(payload));
        }
        self.threads.resize_with(self.threads.len().max(thread as usize + 1), ThreadLog::default);
        let ThreadLog { depth, ancestry_hash, .. } = self.threads[parent as usize];
        let log =
            Some(&mut self.threads[thread as usize]).filter(|log| log.blocks.len() == sequence as usize)?;
        if sequence == 0 && thread != 0 {
            let (depth, ancestry_hash) = (depth + 1, mix(ancestry_hash, ordinal.into()));
            *log = ThreadLog {
                parent,
                ordinal,
                depth,
                ancestry_hash,
                start: position.clock,
                ..ThreadLog::default()
            };
        }
        log.blocks.push((position, payload));
        Some(())
    }

    /// `T0` is the first thread, and `T0.2.1` the first that its second created.
    pub fn thread_name(&self, thread: u32) -> String {
        match self.threads.get(thread as usize) {
            _ if thread == 0 => "T0".into(),
            Some(log) if log.depth > MAX_NAME_DEPTH => format!("T-{:016x}", log.ancestry_hash),
            Some(log) if log.depth > 0 => format!("{}.{}", self.thread_name(log.parent), log.ordinal),
            _ => "T?".into(),
        }
    }

    pub fn event_name(&self, id: EventId) -> String {
        format!("{}@{}", self.thread_name(id.thread), id.clock)
    }

    pub fn find_thread(&self, name: &str) -> Option<u32> {
        (0..self.threads.len() as u32).find(|&thread| self.thread_name(thread) == name)
    }

    pub fn find_event(&self, name: &str) -> Option<EventId> {
        let (thread, clock) = name.trim().split_once('@')?;
        let id = EventId { thread: self.find_thread(thread)?, clock: clock.parse().ok()? };
        self.threads[id.thread as usize].events().any(|event| event.clock == id.clock).then_some(id)
    }
}
