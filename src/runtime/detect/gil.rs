//! Sees a thread's wait for Python's global interpreter lock in what looks like any timed condition wait.
//!
//! The thread wakes every 5 ms anyway, so it is the one to look for a cycle. A program that is not Python fails the
//! first test, which reads nothing.

use super::process::InferredWait;
use crate::immunity::gil::Gil;
use crate::immunity::wait_graph::Property;
use crate::immunity::wait_graph::kinds::global_lock::GlobalLockWait;
use crate::runtime::stacks::modules;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::{joiners, registry};
use crate::sys::{alt_stack, futex};
use once_cell::race::OnceBox;
use std::ffi::c_int;

/// The lock's mutex comes right after its condition variable.
const MUTEX_DISTANCE: usize =
    size_of::<libc::pthread_cond_t>().next_multiple_of(align_of::<libc::pthread_mutex_t>());

/// Whether a wait that has timed out may have been for the lock, and another thread may be waiting for this one.
#[inline]
pub fn may_be_awaited(me: &Thread, condition: usize, mutex: usize) -> bool {
    mutex == condition.wrapping_add(MUTEX_DISTANCE)
        && (me.held.count() > 1 || joiners::count() != 0)
        && looks_held(condition)
}

/// Reads only the page of the condition variable.
fn looks_held(condition: usize) -> bool {
    const PAGE: usize = 4096;
    let mut read = |address: usize| {
        Some(if address / PAGE == condition / PAGE {
            // SAFETY: the word lies in the same page as the variable.
            unsafe { (address as *const usize).read_volatile() }
        } else {
            1
        })
    };
    condition.is_multiple_of(align_of::<usize>()) && Gil::held(condition, &mut read).is_some()
}

/// The thread that has the lock with this condition variable, and how often the lock has changed hands.
fn holder(condition: usize) -> Option<(&'static Thread, usize)> {
    let mut readable_page = None;
    let mut read = |address: usize| {
        let is_readable = address.is_multiple_of(align_of::<usize>())
            && (readable_page == Some(address / 4096) || futex::is_readable(address));
        readable_page = is_readable.then_some(address / 4096);
        // SAFETY: it is readable. Python frees no thread state of a thread that has the lock.
        is_readable.then(|| unsafe { (address as *const usize).read_volatile() })
    };
    let gil = Gil::held(condition, &mut read)?;
    let words = gil.holder_words(&mut read);
    registry::live().find(|thread| words.contains(&thread.handle())).map(|thread| (thread, gil.switches))
}

/// The calling thread's wait, if the lock's holder is blocked. It has the lock's mutex, so the holder cannot change.
pub fn own_wait(me: &'static Thread, condition: usize) -> Option<InferredWait> {
    let (holder, switches) =
        holder(condition).filter(|&(holder, _)| holder != me && holder.wait.is_waiting())?;
    let mut inferred = InferredWait::new(me, GlobalLockWait::of_gil(holder.id()), switches as u64);
    // The top entry is that mutex.
    inferred.wait.held = inferred.wait.held.saturating_sub(1);
    Some(inferred)
}

/// Whether `thread` waits for the lock, and the calling thread has it.
pub fn is_awaited_by(me: &Thread, thread: &Thread) -> bool {
    let wait = thread.current_wait().filter(|wait| wait.target.is(Property::Timed));
    let condition = wait.and_then(|wait| wait.target.released_lock()?.address.checked_sub(MUTEX_DISTANCE));
    condition.and_then(holder).is_some_and(|(holder, _)| holder == me)
}

/// Python's functions, once they have been found.
#[repr(C)]
pub struct Interpreter {
    /// `PyGILState_Check`, `PyEval_SaveThread` and `PyEval_RestoreThread`.
    pub has_lock: unsafe extern "C" fn() -> c_int,
    pub release: unsafe extern "C" fn() -> usize,
    pub retake: unsafe extern "C-unwind" fn(usize),
}

/// The caller is under `guard`.
pub fn interpreter() -> Option<&'static Interpreter> {
    static FOUND: OnceBox<Interpreter> = OnceBox::new();
    #[cfg(target_pointer_width = "64")]
    if FOUND.get().is_none() {
        let found = crate::sys::exports::find_all(
            [b"PyGILState_Check", b"PyEval_SaveThread", crate::immunity::gil::SYMBOL.as_bytes()],
            false,
        )?;
        // SAFETY: these are the functions' types in every version of Python 3.
        FOUND.get_or_init(|| Box::new(unsafe { std::mem::transmute::<[usize; 3], Interpreter>(found) }));
    }
    FOUND.get()
}

/// Whether a site lies in the interpreter's own module, which waits with a time limit for nothing but its lock.
pub fn is_interpreters(site: usize) -> bool {
    let module = |address| modules::containing(address).map(|(mapped, _)| std::ptr::from_ref(mapped));
    interpreter().is_some_and(|python| alt_stack::run(|| module(python.release as usize) == module(site)))
}
