//! All thread records, and how a thread gets one and gives it back. Nothing here takes a lock.

use super::guard;
use super::held_list::Entry;
use super::thread::{State, Thread};
use crate::runtime::entry::start;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::flags::Flag;
use crate::sys::{clib, errno, fork_generation, os, tls};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// How many threads that ended with locks held are remembered.
const MOST_EXITED: usize = 64;
const ADDRESS_BITS: u32 = 48;

static ALL: AppendList<Thread> = AppendList::new();
static TOTAL: AtomicUsize = AtomicUsize::new(0);
/// The top of a stack of free records. The bits above the address count changes, against ABA.
static FREE: AtomicU64 = AtomicU64::new(0);
static EXITED: [AtomicUsize; MOST_EXITED] = [const { AtomicUsize::new(0) }; MOST_EXITED];
static ANY_EXITED: AtomicBool = AtomicBool::new(false);
static EXITS: AtomicUsize = AtomicUsize::new(0);
/// The record last found for a kernel id.
static HINTS: [AtomicRef<Thread>; 1024] = [const { AtomicRef::none() }; _];

pub fn all() -> impl Iterator<Item = &'static Thread> {
    ALL.iter()
}

pub fn live() -> impl Iterator<Item = &'static Thread> {
    all().filter(|thread| thread.is_live())
}

/// The calling thread's record. `None` tells a hook to do no more than forward.
#[inline]
pub fn me() -> Option<&'static Thread> {
    Thread::current().or_else(register).filter(|_| !guard::is_off())
}

#[cold]
fn register() -> Option<&'static Thread> {
    if Flag::Untracked.is_set() || guard::is_off() {
        return None;
    }
    Flag::Untracked.set(true);
    errno::preserve(start::resolve);
    let enter = || {
        free_predecessor();
        let me = allocate();
        adopt(me);
        me
    };
    let me = (!start::is_too_early() && !guard::is_off()).then(|| guard::contained(enter)).flatten();
    Flag::Untracked.set(false);
    me
}

/// Runs a call of libc's that locks through the hooks, which then only forward.
#[inline(always)]
pub fn unseen<T>(me: &Thread, call: impl FnOnce() -> T) -> T {
    if !clib::TRAITS.locks_through_hooks {
        return call();
    }
    Flag::Untracked.set(true);
    tls::set::<{ tls::RECORD }>(0);
    let result = call();
    tls::set::<{ tls::RECORD }>(me.id());
    Flag::Untracked.set(false);
    result
}

/// Makes an unused record the calling thread's.
pub fn adopt(me: &'static Thread) {
    me.tid.store(os::thread_id(), Relaxed);
    me.handle.store(os::thread_handle(), Relaxed);
    me.inline_locks.set(start::inline_locks());
    me.set_state(State::Live);
    tls::set::<{ tls::RECORD }>(me.id());
    start::call_at_thread_exit(me);
}

fn update_free(change: impl Fn(usize) -> Option<usize>) -> Option<usize> {
    let address = |top: u64| (top & ((1 << ADDRESS_BITS) - 1)) as usize;
    let next = |top: u64| Some(change(address(top))? as u64 | ((top >> ADDRESS_BITS) + 1) << ADDRESS_BITS);
    FREE.fetch_update(AcqRel, Acquire, next).ok().map(address)
}

pub fn allocate() -> &'static Thread {
    // SAFETY: the stack holds only ids.
    let record = |id| (id != 0).then(|| unsafe { Thread::from_id(id) });
    update_free(|top| Some(record(top)?.next_free.load(Relaxed))).and_then(record).unwrap_or_else(|| {
        let thread = ALL.push(Thread::default());
        thread.number.store(TOTAL.fetch_add(1, Relaxed), Relaxed);
        thread
    })
}

/// A thread that libc has started for itself, and that first locks after its key destructors have run, never
/// gives its record back. That shows when libc gives another such thread the same `pthread_t`.
fn free_predecessor() {
    let handle = os::thread_handle();
    live().filter(|thread| thread.handle.load(Relaxed) == handle).for_each(free);
}

/// The record's thread no longer uses it.
pub fn free(thread: &'static Thread) {
    thread.set_state(State::Unused);
    thread.held.clear();
    thread.wait.retract();
    thread.refusals.set(None);
    thread.retry.set(None);
    thread.busy.set(false);
    thread.stack.forget();
    thread.destructor_calls.set(0);
    thread.former_tid.store(0, Relaxed);
    thread.spawn.creator.store(0, Relaxed);
    thread.spawn.routine.store(0, Relaxed);
    thread.set_last_name(b"");
    update_free(|top| {
        thread.next_free.store(top, Relaxed);
        Some(thread.id())
    });
}

/// Keeps the record of a thread that ended with locks held, in place of the oldest such record.
pub fn keep_exited(thread: &'static Thread) {
    let oldest = EXITED[EXITS.fetch_add(1, Relaxed) % MOST_EXITED].swap(thread.id(), AcqRel);
    if oldest != 0 {
        // SAFETY: the table holds only ids.
        free(unsafe { Thread::from_id(oldest) });
    }
}

pub fn note_exit_with_locks() {
    ANY_EXITED.store(true, Relaxed);
}

pub fn any_exited_with_locks() -> bool {
    ANY_EXITED.load(Relaxed)
}

/// Whether some record may be that of a thread that stayed in a parent process.
pub fn any_lost() -> bool {
    fork_generation::current() != 0
}

/// The live thread with this kernel id.
#[inline]
pub fn with_tid(tid: i32) -> Option<&'static Thread> {
    let has_it = |thread: &&Thread| thread.tid() == tid && thread.is_live();
    let hint = &HINTS[tid as usize % HINTS.len()];
    hint.get().filter(has_it).or_else(|| all().find(has_it).inspect(|&thread| hint.set(Some(thread))))
}

/// The thread that a lock names as its owner, if `listed` finds the lock among that thread's.
pub fn owner(tid: i32, listed: impl Fn(&Thread) -> Option<Entry>) -> Option<(&'static Thread, Entry)> {
    let is_owner = |thread: &'static Thread| {
        let named = thread.tid() == tid || thread.former_tid.load(Relaxed) == tid;
        (named && thread.state() != State::Unused).then(|| Some((thread, listed(thread)?)))?
    };
    let hint = &HINTS[tid as usize % HINTS.len()];
    hint.get()
        .and_then(is_owner)
        .or_else(|| all().find_map(is_owner).inspect(|&(thread, _)| hint.set(Some(thread))))
}
