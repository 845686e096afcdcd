//! Reads a process from a core file that the kernel or a debugger has written.
//!
//! The file is read in pieces and never mapped, so its size does not matter. Any content gives a process, or an error
//! that says what to do.

use super::call::Call;
use super::proc_dir::Runs;
use super::process::{Activity, Process, Thread};
use crate::format::text::printable_path;
use crate::inspect::code::{Images, Modules, build_id_in_memory};
use crate::inspect::memory::{Mapping, Memory, WORD};
use crate::inspect::processor::{self, Processor};
use crate::sys::elf::{ElfFile, Header, Segment};
use crate::sys::os;
use anyhow::{Context, Result, anyhow, bail, ensure};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use object::{NativeEndian, ReadCache, elf};
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const MAX_SEGMENTS: usize = 1 << 20;
const MAX_NOTES_SIZE: u64 = 1 << 30;
const DAMAGED: &str = "copy it again in binary mode, or make a new one with `gcore PID`";
/// The offsets of fields in `struct elf_prstatus` and `struct elf_prpsinfo`.
const THREAD_ID: usize = 32;
const THREAD_REGISTERS: usize = 112;
const PROCESS_ID: usize = 24;

#[derive(Default)]
struct Notes {
    pid: Option<i32>,
    /// Each thread's id and `user_regs_struct`.
    threads: Vec<(i32, Vec<usize>)>,
    files: Vec<Mapping>,
    entry_point: usize,
    vdso: usize,
}

fn words(bytes: &[u8]) -> Vec<usize> {
    bytes.as_chunks().0.iter().map(|word| usize::from_ne_bytes(*word)).collect()
}

fn int_at(bytes: &[u8], offset: usize) -> Option<i32> {
    Some(i32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// A core file does not say which mappings are shared, and need not say which are code.
fn mapping(range: std::ops::Range<usize>, offset: u64, path: PathBuf) -> Mapping {
    Mapping { range, is_executable: true, is_shared: false, offset, file: ((0, 0), 0), path }
}

/// The note has a count, the page size, three words for each mapping, and then the paths.
fn mapped_files(note: &[u8]) -> Option<Vec<Mapping>> {
    let (head, rest) = note.split_at_checked(2 * WORD)?;
    let (count, page) = (words(head)[0], words(head)[1]);
    let (table, paths) = rest.split_at_checked(count.checked_mul(3 * WORD)?)?;
    let paths =
        paths.split(|&byte| byte == 0).map(|path| os::without_deleted_mark(OsStr::from_bytes(path).into()));
    let file = |(&[start, end, pages], path): (&[usize; 3], _)| {
        mapping(start..end, pages.wrapping_mul(page) as u64, path)
    };
    Some(words(table).as_chunks().0.iter().zip(paths).map(file).collect())
}

impl Notes {
    fn add(&mut self, bytes: &[u8]) -> Option<()> {
        let mut notes = NoteIterator::<Header>::new(NativeEndian, 4, bytes).ok()?;
        while let Some(note) = notes.next().ok()? {
            let content = note.desc();
            match note.n_type(NativeEndian) {
                _ if note.name() != elf::ELF_NOTE_CORE => {}
                elf::NT_PRSTATUS => {
                    self.threads.push((int_at(content, THREAD_ID)?, words(content.get(THREAD_REGISTERS..)?)))
                }
                elf::NT_PRPSINFO => self.pid = int_at(content, PROCESS_ID),
                elf::NT_FILE => self.files = mapped_files(content)?,
                elf::NT_AUXV => {
                    let entries = words(content);
                    let value = |key| {
                        entries
                            .as_chunks()
                            .0
                            .iter()
                            .find(|&&[other, _]| other as u64 == key)
                            .map_or(0, |entry| entry[1])
                    };
                    (self.entry_point, self.vdso) = (value(libc::AT_ENTRY), value(libc::AT_SYSINFO_EHDR));
                }
                _ => {}
            }
        }
        Some(())
    }
}

fn open(path: &Path) -> Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path);
    let file = file.map_err(|error| {
        anyhow!("{}; check the path, or get the file with `coredumpctl dump -o FILE`", os::describe(&error))
    })?;
    ensure!(file.metadata()?.is_file(), "it is not a regular file; name the core file itself");
    Ok(file)
}

/// Checks that the file is a whole core file, and returns its segments.
fn read_segments(file: &File) -> Result<(&'static dyn Processor, Vec<Segment>)> {
    let (size, mut start) = (file.metadata()?.len(), [0; size_of::<Header>()]);
    let truncated = |needed: u64| {
        anyhow!(
            "it is truncated: it has {size} bytes and needs {needed}; make a new one with `ulimit -c unlimited` and enough free space"
        )
    };
    let length = file.read_at(&mut start, 0)?;
    let is_compressed = [&b"\x28\xb5\x2f\xfd"[..], b"\x1f\x8b", b"\xfd7zXZ", b"\x04\x22\x4d\x18"]
        .iter()
        .any(|magic| start.starts_with(magic));
    ensure!(!is_compressed, "it is compressed; decompress it first");
    ensure!(size > 0, "it is empty; make a new one with `ulimit -c unlimited`, or with `gcore PID`");
    ensure!(start.starts_with(b"\x7fELF"), "it is not a core file; make one with `gcore PID`");
    ensure!(length == start.len(), truncated(start.len() as u64));
    let processor =
        processor::of_elf(&start).context("it is not from a 64-bit x86 or ARM program; use gdb")?;
    let cache = ReadCache::new(file);
    let damaged = || anyhow!("its header is damaged; {DAMAGED}");
    let header = Header::parse(&cache).map_err(|_| damaged())?;
    ensure!(
        header.e_type(NativeEndian) == elf::ET_CORE,
        "it is a program or a library, not a core file; name that with --binary"
    );
    let count = header.phnum(NativeEndian, &cache).map_err(|_| damaged())? as usize;
    ensure!(count <= MAX_SEGMENTS, "it has more than {MAX_SEGMENTS} segments; use gdb");
    let table_end = header.e_phoff(NativeEndian).saturating_add((count * size_of::<Segment>()) as u64);
    ensure!(table_end <= size, truncated(table_end));
    let segments = header.program_headers(NativeEndian, &cache).map_err(|_| damaged())?;
    let ranges =
        segments.iter().map(|segment| segment.file_range(NativeEndian)).filter(|&(_, length)| length > 0);
    let end = ranges.map(|(offset, length)| offset.saturating_add(length)).max().unwrap_or(0);
    ensure!(end <= size, truncated(end));
    Ok((processor, segments.to_vec()))
}

fn read_notes(file: &File, segments: &[Segment]) -> Result<Notes> {
    let (mut notes, mut room) = (Notes::default(), MAX_NOTES_SIZE);
    for segment in segments.iter().filter(|segment| segment.p_type(NativeEndian) == elf::PT_NOTE) {
        let (offset, size) = segment.file_range(NativeEndian);
        room = room.checked_sub(size).context("it has more than 1 GiB of notes; use gdb")?;
        let mut bytes = vec![0; size as usize];
        file.read_exact_at(&mut bytes, offset)?;
        notes.add(&bytes).with_context(|| format!("its notes are damaged; {DAMAGED}"))?;
    }
    ensure!(!notes.threads.is_empty(), "it is damaged, and lists no thread; {DAMAGED}");
    Ok(notes)
}

fn memory_of(file: File, mut segments: Vec<Segment>) -> Memory {
    segments.retain(|segment| segment.p_type(NativeEndian) == elf::PT_LOAD);
    segments.sort_unstable_by_key(|segment| segment.p_vaddr(NativeEndian));
    let read = move |address: u64, buffer: &mut [u8]| {
        let segment = segments
            [..segments.partition_point(|segment| segment.p_vaddr(NativeEndian) <= address)]
            .last()?;
        let (within, (offset, size)) =
            (address - segment.p_vaddr(NativeEndian), segment.file_range(NativeEndian));
        (within.checked_add(buffer.len() as u64)? <= size)
            .then(|| file.read_exact_at(buffer, offset + within).ok())?
    };
    Memory::new(move |address, buffer| read(address as u64, buffer).is_some())
}

/// Checks that `binary` is the program whose first mapping is `first`, and returns its absolute path.
fn checked_binary(binary: &Path, first: Option<&Mapping>, memory: &Memory) -> Result<PathBuf> {
    let name = printable_path(binary);
    let path = binary
        .canonicalize()
        .map_err(|error| anyhow!("cannot open {name}: {}; check the path", os::describe(&error)))?;
    let file = path.is_file().then(|| ElfFile::open(&path)).flatten();
    let file =
        file.with_context(|| format!("{name} is not a program; name the executable that the core is from"))?;
    let Some(first) = first else { return Ok(path) };
    let is_other = match build_id_in_memory(memory, first.range.start) {
        Some(id) => id != file.identity(),
        None => memory
            .bytes::<{ size_of::<Header>() }>(first.range.start)
            .is_some_and(|header| !file.bytes().starts_with(&header)),
    };
    if is_other {
        bail!(
            "{name} is not the build that the core is from; name the same build of {} with --binary",
            printable_path(&first.path)
        );
    }
    Ok(path)
}

/// `binary` stands in for the program's file, which may have moved.
pub fn read_core(path: &Path, binary: Option<&Path>) -> Result<Process> {
    let file = open(path)?;
    let (processor, segments) = read_segments(&file)?;
    let Notes { pid, threads, mut files, entry_point, vdso } = read_notes(&file, &segments)?;
    let memory = memory_of(file, segments);
    files.extend((vdso != 0).then(|| mapping(vdso..vdso.saturating_add(1), 0, "[vdso]".into())));
    files.sort_by_key(|mapping| mapping.range.start);
    let program =
        files.iter().find(|mapping| mapping.range.contains(&entry_point)).map(|mapping| mapping.path.clone());
    let first = files.iter().find(|mapping| Some(&mapping.path) == program.as_ref());
    let binary = binary.map(|binary| checked_binary(binary, first, &memory)).transpose()?;
    let candidates = |mapping: &Mapping| match &binary {
        Some(binary) if Some(&mapping.path) == program.as_ref() => vec![binary.clone()],
        _ => vec![mapping.path.clone()],
    };
    let images = Images::default();
    let modules = Modules::new(&files, &memory, processor, &images, &candidates);

    let thread = |(tid, words): &(i32, Vec<usize>)| {
        let mut registers = processor.registers(words)?;
        let code = modules
            .containing(registers.pc)
            .and_then(|module| module.image().bytes_from(module.offset_of(registers.pc)));
        let call = processor.interrupted_call(words, code.unwrap_or_default());
        let activity = call.map_or(Activity::Running, |call| Activity::InCall(Call::decode(processor, call)));
        registers.pc = registers.pc.wrapping_add(1);
        Some(Thread::new(*tid, *tid, activity, Some(registers), Runs::default()))
    };
    let threads: Option<Vec<_>> = threads.iter().map(thread).collect();
    let mut threads = threads.with_context(|| format!("its notes are damaged; {DAMAGED}"))?;
    threads.sort_by_key(|thread| thread.tid);
    threads.dedup_by_key(|thread| thread.tid);

    let mut process = Process::new(pid.unwrap_or(threads[0].tid), processor, memory, images);
    (process.program, process.threads) = (program.or(binary).unwrap_or(path.into()), threads);
    (process.space.mappings, process.space.modules) = (files.into(), modules.into());
    for index in 0..process.threads.len() {
        let thread = &process.threads[index];
        let Activity::InCall(call) = thread.activity else { continue };
        let progress = super::polling::progress(&process, thread, &call).unwrap_or(thread.progress);
        process.threads[index].progress = progress;
    }
    Ok(process)
}
