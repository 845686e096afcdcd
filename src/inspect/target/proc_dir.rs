//! A process's directory in /proc. The `procfs` crate parses the files.
//!
//! No descriptor stays open, so that a large tree does not use up the command's. Reading changes nothing in the
//! process, and wakes none of its threads.

use crate::inspect::memory::Mapping;
use crate::sys::os::without_deleted_mark;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use procfs::process::{Io, MMPermissions, MMapPath, MemoryMaps, Schedstat, Stat, Status, Syscall};
use procfs::{FromBufRead, FromRead};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IoSliceMut, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub struct Descriptor {
    pub number: i32,
    /// A path, or a name such as `pipe:[1234]`.
    pub target: String,
}

impl Descriptor {
    /// `None` unless it is of this kind, which is `pipe` or `socket`.
    pub fn inode(&self, kind: &str) -> Option<u64> {
        self.target.strip_prefix(kind)?.strip_prefix(":[")?.strip_suffix(']')?.parse().ok()
    }
}

/// A process with more descriptors counts as unreadable.
const MAX_DESCRIPTORS: usize = 100_000;
/// The crate accepts only UTF-8. So each other byte goes through it as a private character, from this one on.
const ESCAPED_BYTES: u32 = 0xe000;

/// How much a thread has run. It changes whenever the thread gets a processor.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Runs {
    pub nanoseconds: u64,
    pub count: u64,
}

#[derive(Clone, Copy)]
pub struct ProcDir {
    pub pid: i32,
    /// A thread that has not exited. The process's own files are empty once its main thread has.
    pub tid: i32,
}

fn escaped(bytes: &[u8]) -> String {
    if bytes.is_ascii() {
        return String::from_utf8_lossy(bytes).into();
    }
    let escape =
        |&byte: &u8| char::from_u32(u32::from(byte) + if byte.is_ascii() { 0 } else { ESCAPED_BYTES });
    bytes.iter().filter_map(escape).collect()
}

fn unescaped(path: &Path) -> PathBuf {
    OsString::from_vec(path.to_string_lossy().chars().map(|c| c as u8).collect()).into()
}

/// The names in a directory that are numbers, in order.
pub fn numbers_in(directory: &Path) -> io::Result<Vec<i32>> {
    let names = fs::read_dir(directory)?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let mut numbers = Vec::from_iter(names);
    numbers.sort_unstable();
    Ok(numbers)
}

impl ProcDir {
    pub fn new(pid: i32) -> Self {
        Self { pid, tid: pid }
    }

    pub fn of_thread(self, tid: i32) -> Self {
        Self { tid, ..self }
    }

    pub fn path(self, name: &str) -> PathBuf {
        format!("/proc/{}/task/{}/{name}", self.pid, self.tid).into()
    }

    /// For a file of one line, which one read returns whole.
    fn parse_line<T: FromRead>(self, name: &str) -> io::Result<Option<T>> {
        let mut line = [0; 2048];
        let length = File::open(self.path(name))?.read(&mut line)?;
        Ok(T::from_read(&line[..length]).ok())
    }

    fn text(self, name: &str) -> Option<String> {
        fs::read(self.path(name)).ok().map(|bytes| escaped(&bytes))
    }

    pub fn stat(self) -> Option<Stat> {
        self.parse_line("stat").ok()?
    }

    pub fn status(self) -> Option<Status> {
        Status::from_buf_read(self.text("status")?.as_bytes()).ok()
    }

    pub fn transfers(self) -> Option<u64> {
        self.parse_line::<Io>("io").ok()?.map(|io| io.syscr + io.syscw)
    }

    pub fn name(self) -> String {
        let name = fs::read(self.path("comm")).unwrap_or_default();
        String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into()
    }

    pub fn program(self) -> PathBuf {
        fs::read_link(self.path("exe")).map_or_else(|_| self.name().into(), without_deleted_mark)
    }

    pub fn threads(self) -> io::Result<Vec<i32>> {
        numbers_in(format!("/proc/{}/task", self.pid).as_ref())
    }

    /// `None` if the thread sleeps outside a system call, as in a page fault.
    pub fn system_call(self) -> io::Result<Option<Syscall>> {
        self.parse_line("syscall")
    }

    pub fn runs(self) -> Option<Runs> {
        match self.parse_line::<Schedstat>("schedstat") {
            Ok(Some(counts)) if counts.pcount > 0 => {
                Some(Runs { nanoseconds: counts.sum_exec_runtime, count: counts.pcount })
            }
            // Some kernels keep no such statistics.
            _ => self.status().and_then(|status| {
                Some(Runs {
                    nanoseconds: 0,
                    count: status.voluntary_ctxt_switches? + status.nonvoluntary_ctxt_switches?,
                })
            }),
        }
    }

    /// The processor time of all threads together, in nanoseconds.
    pub fn processor_time(self) -> Option<u64> {
        Some(Duration::from(clock_getcpuclockid(Pid::from_raw(self.pid)).ok()?.now().ok()?).as_nanos() as u64)
    }

    /// A frozen thread shows the call that it was last in, even if it has been woken since.
    pub fn is_frozen(self) -> bool {
        let place = self.text("wchan").unwrap_or_default();
        ["freez", "refrigerator", "get_signal"].iter().any(|function| place.contains(function))
    }

    pub fn has_variable(self, entry: &str) -> bool {
        let environment = fs::read(self.path("environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|other| other == entry.as_bytes())
    }

    pub fn mappings(self) -> Option<Vec<Mapping>> {
        let mapping = |map: procfs::process::MemoryMap| Mapping {
            range: map.address.0 as usize..map.address.1 as usize,
            is_executable: map.perms.contains(MMPermissions::EXECUTE),
            is_shared: map.perms.contains(MMPermissions::SHARED),
            offset: map.offset,
            file: (map.dev, map.inode),
            path: match map.pathname {
                MMapPath::Path(path) => without_deleted_mark(unescaped(&path)),
                MMapPath::Vdso => "[vdso]".into(),
                MMapPath::Other(name) => format!("[{name}]").into(),
                _ => PathBuf::new(),
            },
        };
        Some(
            MemoryMaps::from_buf_read(self.text("maps")?.as_bytes()).ok()?.into_iter().map(mapping).collect(),
        )
    }

    /// The paths at which this command may find the file of a mapping, even in a container or after it was deleted.
    pub fn files_of(self, Mapping { path, range, .. }: &Mapping) -> Vec<PathBuf> {
        let Ok(relative) = path.strip_prefix("/") else { return Vec::new() };
        let mut files = vec![path.clone(), self.path("root").join(relative)];
        files.extend((self.program() == *path).then(|| self.path("exe")));
        files.push(format!("/proc/{}/map_files/{:x}-{:x}", self.tid, range.start, range.end).into());
        files
    }

    pub fn descriptor(self, number: i32) -> Option<Descriptor> {
        Some(Descriptor {
            number,
            target: fs::read_link(self.path(&format!("fd/{number}"))).ok()?.to_string_lossy().into(),
        })
    }

    /// Those that are closed meanwhile are left out.
    pub fn descriptors(self) -> Option<Vec<Descriptor>> {
        let numbers = numbers_in(&self.path("fd")).ok().filter(|numbers| numbers.len() <= MAX_DESCRIPTORS)?;
        let all = Vec::from_iter(numbers.iter().filter_map(|&number| self.descriptor(number)));
        (numbers.is_empty() || !all.is_empty()).then_some(all)
    }

    /// The file that a descriptor leads to.
    pub fn file_of(self, descriptor: i32) -> Option<fs::Metadata> {
        fs::metadata(self.path(&format!("fd/{descriptor}"))).ok()
    }

    /// The permissions of a descriptor's link say how it was opened.
    pub fn is_open_for(self, descriptor: i32, writing: bool) -> bool {
        let link = fs::symlink_metadata(self.path(&format!("fd/{descriptor}")));
        link.is_ok_and(|link| link.mode() & if writing { libc::S_IWUSR } else { libc::S_IRUSR } != 0)
    }

    /// The rest of each line of a descriptor's `fdinfo` that starts with `label`.
    pub fn descriptor_lines(self, descriptor: i32, label: &str) -> Option<Vec<String>> {
        let text = self.text(&format!("fdinfo/{descriptor}"))?;
        Some(text.lines().filter_map(|line| Some(line.strip_prefix(label)?.trim().into())).collect())
    }

    pub fn read_memory(self, address: usize, buffer: &mut [u8]) -> bool {
        let part = RemoteIoVec { base: address, len: buffer.len() };
        match process_vm_readv(Pid::from_raw(self.tid), &mut [IoSliceMut::new(buffer)], &[part]) {
            Ok(length) => length == buffer.len(),
            Err(nix::Error::EFAULT | nix::Error::ESRCH) => false,
            // A seccomp filter may forbid the call.
            Err(_) => File::open(self.path("mem"))
                .is_ok_and(|memory| memory.read_exact_at(buffer, address as u64).is_ok()),
        }
    }
}
