//! Start-up. The constructor does it all, but other constructors can lock first, so each stage also
//! runs on demand: first the real symbols, then settings and history once the environment exists.

use super::{foreign_libc, fork, modes};
use crate::runtime::base::{filter, log, settings};
use crate::runtime::history::{file, table};
use crate::runtime::ops::lifecycle;
use crate::runtime::threads::guard::{self, Guarded, guard};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::{self, InlineLocks};
use crate::sys::module::Loaded;
use crate::sys::{alt_stack, arena, fault, os, real, tls, unwind};
use once_cell::race::{OnceBox, OnceNonZeroUsize};
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// One more than the pthread key whose destructor tells us that a thread ends.
static EXIT_KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();
static INLINE_LOCKS: OnceBox<InlineLocks> = OnceBox::new();

static FOLLOWS_C11: AtomicBool = AtomicBool::new(false);
static CONSTRUCTED: AtomicBool = AtomicBool::new(false);

/// Bionic locks a hundred times while it starts itself and its allocator. That is only forwarded.
pub fn is_too_early() -> bool {
    clib::TRAITS.locks_through_hooks && !CONSTRUCTED.load(Relaxed)
}

ctor::declarative::ctor! {
    #[ctor(unsafe)]
    fn start() {
        CONSTRUCTED.store(true, Relaxed);
        let Some(me) = registry::me() else { return foreign_libc::warn() };
        guard(me, load);
        if guard::is_off() {
            return alt_stack::free_spare_stacks();
        }
        // These take libc's locks and may allocate, so a hook must not call them.
        crate::runtime::modes::trace::leaving_out(me, unwind::prepare_landing_pads);
        #[cfg(not(target_os = "android"))]
        guard(me, |_| crate::sys::sanitizer::bypass_interceptors());
        fork::install_handlers();
        os::at_exit(at_exit);
    }
}

extern "C" fn at_exit() {
    if modes::is_tracing() {
        crate::runtime::modes::trace::on_exit(Thread::current());
    }
    if let Some(me) = Thread::current() {
        guard(me, file::flush_yields_at_exit);
    }
}

pub fn resolve() {
    extern "C" fn thread_exit(record: *mut c_void) {
        // SAFETY: the key's values are ids.
        lifecycle::on_destructor(unsafe { Thread::from_id(record as usize) });
    }
    EXIT_KEY.get_or_init(|| {
        real::resolve();
        fault::silence_panics();
        if foreign_libc::switch_off() {
            return NonZeroUsize::MAX;
        }
        let mut key = 0;
        // SAFETY: `key` is writable, and the destructor stays loaded.
        let created = unsafe { libc::pthread_key_create(&mut key, Some(thread_exit)) } == 0;
        if created { NonZeroUsize::MIN.saturating_add(key as usize) } else { NonZeroUsize::MAX }
    });
}

fn exit_key() -> Option<libc::pthread_key_t> {
    EXIT_KEY.get().filter(|&key| key != NonZeroUsize::MAX).map(|key| (key.get() - 1) as _)
}

pub fn call_at_thread_exit(me: &Thread) {
    if let Some(key) = exit_key() {
        // SAFETY: the key is ours.
        unsafe { libc::pthread_setspecific(key, me.id() as *const c_void) };
    }
}

pub fn inline_locks() -> InlineLocks {
    INLINE_LOCKS.get().copied().unwrap_or_default().for_this_thread()
}

/// Whether the C11 functions are libc's, and so may be replaced by their pthread equivalents.
#[inline(always)]
pub fn follows_c11() -> bool {
    FOLLOWS_C11.load(Relaxed) || is_loaded_now() && FOLLOWS_C11.load(Relaxed)
}

/// Another library's constructor may come before ours.
#[cold]
fn is_loaded_now() -> bool {
    filter::generation() == 0 && registry::me().and_then(|me| guard(me, load)).is_some()
}

/// For a program that the lists leave out. Without a record, every hook goes straight to the next definition.
fn leave_alone() {
    guard::switch_off_quietly();
    tls::set::<{ tls::RECORD }>(0);
    if let Some(key) = exit_key() {
        // SAFETY: the key is ours, and no thread is given a record from now on.
        unsafe { libc::pthread_key_delete(key) };
    }
}

/// Reads the settings and the history, unless that is done or not possible yet.
#[cold]
pub fn load(guarded: &Guarded) {
    static BEGUN: AtomicBool = AtomicBool::new(false);
    if !clib::environment_is_ready() || BEGUN.swap(true, Relaxed) {
        return;
    }
    alt_stack::run(|| {
        log::note_standard_error();
        let settings = settings::read();
        if !settings.inherit {
            os::stop_preloading();
        }
        if settings.is_excluded {
            return leave_alone();
        }
        // Another library between us and libc must see every call.
        let next = real::inlined_symbols();
        if let Some(libc) = Loaded::containing(next[0]).filter(Loaded::is_system_library)
            && next.iter().all(|address| libc.range.contains(address))
        {
            FOLLOWS_C11.store(real::c11_symbols().all(|address| libc.range.contains(&address)), Relaxed);
            if !settings.forward_all {
                INLINE_LOCKS.get_or_init(|| crate::sys::lock::verified_inline_locks(guarded.me.tid()).into());
                guarded.me.inline_locks.set(inline_locks());
            }
        }
        let read_files = || {
            table::refresh(guarded);
            modes::start(guarded, settings);
        };
        // SAFETY: there is no other thread, and a library that has run out of memory is switched off.
        if registry::all().count() == 1 {
            unsafe { arena::trial(read_files) }
        } else {
            read_files()
        }
        filter::invalidate();
    });
    alt_stack::free_spare_stacks();
}
