//! Gives a thread its record, at its first hooked call. The process's first such call also looks up libc's functions.

use super::foreign_libc;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::base::shutoff;
use crate::runtime::ops::lifecycle;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::{exit_key, registry};
use crate::sys::flags::Flag;
use crate::sys::{clib, errno, fault, real};
use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static IS_LIBC_READY: AtomicBool = AtomicBool::new(!clib::TRAITS.locks_through_hooks);

/// Bionic locks a hundred times while it starts itself and its allocator. Calls are only forwarded until this.
pub fn note_libc_ready() {
    IS_LIBC_READY.store(true, Relaxed);
}

/// The calling thread's record, if it has one and its calls of other locks than libc's are to be tracked.
#[inline]
pub fn tracked() -> Option<&'static Thread> {
    Thread::current()
        .filter(|me| !me.busy.get() && !shutoff::is_off() && !features::any([Feature::ObservedCalls]))
}

/// The calling thread's record. `None` tells a hook to do no more than forward.
#[inline]
pub fn me() -> Option<&'static Thread> {
    Thread::current().or_else(register).filter(|_| !shutoff::is_off())
}

#[cold]
fn register() -> Option<&'static Thread> {
    if Flag::Untracked.is_set() || shutoff::is_off() {
        return None;
    }
    // The look-up and the allocation may lock, and those calls must not come here again.
    Flag::Untracked.set(true);
    errno::preserve(|| exit_key::create(prepare_process, on_thread_exit));
    let is_possible = IS_LIBC_READY.load(Relaxed) && !shutoff::is_off();
    let me = is_possible.then(|| shutoff::contained(registry::register)).flatten();
    Flag::Untracked.set(false);
    me
}

/// False if the library cannot work in this process.
fn prepare_process() -> bool {
    real::resolve();
    fault::silence_panics();
    !foreign_libc::switch_off()
}

extern "C" fn on_thread_exit(id: *mut c_void) {
    // SAFETY: the key's values are ids.
    lifecycle::on_destructor(unsafe { Thread::from_id(id as usize) });
}
