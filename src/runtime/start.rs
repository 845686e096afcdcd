//! Start-up. The constructor does it all, but other constructors can lock first, so each stage also
//! runs on demand: first the real symbols, then settings and history once the environment exists.

use super::guard::{self, Inside, guard};
use super::thread::Thread;
use super::{filter, fork, known, lifecycle, modes, persist, registry, settings};
use crate::sys::clib::{self, Shortcut};
use crate::sys::module::Loaded;
use crate::sys::{fault, os, real, shelter, unwind};
use once_cell::race::{OnceBox, OnceNonZeroUsize};
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// One more than the pthread key whose destructor tells us that a thread ends.
static EXIT_KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();
static SHORTCUT: OnceBox<Shortcut> = OnceBox::new();

static CONSTRUCTED: AtomicBool = AtomicBool::new(false);

/// Bionic locks a hundred times while it starts itself and its allocator. That is only forwarded.
pub fn is_too_early() -> bool {
    clib::TRAITS.locks_through_hooks && !CONSTRUCTED.load(Relaxed)
}

ctor::declarative::ctor! {
    #[ctor(unsafe)]
    fn start() {
        CONSTRUCTED.store(true, Relaxed);
        let Some(me) = registry::me() else { return };
        guard(me, load);
        if guard::is_off() {
            return;
        }
        // These take libc's locks and may allocate, so a hook must not call them.
        super::trace::leaving_out(me, unwind::prepare_landing_pads);
        fork::install_handlers();
        os::at_exit(at_exit);
    }
}

extern "C" fn at_exit() {
    if modes::is_tracing() {
        super::trace::on_exit(Thread::current());
    }
    if let Some(me) = Thread::current() {
        guard(me, persist::flush_yields_at_exit);
    }
}

pub fn resolve() {
    extern "C" fn thread_exit(record: *mut c_void) {
        // SAFETY: the key's values are ids.
        lifecycle::on_destructor(unsafe { Thread::from_id(record as usize) });
    }
    EXIT_KEY.get_or_init(|| {
        real::resolve();
        fork::note_process();
        fault::silence_panics();
        let mut key = 0;
        // SAFETY: `key` is writable, and the destructor stays loaded.
        let created = unsafe { libc::pthread_key_create(&mut key, Some(thread_exit)) } == 0;
        if created { NonZeroUsize::MIN.saturating_add(key as usize) } else { NonZeroUsize::MAX }
    });
}

pub fn call_at_thread_exit(me: &Thread) {
    if let Some(key) = EXIT_KEY.get().filter(|&key| key != NonZeroUsize::MAX) {
        // SAFETY: the key is ours.
        unsafe { libc::pthread_setspecific((key.get() - 1) as _, me.id() as *const c_void) };
    }
}

pub fn shortcut() -> Shortcut {
    SHORTCUT.get().copied().unwrap_or_default().for_this_thread()
}

/// Reads the settings and the history, unless that is done or not possible yet.
#[cold]
pub fn load(inside: &Inside) {
    static BEGUN: AtomicBool = AtomicBool::new(false);
    if !clib::environment_is_ready() || BEGUN.swap(true, Relaxed) {
        return;
    }
    shelter::run(|| {
        let settings = settings::read();
        if !settings.inherit {
            os::stop_preloading();
        }
        if settings.is_excluded {
            return guard::switch_off_quietly();
        }
        // Another library between us and libc must see every call.
        let next = real::shortcut_symbols();
        let is_libc = |module: Loaded| {
            module.is_system_library() && next.iter().all(|address| module.range.contains(address))
        };
        if !settings.forward_all && Loaded::containing(next[0]).is_some_and(is_libc) {
            SHORTCUT.get_or_init(|| Shortcut::verified(inside.me.tid()).into());
            inside.me.shortcut.set(shortcut());
        }
        known::refresh(inside);
        modes::start(inside, settings);
        filter::invalidate();
    });
}
