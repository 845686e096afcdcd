//! Calls of the loader, in a program that has a signature with one of the loader's locks.

use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::{loader, sites};
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::loader_locks;
use crate::sys::lock::Call;

/// Yields while the call could deadlock. A call from a constructor is part of the one that runs the constructor.
pub fn before_call(me: &'static Thread) {
    if loader_locks::is_held_by(me.tid()) {
        return;
    }
    after_call(me);
    if let Some(set) = guard(me, sites::loader_set).flatten() {
        let admission = Admission::of_loader_call(me, me, set);
        admission.enter_early(Call::Blocking);
        if !loader::begin(me, set) {
            admission.leave();
        }
    }
}

/// For a call that can be followed. It saves other threads finding out that the call is over.
pub fn after_call(me: &'static Thread) {
    if let Some(set) = (!loader_locks::is_held_by(me.tid())).then(|| loader::take(me)).flatten() {
        Admission::of_loader_call(me, me, set).leave();
    }
}
