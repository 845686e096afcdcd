//! One process as it was at the last look, whether that was at /proc or at a core file.
//!
//! All but the threads' calls is read on first use, and is kept until the sampler finds that it may have changed.

use super::call::Call;
use super::proc_dir::{Descriptor, ProcDir, Runs};
use super::records::{Record, Records};
use crate::format::records::SYMBOL;
use crate::inspect::code::{Images, Modules, Stack, unwind};
use crate::inspect::memory::{Mapping, Memory};
use crate::inspect::processor::{Processor, Registers};
use procfs::process::Status;
use std::cell::{Cell, OnceCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activity {
    Running,
    /// By a signal or a debugger.
    Stopped,
    Unreadable,
    InCall(Call),
}

/// While this stays the same, a thread has made no progress.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    Runs(Runs),
    /// The serial of a wait from which the library wakes up now and then.
    Polled(u64),
    /// A wait for Python's lock, which wakes up every few milliseconds. `condition` is that lock's condition variable.
    Gil {
        condition: usize,
        holder: i32,
        switches: usize,
    },
}

pub struct Thread {
    pub tid: i32,
    /// Its id in the process's own namespace, which is the one in locks and records.
    pub inner_tid: i32,
    pub activity: Activity,
    /// The program counter lies one past a byte of the current instruction.
    pub registers: Option<Registers>,
    pub runs: Runs,
    pub progress: Progress,
    /// When that progress was first seen.
    pub since: Instant,
    /// Set once its wait is known not to be for a lock, so that the watcher need not work that out again.
    pub awaits_no_lock: Cell<bool>,
    pub(super) stack: OnceCell<Rc<Stack>>,
    pub(super) status: OnceCell<Option<Box<Status>>>,
}

impl Thread {
    pub fn new(
        tid: i32,
        inner_tid: i32,
        activity: Activity,
        registers: Option<Registers>,
        runs: Runs,
    ) -> Self {
        let (progress, since) = (Progress::Runs(runs), Instant::now());
        Self {
            tid,
            inner_tid,
            activity,
            registers,
            runs,
            progress,
            since,
            awaits_no_lock: Cell::new(false),
            stack: OnceCell::new(),
            status: OnceCell::new(),
        }
    }

    /// Whether its call has a time limit that the program did not ask for.
    pub fn is_polling(&self) -> bool {
        !matches!(self.progress, Progress::Runs(_))
    }
}

/// What changes only when the process maps or unmaps something.
#[derive(Default)]
pub(super) struct AddressSpace {
    pub mappings: OnceCell<Vec<Mapping>>,
    pub modules: OnceCell<Modules>,
    /// The address of the library's table.
    layout: OnceCell<Option<usize>>,
}

/// What can change whenever a thread runs.
#[derive(Default)]
pub(super) struct Contents {
    records: OnceCell<Option<Records>>,
    descriptors: OnceCell<Option<Vec<Descriptor>>>,
}

pub struct Process {
    pub pid: i32,
    pub parent: i32,
    pub program: PathBuf,
    /// `None` for a core file.
    pub directory: Option<ProcDir>,
    /// Its namespace of process ids, if that is not the command's.
    pub namespace: Option<PathBuf>,
    pub processor: &'static dyn Processor,
    pub memory: Memory,
    /// By `inner_tid`.
    pub threads: Vec<Thread>,
    /// False if threads came or went while they were listed.
    pub has_all_threads: bool,
    /// When the last look began. What a thread has done since is not known.
    pub last_look: Instant,
    pub(super) space: AddressSpace,
    pub(super) contents: Contents,
    images: Images,
}

impl Process {
    pub(super) fn new(pid: i32, processor: &'static dyn Processor, memory: Memory, images: Images) -> Self {
        Self {
            pid,
            parent: 0,
            program: PathBuf::new(),
            directory: None,
            namespace: None,
            processor,
            memory,
            threads: Vec::new(),
            has_all_threads: true,
            last_look: Instant::now(),
            space: AddressSpace::default(),
            contents: Contents::default(),
            images,
        }
    }

    pub fn thread_known_as(&self, inner_tid: i32) -> Option<&Thread> {
        Some(&self.threads[self.threads.binary_search_by_key(&inner_tid, |thread| thread.inner_tid).ok()?])
    }

    /// The thread that a `pthread_t` of glibc's stands for.
    pub fn thread_with_handle(&self, handle: usize) -> Option<&Thread> {
        self.thread_known_as(self.memory.int(handle.checked_add(self.processor.facts().glibc_tid)?)? as i32)
    }

    /// A core file has no names of threads.
    pub fn thread_name(&self, thread: &Thread) -> String {
        self.directory.map(|directory| directory.of_thread(thread.tid).name()).unwrap_or_default()
    }

    pub fn status<'a>(&self, thread: &'a Thread) -> Option<&'a Status> {
        thread.status.get_or_init(|| self.directory?.of_thread(thread.tid).status().map(Box::new)).as_deref()
    }

    /// By address.
    pub fn mappings(&self) -> &[Mapping] {
        self.space.mappings.get_or_init(|| self.directory.and_then(ProcDir::mappings).unwrap_or_default())
    }

    pub fn mapping_at(&self, address: usize) -> Option<&Mapping> {
        let below =
            &self.mappings()[..self.mappings().partition_point(|mapping| mapping.range.start <= address)];
        below.last().filter(|mapping| mapping.range.contains(&address))
    }

    /// Whether it uses io_uring or `io_submit`, with which the kernel can write and wake while all its threads sleep.
    pub fn has_asynchronous_io(&self) -> bool {
        let is_ring = |mapping: &Mapping| {
            ["/[aio]", "anon_inode:[io_uring]"].iter().any(|name| mapping.path.as_os_str() == *name)
        };
        self.mappings().iter().any(is_ring)
    }

    /// Whether it shares the file with this device and inode as memory.
    pub fn maps(&self, file: ((i32, i32), u64)) -> bool {
        self.mappings().iter().any(|mapping| mapping.is_shared && mapping.file == file)
    }

    /// Whether libc is part of the program's own file.
    pub fn is_static(&self) -> bool {
        !self.modules().iter().any(|module| module.image().is_system() && module.image().path.is_absolute())
    }

    /// Whether it has loaded a libc that is not glibc.
    pub fn is_musl(&self) -> bool {
        !self.is_static() && !self.modules().iter().any(|module| module.image().is_glibc_loader())
    }

    pub fn modules(&self) -> &Modules {
        self.space.modules.get_or_init(|| {
            let files = |mapping: &Mapping| {
                self.directory.map(|directory| directory.files_of(mapping)).unwrap_or_default()
            };
            Modules::new(self.mappings(), &self.memory, self.processor, &self.images, &files)
        })
    }

    /// By number. `None` if they cannot be read.
    pub fn descriptors(&self) -> Option<&[Descriptor]> {
        self.contents.descriptors.get_or_init(|| self.directory?.descriptors()).as_deref()
    }

    /// `None` if the process does not have the library of this release.
    pub fn records(&self) -> Option<&Records> {
        let layout = self.space.layout.get_or_init(|| {
            let mut libraries = self.modules().iter().filter(|module| module.image().is_dimmunix());
            libraries.find_map(|library| Some(library.address_of(library.image().find(SYMBOL)?)))
        });
        self.contents.records.get_or_init(|| Records::read(&self.memory, (*layout)?)).as_ref()
    }

    pub fn record(&self, thread: &Thread) -> Option<&Record> {
        let records = self.records()?;
        Some(&records.all[records.index_of(thread.inner_tid)?])
    }

    /// Empty if its registers are not known.
    pub fn stack<'a>(&self, thread: &'a Thread) -> &'a Rc<Stack> {
        thread.stack.get_or_init(|| {
            let walk = |registers| unwind(&self.memory, self.modules(), self.processor, registers);
            Rc::new(thread.registers.as_ref().map(walk).unwrap_or_default())
        })
    }
}
