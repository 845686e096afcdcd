//! What /proc says about this process. Every answer is optional: /proc may be missing or closed.

use super::arch::{self, Registers};
use super::os;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub struct Region {
    pub range: Range<usize>,
    pub readable: bool,
    pub writable: bool,
    pub executable: bool,
    pub shared: bool,
    /// Where it starts in its file.
    pub offset: usize,
    pub path: PathBuf,
}

fn hex(field: &[u8]) -> Option<usize> {
    usize::from_str_radix(str::from_utf8(field).ok()?.trim_start_matches("0x"), 16).ok()
}

/// The process's mappings, in address order.
pub fn regions() -> impl Iterator<Item = Region> {
    // The process's own entry is empty once the main thread has exited. The thread's is missing on old
    // kernels, and wrong under emulators.
    let open = |path| {
        let mut maps = BufReader::new(File::open(path).ok()?);
        maps.fill_buf().is_ok_and(|start| !start.is_empty()).then_some(maps)
    };
    let lines = open("/proc/self/maps")
        .or_else(|| open("/proc/thread-self/maps"))
        .into_iter()
        .flat_map(|maps| maps.split(b'\n'));
    lines.map_while(Result::ok).filter_map(|line| {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut bounds = fields.next()?.split(|&byte| byte == b'-');
        let range = hex(bounds.next()?)?..hex(bounds.next()?)?;
        let access = fields.next()?;
        let offset = hex(fields.next()?).unwrap_or(0);
        let path = OsStr::from_bytes(fields.nth(2).unwrap_or_default().trim_ascii_start());
        let path = os::without_deleted_mark(path.into());
        Some(Region {
            range,
            readable: access.starts_with(b"r"),
            writable: access.contains(&b'w'),
            executable: access.contains(&b'x'),
            shared: access.ends_with(b"s"),
            offset,
            path,
        })
    })
}

pub fn region_at(address: usize) -> Option<Region> {
    regions().find(|region| region.range.contains(&super::arch::untagged(address)))
}

/// The kernel ids of all threads.
pub fn threads() -> Option<Vec<i32>> {
    let names = os::list_directory(Path::new("/proc/self/task")).ok()?;
    let tids: Vec<i32> = names.iter().filter_map(|name| name.to_str()?.parse().ok()).collect();
    // A /proc from another pid namespace numbers threads differently.
    tids.contains(&os::thread_id()).then_some(tids)
}

fn thread_file(tid: i32, name: &str) -> Option<Vec<u8>> {
    fs::read(format!("/proc/self/task/{tid}/{name}")).ok()
}

pub fn thread_name(tid: i32) -> Option<String> {
    let name = thread_file(tid, "comm")?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into())
}

fn status_field(tid: i32, name: &str) -> Option<String> {
    let status = thread_file(tid, "status")?;
    let value = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name.as_bytes()))?;
    Some(String::from_utf8_lossy(value.trim_ascii()).into())
}

pub fn has_debugger() -> bool {
    status_field(os::thread_id(), "TracerPid:").is_some_and(|tracer| tracer != "0")
}

/// The signals that a thread blocks. Bit 0 is signal 1.
pub fn blocked_signals(tid: i32) -> Option<u64> {
    u64::from_str_radix(&status_field(tid, "SigBlk:")?, 16).ok()
}

/// Whether `timer_create` has made a timer that sends this signal. It may not be set.
pub fn has_timer_for(signal: i32) -> bool {
    let start = format!("signal: {signal}/");
    fs::read_to_string("/proc/self/timers")
        .is_ok_and(|timers| timers.lines().any(|line| line.starts_with(&start)))
}

/// The scheduler's letter for a thread: `S` while it sleeps, `Z` once it has exited, and so on.
pub fn thread_state(tid: i32) -> Option<u8> {
    let stat = thread_file(tid, "stat")?;
    stat.get(stat.iter().rposition(|&byte| byte == b')')? + 2).copied()
}

/// A system call that a thread sleeps in.
#[derive(Clone, Copy)]
pub struct SystemCall {
    pub number: i64,
    pub arguments: [usize; 6],
    /// The frame pointer is not known.
    pub registers: Registers,
}

impl SystemCall {
    /// The address of the futex, if it waits for one with no time limit.
    pub fn untimed_futex(&self) -> Option<usize> {
        (matches!(self.number as _, libc::SYS_futex) && self.arguments[3] == 0).then_some(self.arguments[0])
    }

    /// Whether it waits with no time limit for a descriptor, a file lock or a child.
    pub fn is_untimed_input(&self) -> bool {
        let has_no_limit = |index: usize| (self.arguments[index] as i32) < 0;
        match self.number as _ {
            libc::SYS_read | libc::SYS_readv | libc::SYS_write | libc::SYS_writev | libc::SYS_recvfrom => {
                true
            }
            libc::SYS_wait4 | libc::SYS_waitid | libc::SYS_flock => true,
            libc::SYS_ppoll => self.arguments[2] == 0,
            libc::SYS_pselect6 => self.arguments[4] == 0,
            libc::SYS_epoll_pwait => has_no_limit(3),
            #[cfg(not(target_arch = "aarch64"))]
            libc::SYS_poll => has_no_limit(2),
            #[cfg(not(target_arch = "aarch64"))]
            libc::SYS_epoll_wait => has_no_limit(3),
            _ => false,
        }
    }
}

/// `None` if the thread is running.
pub fn system_call(tid: i32) -> Option<SystemCall> {
    let line = thread_file(tid, "syscall")?;
    let mut fields = line.trim_ascii().split(|&byte| byte == b' ');
    let number = str::from_utf8(fields.next()?).ok()?.parse().ok().filter(|&number| number >= 0)?;
    // Under an emulator these are the host's, and may not fit.
    let [ip, sp] = [(); 2].map(|()| fields.next_back().and_then(hex).unwrap_or(0));
    let arguments = [(); 6].map(|()| fields.next().and_then(hex).unwrap_or(0));
    Some(SystemCall { number, arguments, registers: Registers::without_frame(ip, sp) })
}

/// Whether a system call ends by itself after a time.
pub fn is_sleep(number: i64) -> bool {
    [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].contains(&(number as _))
}

/// Reads memory that may be unmapped at any moment, such as the stack of a running thread.
pub fn memory_reader() -> impl FnMut(usize) -> Option<usize> {
    let memory = File::open("/proc/thread-self/mem").ok();
    move |address| {
        let mut word = [0; size_of::<usize>()];
        memory.as_ref()?.read_exact_at(&mut word, address as u64).ok()?;
        Some(usize::from_ne_bytes(word))
    }
}

/// The same for many aligned words that lie close together. It reads at most 2 MiB, and each byte once.
pub fn cached_memory_reader() -> impl FnMut(usize) -> Option<usize> {
    const BLOCK: usize = 512;
    const MAX_BLOCKS: usize = 4096;
    let (memory, mut blocks) = (File::open("/proc/thread-self/mem").ok(), std::collections::BTreeMap::new());
    move |address| {
        let (start, has_room) = (arch::untagged(address) / BLOCK * BLOCK, blocks.len() < MAX_BLOCKS);
        let block = blocks.entry(start).or_insert_with(|| {
            let (memory, mut block) = (memory.as_ref().filter(|_| has_room)?, vec![0; BLOCK]);
            memory.read_exact_at(&mut block, start as u64).ok().map(|()| block)
        });
        Some(usize::from_ne_bytes(*block.as_ref()?[address % BLOCK..].first_chunk()?))
    }
}
