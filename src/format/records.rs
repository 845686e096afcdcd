//! How another process reads the library's thread records, from live memory or from a core file.
//!
//! The library exports a [`Layout`] under the name [`SYMBOL`]. A release that changes the meaning of anything here
//! exports it under another name, so a command of another release just finds no records. The reader has the same
//! word size and byte order. It must expect any content, since the process may be running or damaged.

use super::signature::Resource;
use crate::sys::lock::Mode;

pub const SYMBOL: &str = "dimmunix_records_3";

/// Addresses, and offsets from the start of a record. Each field is one word.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Layout {
    /// The address of the word that has the first record's address.
    pub first_record: usize,
    /// The address of a `u32` that counts the forks since the program's start.
    pub fork_generation: usize,
    /// The address of two words: the address and the length of the history's path. The length is 0 if there is none.
    pub history_path: usize,
    /// The word with the next record's address, or 0.
    pub next: usize,
    /// A `u8`: 0 for an unused record, 1 for a live thread, and 2 for one that ended while it held locks.
    pub state: usize,
    /// A `u32`. A live record whose generation is not the process's belongs to a thread of a parent process.
    pub generation: usize,
    /// An `i32` each: the kernel id, and the one that the thread had before it forked.
    pub tid: usize,
    pub former_tid: usize,
    /// A word each: the `pthread_t`, and the function that the thread was started with.
    pub handle: usize,
    pub start_routine: usize,
    /// The word with the size in bytes of the list of held locks. See [`HeldWords`].
    pub held_size: usize,
    /// The first [`INLINE_ENTRIES`] entries.
    pub held_inline: usize,
    /// The word with the address of an array that has the others, each at its own index.
    pub held_overflow: usize,
    /// Four `u64`: the serial of the thread's wait, or 0, and the words that `wait_graph::Wait::decode` takes.
    pub wait: usize,
    /// A `u64`: the serial of a wait that the library makes in timed slices, although the program set no limit.
    pub polled: usize,
    /// A `u64`: the serial of a wait that the library has reported as a deadlock.
    pub reported: usize,
    /// A word: the lock for which the thread's tries or timed calls have kept failing, or 0.
    pub retried: usize,
}

pub const INLINE_ENTRIES: usize = 32;
/// A bit that no user address has, even with a tag in its top byte.
pub const MARKED: u64 = 1 << 55;
pub const PRIMITIVE_SHIFT: u32 = 58;
pub const IS_CLAIMED: u64 = 1 << 61;
pub const MODE_SHIFT: u32 = 62;

/// Whose kind of lock an entry is for. Only libc's can be read as a `sys::lock::Lock`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Primitive {
    Libc,
    Initialization,
    Semaphore,
    Library,
    /// The claim of a Java thread. Its address is no real one. The mode of a monitor is `Mutex`.
    Java,
}

impl Primitive {
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        [Self::Libc, Self::Initialization, Self::Semaphore, Self::Library, Self::Java]
            [(bits as usize % 8).min(4)]
    }

    /// How a signature names such a lock that is taken in this mode.
    pub fn resource(self, mode: Mode) -> Resource {
        match (self, mode) {
            (Self::Libc, Mode::Mutex) => Resource::Mutex,
            (Self::Libc, Mode::Read) => Resource::Read,
            (Self::Libc, Mode::Write) => Resource::Write,
            (Self::Libc, Mode::Spin) => Resource::Spin,
            (Self::Initialization, _) => Resource::Initialization,
            (Self::Semaphore, _) => Resource::Semaphore,
            (Self::Library, Mode::Read) => Resource::LibraryRead,
            (Self::Library, _) => Resource::LibraryLock,
            (Self::Java, Mode::Mutex) => Resource::Monitor,
            (Self::Java, Mode::Read) => Resource::JavaRead,
            (Self::Java, _) => Resource::JavaLock,
        }
    }
}

/// An entry in a thread's list of held locks.
///
/// | Word | Bits | Value |
/// |---|---|---|
/// | 0 | all | The lock's address, plus [`MARKED`] if its release must take the slow path. 0 once struck out. |
/// | 1 | 62 and 63 | The mode |
/// | 1 | 61 | [`IS_CLAIMED`] |
/// | 1 | 58 to 60 | The primitive |
/// | 1 | 0 to 57 | The site, or if it is claimed the address of a word that has the site |
///
/// The flag is in the same word as the address, because a reader can see the two words at different times.
#[derive(Clone, Copy)]
pub struct HeldWords(pub [u64; 2]);

impl HeldWords {
    #[inline(always)]
    pub fn lock(self) -> usize {
        (self.0[0] & !MARKED) as usize
    }

    #[inline(always)]
    pub fn mode(self) -> Mode {
        Mode::from_bits(self.0[1] >> MODE_SHIFT)
    }

    #[inline(always)]
    pub fn primitive(self) -> Primitive {
        Primitive::from_bits(self.0[1] >> PRIMITIVE_SHIFT)
    }

    /// The acquisition matches a signature.
    #[inline(always)]
    pub fn is_claimed(self) -> bool {
        self.0[1] & IS_CLAIMED != 0
    }

    /// The site, or the address of the word that has it.
    #[inline(always)]
    pub fn origin(self) -> usize {
        (self.0[1] & ((1 << PRIMITIVE_SHIFT) - 1)) as usize
    }
}
