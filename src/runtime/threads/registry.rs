//! All thread records, and how a thread gets one and gives it back.
//!
//! Nothing here takes a lock. The list of records only grows, so a reader needs no protection. A record that it
//! finds may be freed and given to another thread at any time; the serials of waits tell it when that matters.

use super::exit_key;
use super::thread::{State, Thread};
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::cache_line::CacheLine;
use crate::sys::clib::InlineLocks;
use crate::sys::flags::Flag;
use crate::sys::{clib, fork_generation, os, tls};
use once_cell::race::OnceBox;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// How many threads that ended with locks held are remembered.
const MAX_EXITED: usize = 64;
const ADDRESS_BITS: u32 = 48;

pub static ALL: AppendList<Thread> = AppendList::new();
static TOTAL: AtomicUsize = AtomicUsize::new(0);
/// The top of a stack of free records.
///
/// | Bits | Value |
/// |---|---|
/// | 0 to 47 | the id of the top record, or 0 |
/// | 48 to 63 | how often the word has changed, so that a pop fails if its record was taken and put back meanwhile |
static FREE: CacheLine<AtomicU64> = CacheLine(AtomicU64::new(0));
/// A ring of the ids of threads that ended with locks held. `EXITS` counts them.
static EXITED: [AtomicUsize; MAX_EXITED] = [const { AtomicUsize::new(0) }; MAX_EXITED];
static ANY_EXITED: AtomicBool = AtomicBool::new(false);
static EXITS: AtomicUsize = AtomicUsize::new(0);
/// The record last found for a kernel id.
static HINTS: [AtomicRef<Thread>; 1024] = [const { AtomicRef::none() }; _];
/// The process's copy, from which each thread's is made.
static INLINE_LOCKS: OnceBox<InlineLocks> = OnceBox::new();

/// With the unused ones.
pub fn all() -> impl Iterator<Item = &'static Thread> {
    ALL.iter()
}

pub fn live() -> impl Iterator<Item = &'static Thread> {
    all().filter(|thread| thread.is_live())
}

/// True in a child whose fork handler has not run, or never will, as after `vfork` or a raw `clone`.
/// The records then describe the parent, and nothing may be concluded from them. This is a system call.
pub fn is_fork_unnoticed() -> bool {
    Thread::current().is_none_or(|me| me.tid() != os::kernel_thread_id())
}

/// Lets `me`, and the threads that get their record from now on, take free locks without libc.
pub fn enable_inline_locks(me: &Thread, verified: InlineLocks) {
    me.inline_locks.set(INLINE_LOCKS.get_or_init(|| verified.into()).for_this_thread());
}

/// Gives the calling thread a record.
pub fn register() -> &'static Thread {
    free_predecessor();
    let me = allocate();
    adopt(me);
    me
}

/// Makes the hooks only forward the calling thread's calls, or track them again.
#[inline]
pub fn set_untracked(me: &Thread, is_untracked: bool) {
    if is_untracked {
        Flag::Untracked.set(true);
    }
    tls::set::<{ tls::RECORD }>(if is_untracked { 0 } else { me.id() });
    Flag::Untracked.set(is_untracked);
}

/// Runs a call of libc's that may lock through the hooks, which then only forward.
#[inline(always)]
pub fn untracked<T>(me: &Thread, call: impl FnOnce() -> T) -> T {
    if !clib::TRAITS.locks_through_hooks {
        return call();
    }
    set_untracked(me, true);
    let result = call();
    set_untracked(me, false);
    result
}

/// Makes an unused record the calling thread's.
pub fn adopt(me: &'static Thread) {
    me.tid.store(os::thread_id(), Relaxed);
    me.handle.store(os::thread_handle(), Relaxed);
    me.inline_locks.set(INLINE_LOCKS.get().copied().unwrap_or_default().for_this_thread());
    me.set_state(State::Live);
    tls::set::<{ tls::RECORD }>(me.id());
    exit_key::arm(me.id());
}

fn update_free(change: impl Fn(usize) -> Option<usize>) -> Option<usize> {
    let address = |top: u64| (top & ((1 << ADDRESS_BITS) - 1)) as usize;
    let next = |top: u64| Some(change(address(top))? as u64 | ((top >> ADDRESS_BITS) + 1) << ADDRESS_BITS);
    FREE.0.fetch_update(AcqRel, Acquire, next).ok().map(address)
}

/// A record that a thread has given back, if there is one.
#[inline]
pub fn reuse() -> Option<&'static Thread> {
    // SAFETY: the stack holds only ids.
    let record = |id| (id != 0).then(|| unsafe { Thread::from_id(id) });
    update_free(|top| Some(record(top)?.next_free.load(Relaxed))).and_then(record)
}

/// An unused record.
pub fn allocate() -> &'static Thread {
    reuse().unwrap_or_else(|| {
        let thread = ALL.push(Thread::default());
        thread.number.store(TOTAL.fetch_add(1, Relaxed), Relaxed);
        thread
    })
}

/// A thread that libc has started for itself, and that first locks after its key destructors have run, never
/// gives its record back. That shows when libc gives another such thread the same `pthread_t`.
fn free_predecessor() {
    let handle = os::thread_handle();
    live().filter(|thread| thread.handle() == handle).for_each(free);
}

/// The record's thread no longer uses it.
pub fn free(thread: &'static Thread) {
    thread.set_state(State::Unused);
    thread.held.clear();
    thread.wait.retract();
    thread.avoidance.reset();
    thread.mode.reset();
    thread.busy.set(false);
    thread.stack.forget();
    thread.destructor_rounds.set(0);
    thread.former_tid.store(0, Relaxed);
    thread.is_cancelled.store(false, Relaxed);
    thread.condition_mutex.store(0, Relaxed);
    thread.retried.store(0, Relaxed);
    thread.spawn.clear();
    thread.set_last_name(b"");
    update_free(|top| {
        thread.next_free.store(top, Relaxed);
        Some(thread.id())
    });
}

/// Keeps the record of a thread that ended with locks held, in place of the oldest such record.
pub fn keep_exited(thread: &'static Thread) {
    let oldest = EXITED[EXITS.fetch_add(1, Relaxed) % MAX_EXITED].swap(thread.id(), AcqRel);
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

/// The live thread with this `pthread_t`.
pub fn with_handle(handle: usize) -> Option<&'static Thread> {
    live().find(|thread| thread.handle() == handle)
}

/// The live thread with this kernel id.
#[inline]
pub fn with_tid(tid: i32) -> Option<&'static Thread> {
    let has_it = |thread: &&Thread| thread.tid() == tid && thread.is_live();
    let hint = &HINTS[tid as usize % HINTS.len()];
    hint.get().filter(has_it).or_else(|| all().find(has_it).inspect(|&thread| hint.set(Some(thread))))
}

/// The thread that a lock names as its owner, if `listed` finds the lock among that thread's.
pub fn owner<T>(tid: i32, listed: impl Fn(&'static Thread) -> Option<T>) -> Option<(&'static Thread, T)> {
    let is_owner = |thread: &'static Thread| {
        let named = thread.tid() == tid || thread.former_tid.load(Relaxed) == tid;
        (named && thread.state() != State::Unused).then(|| Some((thread, listed(thread)?)))?
    };
    let hint = &HINTS[tid as usize % HINTS.len()];
    hint.get()
        .and_then(is_owner)
        .or_else(|| all().find_map(is_owner).inspect(|&(thread, _)| hint.set(Some(thread))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::testing;
    use std::collections::BTreeSet;

    #[test]
    fn no_record_is_given_to_two_threads() {
        let in_use = std::sync::Mutex::new(BTreeSet::new());
        let churn = || {
            for _ in 0..5000 {
                let record = allocate();
                assert!(in_use.lock().unwrap().insert(record.id()));
                std::hint::spin_loop();
                in_use.lock().unwrap().remove(&record.id());
                free(record);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(churn)));
        assert!(all().count() < 1000, "records are used again");
    }

    #[test]
    fn an_owner_is_found_by_its_id_from_before_a_fork() {
        let thread = testing::other_thread();
        let (tid, former) = (thread.tid(), testing::other_thread().tid());
        thread.former_tid.store(former, Relaxed);
        let found = |tid| owner(tid, |other| (other == thread).then_some(())).is_some();
        assert!(found(tid) && found(former) && with_tid(tid) == Some(thread));
        thread.set_state(State::Exited);
        assert!(found(tid) && with_tid(tid).is_none());
    }
}
