//! Threads starting, ending and being joined.

use super::{abandoned, acquire, block};
use crate::format::trace::Op;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::sites;
use crate::runtime::base::filter;
use crate::runtime::entry::{modes, start};
use crate::runtime::modes::trace;
use crate::runtime::stacks::frames::FrameInfo;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{State, Thread};
use crate::sys::flags::Flag;
use crate::sys::hash::mix;
use crate::sys::lock::Deadline;
use crate::sys::{clib, errno, os, real, tls};
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// By record number, a copy of the argument of each thread that has not started yet. LeakSanitizer and
/// conservative garbage collectors look for pointers in a library's variables, but not in memory that it maps.
#[used]
static ARGUMENTS: [AtomicUsize; 4096] = [const { AtomicUsize::new(0) }; _];

fn show_argument(record: &Thread, argument: usize) {
    ARGUMENTS.get(record.number.load(Relaxed)).inspect(|copy| copy.store(argument, Relaxed));
}

/// A start routine and its argument, returned in two registers.
#[repr(C)]
pub struct Start {
    pub routine: usize,
    pub argument: usize,
}

thread_trampoline!(trampoline, begin);

fn lock_bit(lock: usize) -> u64 {
    1 << (mix(0, lock as u64) % 64)
}

/// `create` makes the real call with the routine and argument that it is given.
#[inline]
pub fn create(start: Start, create: impl FnOnce(Start) -> c_int) -> c_int {
    let prepared = registry::me().and_then(|me| Some((me, guard(me, |guarded| prepare(guarded, &start))?)));
    let Some((me, child)) = prepared else { return create(start) };
    modes::creating(me, child);
    // The thread cannot yield before it exists, and whoever holds the lock now may be about to join it.
    Admission::of_life(me, child).inspect(|life| life.force());
    let status = create(Start { routine: trampoline as *const () as usize, argument: child.id() });
    if status != 0 {
        discard(me, child);
    }
    status
}

fn prepare(guarded: &crate::runtime::threads::guard::Guarded, start: &Start) -> &'static Thread {
    let (me, child) = (guarded.me, registry::allocate());
    let site = Some(start.routine.wrapping_add(1)).filter(|&site| !filter::is_clear(site));
    child.spawn.post.set(site.and_then(|site| sites::find(guarded, site)?.whole_post()));
    child.spawn.routine.store(start.routine, Relaxed);
    child.spawn.argument.store(start.argument, Relaxed);
    show_argument(child, start.argument);
    child.spawn.creator.store(me.id(), Relaxed);
    child
        .spawn
        .creator_locks
        .store(me.held.entries().rev().take(8).fold(0, |bits, entry| bits | lock_bit(entry.lock)), Relaxed);
    child
}

fn discard(me: &'static Thread, record: &'static Thread) {
    Admission::of_life(me, record).inspect(|life| life.leave());
    record.spawn.post.set(None);
    show_argument(record, 0);
    registry::free(record);
}

extern "C" fn begin(id: usize) -> Start {
    // SAFETY: `create` passes an id.
    let record = unsafe { Thread::from_id(id) };
    let start =
        Start { routine: record.spawn.routine.load(Relaxed), argument: record.spawn.argument.load(Relaxed) };
    show_argument(record, 0);
    shelter_from_signals(|| match Thread::current() {
        // A signal handler, or another library's start routine, has locked already.
        Some(me) => discard(me, record),
        None => registry::adopt(record),
    });
    start
}

/// A handler that locks meanwhile is forwarded, and does not get the thread a second record.
fn shelter_from_signals(body: impl FnOnce()) {
    Flag::Untracked.set(true);
    errno::preserve(body);
    Flag::Untracked.set(false);
}

pub fn was_spawned_under(thread: &Thread, creator: &Thread, lock: usize) -> bool {
    thread.spawn.creator.load(Relaxed) == creator.id()
        && thread.spawn.creator_locks.load(Relaxed) & lock_bit(lock) != 0
}

pub fn is_process_entry(frame_info: &FrameInfo) -> bool {
    frame_info.code.function == Some(os::entry_point())
}

/// The program's own destructors may lock, so the record lasts until libc's last round of them.
pub fn on_destructor(me: &'static Thread) {
    me.destructor_calls.set(me.destructor_calls.get() + 1);
    if me.destructor_calls.get() < clib::DESTRUCTOR_ROUNDS {
        return start::call_at_thread_exit(me);
    }
    Admission::leave_all(me, me);
    modes::forget(me);
    me.spawn.post.set(None);
    let holds_locks = me.held.entries().next().is_some();
    me.set_state(State::Exited);
    if holds_locks {
        registry::note_exit_with_locks();
        abandoned::on_exit(me);
    }
    abandoned::review(me);
    Flag::Untracked.set(true);
    tls::set::<{ tls::RECORD }>(0);
    if holds_locks { registry::keep_exited(me) } else { registry::free(me) }
}

/// The program has given a thread a name.
pub fn note_name(handle: usize, name: &[u8]) {
    let Some(me) = registry::me() else { return };
    let is_named = |thread: &&Thread| thread.handle.load(Relaxed) == handle;
    [me].into_iter().chain(registry::live()).find(is_named).inspect(|thread| thread.set_last_name(name));
}

/// # Safety
/// As for `pthread_join`.
pub unsafe fn join(handle: libc::pthread_t, result: *mut usize, site: usize) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { join_by(Op::Acquire, handle, result, None, &mut || wait_for_end(handle, result, site)) }
}

/// For every kind of join. `join` makes the call.
///
/// # Safety
/// As for `pthread_join`.
pub unsafe fn join_by(
    op: Op,
    handle: libc::pthread_t,
    result: *mut usize,
    deadline: Option<Deadline>,
    join: &mut dyn FnMut() -> c_int,
) -> c_int {
    let Some(me) = registry::me() else { return join() };
    let join =
        &mut || if op == Op::Acquire { join() } else { block::join_briefly(me, handle as usize, &mut *join) };
    if modes::is_tracing() {
        // SAFETY: the caller's promise.
        return trace::calls::join(me, op, handle as usize, deadline, join, &|| unsafe {
            real::JOIN.get()(handle, result)
        });
    }
    let status = join();
    if status == 0 {
        modes::joined(me, handle as usize);
    }
    status
}

/// # Safety
/// As for `pthread_join`.
unsafe fn wait_for_end(handle: libc::pthread_t, result: *mut usize, site: usize) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(me) = registry::me() else { return real::JOIN.get()(handle, result) };
        acquire::pass_by(me, site);
        block::join(me, handle, result)
    }
}
