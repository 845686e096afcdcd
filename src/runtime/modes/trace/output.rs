//! The file that is being recorded into, and which process may record.
//!
//! The first process makes the file and takes care of standard input. It then renames the variable, so
//! that no child starts the file again. A later program takes the recording over if the one before it
//! created no thread and either became it by `exec` or was started by the same launcher.

use super::recorder::{self, Recorder};
use super::{Role, objects};
use crate::format::settings::{RECORD, RECORDING};
use crate::format::text::printable_path;
use crate::format::trace::{
    self, BLOCK_HEAD, Block, Commit, Ending, Field, HEADER_SIZE, Input, LARGEST_PAYLOAD, LONGEST_EVENT,
    MAGIC, Program, Sink,
};
use crate::runtime::base::log;
use crate::runtime::base::settings::{RecordOptions, Settings};
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::input::{self, Source};
use crate::sys::mapped::{self, GrowingFile};
use crate::sys::module::Loaded;
use crate::sys::{os, time, trust};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

const LARGEST_INPUT_FILE: u64 = 1 << 30;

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
}

/// Writes to a block, and keeps the checksum as it goes.
pub struct BlockWriter {
    payload: usize,
    commit: Commit,
}

impl Sink for BlockWriter {
    #[inline(always)]
    fn put(&mut self, byte: u8) {
        // SAFETY: `add_up_to` has checked the block.
        unsafe { ((self.payload + self.commit.used as usize) as *mut u8).write(byte) };
        self.commit = self.commit.add(&[byte]);
    }
}

impl OpenBlock {
    #[inline(always)]
    pub fn left(&self) -> usize {
        self.capacity - self.commit.used as usize
    }

    /// Commits what `fill` writes, which is an event, a note or a prelude. False if it might not fit.
    #[inline(always)]
    pub fn add(&mut self, fill: impl FnOnce(&mut BlockWriter)) -> bool {
        self.add_up_to(LONGEST_EVENT, fill)
    }

    #[inline(always)]
    fn add_up_to(&mut self, most: usize, fill: impl FnOnce(&mut BlockWriter)) -> bool {
        let fits = self.left() >= most;
        if fits {
            let mut writer = BlockWriter { payload: self.address + BLOCK_HEAD, commit: self.commit };
            fill(&mut writer);
            self.commit = writer.commit;
            // SAFETY: the block is this thread's alone, and the file has it.
            unsafe { AtomicU64::from_ptr((writer.payload - 8) as *mut u64) }
                .store(writer.commit.word(), Release);
        }
        fits
    }

    pub fn retire(&self) {
        if self.address != 0 {
            // SAFETY: the block is mapped.
            mapped::release(unsafe { std::slice::from_raw_parts(self.address as *const u8, self.capacity) });
        }
    }
}

impl Output {
    fn new(file: &File, path: &Path) -> io::Result<Self> {
        let is_on = mapped::word_of_this_process().ok_or(io::ErrorKind::OutOfMemory)?;
        is_on.store(1, Relaxed);
        Ok(Self { file: GrowingFile::map(file, path)?, is_on, began: time::now() })
    }

    pub fn field(&self, field: Field) -> &AtomicU64 {
        // SAFETY: the file has its header before it is mapped.
        unsafe { self.file.word(field as usize) }
    }

    /// The caller has signals blocked.
    pub fn claim(&self, kind: Block, capacity: usize) -> io::Result<OpenBlock> {
        let (head, size) = (trace::block_head(kind, capacity), BLOCK_HEAD + capacity);
        let offset = self.field(Field::Next).fetch_add(size as u64, Relaxed);
        let address = self.file.prepare(offset, size)?;
        // SAFETY: the file has the block now.
        unsafe { AtomicU64::from_ptr(address as *mut u64) }.store(head, SeqCst);
        self.field(Field::Length).fetch_max(offset + size as u64, SeqCst);
        Ok(OpenBlock { address, capacity, commit: Commit::new(head) })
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
        let mut buffer = vec![0; LARGEST_PAYLOAD];
        let mut at = offset;
        while at < end {
            let length = input::descriptor(0).read_at(&mut buffer, at)?;
            self.append(Block::Input, &buffer[..length])?;
            at = if length == 0 { end } else { at + length as u64 };
        }
        Ok(())
    }

    fn record_input(&self) -> io::Result<Input> {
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

/// Whether the program or the library was given this file to read.
fn is_input(file: &Metadata, settings: &Settings) -> bool {
    let is_it = |other: io::Result<Metadata>| {
        other.is_ok_and(|other| (other.dev(), other.ino()) == (file.dev(), file.ino()))
    };
    let command = fs::read("/proc/self/cmdline").unwrap_or_default();
    let arguments = command.split(|&byte| byte == 0).skip(1).map(|word| Path::new(OsStr::from_bytes(word)));
    let replayed = settings.replay.as_ref().map(|replay| &replay.path);
    let own = [settings.history.as_ref(), settings.effects.as_ref(), replayed].into_iter().flatten();
    is_it(input::descriptor(0).metadata())
        || own.map(PathBuf::as_path).chain(arguments).any(|path| is_it(path.metadata()))
}

/// Whether there is an earlier trace at `path`. It is an error if any other file is there, unless it is empty.
fn has_old_trace(path: &Path, settings: &Settings) -> io::Result<bool> {
    if trust::foreign_link(path).is_some() {
        return Err(io::Error::other("it leads through another user's link"));
    }
    let Ok(existing) = path.metadata() else { return Ok(false) };
    let mut start = [0; MAGIC.len()];
    if !existing.is_file() {
        Err(io::Error::other("it is not a regular file"))
    } else if is_input(&existing, settings) {
        Err(io::Error::other("it is an input of this process"))
    } else if existing.len() == 0 {
        Ok(false)
    } else if mapped::open(path)?.read_exact_at(&mut start, 0).is_ok() && start == *MAGIC {
        Ok(true)
    } else {
        Err(io::Error::other("it exists and is no trace"))
    }
}

/// Gives an empty file its header, and maps it as the trace at `path`.
fn begin(file: &File, path: &Path) -> io::Result<Output> {
    let words = [trace::VERSION, HEADER_SIZE as u64, HEADER_SIZE as u64, 0, 0, 0].map(u64::to_le_bytes);
    mapped::write_at(file, &[MAGIC, words.as_flattened()].concat(), 0)?;
    Output::new(file, path)
}

/// An earlier trace stays until the new one has begun. It is replaced and not overwritten, since somebody may
/// have it mapped. A link to it stays a link.
fn replace(path: &Path) -> io::Result<Output> {
    const MOST_LINKS: usize = 40;
    let follow = |link: &PathBuf| Some(link.with_file_name(fs::read_link(link).ok()?));
    let target = std::iter::successors(Some(path.into()), follow).take(MOST_LINKS).last().unwrap_or_default();
    let temporary = target.with_file_name(format!(".dimmunix-{}.new", std::process::id()));
    // A process that was killed here leaves this behind.
    let _ = fs::remove_file(&temporary);
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&temporary)?;
    begin(&file, path)
        .and_then(|output| fs::rename(&temporary, &target).map(|()| output))
        .inspect_err(|_| _ = fs::remove_file(&temporary))
}

fn create(path: &Path, settings: &Settings, with_input: bool) -> io::Result<()> {
    let output = if has_old_trace(path, settings)? {
        replace(path)?
    } else {
        begin(
            &File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?,
            path,
        )?
    };
    match with_input.then(|| output.record_input()) {
        Some(Ok(kind)) => {
            output.field(Field::Input).store(input::identity(0).unwrap_or(0) << 2 | kind as u64, SeqCst)
        }
        Some(Err(error)) => log::warn(&format!("standard input is not recorded: {}", os::describe(&error))),
        None => {}
    }
    // SAFETY: this was its last use here.
    unsafe { output.file.unmap() };
    Ok(())
}

fn take_over(me: &'static Thread, settings: &Settings, options: &RecordOptions) -> io::Result<bool> {
    let (path, is_launcher) = (options.path.as_path(), trace::is_launcher(&settings.program));
    let pass_to = |name: &str, process: u32| {
        os::replace_variable(
            name,
            &[format!("{RECORDING}={process}:").as_bytes(), path.as_os_str().as_bytes()].concat(),
        );
    };
    match options.successor {
        None => {
            // After a failure no later program may take over the file, which may be an earlier trace.
            create(path, settings, options.with_input)
                .inspect_err(|_| os::replace_variable(RECORD, format!("{RECORD}=").as_bytes()))?;
            pass_to(RECORD, if is_launcher { 0 } else { std::process::id() });
        }
        Some(successor) if is_launcher || ![0, std::process::id()].contains(&successor) => return Ok(false),
        Some(_) => pass_to(RECORDING, std::process::id()),
    }
    let mut start = [0; HEADER_SIZE];
    let is_ours = |file: &File| {
        file.read_exact_at(&mut start, 0).is_ok() && start.starts_with(MAGIC) && mapped::try_lock(file)
    };
    let Some(file) = mapped::open(path).ok().filter(is_ours) else { return Ok(false) };
    let (output, executable) =
        (Output::new(&file, path)?, Loaded::executable().ok_or(io::ErrorKind::NotFound)?);
    let is_free = output.field(Field::IsKept).load(SeqCst) == 0;
    let written = is_free.then(|| {
        let recorded = output.field(Field::Input).load(SeqCst);
        let is_same_input = input::identity(0).is_some_and(|input| input << 2 == recorded & !3);
        let input = if is_same_input { Input::from_bits(recorded) } else { Input::None };
        output
            .field(Field::Ending)
            .store(if is_launcher { Ending::Exit } else { Ending::Unknown } as u64, SeqCst);
        output.append(
            Block::Program,
            &Program { identity: executable.identity(), path: settings.program.clone(), input }.encode(),
        )
    });
    if is_launcher || !matches!(written, Some(Ok(()))) {
        // SAFETY: this was its last use here.
        unsafe { output.file.unmap() };
        return written.transpose().map(|_| false);
    }
    let output = &*Box::leak(Box::new(output));
    objects::start(&executable);
    recorder::set_delays(options.delays);
    me.tracer.assign(Role::Recording(Recorder::first(output)?.into()), 1);
    OUTPUT.set(Some(output));
    Ok(true)
}

/// Whether this process records. The caller is on the alternate stack.
pub fn start(me: &'static Thread, settings: &Settings, options: &RecordOptions) -> bool {
    take_over(me, settings, options).unwrap_or_else(|error| {
        log::warn(&format!(
            "the program runs unrecorded: cannot write {}: {}",
            printable_path(&options.path),
            os::describe(&error)
        ));
        false
    })
}

pub fn active() -> Option<&'static Output> {
    OUTPUT.get().filter(|output| output.is_on.load(SeqCst) != 0)
}

pub fn on_exit() {
    active().map(|output| output.end(Ending::Exit));
}

/// The caller is on the alternate stack.
pub fn on_deadlock(threads: &mut dyn Iterator<Item = &Thread>) {
    if let Some(output) = active().filter(|output| output.end(Ending::Deadlock)) {
        let numbers = threads.filter_map(|thread| thread.tracer.number.load(Relaxed).checked_sub(1));
        output.field(Field::IsKept).store(1, SeqCst);
        let _ = output.append(
            Block::Deadlock,
            &Vec::from_iter(numbers.flat_map(u32::to_le_bytes).take(LARGEST_PAYLOAD)),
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
