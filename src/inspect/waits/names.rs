//! Names a wait after the functions in its thread's stack. This never changes who could end the wait.
//!
//! A function is known by its own symbol, or by the import that its caller has called. The second also finds one
//! that has no symbol, or has left no frame.

use super::glibc;
use super::wait::{Wait, WaitKind};
use crate::format::records::Primitive;
use crate::format::text::fits_pattern;
use crate::immunity::lock_families::{self, Action, Family};
use crate::inspect::code::{Stack, StackFrame};
use crate::inspect::target::{Activity, Blocked, Process, Thread, condition_of};
use WaitKind::{
    Barrier, Channel, Condition, Futex, Future, Initialization, Join, Lock, Mutex, ReadLock, Semaphore,
    WriteLock,
};

/// A function is looked for in this many of the innermost frames.
const MAX_SEARCHED_FRAMES: usize = 24;

#[rustfmt::skip]
const LIBC_FUNCTIONS: &[(&str, WaitKind)] = &[
    ("*pthread_cond_*wait*", Condition), ("cnd_*wait", Condition),
    ("*pthread_mutex_*lock*", Mutex), ("mtx_*lock", Mutex),
    ("*pthread_rwlock_*rdlock*", ReadLock), ("*pthread_rwlock_*wrlock*", WriteLock),
    ("*sem_*wait*", Semaphore),
    ("*pthread_barrier_wait", Barrier),
    ("*pthread_*join*", Join), ("thrd_join", Join),
    ("*pthread_once*", Initialization), ("call_once", Initialization),
    // libc's own locks, such as those of malloc and localtime.
    ("__lll_lock_wait_private", Lock),
];

/// Functions of other libraries, besides those in `lock_families`. A C++ or Rust symbol has each name after its length.
#[rustfmt::skip]
const OTHER_FUNCTIONS: &[(&str, WaitKind)] = &[
    ("_ZNSt*18condition_variable*wait*", Condition),
    ("_ZNSt28__atomic_futex_unsigned_base*wait*", Future), ("_ZNSt3__117__assoc_sub_state*wait*", Future),
    ("_ZN*3tbb*5mutex*", Lock), ("_ZN3tbb*15wait_on_address*", Lock),
    ("_ZN11QBasicMutex12lockInternal*", Lock), ("_ZN10QSemaphore*cquire*", Semaphore), ("_ZN7QThread4wait*", Join),
    ("GOMP_barrier*", Barrier), ("GOMP_parallel*", Barrier),
    ("g_async_queue_*pop*", Channel),
    ("*3std*5Mutex*lock_contended*", Mutex),
    ("*3std*6RwLock*read_contended*", ReadLock), ("*3std*6RwLock*write_contended*", WriteLock),
    ("*3std*7Barrier4wait*", Barrier), ("*3std*7Condvar*wait*", Condition),
    ("*3std*3sys*4Once4call*", Initialization),
    ("*3std*4sync4mpmc*", Channel), ("*3std*4sync4mpsc*", Channel), ("*3std*6thread*4park*", Futex),
    ("*11parking_lot*lock*_slow*", Lock),
];

/// How the file names start of the libraries that have those functions.
const LIBRARIES: &[&str] = &[
    "libstdc++",
    "libc++",
    "libglib-2",
    "libgomp",
    "libomp",
    "libQt5Core",
    "libQt6Core",
    "libabsl",
    "libtbb",
    "libstd-",
];
/// The same for the symbols of library code that is compiled into a program.
const LIBRARY_SYMBOLS: &[&str] = &[
    "_ZNSt",
    "_ZNKSt",
    "_ZSt",
    "_ZL*__gthread",
    "_ZN3std",
    "_R*3std",
    "_ZN4absl",
    "_ZN3tbb",
    "_ZN*parking_lot",
    "syscall",
    "__",
];

fn fits(pattern: &str, symbol: &str) -> bool {
    fits_pattern(pattern.as_bytes(), symbol.as_bytes())
}

fn kind_in(table: &[(&str, WaitKind)], symbol: &str) -> Option<WaitKind> {
    table.iter().find(|(pattern, _)| fits(pattern, symbol)).map(|&(_, kind)| kind)
}

/// The functions that the frame at `index` may have called.
fn callees(stack: &Stack, index: usize) -> Vec<&str> {
    let (Some(frame), Some(inner)) = (stack.frames.get(index), stack.frames.get(index.wrapping_sub(1)))
    else {
        return Vec::new();
    };
    frame.callee().into_iter().chain(frame.tail_callees(inner)).collect()
}

/// The index of the frame that has called into libc. `sccp` is where musl makes its system calls.
fn libc_caller(process: &Process, stack: &Stack) -> usize {
    let is_libcs = |frame: &&StackFrame| {
        frame.symbol().is_some_and(|name| {
            name.starts_with("__")
                || ["syscall", "sccp"].contains(&name)
                || kind_in(LIBC_FUNCTIONS, name).is_some()
        })
    };
    if process.is_static() { stack.frames.iter().take_while(is_libcs).count() } else { stack.first_caller() }
}

/// The innermost known function of libc's. One further out may just be running a callback, as `pthread_once` does.
fn libc_function<'a>(process: &Process, stack: &'a Stack) -> Option<(&'a str, WaitKind)> {
    let caller = libc_caller(process, stack);
    let known = |name: &'a str| Some((name, kind_in(LIBC_FUNCTIONS, name)?));
    let own = stack.frames[..caller].iter().filter_map(StackFrame::symbol).find_map(known);
    let called = callees(stack, caller).into_iter().find_map(known);
    // The name that the program has used is better than an internal one for the same thing.
    called.filter(|called| own.is_none_or(|own| own.1 == called.1)).or(own)
}

fn is_in_library(frame: &StackFrame) -> bool {
    frame.is_below_program() || frame.module.image().is_named(LIBRARIES)
}

struct Match<'a> {
    symbol: &'a str,
    kind: WaitKind,
    family: Option<&'static Family>,
    caller: usize,
}

fn other_function(symbol: &str, caller: usize) -> Option<Match<'_>> {
    let (kind, family) = match lock_families::find(symbol.as_bytes()) {
        Some((_, function)) if function.action == Action::Wait => (Condition, None),
        Some((_, function)) if function.action == Action::Unlock => return None,
        Some((family, function)) if function.primitive == Primitive::Initialization => {
            (Initialization, Some(family))
        }
        Some((family, _)) => (Lock, Some(family)),
        None => (kind_in(OTHER_FUNCTIONS, symbol)?, None),
    };
    Some(Match { symbol, kind, family, caller })
}

/// The known functions between libc and the program's own code, innermost first.
fn other_functions(stack: &Stack, first: usize) -> Vec<Match<'_>> {
    let mut found = Vec::new();
    for (index, frame) in stack.frames.iter().enumerate().take(MAX_SEARCHED_FRAMES).skip(first) {
        found.extend(callees(stack, index).into_iter().find_map(|name| other_function(name, index)));
        let own = frame.symbol().and_then(|name| other_function(name, index + 1));
        let is_compiled_in = |name| LIBRARY_SYMBOLS.iter().any(|start| fits(&format!("{start}*"), name));
        if own.is_none() && !is_in_library(frame) && !frame.symbol().is_some_and(is_compiled_in) {
            break;
        }
        found.extend(own);
    }
    found
}

/// Libraries build locks, futures and channels from condition variables and futexes, and one lock from another.
fn is_built_from(outer: &Match, inner: WaitKind, has_family: bool) -> bool {
    [Futex, Condition].contains(&inner) || inner == outer.kind && !has_family
}

/// Gives a futex wait the kind that its functions say, and the address at which its object starts.
fn name_futex(wait: &mut Wait, process: &Process, thread: &Thread) {
    let (Activity::InCall(call), stack) = (thread.activity, process.stack(thread)) else { return };
    let Blocked::Futex(futex) = call.blocked else { return };
    let is_open = wait.kind == Futex;
    let by_layout = || {
        Some((
            "",
            glibc::kind_by_layout(&process.memory, futex)
                .filter(|_| glibc::has_made_call(process, thread))?,
        ))
    };
    if let Some((symbol, kind)) = libc_function(process, stack).or_else(by_layout) {
        if kind != Lock && !symbol.is_empty() || wait.function.is_empty() {
            wait.function = symbol.into();
        }
        if is_open {
            wait.address = match kind {
                Condition if !process.is_musl() => condition_of(&process.memory, futex),
                ReadLock | WriteLock if !process.is_musl() => glibc::rwlock_of(futex),
                Join => 0,
                Initialization | Lock => futex.address,
                _ => futex.address & !7,
            };
            (wait.kind, wait.is_libc_condition) = (kind, kind == Condition && !wait.is_timed);
        }
    }
    for outer in other_functions(stack, wait.caller) {
        if wait.is_published && outer.kind == wait.kind && !is_open
            || is_open && is_built_from(&outer, wait.kind, wait.family.is_some())
        {
            // Only the standard library's condition variables pass an early return on to their caller.
            wait.is_libc_condition &= outer.kind == Condition && outer.symbol.starts_with("_ZNSt");
            // The object of a condition wait inside a lock is not that lock.
            if wait.kind == Condition && outer.kind != Condition {
                (wait.address, wait.is_published) = (0, false);
            }
            (wait.kind, wait.family, wait.function) = (outer.kind, outer.family, outer.symbol.into());
            wait.caller = wait.caller.max(outer.caller.min(stack.frames.len() - 1));
        }
    }
}

/// Whether the thread's wait may turn out to be for a lock. This unwinds nothing, and rules out most idle threads.
pub fn could_be_lock(process: &Process, thread: &Thread) -> bool {
    let Activity::InCall(call) = thread.activity else { return false };
    let Blocked::Futex(futex) = call.blocked else { return matches!(call.blocked, Blocked::FileLock { .. }) };
    // That is a condition variable or a semaphore. Qt builds its read-write lock from the first.
    let is_event =
        futex.value == 0 && futex.has_bitset && !thread.is_polling() && glibc::has_made_call(process, thread);
    !is_event || process.modules().iter().any(|module| module.image().is_named(&["libQt"]))
}

/// Adds the function that the program has called, and the name of the object. This unwinds the thread's stack.
pub fn with_names(mut wait: Wait, process: &Process, thread: &Thread) -> Wait {
    let stack = process.stack(thread);
    wait.caller = libc_caller(process, stack);
    if wait.function.is_empty() && wait.kind != WaitKind::Running {
        wait.function = callees(stack, wait.caller).first().copied().unwrap_or_default().into();
    }
    if ![WaitKind::Gil, WaitKind::Yield].contains(&wait.kind) {
        name_futex(&mut wait, process, thread);
    }
    if wait.address != 0 && ![WaitKind::Gil, WaitKind::LoaderLock].contains(&wait.kind) {
        wait.name = process.modules().variable(wait.address);
    }
    wait
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symbols_give_the_kind_of_wait() {
        let kind = |symbol| {
            other_function(symbol, 0).map(|found| (found.kind, found.family.map(|family| family.name)))
        };
        assert_eq!(kind("g_once_init_enter"), Some((Initialization, Some("glib"))));
        assert_eq!(kind("g_cond_wait"), Some((Condition, None)));
        assert_eq!(
            kind("_ZN3std3sys4sync5mutex5futex5Mutex14lock_contended17h0123456789abcdefE"),
            Some((Mutex, None))
        );
        assert_eq!([kind("g_mutex_unlock"), kind("_ZN6Worker4waitEv")], [None, None]);
        assert_eq!(kind_in(LIBC_FUNCTIONS, "__pthread_rwlock_clockwrlock"), Some(WriteLock));
    }
}
