//! The boundary between the program and the library's own logic.

use super::thread::Thread;
use crate::runtime::base::{filter, log};
use crate::sys::flags::Flag;
use crate::sys::{alt_stack, arena, errno, fault};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, compiler_fence};

static OFF: AtomicBool = AtomicBool::new(false);

/// After a fault the library only forwards.
#[inline]
pub fn is_off() -> bool {
    OFF.load(Relaxed)
}

/// Proof that the code runs under [`guard`], so that nothing re-enters it on this thread.
pub struct Guarded {
    pub me: &'static Thread,
    _private: (),
}

/// Runs library logic, keeping `errno` and containing faults. `None` if it did not run to its end:
/// the caller then does what libc alone would do.
///
/// A hook that is entered from in here, by a signal handler or another preloaded library, gets
/// `None` too. Never wait for the program in here, since cancellation cannot unwind through it.
#[inline(never)]
pub fn guard<T>(me: &'static Thread, body: impl FnOnce(&Guarded) -> T) -> Option<T> {
    if me.busy.get() || is_off() {
        return None;
    }
    me.busy.set(true);
    compiler_fence(SeqCst);
    let result = contained(|| body(&Guarded { me, _private: () }));
    compiler_fence(SeqCst);
    me.busy.set(false);
    result
}

/// The part of [`guard`] that needs no thread record.
#[inline(always)]
pub fn contained<T>(body: impl FnOnce() -> T) -> Option<T> {
    errno::preserve(|| {
        let result = fault::catch(body);
        if result.is_none() || arena::is_exhausted() {
            switch_off();
        }
        result
    })
}

#[cold]
fn switch_off() {
    if !OFF.swap(true, SeqCst) {
        filter::invalidate();
        let cause = if arena::is_exhausted() { "out of memory" } else { "internal error" };
        Flag::Warning.set(true);
        let warn = || log::warn(&format!("{cause}; deadlock protection is off for this process"));
        fault::catch(|| alt_stack::with_signals_blocked(warn));
        Flag::Warning.set(false);
    }
}

/// For a program that the lists leave out.
pub fn switch_off_quietly() {
    OFF.store(true, SeqCst);
}
