//! The library's constructor, and the handlers that it installs for `fork` and `exit`.

use super::{foreign_libc, redirect, registration, start};
use crate::runtime::base::shutoff;
use crate::runtime::history::counts;
use crate::runtime::ops::{fork, observer};
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::{alt_stack, os};

ctor::declarative::ctor! {
    #[ctor(unsafe)]
    fn construct() {
        registration::note_libc_ready();
        let Some(me) = registration::me() else { return foreign_libc::warn() };
        guard(me, start::load_in_constructor);
        if shutoff::is_off() {
            return alt_stack::free_spare_stacks();
        }
        // The rest takes libc's locks and may allocate, so a hook must not do it.
        // A mode would take a later set-up of the unwinder for calls of the program's.
        #[cfg(all(dimmunix_preload, target_env = "gnu"))]
        observer::current().inspect(|mode| mode.own_calls(me, super::landing_pads::prepare));
        #[cfg(not(target_os = "android"))]
        guard(me, |_| crate::sys::sanitizer::bypass_interceptors());
        #[cfg(target_env = "gnu")]
        super::statics::resolve_at_start();
        redirect::update(me);
        os::at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
        os::at_exit(at_exit);
    }
}

extern "C" fn before_fork() {
    if let Some(me) = registration::me() {
        fork::before(me);
        // The history may have been read again, and now ask for more.
        redirect::update(me);
    }
}

extern "C" fn after_fork_in_parent() {
    Thread::current().inspect(|me| fork::after_in_parent(me));
}

extern "C" fn after_fork_in_child() {
    fork::after_in_child(Thread::current());
}

extern "C" fn at_exit() {
    observer::notify(|mode| mode.on_process_exit(Thread::current()));
    Thread::current().inspect(|me| _ = guard(me, counts::flush_yields_at_exit));
}
