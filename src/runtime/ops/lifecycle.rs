//! Threads starting and ending.
//!
//! The creator gets the new thread's record, so a thread that starts has no allocation to make. A thread holds its
//! own life like a lock, which a joiner waits for, and so it can have slots in a signature for as long as it lives.

use super::observer::{self, JoinCall};
use super::{abandoned, acquire, block};
use crate::immunity::wait_graph::kinds::join::Join;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::{cancellation, gil, signal_mask};
use crate::runtime::base::filter;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::{exit_key, registry};
use crate::sys::flags::Flag;
use crate::sys::signals::Signals;
use crate::sys::{clib, errno, time, tls};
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

/// `create` makes libc's call with the routine and argument that it is given.
#[inline]
pub fn create(me: &'static Thread, start: Start, create: impl FnOnce(Start) -> c_int) -> c_int {
    let Some(child) = record_for(me, start.routine) else { return create(start) };
    describe(me, child, &start);
    observer::notify(|mode| mode.before_create(me, child));
    // The thread cannot yield before it exists, and whoever holds the lock now may be about to join it.
    Admission::of_life(me, child).inspect(Admission::force);
    let status = create(Start { routine: trampoline as *const () as usize, argument: child.id() });
    if status != 0 {
        discard(me, child);
    }
    me.inline_locks.set(me.inline_locks.get().with_threads_as_now());
    status
}

/// A record for a new thread, with the signatures that its routine matches.
#[inline(always)]
fn record_for(me: &'static Thread, routine: usize) -> Option<&'static Thread> {
    // Sites are return addresses, which lie one past their instruction.
    let site = Some(routine.wrapping_add(1)).filter(|&site| !filter::is_clear(site));
    let reused = (site.is_none() && !me.busy.get()).then(registry::reuse).flatten();
    reused.or_else(|| {
        guard(me, |guarded| {
            let child = registry::allocate();
            let matches = site.and_then(|site| acquire::site_at(guarded, site)?.whole_set());
            child.spawn.set_matches(matches.map(Into::into));
            child
        })
    })
}

fn describe(me: &Thread, child: &Thread, start: &Start) {
    child.spawn.routine.store(start.routine, Relaxed);
    child.spawn.argument.store(start.argument, Relaxed);
    child.spawn.set_creator(me);
    child.spawn.inherited_mask.store(signal_mask::added(me).0, Relaxed);
    show_argument(child, start.argument);
}

/// Frees a record that no thread has adopted.
fn discard(me: &'static Thread, record: &'static Thread) {
    Admission::of_life(me, record).inspect(Admission::leave);
    show_argument(record, 0);
    registry::free(record);
}

/// The first code of a new thread. The trampoline then jumps to the routine that this returns, and leaves no frame.
extern "C" fn begin(id: usize) -> Start {
    // SAFETY: `create` passes an id.
    let record = unsafe { Thread::from_id(id) };
    let start =
        Start { routine: record.spawn.routine.load(Relaxed), argument: record.spawn.argument.load(Relaxed) };
    let inherited_mask = Signals(record.spawn.inherited_mask.load(Relaxed));
    show_argument(record, 0);
    // A signal handler that locks meanwhile is forwarded, and does not get the thread a second record.
    Flag::Untracked.set(true);
    errno::preserve(|| match Thread::current() {
        // A handler, or another library's start routine, has locked already.
        Some(me) => discard(me, record),
        None => registry::adopt(record),
    });
    Flag::Untracked.set(false);
    Thread::current().inspect(|me| cancellation::on_thread_start(me));
    inherited_mask.unblock();
    start
}

/// For a join without a time limit.
pub fn join(me: &'static Thread, call: JoinCall, site: usize) -> c_int {
    let Some(set) = acquire::at_wait(me, site).filter(|set| set.cures.releases_gil) else {
        return block::join(me, call);
    };
    let within = |span| {
        let join =
            || call.until(&time::after(libc::CLOCK_REALTIME, span)).unwrap_or_else(|| call.without_limit());
        Some(block::join_briefly(me, call.handle(), join)).filter(|&status| status != libc::ETIMEDOUT)
    };
    gil::wait(me, set, Join::of(call.handle(), false), &within, &|| block::join(me, call))
}

pub fn cancel(handle: usize) -> c_int {
    cancellation::request(handle, registry::all().any(Thread::is_starting))
}

/// The exit key's destructor. The program's own destructors may lock, so the record lasts until they have all run.
pub fn on_destructor(me: &'static Thread) {
    me.destructor_rounds.set(me.destructor_rounds.get() + 1);
    if me.destructor_rounds.get() < clib::DESTRUCTOR_ROUNDS && exit_key::arm_if_others_follow(me.id()) {
        return;
    }
    Admission::leave_all(me, me);
    observer::notify(|mode| mode.on_thread_exit(me));
    me.spawn.set_matches(None);
    let holds_locks = me.held.libc_entries().next().is_some();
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
