//! The library's off switch. Once it is off it stays off, and every hook only forwards its call.
//!
//! A panic or a lack of memory in the library's own logic turns it off, so that the program goes on.

use super::{filter, log};
use crate::sys::flags::Flag;
use crate::sys::{alt_stack, arena, errno, fault};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

static OFF: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn is_off() -> bool {
    OFF.load(Relaxed)
}

/// Runs library logic, and keeps `errno`. `None` if a fault has cut it short, which also turns the library off.
#[inline(always)]
pub fn contained<T>(body: impl FnOnce() -> T) -> Option<T> {
    errno::preserve(|| {
        let result = fault::catch(body);
        if result.is_none() || arena::is_exhausted() {
            switch_off_after_fault();
        }
        result
    })
}

#[cold]
fn switch_off_after_fault() {
    if !OFF.swap(true, SeqCst) {
        filter::invalidate();
        let cause = if arena::is_exhausted() { "out of memory" } else { "internal error" };
        Flag::ReportingFault.set(true);
        let warn = || log::warn(&format!("{cause}; deadlock protection is off for this process"));
        fault::catch(|| alt_stack::with_signals_blocked(warn));
        Flag::ReportingFault.set(false);
    }
}

/// For a program that the library is not meant to protect. No site has been cleared yet.
pub fn switch_off_quietly() {
    OFF.store(true, SeqCst);
}
