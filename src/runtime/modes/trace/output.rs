//! The file that is being recorded into.
//!
//! It is mapped and shared, so what a thread has committed is in the file even if the process is killed. Each thread
//! claims blocks of its own with one atomic addition, and takes no lock.

use crate::format::text::printable_path;
use crate::format::trace::{
    self, BLOCK_HEAD, Block, Commit, Ending, Field, Input, MAX_EVENT_SIZE, MAX_PAYLOAD_SIZE, MIN_EVENT_SIZE,
    Sink,
};
use crate::runtime::base::log;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::input::{self, Source};
use crate::sys::mapped::{self, GrowingFile};
use crate::sys::{os, time};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

const LARGEST_INPUT_FILE: u64 = 1 << 30;
const FULL_BLOCK: usize = BLOCK_HEAD + MAX_PAYLOAD_SIZE;
/// A *run* is this many full blocks in a row. The kernel adds them in less than half the time of single ones.
const RUN: usize = 4;

pub struct Output {
    file: GrowingFile,
    /// Not 0 while this process records.
    pub is_on: &'static AtomicU64,
    pub began: Duration,
}

static OUTPUT: AtomicRef<Output> = AtomicRef::none();

/// A block that is being filled.
#[derive(Default)]
pub struct OpenBlock {
    address: usize,
    pub capacity: usize,
    commit: Commit,
    /// How many more blocks of its run follow it.
    following: usize,
}

/// Writes to a block, and keeps the checksum as it goes.
pub struct BlockWriter {
    payload: usize,
    commit: Commit,
}

impl Sink for BlockWriter {
    #[inline(always)]
    fn put(&mut self, byte: u8) {
        // SAFETY: `add_up_to` has checked that there is room.
        unsafe { ((self.payload + self.commit.used) as *mut u8).write(byte) };
        self.commit = self.commit.add(&[byte]);
    }
}

impl OpenBlock {
    fn new(address: usize, kind: Block, capacity: usize, following: usize) -> Self {
        Self { address, capacity, commit: Commit::new(trace::block_head(kind, capacity)), following }
    }

    /// The next block of its run, which needs no system call.
    pub fn next_of_run(&self) -> Option<Self> {
        let following = self.following.checked_sub(1)?;
        Some(Self::new(self.address + FULL_BLOCK, Block::Events, MAX_PAYLOAD_SIZE, following))
    }

    #[inline(always)]
    pub fn used(&self) -> usize {
        self.commit.used
    }

    #[inline(always)]
    pub fn left(&self) -> usize {
        self.capacity - self.used()
    }

    /// What [`Self::used`] will be after `bytes` more, or earlier if an event might no longer fit.
    pub fn mark_after(&self, bytes: usize) -> usize {
        (self.used() + bytes).min(self.capacity.saturating_sub(MAX_EVENT_SIZE))
    }

    /// Commits what `fill` writes, which is an event, a note or a prelude. False if it might not fit.
    #[inline(always)]
    pub fn add(&mut self, fill: impl FnOnce(&mut BlockWriter)) -> bool {
        self.add_up_to(MAX_EVENT_SIZE, fill)
    }

    #[inline(always)]
    fn add_up_to(&mut self, most: usize, fill: impl FnOnce(&mut BlockWriter)) -> bool {
        let fits = self.left() >= most;
        if fits {
            let mut writer = BlockWriter { payload: self.address + BLOCK_HEAD, commit: self.commit };
            fill(&mut writer);
            self.commit(writer.payload, writer.commit);
        }
        fits
    }

    /// Commits an event of the shortest form.
    ///
    /// # Safety
    /// The block has room for it.
    #[inline(always)]
    pub unsafe fn add_short(&mut self, bytes: [u8; MIN_EVENT_SIZE]) {
        let (payload, commit) = (self.address + BLOCK_HEAD, self.commit);
        // SAFETY: the caller's promise.
        unsafe { ((payload + commit.used) as *mut [u8; MIN_EVENT_SIZE]).write(bytes) };
        self.commit(payload, commit.add(&bytes[..1]).add(&bytes[1..]));
    }

    #[inline(always)]
    fn commit(&mut self, payload: usize, commit: Commit) {
        self.commit = commit;
        // SAFETY: the block is this thread's alone, and the file has it.
        unsafe { AtomicU64::from_ptr((payload - 8) as *mut u64) }.store(commit.word(), Release);
    }

    pub fn retire(&self) {
        if self.address != 0 {
            // SAFETY: the block is mapped.
            mapped::release(unsafe { std::slice::from_raw_parts(self.address as *const u8, self.capacity) });
        }
    }
}

impl Output {
    pub fn new(file: &File, path: &Path) -> io::Result<Self> {
        let is_on = mapped::word_of_this_process().ok_or(io::ErrorKind::OutOfMemory)?;
        is_on.store(1, Relaxed);
        Ok(Self { file: GrowingFile::map(file, path)?, is_on, began: time::now() })
    }

    /// For an output that is not the process's.
    pub fn close(self) {
        // SAFETY: nothing can use the mapping after this.
        unsafe { self.file.unmap() };
    }

    pub fn field(&self, field: Field) -> &AtomicU64 {
        // SAFETY: the file has its header before it is mapped.
        unsafe { self.file.word(field as usize) }
    }

    /// The caller has signals blocked.
    pub fn claim(&self, kind: Block, capacity: usize) -> io::Result<OpenBlock> {
        let offset = self.field(Field::Next).fetch_add((BLOCK_HEAD + capacity) as u64, Relaxed);
        self.prepare(offset, kind, capacity, 1)
    }

    /// Claims a run for events, and returns its first block. The caller has signals blocked.
    pub fn claim_run(&self) -> io::Result<OpenBlock> {
        // The kernel can then use larger pages. A reader passes over the zeros before the run.
        let aligned = |next: u64| next.next_multiple_of(FULL_BLOCK as u64);
        let after_run = |next| Some(aligned(next) + (RUN * FULL_BLOCK) as u64);
        let next =
            self.field(Field::Next).fetch_update(Relaxed, Relaxed, after_run).unwrap_or_else(|next| next);
        self.prepare(aligned(next), Block::Events, MAX_PAYLOAD_SIZE, RUN)
    }

    /// Adds `count` empty blocks to the file, and returns the first.
    fn prepare(&self, offset: u64, kind: Block, capacity: usize, count: usize) -> io::Result<OpenBlock> {
        let (head, size) = (trace::block_head(kind, capacity), BLOCK_HEAD + capacity);
        let address = self.file.prepare(offset, count * size)?;
        for index in 0..count {
            // SAFETY: the file has the blocks now.
            unsafe { AtomicU64::from_ptr((address + index * size) as *mut u64) }.store(head, SeqCst);
        }
        self.field(Field::Length).fetch_max(offset + (count * size) as u64, SeqCst);
        Ok(OpenBlock::new(address, kind, capacity, count - 1))
    }

    pub fn append(&self, kind: Block, payload: &[u8]) -> io::Result<()> {
        let mut block = self.claim(kind, payload.len().next_multiple_of(8))?;
        block.add_up_to(payload.len(), |writer| payload.iter().for_each(|&byte| writer.put(byte)));
        block.retire();
        Ok(())
    }

    fn end(&self, ending: Ending) -> bool {
        self.field(Field::Ending)
            .compare_exchange(Ending::Unknown as u64, ending as u64, SeqCst, SeqCst)
            .is_ok()
    }

    /// The caller has signals blocked.
    pub fn stop(&self, error: &io::Error) {
        if self.is_on.swap(0, SeqCst) != 0 {
            self.end(Ending::Cut);
            self.field(Field::IsKept).store(1, SeqCst);
            let (path, error) = (printable_path(self.file.path()), os::describe(error));
            log::warn(&format!(
                "the recording ends here, and the program goes on: cannot add to {path}: {error}"
            ));
        }
    }

    fn copy_input(&self, offset: u64, end: u64) -> io::Result<()> {
        let mut buffer = vec![0; MAX_PAYLOAD_SIZE];
        let mut at = offset;
        while at < end {
            let length = input::descriptor(0).read_at(&mut buffer, at)?;
            self.append(Block::Input, &buffer[..length])?;
            at = if length == 0 { end } else { at + length as u64 };
        }
        Ok(())
    }

    /// Copies standard input into the trace, now or as it arrives.
    pub fn record_input(&self) -> io::Result<Input> {
        match input::source() {
            Source::File { offset, end } if end.saturating_sub(offset) > LARGEST_INPUT_FILE => {
                Err(io::Error::other("it is a file of more than 1 GiB"))
            }
            Source::File { offset, end } => self.copy_input(offset, end).map(|()| Input::File),
            Source::Stream => {
                let note = |piece: &[u8]| {
                    if self.field(Field::Ending).load(SeqCst) != Ending::Cut as u64
                        && self.append(Block::Input, piece).is_err()
                    {
                        self.end(Ending::Cut);
                    }
                };
                input::replace_with_pipe(&|| input::relay(&note)).map(|()| Input::Stream)
            }
            Source::Other => Ok(Input::None),
        }
    }
}

/// Makes this the output of the process.
pub fn activate(output: &'static Output) {
    OUTPUT.set(Some(output));
}

/// `None` if the process does not record, or no longer does.
pub fn active() -> Option<&'static Output> {
    OUTPUT.get().filter(|output| output.is_on.load(SeqCst) != 0)
}

pub fn on_exit() {
    active().map(|output| output.end(Ending::Exit));
}

/// `threads` are the numbers of its threads. The caller is on the alternate stack.
pub fn on_deadlock(threads: &[u32]) {
    if let Some(output) = active().filter(|output| output.end(Ending::Deadlock)) {
        output.field(Field::IsKept).store(1, SeqCst);
        let _ = output.append(
            Block::Deadlock,
            &Vec::from_iter(threads.iter().copied().flat_map(u32::to_le_bytes).take(MAX_PAYLOAD_SIZE)),
        );
    }
}

pub fn after_fork() {
    if let Some(output) = OUTPUT.get() {
        OUTPUT.set(None);
        output.is_on.store(0, SeqCst);
        // SAFETY: every use asks `is_on` first.
        unsafe { output.file.unmap() };
    }
}
