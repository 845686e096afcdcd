//! Forks. No lock of the library is held across one: the child repairs what it finds in use.
//!
//! A fork can be a side of a signature, because a child hangs on a lock that another thread of its parent held. The
//! forking thread then yields until no thread has that lock.

use super::{abandoned, observer};
use crate::immunity::wait_graph::kinds::signature_yield::FORK_CLAIM;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::{signal_mask, sites, yielding};
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::history::{counts, reload};
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::{State, Thread};
use crate::sys::lock::{Call, Lock, Mode};
use crate::sys::{fork_generation, futex, os};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

/// The slots that a thread has while it forks.
#[derive(Default)]
struct Claimed(Cell<Option<&'static MatchSet>>);

impl Extension for Claimed {}

fn take_claimed(me: &Thread) -> Option<&'static MatchSet> {
    me.avoidance.get::<Claimed>()?.0.take()
}

pub fn before(me: &'static Thread) {
    observer::notify(|mode| mode.before_fork(me));
    let set = guard(me, |guarded| {
        reload::before_fork(guarded);
        sites::fork_set(guarded)
    });
    if let Some(set) = set.flatten()
        && let Some(Claimed(claimed)) = me.avoidance.get_or_create()
    {
        Admission::new(me, FORK_CLAIM, set).enter_early(Call::Blocking);
        claimed.set(Some(set));
    }
}

pub fn after_in_parent(me: &'static Thread) {
    observer::notify(|mode| mode.after_fork_in_parent(me));
    take_claimed(me).inspect(|&set| Admission::new(me, FORK_CLAIM, set).leave());
}

/// `me` is `None` if the thread that forked has no record.
pub fn after_in_child(me: Option<&'static Thread>) {
    fork_generation::advance();
    abandoned::after_fork();
    counts::after_fork();
    yielding::after_fork();
    me.inspect(|me| renew_record(me));
    observer::notify(|mode| mode.after_fork_in_child(me));
}

fn renew_record(me: &Thread) {
    me.former_tid.store(me.tid.swap(os::thread_id(), Relaxed), Relaxed);
    me.set_state(State::Live);
    take_claimed(me);
    // The child may go on to run another program, which would keep the mask.
    signal_mask::added(me).unblock();
    // A read lock names no owner, so only this tells the child that a shared one is the parent's.
    for entry in me.held.libc_entries().filter(|entry| entry.mode == Mode::Read) {
        // SAFETY: it was a lock when it was taken, and its memory is still there.
        if futex::is_readable(entry.lock) && unsafe { Lock::new(entry.lock, entry.mode) }.is_marked_shared() {
            me.held.strike_out(&entry);
        }
    }
}
