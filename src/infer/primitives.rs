//! The functions of libc and of the C++ runtime that inference knows by name.

use crate::sys::lock::Mode;

const ALLOCATORS: [&str; 10] = [
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "aligned_alloc",
    "memalign",
    "valloc",
    "mmap",
    "mmap64",
    "__cxa_allocate_exception",
];

/// These keep a function for later. Any other library function is taken to call the ones it is given.
const CALLBACK_REGISTRARS: [&str; 20] = [
    "signal",
    "__sysv_signal",
    "sigset",
    "atexit",
    "at_quick_exit",
    "on_exit",
    "pthread_key_create",
    "tss_create",
    "pthread_atfork",
    "makecontext",
    "clone",
    "__cxa_atexit",
    "__cxa_thread_atexit",
    "__cxa_throw",
    "__cxa_init_primary_exception",
    // libevent
    "event_set",
    "event_assign",
    "event_new",
    "event_once",
    "event_base_once",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Primitive {
    Lock { mode: Mode, can_block: bool },
    Unlock,
    Wait,
}

impl Primitive {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim_start_matches("__").trim_end_matches("64").trim_end_matches("_monotonic_np");
        let (family, verb) = name.rsplit_once('_')?;
        let mode = match family {
            "pthread_cond" | "cnd" => return verb.ends_with("wait").then_some(Self::Wait),
            "pthread_mutex" | "mtx" => Mode::Mutex,
            "pthread_spin" => Mode::Spin,
            "pthread_rwlock" if verb.ends_with("rdlock") => Mode::Read,
            "pthread_rwlock" => Mode::Write,
            _ => return None,
        };
        let lock = Self::Lock { mode, can_block: !verb.starts_with("try") };
        verb.ends_with("lock").then_some(if verb == "unlock" { Self::Unlock } else { lock })
    }

    /// The index of the lock among its arguments.
    pub fn argument(self) -> usize {
        usize::from(self == Self::Wait)
    }
}

/// The indices of the routine and of its argument.
pub fn thread_start(name: &str) -> Option<(usize, usize)> {
    match name {
        "pthread_create" => Some((2, 3)),
        "thrd_create" => Some((1, 2)),
        _ => None,
    }
}

/// `operator new` is one, unless it is given the place.
pub fn is_allocator(name: &str) -> bool {
    ALLOCATORS.contains(&name)
        || (name.starts_with("_Znw") || name.starts_with("_Zna")) && !name.ends_with("Pv")
}

pub fn copies_memory(name: &str) -> bool {
    name.contains("memcpy") || name.contains("memmove")
}

pub fn calls_its_arguments(name: &str) -> bool {
    thread_start(name).is_none() && !CALLBACK_REGISTRARS.contains(&name)
}

/// `std::lock` and `std::try_lock`, which `std::scoped_lock` uses.
pub fn locks_several(name: &str) -> bool {
    name.starts_with("_ZSt4lockI") || name.starts_with("_ZSt8try_lockI")
}
