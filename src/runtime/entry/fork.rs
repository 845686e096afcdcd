//! Forks. No lock of the library is held across one: the child repairs what it finds in use.

use super::modes;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::{sites, yielding};
use crate::runtime::history::{file, reload};
use crate::runtime::ops::abandoned;
use crate::runtime::ops::acquire::Call;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{State, Thread};
use crate::sys::lock::{Lock, Mode};
use crate::sys::{fork_generation, futex, os};
use std::sync::atomic::Ordering::Relaxed;

/// True in a child whose fork handler has not run, or never will, as after `vfork` or a raw `clone`.
/// The records then describe the parent, and nothing may be concluded from them. This is a system call.
pub fn is_unnoticed() -> bool {
    Thread::current().is_none_or(|me| me.tid() != os::kernel_thread_id())
}

pub fn install_handlers() {
    os::at_fork(prepare, in_parent, in_child);
}

extern "C" fn prepare() {
    let Some(me) = registry::me() else { return };
    modes::forking(me, true);
    let post = guard(me, |guarded| {
        reload::before_fork(guarded);
        sites::fork_post(guarded)
    });
    if let Some(post) = post.flatten() {
        Admission::new(me, me, 0, post.into()).enter_early(Call::Blocking);
        me.fork_post.set(Some(post));
    }
}

extern "C" fn in_parent() {
    Thread::current().inspect(|me| modes::forking(me, false));
    if let Some((me, post)) = Thread::current().and_then(|me| Some((me, me.fork_post.take()?))) {
        Admission::new(me, me, 0, post.into()).leave();
    }
}

extern "C" fn in_child() {
    fork_generation::advance();
    abandoned::after_fork();
    file::after_fork();
    yielding::after_fork();
    modes::stop_tracing();
    let Some(me) = Thread::current() else { return };
    me.former_tid.store(me.tid.swap(os::thread_id(), Relaxed), Relaxed);
    me.fork_post.set(None);
    me.set_state(State::Live);
    // A read lock names no owner, so only this tells the child that a shared one is the parent's.
    for entry in me.held.entries().filter(|entry| entry.mode == Mode::Read) {
        // SAFETY: it was a lock when it was taken, and its memory is still there.
        if futex::is_readable(entry.lock) && unsafe { Lock::new(entry.lock, entry.mode) }.is_marked_shared() {
            me.held.strike(&entry);
        }
    }
    modes::after_fork(me);
}
