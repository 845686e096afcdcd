//! Reads the settings and the history, and starts the mode.
//!
//! The library's constructor does this, but another library's constructor may lock first. So it also happens on
//! demand, as soon as libc has an environment. Until it is done no site is cleared and no signature applies.

use super::settings::read_settings;
use super::{modes, registration};
use crate::runtime::base::settings::Settings;
use crate::runtime::base::{features, filter, shutoff};
use crate::runtime::history::reload;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::{exit_key, registry};
use crate::sys::lock::verified_inline_locks;
use crate::sys::module::LoadedModule;
use crate::sys::{alt_stack, arena, clib, os, real, tls};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static FOLLOWS_C11: AtomicBool = AtomicBool::new(false);

/// The calling thread's record, for a call that signatures or the mode can apply to.
#[inline]
pub fn me() -> Option<&'static Thread> {
    let me = registration::me()?;
    if filter::generation() == 0 {
        guard(me, load);
    }
    Some(me)
}

/// Whether the C11 functions are libc's, and so may be replaced by their pthread equivalents.
#[inline(always)]
pub fn follows_c11() -> bool {
    #[cold]
    fn after_start() -> bool {
        filter::generation() == 0 && me().is_some() && FOLLOWS_C11.load(Relaxed)
    }
    FOLLOWS_C11.load(Relaxed) || after_start()
}

/// For a hook, which may be on any stack.
#[cold]
fn load(guarded: &Guarded) {
    load_with(guarded, |work| alt_stack::run(work));
}

/// The settings and the search for histories need little more of the first stack than the loader has just used. So
/// most processes map an alternate stack only if they have a history to parse or a mode to start.
pub fn load_in_constructor(guarded: &Guarded) {
    match os::has_room_on_first_stack() {
        true => load_with(guarded, |work| alt_stack::with_signals_blocked(work)),
        false => load(guarded),
    }
}

/// Does nothing if it has begun already, or is not possible yet. `run` blocks signals and chooses the stack.
fn load_with(guarded: &Guarded, run: fn(&dyn Fn())) {
    static HAS_BEGUN: AtomicBool = AtomicBool::new(false);
    if !clib::environment_is_ready() || HAS_BEGUN.swap(true, Relaxed) {
        return;
    }
    run(&|| {
        let settings = read_settings();
        if settings.is_excluded {
            return leave_alone();
        }
        choose_shortcuts(guarded.me, settings);
        let read_files = || {
            settings.locks.iter().for_each(|name| features::track(name));
            reload::read(guarded);
            modes::start(guarded, settings);
        };
        if registry::all().count() == 1 {
            // SAFETY: there is no other thread, and a library that has run out of memory is switched off.
            unsafe { arena::with_rollback(read_files) }
        } else {
            read_files()
        }
        filter::invalidate();
    });
    alt_stack::free_spare_stacks();
}

/// For a program that the lists leave out. Without a record, every hook goes straight to the next definition.
fn leave_alone() {
    shutoff::switch_off_quietly();
    tls::set::<{ tls::RECORD }>(0);
    exit_key::delete();
}

/// A call may bypass the next definition only if that is libc's. Another library in between must see every call.
fn choose_shortcuts(me: &Thread, settings: &Settings) {
    let next = real::inlined_symbols();
    if let Some(libc) = LoadedModule::containing(next[0]).filter(LoadedModule::is_system_library)
        && next.iter().all(|address| libc.range.contains(address))
    {
        FOLLOWS_C11.store(real::c11_symbols().all(|address| libc.range.contains(&address)), Relaxed);
        if !settings.forward_all {
            registry::enable_inline_locks(me, verified_inline_locks(me.tid()));
        }
    }
}
