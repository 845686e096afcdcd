//! The locks that libraries other than libc implement themselves, and the exported functions that take them.
//!
//! The library tracks a family only in a program whose history or settings ask for it. The inspector uses the same
//! table to name what a thread waits for. To cover another library, add its functions here.

use crate::format::records::Primitive;
use crate::format::text::fits_pattern;
use crate::sys::lock::Mode;

/// Semaphores are libc's, and have hooks of their own. But they too are tracked only where that is asked for.
pub const SEMAPHORES: &str = "semaphore";

/// What a function does with a lock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// It returns with the lock.
    Lock(Mode),
    /// It may give up, and returns true in its lowest byte if it has the lock.
    Try(Mode),
    Unlock,
    /// It releases the lock while it waits for something else, and returns with it.
    Wait,
    /// It waits while another thread initializes something. It returns true if the caller is to do that, and
    /// then to call an `Unlock` function.
    BeginInitialization,
    /// It waits in the same way, or else calls its second argument with its third.
    RunInitializer,
}

impl Action {
    pub fn releases(self) -> bool {
        matches!(self, Self::Unlock | Self::Wait)
    }
}

pub struct Function {
    /// A symbol, in which `*` stands for any text.
    pub pattern: &'static str,
    pub action: Action,
    /// Which of its first four arguments is the lock. `None` if there is just one lock of its kind.
    pub argument: Option<usize>,
    pub primitive: Primitive,
    /// The lock's first four bytes are not 0 while it is held.
    pub shows_state: bool,
}

pub struct Family {
    /// Its name in histories and in `DIMMUNIX_LOCKS`.
    pub name: &'static str,
    /// Its name in reports.
    pub title: &'static str,
    pub functions: &'static [Function],
}

const fn on(argument: usize, action: Action, pattern: &'static str) -> Function {
    Function { pattern, action, argument: Some(argument), primitive: Primitive::Library, shows_state: true }
}

const fn lock(action: Action, pattern: &'static str) -> Function {
    on(0, action, pattern)
}

const fn opaque(argument: usize, action: Action, pattern: &'static str) -> Function {
    Function { shows_state: false, ..on(argument, action, pattern) }
}

const fn global(action: Action, pattern: &'static str) -> Function {
    Function { argument: None, ..opaque(0, action, pattern) }
}

const fn once(action: Action, pattern: &'static str) -> Function {
    Function { primitive: Primitive::Initialization, ..opaque(0, action, pattern) }
}

use Action::{BeginInitialization, Lock, RunInitializer, Try, Unlock, Wait};
use Mode::{Mutex, Read};

#[rustfmt::skip]
pub const FAMILIES: &[Family] = &[
    Family { name: "c++", title: "a C++ local static", functions: &[
        once(BeginInitialization, "__cxa_guard_acquire"),
        once(Unlock, "__cxa_guard_release"),
        once(Unlock, "__cxa_guard_abort"),
    ] },
    // GRecMutex and GRWLock are libc's locks inside.
    Family { name: "glib", title: "GLib", functions: &[
        lock(Lock(Mutex), "g_mutex_lock"),
        lock(Try(Mutex), "g_mutex_trylock"),
        lock(Unlock, "g_mutex_unlock"),
        on(1, Wait, "g_cond_wait*"),
        once(BeginInitialization, "g_once_init_enter*"),
        once(Unlock, "g_once_init_leave*"),
        once(RunInitializer, "g_once_impl"),
    ] },
    // LLVM's runtime keeps only an index or a pointer in the program's lock.
    Family { name: "openmp", title: "OpenMP", functions: &[
        opaque(0, Lock(Mutex), "omp_set_*lock*"),
        lock(Try(Mutex), "omp_test_*lock*"),
        lock(Unlock, "omp_unset_*lock*"),
        global(Lock(Mutex), "GOMP_critical_start"),
        global(Unlock, "GOMP_critical_end"),
        opaque(0, Lock(Mutex), "GOMP_critical_name_start"),
        lock(Unlock, "GOMP_critical_name_end"),
        opaque(2, Lock(Mutex), "__kmpc_critical*"),
        on(2, Unlock, "__kmpc_end_critical"),
    ] },
    Family { name: "qt", title: "Qt", functions: &[
        lock(Lock(Mutex), "_ZN6QMutex4lockEv"),
        lock(Try(Mutex), "_ZN6QMutex7tryLockEi"),
        lock(Unlock, "_ZN6QMutex6unlockEv"),
        lock(Lock(Mutex), "_ZN14QReadWriteLock12lockForWriteEv"),
        lock(Lock(Read), "_ZN14QReadWriteLock11lockForReadEv"),
        lock(Try(Mutex), "_ZN14QReadWriteLock15tryLockForWriteE*"),
        lock(Try(Read), "_ZN14QReadWriteLock14tryLockForReadE*"),
        lock(Unlock, "_ZN14QReadWriteLock6unlockEv"),
        on(1, Wait, "_ZN14QWaitCondition4waitE*"),
    ] },
    // Each release of Abseil has a namespace of its own.
    Family { name: "abseil", title: "Abseil", functions: &[
        lock(Lock(Mutex), "_ZN4absl*5Mutex4LockEv"),
        lock(Lock(Read), "_ZN4absl*5Mutex10ReaderLockEv"),
        lock(Try(Mutex), "_ZN4absl*5Mutex7TryLockEv"),
        lock(Try(Read), "_ZN4absl*5Mutex13ReaderTryLockEv"),
        lock(Unlock, "_ZN4absl*5Mutex6UnlockEv"),
        lock(Unlock, "_ZN4absl*5Mutex12ReaderUnlockEv"),
        lock(Wait, "_ZN4absl*5Mutex*Await*"),
        on(1, Wait, "_ZN4absl*7CondVar*Wait*"),
    ] },
];

impl Family {
    pub fn function(&self, symbol: &[u8]) -> Option<&'static Function> {
        self.functions.iter().find(|function| fits_pattern(function.pattern.as_bytes(), symbol))
    }
}

/// The entry for a symbol as it is in a module, without its version.
pub fn find(symbol: &[u8]) -> Option<(&'static Family, &'static Function)> {
    FAMILIES.iter().find_map(|family| Some((family, family.function(symbol)?)))
}

/// What [`parse_list`] takes, for a message.
pub const EXPECTED: &str = "all, or a list of semaphore, c++, glib, openmp, qt and abseil";

/// The families that a value of `DIMMUNIX_LOCKS` names. `None` if one is unknown.
pub fn parse_list(list: &str) -> Option<Vec<&'static str>> {
    let known = || FAMILIES.iter().map(|family| family.name).chain([SEMAPHORES]);
    let named = |word: &str| {
        let names: Vec<_> = known()
            .filter(|name| word.eq_ignore_ascii_case(name) || word.eq_ignore_ascii_case("all"))
            .collect();
        Some(names).filter(|names| !names.is_empty())
    };
    list.split([',', ':', ' '])
        .filter(|word| !word.is_empty())
        .map(named)
        .collect::<Option<Vec<_>>>()
        .map(|all| all.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_fit_only_what_they_are_meant_to() {
        let action = |symbol: &str| find(symbol.as_bytes()).map(|(_, function)| function.action);
        assert_eq!(action("_ZN4absl12lts_202301255Mutex4LockEv"), Some(Lock(Mutex)));
        assert_eq!(action("omp_unset_nest_lock_"), Some(Unlock));
        let others =
            ["_ZN4absl7debian35Mutex8LockSlowEPKNS0_6MuHowSE", "omp_set_num_threads", "g_rec_mutex_lock"];
        assert_eq!(others.map(action), [None; 3]);
    }

    #[test]
    fn a_list_names_known_families() {
        assert_eq!(parse_list("GLib, semaphore"), Some(vec!["glib", SEMAPHORES]));
        assert_eq!(parse_list("glib,gtk"), None);
        assert!(parse_list("all").unwrap().iter().all(|name| EXPECTED.contains(name)));
    }
}
