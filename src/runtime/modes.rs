//! The optional modes. While one is on, the sites that it wants are never cleared for the fast path, so
//! that path has no test of its own for them.

use super::acquire::{self, Call};
use super::guard::Inside;
use super::settings::Settings;
use super::thread::Thread;
use super::{effects, observe};
use crate::sys::lock::Lock;
use std::ffi::c_int;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
enum Mode {
    None,
    Effects,
    Observe,
}

static MODE: AtomicU8 = AtomicU8::new(0);

#[inline]
fn mode() -> Mode {
    match MODE.load(Acquire) {
        1 => Mode::Effects,
        2 => Mode::Observe,
        _ => Mode::None,
    }
}

#[inline]
pub fn is_any_on() -> bool {
    mode() != Mode::None
}

/// The caller is in a shelter.
pub fn start(inside: &Inside, settings: &'static Settings) {
    let mode = match (&settings.observations, &settings.effects) {
        (Some(_), _) => Mode::Observe,
        (_, Some(path)) if effects::start(inside, path) => Mode::Effects,
        _ => Mode::None,
    };
    MODE.store(mode as u8, Release);
}

#[inline]
pub fn needs_site(site: usize) -> bool {
    match mode() {
        Mode::None => false,
        Mode::Effects => effects::needs_site(site),
        Mode::Observe => true,
    }
}

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    match mode() {
        Mode::None => acquire::immune(me, lock, site, call),
        Mode::Effects => effects::acquire(me, lock, site, call),
        Mode::Observe => observe::acquire(me, lock, site, call),
    }
}

/// `me` has released a lock that `holder` had taken. This is sure to be called only for a marked entry.
#[inline]
pub fn released(me: &'static Thread, holder: &Thread, lock: usize) {
    match mode() {
        Mode::None => {}
        Mode::Effects => effects::released(holder, lock),
        Mode::Observe => observe::released(me, lock),
    }
}

/// `wait` is the whole condition wait, with immunity.
#[inline(always)]
pub fn condition_wait(
    me: &'static Thread,
    mutex: Lock,
    site: usize,
    wait: &mut dyn FnMut() -> c_int,
) -> c_int {
    match mode() {
        Mode::None => wait(),
        Mode::Effects => effects::condition_wait(me, mutex, site, wait),
        Mode::Observe => observe::condition_wait(me, mutex, site, wait),
    }
}

/// The calling thread is about to give its record up.
pub fn forget(me: &Thread) {
    match mode() {
        Mode::None => {}
        Mode::Effects => effects::forget(me),
        Mode::Observe => observe::forget(me),
    }
}

/// The caller is under `guard`.
pub fn module_closed() {
    if mode() == Mode::Effects {
        effects::module_closed();
    }
}
