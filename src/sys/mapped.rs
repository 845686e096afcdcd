//! Memory-mapped files, for writing and reading traces. What is stored in a shared mapping reaches the file
//! however the process dies.

use super::errno;
use super::os;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// How much address space is reserved for a file. Less is reserved if a resource limit forbids this much.
const LARGEST: usize = if cfg!(target_pointer_width = "64") { 1 << (usize::BITS / 2 + 4) } else { 256 << 20 };
const PAGE: usize = 4096;
const MAX_ZEROS: usize = 256 << 10;

/// A mapped file that several threads extend at once. It keeps no descriptor, since the program might close
/// that.
pub struct GrowingFile {
    path: PathBuf,
    inode: (u64, u64),
    base: usize,
    span: usize,
    zeros: usize,
}

pub fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)
}

/// Takes an exclusive `flock`, which lasts as long as any mapping of the file. It succeeds on file systems
/// that have no locks.
pub fn try_lock(file: &File) -> bool {
    // SAFETY: the descriptor is open.
    let status = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) };
    status == 0 || io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock
}

/// Writes at an offset, and discards the SIGXFSZ that a failure may raise. The caller has signals blocked.
pub fn write_at(file: &File, bytes: &[u8], offset: usize) -> io::Result<()> {
    file.write_all_at(bytes, offset as u64).inspect_err(|_| os::discard_pending(libc::SIGXFSZ))
}

impl GrowingFile {
    pub fn map(file: &File, path: &Path) -> io::Result<Self> {
        let (metadata, access) = (file.metadata()?, libc::PROT_READ | libc::PROT_WRITE);
        let zeros = os::map_memory(MAX_ZEROS).ok_or(io::ErrorKind::OutOfMemory)?;
        for span in (0..6).map(|step| LARGEST >> (2 * step)) {
            // SAFETY: a new mapping at an address of the kernel's choice.
            let base = unsafe {
                libc::mmap(std::ptr::null_mut(), span, access, libc::MAP_SHARED, file.as_raw_fd(), 0)
            };
            if base != libc::MAP_FAILED {
                // SAFETY: only keeps the mapping out of core dumps.
                unsafe { libc::madvise(base, span, libc::MADV_DONTDUMP) };
                set_latest(base as usize, span);
                return Ok(Self {
                    path: path.into(),
                    inode: (metadata.dev(), metadata.ino()),
                    base: base as usize,
                    span,
                    zeros,
                });
            }
        }
        Err(io::Error::last_os_error())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes at most 256 KiB of zeros, and returns their address. A full disk shows here as an error, where
    /// a store would get a signal. The caller has signals blocked.
    pub fn prepare(&self, offset: u64, length: usize) -> io::Result<usize> {
        const POPULATE_WRITE: i32 = 23;
        if length > MAX_ZEROS || offset.saturating_add(length as u64) > self.span as u64 {
            return Err(io::Error::other("it has reached its size limit"));
        }
        let file = open(&self.path)?;
        if file.metadata().map(|metadata| (metadata.dev(), metadata.ino()))? != self.inode {
            return Err(io::Error::other("it has been replaced"));
        }
        // SAFETY: the zeros are mapped, and nothing writes to them.
        let zeros = unsafe { std::slice::from_raw_parts(self.zeros as *const u8, length) };
        write_at(&file, zeros, offset as usize)?;
        let address = self.base + offset as usize;
        if length > PAGE {
            // SAFETY: only saves page faults.
            unsafe { libc::madvise((address & !(PAGE - 1)) as *mut _, length, POPULATE_WRITE) };
        }
        Ok(address)
    }

    /// # Safety
    /// `offset` is a multiple of 8, and the file has the word.
    pub unsafe fn word(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: the caller's promise.
        unsafe { &*((self.base + offset) as *const AtomicU64) }
    }

    /// # Safety
    /// Nothing uses the mapping again.
    pub unsafe fn unmap(&self) {
        set_latest(0, 0);
        // SAFETY: the caller's promise.
        unsafe { libc::munmap(self.base as *mut _, self.span) };
    }
}

/// The start and length of the latest mapping, while it lasts.
static LATEST: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

fn set_latest(start: usize, length: usize) {
    LATEST.iter().zip([start, length]).for_each(|(word, value)| word.store(value, Relaxed));
}

/// Notes that `bytes`, a part of the latest mapping, will not be needed again. After every 2 MiB the whole
/// mapping is dropped from resident memory. Dropping only the part would not do, since the kernel maps a page
/// together with its neighbours.
pub fn release(bytes: &[u8]) {
    const EVERY: usize = 2 << 20;
    static DONE: AtomicUsize = AtomicUsize::new(0);
    let [start, length] = LATEST.each_ref().map(|word| word.load(Relaxed));
    if (bytes.as_ptr() as usize).wrapping_sub(start) < length
        && DONE.fetch_add(bytes.len(), Relaxed) % EVERY + bytes.len() >= EVERY
    {
        // SAFETY: the content comes back from the file.
        errno::preserve(|| unsafe { libc::madvise(start as *mut _, length, libc::MADV_DONTNEED) });
    }
}

/// The content of a regular file, for the rest of the process.
pub fn read(path: &Path) -> io::Result<&'static [u8]> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    // SAFETY: a recording never shortens a file. It makes a new one.
    let bytes: &[u8] = Box::leak(Box::new(unsafe { memmap2::Mmap::map(&file) }?));
    set_latest(bytes.as_ptr() as usize, bytes.len());
    Ok(bytes)
}

/// A zeroed word that a forked child finds zeroed again, even before its fork handlers have run.
pub fn word_of_this_process() -> Option<&'static AtomicU64> {
    const WIPE_ON_FORK: i32 = 18;
    let page = os::map_memory(PAGE)?;
    // SAFETY: the page is new, and stays.
    unsafe {
        libc::madvise(page as *mut _, PAGE, WIPE_ON_FORK);
        Some(&*(page as *const AtomicU64))
    }
}
