//! The plain data in whose terms each libc's file describes its locks and its loader.

/// A lock type, and for a read-write lock the way it is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Mode {
    Mutex,
    Read,
    Write,
    Spin,
}

impl Mode {
    pub fn from_bits(bits: u64) -> Self {
        [Self::Mutex, Self::Read, Self::Write, Self::Spin][bits as usize % 4]
    }

    /// How many bytes a lock of this type has.
    pub fn size(self) -> usize {
        match self {
            Self::Mutex => size_of::<libc::pthread_mutex_t>(),
            Self::Read | Self::Write => size_of::<libc::pthread_rwlock_t>(),
            Self::Spin => size_of::<libc::pthread_spinlock_t>(),
        }
    }

    pub fn by_size(size: usize) -> Option<Self> {
        [Self::Mutex, Self::Write, Self::Spin].into_iter().find(|mode| mode.size() == size)
    }
}

pub struct Traits {
    /// Every mutex records its owner.
    pub names_owners: bool,
    /// Its own start-up, allocator and condition waits lock through the exported symbols.
    pub locks_through_hooks: bool,
    /// A spin lock stops spinning after a while.
    pub spin_locks_sleep: bool,
}

/// What a lock's own memory says about who holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockState {
    Free,
    /// One thread holds it. Its kernel id is missing for a moment when it is taken and released.
    Exclusive(Option<i32>),
    /// One thread holds it, and this kind of lock never says which.
    Unnamed,
    /// With `closed`, further readers wait behind a writer.
    Readers {
        count: usize,
        closed: bool,
    },
}

/// A mapped module, as the loader knows it.
pub struct Mapping {
    /// The address of the ELF header.
    pub start: usize,
    /// Empty for the executable.
    pub path: std::path::PathBuf,
}

/// A test case for inline locking: a new lock is taken `times` times in `mode`, and then released as often.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    pub mode: Mode,
    /// The first words of the lock as a static initializer leaves them. The rest is zero.
    pub words: &'a [i32],
    pub times: usize,
}
